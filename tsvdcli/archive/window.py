"""An array in an archive, of which only the tiles that are asked for get decoded."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from tsvdcli.archive.manifest import ArrayEntry
from tsvdcli.arrays import Array, DType, Region, Shape, part_of
from tsvdcli.errors import OptionError

TileDecoder = Callable[[list[int]], Iterable[Array]]
"""The values of the tiles with these numbers, in that order."""


class SliceError(OptionError, IndexError):
    """An index does not fit the array."""


def _share(picks: range, start: int, stop: int) -> tuple[slice, slice]:
    """Which of `picks` lie in start..stop: their places in `picks`, and from `start` on."""
    near, far = (start, stop) if picks.step > 0 else (stop - 1, start - 1)
    first, last = (
        min(len(range(picks.start, edge, picks.step)), len(picks)) for edge in (near, far)
    )
    inside = picks[first:last]
    end = inside.stop - start
    return slice(first, last), slice(inside.start - start, end if end >= 0 else None, picks.step)


class Window:
    """Part of a stored array. For each axis, `picks` has a range or, to drop the axis, an index."""

    def __init__(
        self, entry: ArrayEntry, decode: TileDecoder, picks: Iterable[range | int] | None = None
    ) -> None:
        self._entry, self._decode = entry, decode
        self._picks = list(map(range, entry.shape) if picks is None else picks)
        self._kept = [axis for axis, pick in enumerate(self._picks) if isinstance(pick, range)]
        self._ranges = [p if isinstance(p, range) else range(p, p + 1) for p in self._picks]
        self.name: str = entry.name
        self.dtype: DType = entry.dtype
        self.fills: tuple[float, ...] = entry.fills
        self.shape: Shape = tuple(len(self._ranges[axis]) for axis in self._kept)
        self.tile_shape: Shape = tuple(entry.tile_shape[axis] for axis in self._kept)

    def select(self, key: Any) -> Window:
        """A smaller window, from integers, slices and at most one Ellipsis."""
        parts = list(key) if isinstance(key, tuple) else [key]
        dots = [place for place, part in enumerate(parts) if part is Ellipsis] or [len(parts)]
        given = parts[: dots[0]], parts[dots[0] + 1 :]
        spare = len(self.shape) - sum(map(len, given))
        if spare < 0 or len(dots) > 1:
            raise SliceError(f"too many indices for shape {self.shape}; give one for each axis")
        picks = list(self._picks)
        for axis, part in zip(self._kept, given[0] + [slice(None)] * spare + given[1], strict=True):
            try:
                picks[axis] = self._ranges[axis][
                    part if isinstance(part, slice) else operator.index(part)
                ]
            except (IndexError, TypeError, ValueError):
                raise SliceError(
                    f"index {part!r} does not fit shape {self.shape}; use integers or slices"
                ) from None
        return Window(self._entry, self._decode, picks)

    def blocks(self) -> Iterator[tuple[Region, Array]]:
        """Regions of this window with their values, one for each tile that it touches."""
        entry = self._entry
        if 0 in self.shape or not entry.nbytes:
            return
        axes, stride = [], entry.tile_count
        for picks, size, side in zip(self._ranges, entry.shape, entry.tile_shape, strict=True):
            stride //= -(-size // side)
            low, high = sorted((picks[0] // side, picks[-1] // side))
            shares = [
                (k * stride, *_share(picks, k * side, k * side + side))
                for k in range(low, high + 1)
            ]
            axes.append([share for share in shares if share[1].start < share[1].stop])
        touched = list(itertools.product(*axes))
        decoded = iter(self._decode([sum(share[0] for share in tile) for tile in touched]))
        for tile in touched:
            region = tuple(tile[axis][1] for axis in self._kept)
            values = part_of(next(decoded), tuple(share[2] for share in tile))
            sizes = [part.stop - part.start for part in region]
            yield region, values.reshape(sizes).astype(self.dtype, copy=False)
            del values

    def read(self, region: Region | None = None) -> Array:
        if region is not None:
            return self.select(region).read()
        values = None
        for place, block in self.blocks():
            if block.size == math.prod(self._entry.shape) and self._entry.tile_count == 1:
                return block
            values = np.empty(self.shape, self.dtype) if values is None else values
            values[place] = block
        return np.zeros(self.shape, self.dtype) if values is None else values
