"""Raw binary: values one after another, whose shape and type the user gives."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from tsvdcli.core.arrays import DType
from tsvdcli.core.errors import InputError, OptionError
from tsvdcli.core.options import resolve_sizes
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import UNNAMED, Contents, Source
from tsvdcli.formats.storage.placement import Placement, write_values

_TYPE_NAMES = {"float": "float32", "int": "int32", "f32": "f4", "f64": "f8", "f16": "f2"}


def parse_type(name: str) -> DType:
    """A NumPy type name. `float` and `int` mean what they do in C."""
    try:
        dtype = np.dtype(_TYPE_NAMES.get(name, name))
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "biufc":
        raise OptionError(f"--dtype {name} is not a numeric type; try float32, uint16 or '>f8'")
    return dtype


def read(path: Path, selection: Selection) -> Source:
    if not (selection.shape and selection.dtype):
        raise OptionError("raw binary needs both --shape and --dtype")
    dtype, size = parse_type(selection.dtype), path.stat().st_size
    shape = resolve_sizes(tuple(selection.shape), size // dtype.itemsize)
    if shape is None or size % dtype.itemsize:
        raise InputError(
            f"its {size:,} bytes are not {'x'.join(map(str, selection.shape))} values of {dtype}; "
            "check --shape and --dtype"
        )
    read_values = Placement(0, shape, dtype).reader(path)
    return Source("raw", [Variable(UNNAMED, shape, dtype, read_values)])


def write(path: Path, contents: Contents) -> None:
    with path.open("wb") as file:
        write_values(file, 0, contents.only_array())
