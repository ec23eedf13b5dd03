"""A source into a .tsvd archive."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from typing import IO

from tsvdcli.archive.packed import BYTES_PER_ENTRY, PackedWriter
from tsvdcli.core.errors import TargetError, TsvdError
from tsvdcli.core.executor import HERE, Executor, Processes
from tsvdcli.core.options import Options
from tsvdcli.core.progress import Meter, Progress, announce, ignore_progress
from tsvdcli.core.selection import Selection
from tsvdcli.core.threads import meanwhile, thread_count, using_threads
from tsvdcli.core.tiling import working_bytes
from tsvdcli.formats.protocol import Source
from tsvdcli.formats.registry import FORMATS
from tsvdcli.pipeline.compressing.assignment import Assignment, assign
from tsvdcli.pipeline.compressing.entries import manifest_for
from tsvdcli.pipeline.compressing.examination import examine
from tsvdcli.pipeline.compressing.loop import Encoded, Written, encode_arrays
from tsvdcli.pipeline.compressing.side_data import AttachmentEncoder
from tsvdcli.pipeline.compressing.tile_encoder import TileEncoder

USUAL_OVERHEAD = 300
"""About what the manifest and the ZIP directory of a small archive take, in bytes."""

# The time of a small array goes to Python itself, so only processes can share it.
_SMALL_BYTES, _GROUP_BYTES = 1 << 17, 1 << 20
_ARRAYS_WORTH_A_PROCESS, _PROCESS_BYTES = 200, 150 << 20

_WORTH_A_THREAD = range(1 << 16, 1 << 22)
"""Bytes of side data. More would take too much memory, and hold up an interrupt."""

_WithTile = tuple[Encoded, bytes]
EncodedBefore = Mapping[str, tuple[Encoded, Iterable[bytes]]]
"""By name, arrays that need not be encoded again, each with its tiles."""


def write_archive(
    source: Source,
    file: IO[bytes],
    selection: Selection,
    options: Options,
    executor: Executor = HERE,
    progress: Progress = ignore_progress,
    before: EncodedBefore | None = None,
) -> Written:
    arrays, warnings = assign(source, selection, options)
    entries = [array.entry for array in arrays]
    executor.require_room((working_bytes(e.dtype, e.tile_shape), e.tile_count) for e in entries)
    side_data = [AttachmentEncoder(attachment, options.effort) for attachment in source.attachments]
    # A folder's other files share no reader with its arrays, so both can be encoded at once.
    is_late = FORMATS[source.format].holds_files and side_data[0].size in _WORTH_A_THREAD

    def write(arrays: Sequence[Assignment]) -> Written:
        file.seek(0)
        file.truncate()
        late = meanwhile(lambda: list(side_data[0])) if is_late else nullcontext()
        with closing(PackedWriter(file)) as writer, late as stored:
            for number, attachment in list(enumerate(side_data))[is_late:]:
                writer.add_attachment(number, attachment, attachment.size)
            encoded = _write_arrays(
                arrays, writer, executor, options.memory, progress, before or {}
            )
            written = Written.of(encoded, warnings)
            if stored:
                writer.add_attachment(0, stored(), side_data[0].size)
            sizes = [attachment.size for attachment in side_data]
            writer.add_manifest(manifest_for(source, selection, options, written.entries, sizes))
        return written

    if not options.target.ratio or before:  # what was encoded before has had its share
        return write(arrays)
    # It takes several attempts, and is shared only among the arrays that prove lossy.
    arrays = [
        examine(array, executor, with_surveys=True, may_hold=False)
        if array.bound.target is options.target and array.entry.nbytes
        else array
        for array in arrays
    ]
    return _write_within_ratio(arrays, options.target.ratio, write, file)


def _write_within_ratio(
    arrays: Sequence[Assignment],
    ratio: float,
    write: Callable[[Sequence[Assignment]], Written],
    file: IO[bytes],
) -> Written:
    """The examined arrays share what the container and the exact parts leave of the bytes.

    How much that is becomes known only once those are written.
    """
    shared_bytes = sum(a.entry.nbytes for a in arrays if a.is_examined and a.is_lossy)
    if not shared_bytes:
        raise TargetError("--ratio finds no array to compress; name a numeric one with --dataset")

    def sharing(budget: float) -> list[Assignment]:
        return [
            replace(a, size=a.entry.nbytes * budget / shared_bytes) if a.is_examined else a
            for a in arrays
        ]

    limit = math.floor(sum(array.entry.nbytes for array in arrays) / ratio)
    budget = limit - USUAL_OVERHEAD - BYTES_PER_ENTRY * sum(a.entry.tile_count for a in arrays)
    safe = previous = None
    for attempt in range(8):
        written, size = write(sharing(budget)), file.tell()
        if size <= limit and (size >= 0.975 * limit or size == previous or attempt >= 3):
            return written
        if size > limit and budget <= 0:
            break
        safe, previous = (budget if size <= limit else safe), size
        budget += int(limit * (0.997 - 0.004 * attempt)) - size - 2
    if safe is None:
        raise TargetError(
            f"--ratio {ratio:g} allows {limit:,} bytes and the archive needs {size:,}; lower it"
        )
    return write(sharing(safe))


def _write_arrays(
    arrays: Sequence[Assignment],
    writer: PackedWriter,
    executor: Executor,
    memory: int,
    progress: Progress,
    before: EncodedBefore,
) -> Iterator[Encoded]:
    """In their order. Small arrays go through the loop in groups, and the others one by one."""
    meter = Meter(progress, sum(array.entry.nbytes for array in arrays))
    new = [array for array in arrays if array.variable.name not in before]
    small = {array.number: array for array in new if executor.is_here and _is_small(array)}
    small = small if len(small) > 1 else {}
    others = (array for array in new if array.number not in small)
    one_by_one = encode_arrays(others, TileEncoder(writer.add_tile, executor), executor, meter)
    with closing(_encode_in_groups(list(small.values()), memory)) as in_groups:
        for array in arrays:
            if array.variable.name in before:
                encoded, tiles = before[array.variable.name]
                for number, tile in enumerate(tiles):
                    writer.add_tile(array.number, number, tile)
                yield encoded
                continue
            if array.number not in small:
                yield next(one_by_one)
                continue
            announce(TileEncoder.stage)
            encoded, tile = next(in_groups)
            writer.add_tile(array.number, 0, tile)
            meter.next_part(array.entry.nbytes)(1.0)
            yield encoded


def _is_small(array: Assignment) -> bool:
    entry = array.entry
    return 0 < entry.nbytes <= _SMALL_BYTES and entry.tile_count == 1 and not array.is_examined


def _groups(arrays: Sequence[Assignment]) -> Iterator[list[Assignment]]:
    """They depend only on the arrays, so the archive is the same with any number of processes."""
    group: list[Assignment] = []
    size = 0
    for array in arrays:
        group.append(array)
        size += array.entry.nbytes
        if size >= _GROUP_BYTES or len(group) == _ARRAYS_WORTH_A_PROCESS or array is arrays[-1]:
            yield group
            group, size = [], 0


def _encode_group(group: list[Assignment]) -> list[_WithTile]:
    """All are examined first, since each step is much quicker when repeated than in turns."""
    tiles: list[bytes] = []
    encoder = TileEncoder(lambda array, tile, data: tiles.append(data))
    encoded = list(encode_arrays(list(map(examine, group)), encoder, HERE, Meter()))
    return list(zip(encoded, tiles, strict=True))


def _encode_group_in_worker(group: list[Assignment]) -> list[_WithTile] | None:
    try:
        with using_threads(1):
            return _encode_group(group)
    except (TsvdError, OSError, MemoryError):
        return None


def _encode_in_groups(
    arrays: Sequence[Assignment], memory: int
) -> Generator[_WithTile, None, None]:
    """In their order. A group that fails in another process is done again in this one."""
    groups = list(_groups(arrays))
    count = min(
        thread_count(), len(arrays) // _ARRAYS_WORTH_A_PROCESS, memory // _PROCESS_BYTES - 1
    )
    if count < 2:
        for group in groups:
            yield from _encode_group(group)
        return
    with closing(Processes(count, lambda *_: None).map(_encode_group_in_worker, groups)) as results:
        for group, encoded in zip(groups, results, strict=True):
            yield from encoded or _encode_group(group)
