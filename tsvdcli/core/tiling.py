"""How much data fits in the memory that is allowed, and the tiles that an array is cut into."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.core.arrays import DType, Region, Shape, grid, region_shape
from tsvdcli.core.errors import InputError
from tsvdcli.core.layout import Axes, Layout, Split, requested_layout
from tsvdcli.core.options import Options
from tsvdcli.core.variable import Variable

# The format's own limits.
MOST_AXES = 32
MOST_TILE_VALUES = 1 << 28
MOST_TILE_BYTES = 1 << 31
MOST_TILES = 1 << 22

_PROGRAM_BYTES = 300 << 20


def room_for_data(memory: int) -> int:
    return max(memory - _PROGRAM_BYTES, memory // 2)


def memory_for_data(size: int) -> int:
    """The least --memory that has room for this many bytes."""
    return min(size + _PROGRAM_BYTES, 2 * size)


def working_bytes(dtype: DType, tile: Shape = ()) -> int:
    """The memory for encoding a tile. Decoding it takes less than half as much.

    Each real value needs its own bytes twice, and up to 30 more in working arrays.
    """
    return math.prod(tile) * (2 * dtype.itemsize + (60 if dtype.kind == "c" else 30))


def most_tile_values(dtype: DType, memory: int) -> int:
    by_format = min(MOST_TILE_VALUES, MOST_TILE_BYTES // max(dtype.itemsize, 1))
    return max(min(room_for_data(memory) // working_bytes(dtype), by_format), 1)


_LONGEST_AXIS = 1 << 20
_WIDEST_SLICE = 2048
"""Singular values cost the cube of a slice's shorter side."""

_MOST_PARTS_OF_A_FRAME = 4
"""A grid's frames share more than a frame's rows, which pays for reading each this often."""


