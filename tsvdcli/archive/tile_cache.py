"""Recently decoded tiles, kept within a memory limit for any number of threads."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Iterator

from tsvdcli.core.arrays import Array

_Key = tuple[str, int]


class TileCache:
    """What it hands out is read-only if it also keeps it."""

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
