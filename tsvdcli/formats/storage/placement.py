"""An array's values in a file, read and written a region at a time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from tsvdcli.core.arrays import Array, DType, Region, Shape, region_shape
from tsvdcli.core.errors import InputError
from tsvdcli.core.variable import Reader, Variable


@dataclass(frozen=True)
class Placement:
    """Where an array's values lie in a file.

    `order` has its axes from the slowest to the fastest, by default as in C. `stride`, unless it
    is 0, is the number of bytes from one index of the slowest axis to the next.
    """

    offset: int
    shape: Shape
    dtype: DType
    order: tuple[int, ...] = ()
    stride: int = 0

    @classmethod
    def dense(cls, offset: int, shape: Shape, dtype: DType, fortran: bool) -> Placement:
        """Values that follow each other in C order, or in Fortran order."""
        return cls(offset, shape, dtype, tuple(reversed(range(len(shape)))) if fortran else ())

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def end(self) -> int:
        """The offset that follows its last value, if it has no `stride`."""
        return self.offset + self.nbytes

    @property
    def axes(self) -> tuple[int, ...]:
        return self.order or tuple(range(len(self.shape)))

    def _runs(self, region: Region, values: Array) -> Iterator[tuple[int, Array]]:
        """The offset of each contiguous run of a region, with its bytes in `values`."""
        if not values.nbytes:
            return
        shape, parts = [self.shape[k] for k in self.axes], [region[k] for k in self.axes]
        steps = [math.prod(shape[k + 1 :]) * values.itemsize for k in range(len(shape))]
        outer = max((k for k, size in enumerate(shape) if values.shape[k] != size), default=0)
        if self.stride and self.stride != steps[0]:
            steps[0], outer = self.stride, max(outer, 1)
        first = self.offset + sum(p.start * step for p, step in zip(parts, steps, strict=True))
        starts = np.array([first], np.int64)
        for axis in range(outer):
            starts = (starts[:, None] + np.arange(values.shape[axis]) * steps[axis]).ravel()
        rows = values.reshape(-1).view(np.uint8).reshape(len(starts), -1)
        yield from zip(map(int, starts), rows, strict=True)

    def read(self, path: Path, region: Region) -> Array:
        sizes = region_shape(region)
        values = np.empty([sizes[axis] for axis in self.axes], self.dtype)
        with path.open("rb") as file:
            for start, run in self._runs(region, values):
                file.seek(start)
                if file.readinto(run.data) != run.size:
                    raise InputError("the file ends before its values do; copy it again in full")
        return values.transpose(np.argsort(self.axes).tolist())

    def reader(self, path: Path) -> Reader:
        return partial(self.read, path)

    def write(self, file: BinaryIO, blocks: Iterable[tuple[Region, Array]]) -> None:
        for region, block in blocks:
            values = np.asarray(block.transpose(self.axes), self.dtype, order="C")
            for start, run in self._runs(region, values):
                file.seek(start)
                file.write(run.data)


def write_values(file: BinaryIO, offset: int, array: Variable, fortran: bool = False) -> None:
    Placement.dense(offset, array.shape, array.dtype, fortran).write(file, array.blocks())


def relative_to(inner: Region, outer: Region) -> Region:
    return tuple(
        slice(part.start - around.start, part.stop - around.start)
        for part, around in zip(inner, outer, strict=True)
    )


def check_length(size: int, needed: int, subject: str = "it") -> None:
    if size < needed:
        raise InputError(
            f"{subject} is cut short, at {size:,} of {needed:,} bytes; copy it again in full"
        )
