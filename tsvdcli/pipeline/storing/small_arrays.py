"""Packs small arrays in groups, and very many of them in several processes.

The time of a small array goes to Python itself, so threads cannot share it. The groups depend only
on the arrays, so the archive is the same with any number of processes.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from typing import NamedTuple

from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.core.errors import TsvdError
from tsvdcli.core.executor import Processes
from tsvdcli.core.threads import thread_count, using_threads
from tsvdcli.pipeline.intake.assignments import Assignment
from tsvdcli.pipeline.storing.array_packer import ArrayPacker, examined

_SMALL_BYTES, _GROUP_BYTES = 1 << 17, 1 << 20
_ARRAYS_WORTH_A_PROCESS, _PROCESS_BYTES = 200, 150 << 20

_Group = list[tuple[Assignment, ArrayEntry]]


class Packed(NamedTuple):
    entry: ArrayEntry
    tile: bytes
    notes: list[tuple[str, str]]


def is_small(entry: ArrayEntry) -> bool:
    return 0 < entry.nbytes <= _SMALL_BYTES and entry.tile_count == 1


def _groups(arrays: Sequence[tuple[Assignment, ArrayEntry]]) -> Iterator[_Group]:
    group: _Group = []
    size = 0
    for number, array in enumerate(arrays, 1):
        group.append(array)
        size += array[1].nbytes
        if size >= _GROUP_BYTES or len(group) == _ARRAYS_WORTH_A_PROCESS or number == len(arrays):
            yield group
            group, size = [], 0


def _pack_group(group: _Group) -> list[Packed]:
    """All are read first, since each step is much quicker when repeated than in turns."""
    findings, packer, packed = [examined(*array) for array in group], ArrayPacker(), []
    for found, (_, entry) in zip(findings, group, strict=True):
        tiles: dict[int, bytes] = {}
        packer.notes = []
        finished = packer.pack(found, entry, None, tiles.__setitem__)
        packed.append(Packed(finished, tiles[0], packer.notes))
    return packed


def _pack_in_worker(group: _Group) -> list[Packed] | None:
    try:
        with using_threads(1):
            return _pack_group(group)
    except (TsvdError, OSError, MemoryError):
        return None


def pack_small_arrays(
    arrays: Sequence[tuple[Assignment, ArrayEntry]], memory: int
) -> Generator[Packed, None, None]:
    """In their order. A group that fails in another process is done again in this one."""
    groups = list(_groups(arrays))
    count = min(
        thread_count(), len(arrays) // _ARRAYS_WORTH_A_PROCESS, memory // _PROCESS_BYTES - 1
    )
    if count < 2:
        for group in groups:
            yield from _pack_group(group)
        return
    with closing(Processes(count, lambda *_: None).map(_pack_in_worker, groups)) as results:
        for group, packed in zip(groups, results, strict=True):
            yield from packed or _pack_group(group)