def tile_shape(variable: Variable, options: Options) -> Shape:
    """Nearly cubic tiles of equal size, longer along the axes that are cheap to read whole."""
    shape = tuple(max(size, 1) for size in variable.shape)
    most = most_tile_values(variable.dtype, options.memory)
    if options.target.max_relative_error or options.target.noise:  # mapped values are a copy
        most = max(most * 2 // 3, 1)
    if options.chunks and len(options.chunks) == len(shape):
        return _named_tile(variable.name, shape, options.chunks, most)
    is_one_tensor = options.names_the_tensor or options.factored_only or options.target.rank
    if is_one_tensor and math.prod(shape) <= most:
        return shape
    reluctance = [1] * len(shape)
    for axis in range(len(shape))[-max(variable.frame_axes, 1) :]:
        reluctance[axis] = 16 if variable.frame_axes else 4
    tile = [_even(size, _LONGEST_AXIS) for size in shape]
    for axis in sorted(range(len(shape)), key=lambda axis: -shape[axis])[1:]:
        tile[axis] = _even(shape[axis], _WIDEST_SLICE)
    parts, rows = -(-math.prod(tile) // most), len(shape) - variable.frame_axes
    if variable.frame_axes and rows > 1 and parts <= _MOST_PARTS_OF_A_FRAME:
        tile[rows] = _even(shape[rows], max(tile[rows] // parts, 1))
    while math.prod(tile) > most:
        splittable = (axis for axis, side in enumerate(tile) if side > 1)
        axis = max(splittable, key=lambda axis: tile[axis] / reluctance[axis])
        tile[axis] = _even(shape[axis], tile[axis] - 1)
    if _tile_count(shape, tile) > MOST_TILES:
        raise InputError(f"{variable.name} would need over {MOST_TILES:,} tiles; raise --memory")
    return tuple(tile)


def _named_tile(name: str, shape: Shape, chunks: Shape, most: int) -> Shape:
    tile = tuple(
        size if side == -1 else min(side, size) for size, side in zip(shape, chunks, strict=True)
    )
    if math.prod(tile) > most:
        raise InputError(
            f"a tile of {'x'.join(map(str, tile))} values of {name} will not fit in memory; "
            "give smaller --chunks, or raise --memory"
        )
    if _tile_count(shape, tile) > MOST_TILES:
        raise InputError(f"{name} would need over {MOST_TILES:,} tiles; give larger --chunks")
    return tile


def _tile_count(shape: Shape, tile: Sequence[int]) -> int:
    return math.prod(-(-size // side) for size, side in zip(shape, tile, strict=True))


def _even(size: int, most: int) -> int:
    """The side of the fewest equal parts of `size` that are no longer than `most`."""
    return -(-size // -(-size // most))


def tile_layout(shape: Shape, tile: Shape, options: Options) -> Layout | None:
    """The layout that --reshape and --layout ask of one tile of an array."""
    if not options.names_the_tensor:
        return None
    layout = requested_layout(shape, options.reshape, options.layout)
    if layout.shape == shape:
        return replace(layout, shape=tile)
    if tile != shape:
        way_out = (
            "name each axis once"
            if options.layout
            else "give sizes that are products of whole axes"
        )
        raise InputError(
            f"this {'--layout' if options.layout else '--reshape'} splits axes, so the array must "
            f"fit in one tile; raise --memory, or {way_out}"
        )
    if layout.is_in_c_order:
        return layout
    if len(layout.shape) > len(shape) + 1:
        raise InputError("a .tsvd file can split one axis in two, and no more; write plain factors")
    axis = next(axis for axis, size in enumerate(shape) if size != layout.shape[axis])
    return replace(layout, split=Split(axis, shape[axis], layout.shape[axis + 1]))


_MUCH_LONGER = 4


@dataclass(frozen=True)
class Blocking:
    """Tiles that are blocks of whole columns, or of whole rows, of an array's tensor.

    The array has this `shape`, its whole tensor this `layout`, and a tile the shape `tile`.
    """

    shape: Shape
    layout: Layout
    tile: Shape

    @classmethod
    def within(cls, shape: Shape, layout: Layout, most_values: int) -> Blocking:
        """Tiles of at most so many values or, where there are none, the smallest that there are."""
        if layout.shape != shape:  # after a plain reshape, only rows are runs of the array
            index, row = math.prod(shape[1:]), math.prod(layout.tensor_shape[1:])
            unit = row // math.gcd(index, row)
            height = min(max(most_values // (unit * index), 1) * unit, shape[0])
            return cls(shape, layout, (height, *shape[1:]))

        def preference(side: Axes) -> tuple[bool, bool, int]:
            """The factor of the other side stays in memory. Early axes are the cheapest to cut."""
            length = math.prod(layout.sizes(side))
            is_short = _MUCH_LONGER * length < max(layout.tensor_shape[:2])
            return math.prod(shape) // length > most_values, is_short, min(side, default=len(shape))

        side = min(layout.rows, layout.columns, key=preference)
        tile = list(shape)
        count = most_values // (math.prod(shape) // math.prod(layout.sizes(side)))
        for axis in reversed(side):
            parts = -(-shape[axis] // max(count, 1))
            tile[axis], count = -(-shape[axis] // parts), count // shape[axis]
        return cls(shape, layout, tuple(tile))

    @functools.cached_property
    def regions(self) -> list[Region]:
        return grid(self.shape, self.tile)

    @property
    def cuts_rows(self) -> bool:
        if self.layout.shape != self.shape:
            return self.tile != self.shape
        return any(self.tile[axis] < self.shape[axis] for axis in self.layout.rows)

    def place(self, region: Region) -> tuple[Layout, slice]:
        """A tile's own layout, and which columns, or rows, of the whole tensor it holds."""
        layout = self.layout
        if self.tile == self.shape:
            return layout, slice(0, layout.tensor_shape[1])
        if layout.shape != self.shape:
            index, row = math.prod(self.shape[1:]), math.prod(layout.tensor_shape[1:])
            start, stop = (end * index // row for end in (region[0].start, region[0].stop))
            return replace(layout, shape=(stop - start, *layout.shape[1:])), slice(start, stop)
        side = layout.rows if self.cuts_rows else layout.columns
        start = int(np.ravel_multi_index([region[axis].start for axis in side], layout.sizes(side)))
        own = replace(layout, shape=region_shape(region))
        return own, slice(start, start + math.prod(own.sizes(side)))
