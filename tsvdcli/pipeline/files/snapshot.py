"""The files of a job's inputs as they were when it began: their state, and who may read them."""

from __future__ import annotations

import os
import stat
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from tsvdcli.core.errors import InputError, listing
from tsvdcli.core.selection import Selection
from tsvdcli.formats.listing import listed_paths
from tsvdcli.formats.registry import data_file_of
from tsvdcli.formats.sidecars import DATA_SUFFIXES, header_beside
from tsvdcli.pipeline.files.access import ENTER, READ, Readers, readers_of, readers_on_the_way
from tsvdcli.pipeline.files.inputs import STREAM

_RECENT_SECONDS = 60
"""A write need not change the times of a file that was last changed this recently.

Clocks tick coarsely, and a page of a memory map is noticed only the first time that it is
written to, until the system has saved it. So the bytes of such a file are compared as well.
The time of the last change of status is not compared, since `chmod`, `chown` and `ln` move it too.
"""

_SAMPLES, _SAMPLE_BYTES = 256, 1 << 16


def _names_in(folder: str, prefix: str = "") -> Iterator[str]:
    with suppress(OSError), os.scandir(os.path.join(folder, prefix)) as entries:
        for entry in list(entries):
            if entry.is_dir(follow_symlinks=False):
                yield from _names_in(folder, f"{prefix}{entry.name}/")
            elif not entry.is_symlink():
                yield prefix + entry.name


def _paths_of(source: str, selection: Selection) -> Iterator[str]:
    """An input, the other file of a pair, and the chosen files of a folder with their folders."""
    for name in selection.paths_in(source):
        yield name
        if os.path.isdir(name):
            names = list(_names_in(name))
            if selection.listed and name == source:
                with suppress(InputError):  # reading the folder will say so
                    names = list(listed_paths(selection.listed, names, Path(name)))
            chosen = set(filter(selection.admits, names))
            while chosen:
                yield from (os.path.join(name, inner) for inner in chosen)
                chosen = set(map(os.path.dirname, chosen)) - {""}
        elif os.path.isfile(name):
            path = Path(name)
            is_data = path.suffix.lower() in DATA_SUFFIXES
            if partner := header_beside(path) if is_data else data_file_of(path):
                yield str(partner)


def _checksum(name: str, size: int) -> int:
    """Of a whole file up to 16 MB, and of that much in evenly spread pieces of a larger one."""
    checksum = 0
    with suppress(OSError), open(name, "rb", buffering=0) as file:
        for start in range(0, size, max(size // _SAMPLES, _SAMPLE_BYTES)):
            file.seek(start)
            checksum = zlib.crc32(file.read(_SAMPLE_BYTES), checksum)
    return checksum


class Snapshot:
    """Each input is a name with the part of it that is chosen. Pipes and devices are left out.

    Inputs that are not watched may change freely.
    """

    def __init__(self, inputs: Iterable[tuple[str, Selection]], is_watched: bool = True) -> None:
        self._inputs = [("/dev/stdin" if name == STREAM else name, part) for name, part in inputs]
        self._found = self._look()
        since = time.time() - _RECENT_SECONDS
        times = {name: max(one.st_mtime, one.st_ctime) for name, one in self._found.items()}
        self._recent = {name for name, last in times.items() if last > since}
        self._latest: dict[str, os.stat_result] = {}
        self._states = self._states_of(self._found) if is_watched else None

    def _look(self) -> dict[str, os.stat_result]:
        found = {}
        for name in {name for source in self._inputs for name in _paths_of(*source)}:
            with suppress(OSError):
                found[name] = os.stat(name)
        kinds = stat.S_IFREG, stat.S_IFDIR
        return {name: one for name, one in found.items() if stat.S_IFMT(one.st_mode) in kinds}

    def readers(self, target: Path) -> set[Readers]:
        """The limits on who may read an output at `target`, which is a path without links."""
        named = [name for source, part in self._inputs for name in part.paths_in(source)]
        real = {Path(os.path.realpath(name)) for name in named if name in self._found}
        readers = readers_on_the_way(real, target)
        changed = [  # its rights may have been narrowed since
            (name, now)
            for name, now in self._latest.items()
            if name in self._found and now.st_ctime_ns != self._found[name].st_ctime_ns
        ]
        for name, found in [*self._found.items(), *changed]:
            readers |= readers_of(name, found, ENTER if stat.S_ISDIR(found.st_mode) else READ)
        return readers

    def _states_of(self, files: dict[str, os.stat_result]) -> dict[str, tuple[int, ...]]:
        return {
            name: (
                *(found.st_ino, found.st_size, found.st_mtime_ns),
                _checksum(name, found.st_size) if name in self._recent else 0,
            )
            for name, found in files.items()
            if stat.S_ISREG(found.st_mode)
        }

    def check_unchanged(self) -> None:
        if self._states is None:
            return
        self._latest = self._look()
        differing = self._states.items() ^ self._states_of(self._latest).items()
        if names := sorted({name for name, _ in differing}):
            raise InputError(
                f"{listing(names)} changed during the run, so nothing was written; "
                "run it again when no program is writing there"
            )
