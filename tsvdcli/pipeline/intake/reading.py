"""Input values as the steps want them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tsvdcli.arrays import Array, Region, is_numeric, region_shape
from tsvdcli.errors import InputError
from tsvdcli.formats.protocol import Attachment, Variable
from tsvdcli.formats.registry import reading_input


def read_region(variable: Variable, region: Region) -> Array:
    """The values in this machine's byte order, with one axis or more."""
    with reading_input():
        values = variable.read(region)
    if values.shape != region_shape(region):
        raise InputError(f"{variable.name} changed while it was being read; try again")
    if is_numeric(values.dtype):
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    return np.atleast_1d(values)


def guarded(attachment: Attachment) -> Attachment:
    """The attachment, with a failure to read it blamed on the input rather than the output."""

    def pieces() -> Iterator[bytes]:
        with reading_input():
            yield from attachment()

    return pieces
