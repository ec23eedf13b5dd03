"""Keeps the values of frames from their first reading, so that no file is decoded twice."""

from __future__ import annotations

import shutil
import threading
from contextlib import suppress
from functools import partial

from tsvdcli.core.arrays import Array, Region, part_of
from tsvdcli.core.errors import OutputError
from tsvdcli.core.scratch import Scratch
from tsvdcli.core.variable import Reader
from tsvdcli.formats.storage.placement import Placement

_SHARE_IN_MEMORY = 1 / 16
"""Of --memory. The tiles may need all the rest."""

_SHARE_OF_DISK = 1 / 2
"""Of the room that is free in the temporary folder."""


def _read_spilled(scratch: Scratch, place: Placement, region: Region) -> Array:
    return place.read(scratch.folder / "frames", region)


class Holder:
    """The first frames stay in memory, and the others go into a spill file.

    With a `memory` of 0 it holds nothing, and each frame is read from its own file every time.
    """

    def __init__(self, memory: int = 0) -> None:
        self._memory, self._held, self._spilled = memory, 0, 0
        self._scratch: Scratch | None = None
        self._disk_room: float = 0
        self._lock = threading.Lock()

    def hold(self, values: Array, is_slow: bool) -> Reader | None:
        """A reader of the values, if there is room.

        Once the frames outgrow --memory, only one that `is_slow` to read again is worth a copy.
        """
        with self._lock:
            if self._held + values.nbytes <= _SHARE_IN_MEMORY * self._memory:
                self._held += values.nbytes
                return partial(part_of, values)
            fits = self._held + self._spilled + values.nbytes <= self._memory
            if self._memory and (is_slow or fits):
                with suppress(OSError, OutputError):
                    return self._spill(values)
        return None

    def _spill(self, values: Array) -> Reader | None:
        if not self._scratch:
            self._scratch = Scratch()
            self._disk_room = _SHARE_OF_DISK * shutil.disk_usage(self._scratch.folder).free
        place = Placement(self._spilled, values.shape, values.dtype)
        if place.end > self._disk_room:
            return None
        room, self._disk_room = self._disk_room, 0  # after a failed write, nothing may follow
        with (self._scratch.folder / "frames").open("ab") as file:
            file.write(values.tobytes())
        self._spilled, self._disk_room = place.end, room
        return partial(_read_spilled, self._scratch, place)
