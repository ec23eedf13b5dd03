"""Reads an input's values and side data, and blames any failure on the input."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tsvdcli.core.arrays import Array, Region, is_numeric, region_shape
from tsvdcli.core.errors import InputError, TsvdError, summary_of
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import Attachment


@contextmanager
def reading_input() -> Iterator[None]:
    """Turn whatever a library raises about a bad file into one clear error."""
    try:
        yield
    except (TsvdError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            where = Path(error.filename).name
            raise InputError(
                f"cannot read {where}: {error.strerror}; check the path and its permissions"
            ) from error
        detail = summary_of(error)
        if isinstance(error, EOFError) or re.search("truncated|cut short", detail):
            raise InputError(f"it ends early ({detail}); copy it again in full") from error
        raise InputError(
            f"tsvd cannot read it ({detail}); if another program can, save its arrays as .npy"
        ) from error


def read_region(variable: Variable, region: Region) -> Array:
    """The values in this machine's byte order, with one axis or more."""
    with reading_input():
        values = variable.read(region)
    if values.shape != region_shape(region):
        raise InputError(f"{variable.name} changed while it was being read; try again")
    if is_numeric(values.dtype):
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    return np.atleast_1d(values)


def _read_to_write(variable: Variable, region: Region) -> Array:
    shape = region_shape(region)
    if not math.prod(shape) * variable.dtype.itemsize:
        return np.zeros(shape, variable.dtype)
    return read_region(variable, region).reshape(shape).astype(variable.dtype, copy=False)


def for_writer(variable: Variable) -> Variable:
    """An array of an input as a writer needs it: in its own type, and blamed for a failed read."""
    return replace(variable, reader=partial(_read_to_write, variable))


def guarded(attachment: Attachment) -> Attachment:
    """The attachment, with a failure to read it blamed on the input rather than the output."""

    def pieces() -> Iterator[bytes]:
        with reading_input():
            yield from attachment()

    return pieces
