"""Temporary folders that last as long as an object needs them."""

from __future__ import annotations

import os
import platform
import shutil
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tsvdcli.core.errors import OutputError

_IS_WINDOWS = os.name == "nt"

MACHINE = f"{zlib.crc32(os.fsencode(platform.node())):08x}"
MARK = MACHINE + os.urandom(4).hex()
"""Tells this process's unfinished outputs from those of others, and from other machines'."""


def _remove(folder: Path, process: int) -> None:
    if os.getpid() == process:  # a forked child must leave it to its parent
        shutil.rmtree(folder, ignore_errors=True)


class Scratch:
    """A folder that goes on `remove()`, or else with this object or this process."""

    def __init__(self) -> None:
        with self.writing():
            self.folder = Path(tempfile.mkdtemp(prefix="tsvd-"))
        self.remove = weakref.finalize(self, _remove, self.folder, os.getpid())

    @staticmethod
    @contextmanager
    def writing() -> Iterator[None]:
        """Blame the disk's trouble on the temporary folder."""
        try:
            yield
        except OSError as error:
            if not error.errno:
                raise
            raise OutputError(
                f"cannot unpack it in the temporary folder: {os.strerror(error.errno)}; "
                "set TMPDIR to a folder with room"
            ) from error


@contextmanager
def staging_folder(place: Path, prefix: str = "", suffix: str = "") -> Iterator[Path]:
    """A temporary folder in `place`, from which finished files are moved to the output.

    Only this user can open it, except on Windows. There a file would inherit that access list and
    keep it when it moves, so the folder takes the list of `place`, as the output should.
    """
    if not _IS_WINDOWS:
        with tempfile.TemporaryDirectory(suffix, prefix, place) as name:
            yield Path(name)
        return
    folder = place / f"{prefix}{os.urandom(4).hex()}{suffix}"
    folder.mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
