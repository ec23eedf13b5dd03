"""Outputs that appear whole or not at all, and standard streams as files."""

from __future__ import annotations

import errno
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tsvdcli.errors import OutputError
from tsvdcli.pipeline.replacement import check_not_in_store, publish

STREAM = "-"

MARK = os.urandom(4).hex()
"""Tells this process's unfinished outputs from those of others."""

_DESCRIPTOR = re.compile(r"/dev/(stdout|stderr)|/(?:dev|proc/self)/fd/(\d+)")


def descriptor(name: str) -> int | None:
    """The open file that an output such as /dev/stdout names, be it a pipe or a file on disk."""
    if found := _DESCRIPTOR.fullmatch(name):
        return int(found[2]) if found[2] else 1 + (found[1] == "stderr")
    return 1 if name == STREAM else None


def _is_stream(name: str) -> bool:
    """A pipe or a device, such as /dev/null or the shell's <(...)."""
    return name == STREAM or (
        os.path.exists(name) and not (os.path.isfile(name) or os.path.isdir(name))
    )


def is_special(name: str) -> bool:
    """Whether an output is sent, and not put in place."""
    return descriptor(name) is not None or _is_stream(name)


@contextmanager
def readable(name: str) -> Iterator[Path]:
    """The input as a file that can be read in any order. A stream is spooled to disk."""
    if not _is_stream(name):
        yield Path(name)
        return
    with tempfile.TemporaryDirectory(prefix="tsvd-") as folder:
        spool = Path(folder, "stdin")
        source = 0 if name == STREAM else name
        with spool.open("wb") as out, open(source, "rb", closefd=name != STREAM) as stream:
            shutil.copyfileobj(stream, out)
        yield spool


def is_taken(name: str) -> bool:
    """Whether writing there would replace something. An empty folder is nothing."""
    if is_special(name):
        return False
    return any(Path(name).iterdir()) if os.path.isdir(name) else os.path.lexists(name)


def check_output(
    name: str, source: str, force: bool, is_folder: bool = False, flag: str = "-o"
) -> None:
    """Refuse, before any work, an output that could not or must not be written."""
    if name == STREAM and sys.stdout.isatty():
        raise OutputError("binary data is not written to a terminal; redirect it, or give -o FILE")
    if is_special(name):
        if is_folder:
            raise OutputError(f"a folder cannot be sent to {name}; name one with {flag}")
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
    check_not_in_store(read_from, target)


def _send(staged: Path, name: str) -> None:
    number = descriptor(name)  # opening it anew would lose the shell's >>
    place = name if number is None else number
    with staged.open("rb") as file, open(place, "wb", closefd=number is None) as out:
        shutil.copyfileobj(file, out)


def _way_out(error: OSError) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return "free some space, or choose another disk with -o"
    return (
        "check the command that reads it"
        if error.errno == errno.EPIPE
        else "choose another with -o"
    )


def _staging_place(name: str) -> Path:
    if is_special(name):
        return Path(tempfile.gettempdir())
    target = Path(os.path.realpath(name))
    return target if target.is_dir() else target.parent


def remove_unfinished(name: str, mark: str) -> None:
    """Remove what a killed process, whose `MARK` this was, had written of an output."""
    for folder in _staging_place(name).glob(f".tsvd-{mark}*.partial"):
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def writable(name: str, force: bool, is_part: bool = False) -> Iterator[Path]:
    """A path to build the output at, which takes the output's name only if all goes well.

    `is_part` says that only some files of a folder are written, so no Zarr store is replaced.
    """
    try:
        with tempfile.TemporaryDirectory(".partial", f".tsvd-{MARK}", _staging_place(name)) as top:
            staged = Path(top, "output")
            yield staged
            if is_special(name):
                _send(staged, name)
            else:
                publish(staged, Path(os.path.realpath(name)), force, is_part)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error).splitlines()[0]
        where = "standard output" if name == STREAM else name
        raise OutputError(f"cannot write {where}: {cause}; {_way_out(error)}") from error
