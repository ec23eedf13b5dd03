"""Turns at a file that each user replaces by a new one."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO

from tsvdcli.core.errors import OutputError


def _state(found: os.stat_result) -> tuple[int, ...]:
    return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns


def _wait_for_lock(file: IO[bytes]) -> bool:
    """The lock ends with the process, however that ends. Windows and some disks have none."""
    with suppress(ImportError, OSError):
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX)
        return True
    return False


@contextmanager
def in_turn(name: str) -> Iterator[Callable[[], None]]:
    """Waits until nobody else is in such a block for this file.

    It yields a check to call just before the file is replaced. That fails if a program which
    takes no turns, or could not, has changed the file meanwhile.
    """

    def check_unchanged() -> None:
        if _state(os.stat(name)) != state:
            raise OutputError("another program has changed it, so nothing was added; try again")

    while True:
        try:
            file = open(name, "r+b")  # noqa: SIM115  # a lock over NFS needs the right to write
        except OSError as error:
            raise OutputError(
                f"cannot change it: {error.strerror}; check its path and its permissions"
            ) from error
        with file:
            is_locked, state = _wait_for_lock(file), _state(os.fstat(file.fileno()))
            if not is_locked:
                file.close()  # Windows cannot replace a file that is open
            if state == _state(os.stat(name)):  # or it was replaced during the wait
                yield check_unchanged
                return
