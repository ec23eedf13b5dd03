"""Bytes behind zlib or gzip, which can only be inflated from their start.

A `Stretch` reads a deflated part of a file at any place, without holding it in memory. A file that
is wrapped in gzip as a whole is unpacked into a temporary file instead.
"""

from __future__ import annotations

import bisect
import gzip
import math
import shutil
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.core.arrays import Array, Region, pieces, region_shape
from tsvdcli.core.scratch import Scratch
from tsvdcli.core.variable import Reader
from tsvdcli.formats.storage.placement import Placement, relative_to
from tsvdcli.formats.storage.skeleton import file_pieces

ZLIB, RAW_DEFLATE = zlib.MAX_WBITS, -zlib.MAX_WBITS
_PIECE = 1 << 22
_INPUT_PIECE = 1 << 16
_BOOKMARK_EVERY = 1 << 24
_LITTLE_LEFT = 16
"""So near the end no array follows, and an inflater is not worth its memory."""

_GZIP_MAGIC = b"\x1f\x8b"
_COPY_PIECE = 1 << 20
_HAS_EXTRA, _HAS_NAME = 4, 8
_GZIP_LEVEL = 6


@dataclass
class _Cursor:
    """An inflater that has given `given` bytes, and takes its next ones at `taken` in the file."""

    given: int
    taken: int
    inflater: Any

    def copy(self) -> _Cursor:
        return replace(self, inflater=self.inflater.copy())


@dataclass(eq=False)
class Stretch:
    """`wrapping` is ZLIB, RAW_DEFLATE, or 0 where the bytes are stored as they are.

    Inflating resumes where the last read ended, or else at a bookmark, so that neither many
    tiles nor many arrays in one stream take quadratic time.
    """

    path: Path
    start: int
    stop: int
    wrapping: int = 0
    _bookmarks: list[_Cursor] = field(default_factory=list, init=False)
    _last: list[_Cursor] = field(default_factory=list, init=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path, self.start, self.stop, self.wrapping)

    def _cursor_before(self, offset: int) -> _Cursor:
        found = bisect.bisect_right(self._bookmarks, offset, key=lambda mark: mark.given)
        first = _Cursor(0, self.start, zlib.decompressobj(self.wrapping))
        cursor = self._bookmarks[found - 1].copy() if found else first
        last, self._last = self._last, []
        return last[0].copy() if last and cursor.given <= last[0].given <= offset else cursor

    def _inflate(self, offset: int, end: float) -> Iterator[bytes]:
        cursor = self._cursor_before(offset)
        with self.path.open("rb") as file:
            while cursor.given < end and not cursor.inflater.eof:
                file.seek(cursor.taken)
                data = file.read(min(_INPUT_PIECE, self.stop - cursor.taken))
                wanted = (offset if cursor.given < offset else end) - cursor.given
                piece = cursor.inflater.decompress(data, int(min(wanted, _PIECE)))
                if not (piece or data):
                    break
                cursor.taken += len(data) - len(cursor.inflater.unconsumed_tail)
                cursor.given += len(piece)
                if cursor.given >= _BOOKMARK_EVERY * (len(self._bookmarks) + 1):
                    self._bookmarks.append(cursor.copy())
                if cursor.given > offset:
                    yield piece
        if self.stop - cursor.taken > _LITTLE_LEFT:
            self._last = [cursor]

    def measure(self) -> int:
        """Its length once inflated. This reads it all, and so tests a zlib stream's checksum."""
        if not self.wrapping:
            return self.stop - self.start
        return sum(map(len, self._inflate(0, math.inf)))

    def pieces(self, offset: int, size: int) -> Iterator[bytes]:
        if self.wrapping:
            found = self._inflate(offset, offset + size)
        else:
            start = min(self.start + offset, self.stop)
            found = file_pieces(self.path, start, min(start + size, self.stop))
        for piece in found if size else ():
            size -= len(piece)
            yield piece
        if size:
            raise EOFError("an array is cut short")

    def read(self, offset: int, size: int) -> bytes:
        return b"".join(self.pieces(offset, size))

    def reader(self, place: Placement) -> Reader:
        """For values that lie at this `place` in the stretch, once that is inflated."""
        if self.wrapping:
            return partial(read_streamed, self.read, place)
        return replace(place, offset=self.start + place.offset).reader(self.path)


def read_streamed(read: Callable[[int, int], bytes], place: Placement, region: Region) -> Array:
    """A region of an array among the bytes that `read(offset, size)` returns, read in order."""
    axes, dtype = place.axes, place.dtype
    shape, region = tuple(place.shape[k] for k in axes), tuple(region[k] for k in axes)
    values, offset = np.empty(region_shape(region), dtype), place.offset
    for piece in pieces(shape, max(_PIECE // dtype.itemsize, 1)) if values.nbytes else ():
        size = math.prod(region_shape(piece)) * dtype.itemsize
        shared = tuple(
            slice(max(a.start, b.start), min(a.stop, b.stop))
            for a, b in zip(piece, region, strict=True)
        )
        if all(part.start < part.stop for part in shared):
            found = np.ndarray(region_shape(piece), dtype, read(offset, size))
            values[relative_to(shared, region)] = found[relative_to(shared, piece)]
        offset += size
    return values.transpose(np.argsort(axes).tolist())


class Unwrapped:
    """A file's plain bytes. Those of a gzip file lie in a temporary one while this object lives."""

    def __init__(self, path: Path, is_gzip: bool) -> None:
        self._path, self._is_gzip = path, is_gzip

    def __reduce__(self) -> tuple[type[Unwrapped], tuple[Path, bool]]:
        return Unwrapped, (self._path, self._is_gzip)  # a worker cannot see our temporary file

    @cached_property
    def path(self) -> Path:
        if not self._is_gzip:
            return self._path
        self._scratch = Scratch()
        plain = self._scratch.folder / "plain"
        with gzip.open(self._path) as packed, self._scratch.writing(), plain.open("wb") as out:
            shutil.copyfileobj(packed, out, _COPY_PIECE)
        return plain


def is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_GZIP_MAGIC)) == _GZIP_MAGIC


def plain_head(path: Path, size: int) -> bytes:
    """A file's first bytes, unpacked if it is a sound gzip file."""
    with suppress(gzip.BadGzipFile, EOFError, zlib.error), gzip.open(path) as packed:
        return packed.read(size)
    with path.open("rb") as file:
        return file.read(size)


def stamp_of(path: Path) -> dict[str, Any]:
    """The time and the name that a gzip file records."""
    with path.open("rb") as file:
        head = file.read(10)
        if head[3] & _HAS_EXTRA:
            file.seek(int.from_bytes(file.read(2), "little"), 1)
        name = file.read(4096).partition(b"\0")[0] if head[3] & _HAS_NAME else b""
    return {"time": int.from_bytes(head[4:8], "little"), "name": name.decode("latin-1")}


def wrap(plain: Path, path: Path, stamp: dict[str, Any]) -> None:
    name, time = stamp.get("name", ""), stamp.get("time", 0)
    with (
        plain.open("rb") as values,
        path.open("wb") as file,
        gzip.GzipFile(name, "wb", _GZIP_LEVEL, file, time) as out,
    ):
        shutil.copyfileobj(values, out, _COPY_PIECE)
