"""An array that is stored in tiles, of which a read decodes only those that it touches."""

from __future__ import annotations

import itertools
import math
import operator
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tsvdcli.archive.entry import ArrayEntry, PlacedPart
from tsvdcli.core.arrays import Array, DType, Region, part_of, pieces
from tsvdcli.core.errors import OptionError
from tsvdcli.core.threads import thread_map
from tsvdcli.core.variable import TiledReader, Variable

_Key = tuple[str, int]
"""The name of an array, and the number of one of its tiles."""
_Share = tuple[int, slice, slice | Array]
"""Along one axis: what a tile's place adds to its number, and the result of `_share`."""
TileDecoder = Callable[[list[int]], Iterable[Array]]
"""The values of the tiles with these numbers, in that order."""


class SliceError(OptionError, IndexError):
    """An index does not fit the array."""


class TileCache:
    """Recently decoded tiles, within `limit` bytes. Threads can share it.

    A tile that it keeps is handed out read-only.
    """

    def __init__(self, limit: int) -> None:
        self._limit, self._size = limit, 0
        self._tiles: dict[_Key, Array] = {}  # the most recently used comes last
        self._lock = threading.Lock()
        self._decoding: weakref.WeakValueDictionary[_Key, threading.Lock]
        self._decoding = weakref.WeakValueDictionary()

    def _find(self, key: _Key) -> Array | None:
        with self._lock:
            if key in self._tiles:
                self._tiles[key] = self._tiles.pop(key)
            return self._tiles.get(key)

    def _keep(self, key: _Key, tile: Array, in_use: set[_Key]) -> None:
        """Tiles `in_use` stay, or a read that needs more than the limit would never find one."""
        with self._lock:
            idle = [other for other in self._tiles if other not in in_use]
            freeable = sum(self._tiles[other].nbytes for other in idle)
            if self._size - freeable + tile.nbytes > self._limit:
                return
            oldest = iter(idle)
            while self._size + tile.nbytes > self._limit:
                self._size -= self._tiles.pop(next(oldest)).nbytes
            tile.flags.writeable = False
            self._tiles[key] = tile
            self._size += tile.nbytes

    def tiles(
        self, name: str, numbers: list[int], decode: Callable[[int], Array], keep: bool
    ) -> Iterator[Array]:
        """These tiles of an array in turn. Those that had to be decoded are kept if `keep`."""
        in_use = {(name, number) for number in numbers}
        for number in numbers:
            key = name, number
            with self._lock:
                turn = self._decoding.setdefault(key, threading.Lock())
            with turn:  # threads that want one tile wait for the first to decode it
                tile = self._find(key)
                if tile is None:
                    tile = decode(number)
                    if keep:
                        self._keep(key, tile, in_use)
            yield tile
            del tile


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


