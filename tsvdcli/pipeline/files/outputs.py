"""Outputs that appear whole or not at all."""

from __future__ import annotations

import errno
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from tsvdcli.core.errors import OutputError
from tsvdcli.core.scratch import MACHINE, MARK, staging_folder
from tsvdcli.core.streams import write_all
from tsvdcli.pipeline.files.inputs import STREAM, descriptor, is_special
from tsvdcli.pipeline.files.replacement import check_not_in_store, publish
from tsvdcli.pipeline.files.snapshot import Snapshot

_PIECE = 1 << 20

_inputs: ContextVar[Snapshot | None] = ContextVar("inputs", default=None)


def is_taken(name: str) -> bool:
    """Whether writing there would replace something. An empty folder is nothing."""
    if is_special(name):
        return False
    if not os.path.isdir(name):
        return os.path.lexists(name)
    return not all(entry.match(".tsvd-*.partial") for entry in Path(name).iterdir())


def check_output(
    name: str,
    source: str,
    force: bool,
    is_folder: bool = False,
    flag: str = "-o",
    is_text: bool = False,
) -> None:
    """Refuse, before any work, an output that could not or must not be written."""
    if name == STREAM and not is_text and sys.stdout.isatty():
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
        while piece := file.read(_PIECE):
            write_all(out.fileno(), piece)


def _way_out(error: OSError) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return "free some space, or choose another disk with -o"
    return (
        "check the command that reads it"
        if error.errno == errno.EPIPE
        else "choose another with -o"
    )


def staging_place(name: str) -> Path:
    """The folder in which an output is built."""
    if is_special(name):
        return Path(tempfile.gettempdir())
    target = Path(os.path.realpath(name))
    return target if target.is_dir() else target.parent


def _lock(folder: Path | str, held: ExitStack) -> bool:
    """Try to lock a folder until `held` closes or this process ends, however that happens."""
    try:
        import fcntl

        number = os.open(folder, os.O_RDONLY)
        held.callback(os.close, number)
        fcntl.flock(number, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (ImportError, OSError):
        return False
    return True


def remove_unfinished(name: str, mark: str) -> None:
    """Remove what a killed process, whose `MARK` this was, had written of an output."""
    for folder in staging_place(name).glob(f".tsvd-{mark}*.partial"):
        shutil.rmtree(folder, ignore_errors=True)


def remove_abandoned(place: Path) -> None:
    """Remove the unfinished outputs in a folder whose processes on this machine have ended."""
    for folder in place.glob(f".tsvd-{MACHINE}*.partial"):
        with suppress(OSError), ExitStack() as held:
            # A folder that is new and empty may be about to get its lock.
            has_begun = any(folder.iterdir()) or time.time() - folder.stat().st_mtime > 10
            if has_begun and _lock(folder, held):
                shutil.rmtree(folder)


@contextmanager
def made_from(inputs: Snapshot) -> Iterator[None]:
    """Within the block, `writable` holds each output to these inputs.

    The output is closed to those who may not read them, and fails if they have changed.
    """
    token = _inputs.set(inputs)
    try:
        yield
    finally:
        _inputs.reset(token)


@contextmanager
def writable(name: str, force: bool, is_part: bool = False) -> Iterator[Path]:
    """A path to build the output at, which takes the output's name only if all goes well.

    Until then it lies in a staging folder of its own. `is_part` says that only some
    files of a folder are written, so that no Zarr store is replaced.
    """
    try:
        with (
            ExitStack() as held,
            staging_folder(staging_place(name), f".tsvd-{MARK}", ".partial") as top,
        ):
            _lock(top, held)
            staged, inputs = top / "output", _inputs.get()
            yield staged
            if inputs:
                inputs.check_unchanged()
            if is_special(name):
                _send(staged, name)
            else:
                target = Path(os.path.realpath(name))
                publish(staged, target, force, is_part, inputs.readers(target) if inputs else set())
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error).splitlines()[0]
        cause = "it is closed" if error.errno == errno.EBADF else cause
        where = "standard output" if name == STREAM else name
        raise OutputError(f"cannot write {where}: {cause}; {_way_out(error)}") from error
