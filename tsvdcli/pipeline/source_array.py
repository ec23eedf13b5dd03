"""An array of an input, in the form that a format's writer takes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tsvdcli.core.arrays import Array, DType, Region, Shape, grid, pieces, region_shape, whole
from tsvdcli.core.variable import Variable
from tsvdcli.formats.reading import read_region

_BLOCK_BYTES = 1 << 19


@dataclass(frozen=True)
class SourceArray:
    """`on_read` is told the bytes of each read before it happens."""

    variable: Variable
    on_read: Callable[[int], None] | None = None

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def shape(self) -> Shape:
        return self.variable.shape

    @property
    def dtype(self) -> DType:
        return self.variable.dtype

    @property
    def fills(self) -> tuple[float, ...]:
        return self.variable.fills

    @property
    def tile_shape(self) -> Shape:
        sides = tuple(max(size, 1) for size in self.shape)
        return region_shape(pieces(sides, _BLOCK_BYTES // max(self.dtype.itemsize, 1) + 1)[0])

    def read(self, region: Region | None = None) -> Array:
        region = region or whole(self.shape)
        shape = region_shape(region)
        size = math.prod(shape) * self.dtype.itemsize
        if self.on_read:
            self.on_read(size)
        if not size:
            return np.zeros(shape, self.dtype)
        return read_region(self.variable, region).reshape(shape).astype(self.dtype, copy=False)

    def blocks(self) -> Iterator[tuple[Region, Array]]:
        return ((region, self.read(region)) for region in grid(self.shape, self.tile_shape))
