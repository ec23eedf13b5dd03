"""Files that may be wrapped in gzip, which cannot be read or written in any order."""

from __future__ import annotations

import gzip
import shutil
import zlib
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from tsvdcli.core.scratch import Scratch

_MAGIC = b"\x1f\x8b"
_PIECE = 1 << 20
_HAS_EXTRA, _HAS_NAME = 4, 8
_LEVEL = 6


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
            shutil.copyfileobj(packed, out, _PIECE)
        return plain


def is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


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
        gzip.GzipFile(name, "wb", _LEVEL, file, time) as out,
    ):
        shutil.copyfileobj(values, out, _PIECE)