@dataclass(eq=False)
class _Window:
    """Reads a part of a stored array, in a `dtype` that holds all its values.

    For each axis, `picks` has a range, rising indices or, to drop the axis, one index.
    """

    entry: ArrayEntry
    decode: TileDecoder
    cache: TileCache | None
    picks: list[range | Array | int]
    dtype: DType

    def __post_init__(self) -> None:
        self._kept = [axis for axis, pick in enumerate(self.picks) if not isinstance(pick, int)]
        self._ranges = [range(p, p + 1) if isinstance(p, int) else p for p in self.picks]
        self.shape = tuple(len(self._ranges[axis]) for axis in self._kept)

    @property
    def _uneven_edges(self) -> tuple[int, ...]:
        length = sum(self.entry.shape[:1])
        if not self.entry.parts or self._kept[:1] != [0] or self.shape[0] != length:
            return ()
        starts = (
            range(start, start + part.shape[0], part.tile_shape[0])
            for part, start, _ in self.entry.placed_parts
        )
        return *itertools.chain(*starts), length

    def as_variable(self, name: str) -> Variable:
        tile_shape = tuple(self.entry.tile_shape[axis] for axis in self._kept)
        reader = TiledReader(self, tile_shape, self.blocks, self._uneven_edges)
        return Variable(name, self.shape, self.dtype, reader, self.entry.missing_values)

    def select(self, key: Any) -> _Window:
        parts = list(key) if isinstance(key, tuple) else [key]
        dots = [place for place, part in enumerate(parts) if part is Ellipsis] or [len(parts)]
        given = parts[: dots[0]], parts[dots[0] + 1 :]
        spare = len(self.shape) - sum(map(len, given))
        if spare < 0 or len(dots) > 1:
            raise SliceError(f"too many indices for shape {self.shape}; give one for each axis")
        picks = list(self.picks)
        for axis, part in zip(self._kept, given[0] + [slice(None)] * spare + given[1], strict=True):
            try:
                picks[axis] = _narrowed(self._ranges[axis], part)
            except (IndexError, TypeError, ValueError):
                raise SliceError(
                    f"index {part!r} does not fit shape {self.shape}; use integers or slices"
                ) from None
        return replace(self, picks=picks)

    def _tiles(self, numbers: list[int]) -> Iterable[Array]:
        if self.cache is None:
            return self.decode(numbers)
        # Whoever takes whole tiles, as Dask does, has no use for them again.
        held = sum(math.prod(self.entry.shape_of_tile(number)) for number in numbers)
        keep = math.prod(self.shape) < held
        name = self.entry.name
        return self.cache.tiles(name, numbers, lambda k: next(iter(self.decode([k]))), keep)

    def _touched(self, part: PlacedPart) -> Iterator[tuple[_Share, ...]]:
        """For each tile of the part that this window touches, its share along every axis."""
        entry = part.entry
        axes, stride, origin, first = [], entry.tile_count, part.start, part.first_tile
        for picks, size, side in zip(self._ranges, entry.shape, entry.tile_shape, strict=True):
            stride //= -(-size // side)
            low, high = sorted(((picks[0] - origin) // side, (picks[-1] - origin) // side))
            shares = [
                (
                    first + k * stride,
                    *_share(picks, origin + k * side, origin + min(k * side + side, size)),
                )
                for k in range(max(low, 0), min(high, (size - 1) // side) + 1)
            ]
            axes.append([share for share in shares if share[1].start < share[1].stop])
            if not axes[-1]:
                break
            origin = first = 0  # parts lie along the first axis
        return itertools.product(*axes)

    def blocks(self) -> Iterator[tuple[Region, Array]]:
        """Regions of this window with their values, one for each tile that it touches."""
        if 0 in self.shape or not self.entry.nbytes:
            return
        touched = [tile for part in self.entry.placed_parts for tile in self._touched(part)]
        decoded = iter(self._tiles([sum(share[0] for share in tile) for tile in touched]))
        for tile in touched:
            region = tuple(tile[axis][1] for axis in self._kept)
            values = _picked(next(decoded), [share[2] for share in tile])
            sizes = [part.stop - part.start for part in region]
            yield region, values.reshape(sizes).astype(self.dtype, copy=False)
            del values

    def __call__(self, region: Region) -> Array:
        return self.select(region).read()

    def read(self) -> Array:
        values = None
        for place, block in self.blocks():
            is_all = block.size == math.prod(self.shape) == math.prod(self.entry.shape)
            if is_all and block.flags.writeable:  # a tile in the cache is not
                return block
            values = np.empty(self.shape, self.dtype) if values is None else values
            _copy(block, part_of(values, place))
            del block  # before the next is decoded
        return np.zeros(self.shape, self.dtype) if values is None else values


def tiled_array(entry: ArrayEntry, decode: TileDecoder, cache: TileCache | None) -> Variable:
    """The whole array that an entry describes."""
    everything: list[range | Array | int] = [range(size) for size in entry.shape]
    return _Window(entry, decode, cache, everything, entry.dtype).as_variable(entry.name)


def select(array: Variable, key: Any, dtype: DType | None = None) -> Variable:
    """A part of a `tiled_array`, and if wanted in a wider type. Nothing is decoded yet.

    The key has integers, slices, arrays of rising indices and at most one Ellipsis.
    """
    assert isinstance(array.reader, TiledReader) and isinstance(array.reader.read, _Window)
    part = array.reader.read.select(key)
    return (part if dtype is None else replace(part, dtype=dtype)).as_variable(array.name)
