"""An array without its holes and with its missing values filled in, as a tensor needs it.

It is the same whichever regions of it are read.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from tsvdcli.core.arrays import Array, Region, Shape, grid, region_shape, whole
from tsvdcli.core.layout import Layout
from tsvdcli.core.statistics import Statistics
from tsvdcli.core.tiling import Blocking
from tsvdcli.core.variable import Reader, Variable
from tsvdcli.encoder.missing import without_missing
from tsvdcli.formats.protocol import read_region

_CELL_VALUES = 1 << 22
"""Filling so many takes about 200 MB. Smaller cells leave more seams, and so a higher rank."""

_THINNER = 8
"""Cells are so much thinner along the axes that blocks cut, so that a block reads few in vain."""


def _read_frames(read: Reader, stack: Shape, cells: Array, region: Region) -> Array:
    """`cells` has the place of each frame in a grid of the shape `stack`, counted in C order."""
    wanted, row = cells[region[0]], math.prod(stack[1:])
    first, last = int(wanted[0]) // row, int(wanted[-1]) // row
    rows = read((slice(first, last + 1), *whole(stack[1:]), *region[1:]))
    return np.asarray(rows.reshape(-1, *rows.shape[len(stack) :])[wanted - first * row])


def without_holes(variable: Variable) -> Variable:
    """A grid of frames that has holes as the plain stack of its files, since a hole is no frame."""
    if all(variable.files):
        return variable
    lead = len(variable.shape) - variable.frame_axes
    cells, channels = np.flatnonzero(list(map(bool, variable.files))), variable.channel_axis
    stack, frame = variable.shape[:lead], variable.shape[lead:]
    return Variable(
        variable.name,
        (len(cells), *frame),
        variable.dtype,
        partial(_read_frames, variable.reader, stack, cells),
        variable.fills,
        frame_axes=len(frame),
        valid=variable.valid,
        channel_axis=channels and channels - lead + 1,
        files=tuple(filter(None, variable.files)),
        mask=variable.mask and partial(_read_frames, variable.mask, stack, cells),
    )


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
        values = self._values(cell)
        return without_missing(values, self._variable.missing_in(values, cell), self._data)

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
