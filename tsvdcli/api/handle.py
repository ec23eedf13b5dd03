"""A reader that survives `close()`, a fork and a pickle, by opening its archive again."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path
from typing import Any

from tsvdcli.archive.location import Address, Remote, is_url, locate
from tsvdcli.archive.reader import ArchiveReader, FolderReader, open_reader
from tsvdcli.archive.tiles import TileCache, select
from tsvdcli.core.arrays import Array
from tsvdcli.core.errors import ArchiveError, InputError
from tsvdcli.core.parsing import parse_bytes
from tsvdcli.core.threads import ProcessLock, using_threads
from tsvdcli.core.variable import Variable

DEFAULT_CACHE = 1 << 30


def read_all(array: Variable, threads: int | None) -> Array:
    try:
        with using_threads(threads):
            return array.read()
    except MemoryError as error:
        raise InputError(
            f"an array of shape {array.shape} does not fit in memory; read parts with open()"
        ) from error


class Handle:
    """`mark` is a digest of the manifest, which tells whether the file is still the same.

    Stored pickles name this class and its arguments, so neither may change.
    """

    def __init__(
        self, path: Address | Remote, threads: int | None, cache: int | str, mark: str = ""
    ) -> None:
        # A URL is located at each opening, since a forked child cannot use its parent's connection.
        self.path = str(path) if is_url(path) else locate(path)
        self._threads, self._mark = threads, mark
        self._limit = 0 if cache in (0, "0") else parse_bytes(cache)
        self._lock = ProcessLock()
        self._reader: ArchiveReader | None = None
        self._process = 0

    def __reduce__(self) -> tuple[type[Handle], tuple[Any, ...]]:
        path = str(self.path) if isinstance(self.path, Path) else self.path
        return Handle, (path, self._threads, self._limit, self._mark)

    def _open(self) -> ArchiveReader:
        reader = open_reader(locate(self.path), cache=TileCache(self._limit))
        mark = hashlib.sha256(reader.manifest.to_bytes()).hexdigest()
        if self._mark not in ("", mark):
            reader.close()
            raise ArchiveError(
                f"{self.path} was replaced or appended to since it was opened; open it anew"
            )
        self._mark = mark
        return reader

    def reader(self, file: str = "") -> ArchiveReader:
        """The reader of the whole archive, or of one `file` in a folder's archive."""
        with self._lock:
            # A forked child would share its position in the file with its parent.
            if self._reader is None or self._process != os.getpid():
                self._reader, self._process = self._open(), os.getpid()
            reader = self._reader
        return reader.file(file) if file and isinstance(reader, FolderReader) else reader

    def read(self, name: str, key: Any, file: str = "") -> Array:
        """`key` is as for `archive.tiles.select`."""
        return read_all(select(self.reader(file).array(name), key), self._threads)

    def close(self) -> None:
        with self._lock:
            reader, self._reader = self._reader, None
        if reader and self._process == os.getpid():
            reader.close()
