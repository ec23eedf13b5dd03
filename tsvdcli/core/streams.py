"""Standard streams that are closed, full or broken."""

from __future__ import annotations

import io
import os
import select
import sys
from contextlib import suppress
from typing import Any


class _Output(io.RawIOBase):
    """After a failure, all further text is dropped, so that the exit does not fail again."""

    def __init__(self, number: int, may_fail: bool) -> None:
        self._number, self._may_fail, self._has_failed = number, may_fail, False

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._number

    def isatty(self) -> bool:
        return os.isatty(self._number)

    def write(self, data: Any) -> int:
        try:
            if not self._has_failed:
                write_all(self._number, bytes(data))
        except OSError:
            self._has_failed = True
            if self._may_fail:
                raise
        return len(data)


def write_all(number: int, data: bytes) -> None:
    """Write to an open file, and wait for room even if it is non-blocking."""
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(number, rest) :]
        except BlockingIOError:
            select.select([], [number], [])


def _occupy_if_closed(number: int) -> None:
    """Otherwise the next file to be opened would get this number, and messages would land in it.

    The null device is opened the wrong way round, so that using the stream is still an error.
    """
    try:
        os.fstat(number)
    except OSError:
        with suppress(OSError):
            opened = os.open(os.devnull, os.O_RDONLY if number else os.O_WRONLY)
            os.set_inheritable(opened, True)


def prepare_streams() -> None:
    """Make a failure of standard output an error, and one of standard error harmless."""
    for number in range(3):
        _occupy_if_closed(number)
    for number, name in ((1, "stdout"), (2, "stderr")):
        stream = getattr(sys, name)
        errors = "replace" if number == 1 else "backslashreplace"  # for a narrow encoding
        # The console of Windows needs Python's own stream, and a caller may have set another.
        if stream is None or (stream is getattr(sys, f"__{name}__") and os.name != "nt"):
            output = io.BufferedWriter(_Output(number, may_fail=number == 1))
            encoding = stream.encoding if stream else "utf-8"
            setattr(sys, name, io.TextIOWrapper(output, encoding, errors, line_buffering=True))
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=errors)
