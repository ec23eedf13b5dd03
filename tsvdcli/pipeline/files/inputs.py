"""Inputs as files that can be read in any order, be they on disk, pipes or standard input."""

from __future__ import annotations

import errno
import os
import re
import select
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tsvdcli.archive.location import Remote, is_url
from tsvdcli.core.errors import InputError
from tsvdcli.core.scratch import Scratch

STREAM = "-"

_DESCRIPTOR = re.compile(r"/dev/(stdin|stdout|stderr)|/(?:dev|proc/self)/fd/(\d+)")
_PIECE = 1 << 20

_spools: dict[str, tuple[Scratch, Path]] = {}
_copied: dict[str, Remote] = {}
"""The URLs whose servers gave no ranges, so that they are fetched only once."""


def descriptor(name: str) -> int | None:
    """The open file that a name such as /dev/stdout stands for, be it a pipe or a file on disk."""
    if found := _DESCRIPTOR.fullmatch(name):
        return int(found[2]) if found[2] else ("stdin", "stdout", "stderr").index(found[1])
    return 1 if name == STREAM else None


def is_special(name: str) -> bool:
    """Whether a name is an open file, a pipe or a device, such as /dev/null or a shell's <(...)."""
    return descriptor(name) is not None or (
        os.path.exists(name) and not (os.path.isfile(name) or os.path.isdir(name))
    )


def _pieces_of(name: str) -> Iterator[bytes]:
    number = 0 if name == STREAM else descriptor(name)
    try:
        with open(name if number is None else number, "rb", 0, closefd=number is None) as stream:
            while (piece := stream.read(_PIECE)) != b"":
                if piece is None:  # the program that started this one left the pipe non-blocking
                    select.select([stream], [], [])
                yield piece or b""
    except OSError as error:
        where = "standard input" if number == 0 else name
        cause = "it is closed" if error.errno == errno.EBADF else error.strerror
        raise InputError(f"cannot read {where}: {cause}; pipe a file in, or name one") from error


def peek(name: str) -> Path:
    """The input as a file on disk. A stream is copied there, and kept for `readable`."""
    if is_url(name):
        raise InputError("only an archive can be read from a URL; download it first")
    if name != STREAM and (not is_special(name) or os.path.isfile(name)):
        return Path(name)
    if name not in _spools:
        scratch = Scratch()
        spool = scratch.folder / "stdin"
        with scratch.writing(), spool.open("wb") as file:
            file.writelines(_pieces_of(name))
        _spools[name] = scratch, spool
    return _spools[name][1]


@contextmanager
def readable(name: str) -> Iterator[Path]:
    """The input as a file that can be read in any order. The copy of a stream goes afterwards."""
    try:
        yield peek(name)
    finally:
        if name in _spools:
            _spools.pop(name)[0].remove()


def peek_archive(name: str) -> Path | Remote:
    """Like `peek`, for an archive, which may also lie behind a URL."""
    if not is_url(name):
        return peek(name)
    remote = _copied.get(name) or Remote(name)
    if remote.copy:
        _copied.clear()  # or a batch would fill the disk
        _copied[name] = remote
    return remote


@contextmanager
def readable_archive(name: str) -> Iterator[Path | Remote]:
    """Like `readable`, for an archive."""
    if is_url(name):
        yield _copied.pop(name) if name in _copied else Remote(name)
    else:
        with readable(name) as path:
            yield path


def folder_called_like(archive: str, path: Path) -> Path | None:
    """The nearest folder on this absolute path that has the archive's name, and not the archive."""
    root = next((p for p in (path, *path.parents) if p.name == Path(archive).stem), None)
    if root and root.is_dir() and not Path(os.path.abspath(archive)).is_relative_to(root):
        return root
    return None
