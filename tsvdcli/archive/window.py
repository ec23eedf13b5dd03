"""An array in an archive, of which only the tiles that are asked for get decoded."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.tile_cache import TileCache
from tsvdcli.core.arrays import Array, DType, Region, Shape, part_of, pieces
from tsvdcli.core.errors import OptionError
from tsvdcli.core.threads import thread_map
from tsvdcli.core.variable import TiledReader, Variable

TileDecoder = Callable[[list[int]], Iterable[Array]]
"""The values of the tiles with these numbers, in that order."""


class SliceError(OptionError, IndexError):
    """An index does not fit the array."""


def _share(picks: range | Array, start: int, stop: int) -> tuple[slice, slice | Array]:
    """Which of `picks` lie in start..stop: their places in `picks`, and from `start` on."""
    if not isinstance(picks, range):
        places = slice(*np.searchsorted(picks, (start, stop)).tolist())
        return places, picks[places] - start
    near, far = (start, stop) if picks.step > 0 else (stop - 1, start - 1)
    first, last = (
        min(len(range(picks.start, edge, picks.step)), len(picks)) for edge in (near, far)
    )
    inside = picks[first:last]
    end = inside.stop - start
    return slice(first, last), slice(inside.start - start, end if end >= 0 else None, picks.step)


def _picked(tile: Array, picks: list[slice | Array]) -> Array:
    """Each list picks along its own axis."""
    values = part_of(tile, tuple(p if isinstance(p, slice) else slice(None) for p in picks))
    for axis, pick in enumerate(picks):
        if not isinstance(pick, slice):
            values = values[(slice(None),) * axis + (pick,)]
    return values


def _copy(block: Array, target: Array) -> None:
    """The first touch of each page of a new array is slow, and threads share that."""
    thread_map(lambda at: np.copyto(part_of(target, at), part_of(block, at)), pieces(block.shape))


def _narrowed(picks: range | Array, part: Any) -> range | Array | int:
    if isinstance(part, bool):  # NumPy would add an axis, and Python take it for 0 or 1
        raise TypeError
    if not isinstance(part, np.ndarray) or not part.ndim:
        return picks[part] if isinstance(part, slice) else int(picks[operator.index(part)])
    return picks.start + picks.step * part if isinstance(picks, range) else picks[part]


class Window:
    """Part of a stored array.

    For each axis, `picks` has a range, rising indices or, to drop the axis, one index.
    """

    def __init__(
        self,
        entry: ArrayEntry,
        decode: TileDecoder,
        picks: Iterable[range | Array | int] | None = None,
    ) -> None:
        self._entry, self._decode = entry, decode
        self._picks = list(map(range, entry.shape) if picks is None else picks)
        self._kept = [axis for axis, pick in enumerate(self._picks) if not isinstance(pick, int)]
        self._ranges = [range(p, p + 1) if isinstance(p, int) else p for p in self._picks]
        self.name: str = entry.name
        self.dtype: DType = entry.dtype
        self.fills: tuple[float, ...] = entry.missing_values
        self.shape: Shape = tuple(len(self._ranges[axis]) for axis in self._kept)
        self.tile_shape: Shape = tuple(entry.tile_shape[axis] for axis in self._kept)

    def variable(self) -> Variable:
        """The window as a format's writer takes it."""
        reader = TiledReader(self.read, self.tile_shape, self.blocks)
        return Variable(self.name, self.shape, self.dtype, reader, self.fills)

    def widened(self, dtype: DType) -> Window:
        """The same values in a type that holds them all."""
        wide = Window(self._entry, self._decode, self._picks)
        wide.dtype = dtype
        return wide

    def select(self, key: Any) -> Window:
        """A smaller window, from integers, slices, arrays of rising indices and one Ellipsis."""
        parts = list(key) if isinstance(key, tuple) else [key]
        dots = [place for place, part in enumerate(parts) if part is Ellipsis] or [len(parts)]
        given = parts[: dots[0]], parts[dots[0] + 1 :]
        spare = len(self.shape) - sum(map(len, given))
        if spare < 0 or len(dots) > 1:
            raise SliceError(f"too many indices for shape {self.shape}; give one for each axis")
        picks = list(self._picks)
        for axis, part in zip(self._kept, given[0] + [slice(None)] * spare + given[1], strict=True):
            try:
                picks[axis] = _narrowed(self._ranges[axis], part)
            except (IndexError, TypeError, ValueError):
                raise SliceError(
                    f"index {part!r} does not fit shape {self.shape}; use integers or slices"
                ) from None
        return Window(self._entry, self._decode, picks).widened(self.dtype)

    def _tiles(self, numbers: list[int], cache: TileCache | None) -> Iterable[Array]:
        if cache is None:
            return self._decode(numbers)
        # Whoever takes whole tiles, as Dask does, has no use for them again.
        held = sum(math.prod(self._entry.shape_of_tile(number)) for number in numbers)
        keep = math.prod(self.shape) < held
        return cache.tiles(self.name, numbers, lambda k: next(iter(self._decode([k]))), keep)

    def blocks(self, cache: TileCache | None = None) -> Iterator[tuple[Region, Array]]:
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
        decoded = iter(self._tiles([sum(share[0] for share in tile) for tile in touched], cache))
        for tile in touched:
            region = tuple(tile[axis][1] for axis in self._kept)
            values = _picked(next(decoded), [share[2] for share in tile])
            sizes = [part.stop - part.start for part in region]
            yield region, values.reshape(sizes).astype(self.dtype, copy=False)
            del values

    def read(self, region: Region | None = None, cache: TileCache | None = None) -> Array:
        if region is not None:
            return self.select(region).read(cache=cache)
        values = None
        for place, block in self.blocks(cache):
            is_all = block.size == math.prod(self.shape) == math.prod(self._entry.shape)
            if is_all and block.flags.writeable:  # a tile in the cache is not
                return block
            values = np.empty(self.shape, self.dtype) if values is None else values
            _copy(block, part_of(values, place))
            del block  # before the next is decoded
        return np.zeros(self.shape, self.dtype) if values is None else values
