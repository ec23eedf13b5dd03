"""Raw binary: values one after another, read and written a region at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from tsvdcli.arrays import Array, DType, Region, Shape, region_shape
from tsvdcli.errors import InputError, OptionError
from tsvdcli.formats.protocol import Contents, Selection, Source, StoredArray, Variable
from tsvdcli.options import resolve_sizes

_TYPE_NAMES = {"float": "float32", "int": "int32", "f32": "f4", "f64": "f8", "f16": "f2"}


def _runs(shape: Shape, region: Region, values: Array) -> Iterator[tuple[int, Array]]:
    """The byte offset of each contiguous run of a region, with its bytes in `values`."""
    if not values.nbytes:
        return
    cut = [axis for axis, part in enumerate(region) if part.stop - part.start != shape[axis]]
    last = cut[-1] if cut else -1
    starts = np.zeros(1, np.int64)
    for axis in range(last + 1):
        part = region[axis]
        indices = np.arange(part.start, part.stop) if axis < last else np.array([part.start])
        starts = (starts[:, None] * shape[axis] + indices).ravel()
    starts *= math.prod(shape[last + 1 :]) * values.itemsize
    rows = values.reshape(-1).view(np.uint8).reshape(len(starts), -1)
    yield from zip(starts.tolist(), rows, strict=True)


@dataclass(frozen=True)
class RawReader:
    path: Path
    offset: int
    shape: Shape
    dtype: DType
    fortran: bool = False

    def __call__(self, region: Region) -> Array:
        way = -1 if self.fortran else 1
        values = np.empty(region_shape(region)[::way], self.dtype)
        with self.path.open("rb") as file:
            for start, run in _runs(self.shape[::way], region[::way], values):
                file.seek(self.offset + start)
                if file.readinto(run.data) != run.size:
                    raise InputError("the file ends before its values do; copy it again in full")
        return values.T if self.fortran else values


def write_values(file: BinaryIO, offset: int, array: StoredArray, fortran: bool = False) -> None:
    way = -1 if fortran else 1
    for region, block in array.blocks():
        values = np.ascontiguousarray(block.T if fortran else block, array.dtype)
        for start, run in _runs(array.shape[::way], region[::way], values):
            file.seek(offset + start)
            file.write(run.data)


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
    return Source("raw", [Variable("data", shape, dtype, RawReader(path, 0, shape, dtype))])


def write(path: Path, contents: Contents) -> None:
    with path.open("wb") as file:
        write_values(file, 0, contents.only_array())
