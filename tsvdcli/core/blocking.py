"""Tiles of an array that are blocks of whole columns, or of whole rows, of its tensor."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.core.arrays import Region, Shape, grid, region_shape
from tsvdcli.core.layout import Axes, Layout

_MUCH_LONGER = 4


@dataclass(frozen=True)
class Blocking:
    """An array of `shape`, the `layout` of its whole tensor, and the shape of its tiles."""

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
