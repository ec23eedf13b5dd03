"""Outputs that appear whole or not at all, and standard streams as files."""

from __future__ import annotations

import errno
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from tsvdcli.errors import OutputError

STREAM = "-"


def _is_special(name: str) -> bool:
    """A pipe or a device, such as /dev/null or the shell's <(...)."""
    return name == STREAM or (
        os.path.exists(name) and not (os.path.isfile(name) or os.path.isdir(name))
    )


def _open_stream(name: str, mode: str) -> IO[bytes]:
    return open(int("w" in mode), mode, closefd=False) if name == STREAM else open(name, mode)


@contextmanager
def readable(name: str) -> Iterator[Path]:
    """The input as a file that can be read in any order. A stream is spooled to disk."""
    if not _is_special(name):
        yield Path(name)
        return
    with tempfile.TemporaryDirectory(prefix="tsvd-") as folder:
        spool = Path(folder, "stdin")
        with spool.open("wb") as out, _open_stream(name, "rb") as stream:
            shutil.copyfileobj(stream, out)
        yield spool


def is_taken(name: str) -> bool:
    """Whether writing there would replace something. An empty folder is nothing."""
    if _is_special(name):
        return False
    return any(Path(name).iterdir()) if os.path.isdir(name) else os.path.lexists(name)


def check_output(
    name: str, source: str, force: bool, is_folder: bool = False, flag: str = "-o"
) -> None:
    """Refuse, before any work, an output that could not or must not be written."""
    if name == STREAM and sys.stdout.isatty():
        raise OutputError("binary data is not written to a terminal; redirect it, or give -o FILE")
    if _is_special(name):
        return
    target, advice = Path(os.path.realpath(name)), f"choose another name with {flag}"
    read_from = "/dev/stdin" if source == STREAM else source
    if target.exists() and os.path.exists(read_from) and target.samefile(read_from):
        raise OutputError(f"the output {name} is the input itself; {advice}")
    if source != STREAM and target.is_relative_to(os.path.realpath(source)):
        raise OutputError(f"the output {name} is inside the input; {advice}")
    if target.exists() and target.is_dir() != is_folder:
        raise OutputError(f"{name} is {'not ' * is_folder}a folder; {advice}")
    if is_taken(name) and not force:
        raise OutputError(f"{name} exists; replace it with --force, or {advice}")
    if not target.parent.is_dir():
        raise OutputError(f"there is no folder {Path(name).parent}; create it first")


def _sync(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def _merge(staged: Path, target: Path, act: bool) -> None:
    """Move a tree into a folder. Namesakes are replaced, and nothing else is touched."""
    for entry in sorted(staged.iterdir()):
        place = target / entry.name
        is_folder, was_folder = (p.is_dir() and not p.is_symlink() for p in (entry, place))
        if is_folder and was_folder:
            _merge(entry, place, act)
        elif is_folder != was_folder and os.path.lexists(place):
            raise OutputError(f"{place} is in the way; move it, or choose another folder with -o")
        elif act:
            entry.replace(place)


def _publish(staged: Path, target: Path, force: bool) -> None:
    if staged.is_dir():
        if target.is_dir():
            _merge(staged, target, act=False)
            _merge(staged, target, act=True)
        else:
            staged.rename(target)
        return
    _sync(staged)
    if not force:
        try:
            os.link(staged, target)  # unlike a rename, this fails if the name was taken meanwhile
            return
        except OSError:
            if os.path.lexists(target):
                raise OutputError(f"{target} exists; replace it with --force") from None
    staged.replace(target)


def _send(staged: Path, name: str) -> None:
    with staged.open("rb") as file, _open_stream(name, "wb") as out:
        shutil.copyfileobj(file, out)


def _way_out(error: OSError) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return "free some space, or choose another disk with -o"
    return (
        "check the command that reads it"
        if error.errno == errno.EPIPE
        else "choose another with -o"
    )


@contextmanager
def writable(name: str, force: bool) -> Iterator[Path]:
    """A path to build the output at, which takes the output's name only if all goes well."""
    special = _is_special(name)
    target = Path(os.path.realpath(name))
    beside = None if special else target if target.is_dir() else target.parent
    try:
        with tempfile.TemporaryDirectory(".partial", ".tsvd-", beside) as folder:
            staged = Path(folder, "output")
            yield staged
            if special:
                _send(staged, name)
            else:
                _publish(staged, target, force)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error).splitlines()[0]
        where = "standard output" if name == STREAM else name
        raise OutputError(f"cannot write {where}: {cause}; {_way_out(error)}") from error
