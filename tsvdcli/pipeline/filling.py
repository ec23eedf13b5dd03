"""An array with its missing values filled in, the same whichever regions of it are read."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from tsvdcli.core.arrays import Array, Region, Shape, grid, region_shape
from tsvdcli.core.layout import Layout
from tsvdcli.core.statistics import Statistics
from tsvdcli.core.tiling import Blocking
from tsvdcli.core.variable import Variable
from tsvdcli.encoder.missing import without_missing
from tsvdcli.encoder.tile import Tile
from tsvdcli.formats.protocol import read_region

_CELL_VALUES = 1 << 22
"""Filling so many takes about 200 MB. Smaller cells leave more seams, and so a higher rank."""

_THINNER = 8
"""Cells are so much thinner along the axes that blocks cut, so that a block reads few in vain."""


def _cell_shape(shape: Shape, layout: Layout) -> Shape:
    block = Blocking.within(shape, layout, _CELL_VALUES).tile
    stretch = np.where(np.less(block, shape), _THINNER, 1)
    cell = np.array(shape)
    while math.prod(cell.tolist()) > _CELL_VALUES:
        axis = np.argmax((cell - 1) * stretch)
        cell[axis] = -(-cell[axis] // 2)
    return tuple(cell.tolist())


class FilledValues:
    """The filling is smooth within each cell of a grid that follows from the shape and layout.

    So the tensor, and with it its rank, does not depend on the memory. `data` are the statistics
    of the variable.
    """

    def __init__(self, variable: Variable, data: Statistics, layout: Layout) -> None:
        self._variable, self._data, self._layout = variable, data, layout
        self._shape = variable.shape or (1,)
        self._last: tuple[Region, Array] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def _values(self, region: Region) -> Array:
        return read_region(self._variable, region if self._variable.shape else ())

    def _filled(self, cell: Region) -> Array:
        if self._last and self._last[0] == cell:
            return self._last[1]
        self._last = None
        tile = Tile.of(self._variable, self._values(cell), cell)
        return without_missing(tile.values, tile.mask.missing, self._data)

    def read(self, region: Region) -> Array:
        if self._data.count == math.prod(self._shape):
            return self._values(region)
        is_complex, sides = self._variable.dtype.kind == "c", _cell_shape(self._shape, self._layout)
        result = np.empty(region_shape(region), complex if is_complex else float)
        for cell in grid(self._shape, sides):
            shared = [
                (max(ours.start, its.start), min(ours.stop, its.stop))
                for ours, its in zip(region, cell, strict=True)
            ]
            if all(start < stop for start, stop in shared):
                values = self._filled(cell)
                result[_within(shared, region)] = part = values[_within(shared, cell)]
                # The next block begins in the cell where this one ends.
                self._last = (cell, values) if part.size < values.size else None
        return result


def _within(ends: list[tuple[int, int]], region: Region) -> Region:
    pairs = zip(ends, region, strict=True)
    return tuple(slice(start - part.start, stop - part.start) for (start, stop), part in pairs)
