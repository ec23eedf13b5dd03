"""A source into a .tsvd archive, tile by tile."""

from __future__ import annotations

import itertools
import math
from contextlib import closing
from functools import partial
from typing import IO

from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.packed import BYTES_PER_ENTRY, PackedWriter
from tsvdcli.core.errors import TargetError
from tsvdcli.core.executor import HERE, Executor
from tsvdcli.core.options import Options
from tsvdcli.core.progress import Progress, announce, ignore_progress
from tsvdcli.core.selection import Selection
from tsvdcli.core.tiling import tile_shape, working_bytes
from tsvdcli.formats.protocol import Source
from tsvdcli.pipeline.intake.assignments import assign
from tsvdcli.pipeline.intake.findings import examine
from tsvdcli.pipeline.storing import cautions
from tsvdcli.pipeline.storing.array_packer import ArrayPacker, examined
from tsvdcli.pipeline.storing.entries import Written, entry_for, manifest_for
from tsvdcli.pipeline.storing.side_data import AttachmentEncoder
from tsvdcli.pipeline.storing.small_arrays import is_small, pack_small_arrays

USUAL_OVERHEAD = 300


class _Packer:
    def __init__(
        self,
        source: Source,
        selection: Selection,
        options: Options,
        executor: Executor,
        progress: Progress,
    ) -> None:
        self._source, self._selection, self._options = source, selection, options
        self._executor, self._progress = executor, progress
        self._assignments, self._warnings = assign(source, selection, options)
        self._entries = [entry_for(a, tile_shape(a.variable, a.options)) for a in self._assignments]
        executor.require_room(
            (working_bytes(e.dtype, e.tile_shape), e.tile_count) for e in self._entries
        )
        self._attachments = [AttachmentEncoder(a, options.effort) for a in source.attachments]
        self.input_bytes = sum(entry.nbytes for entry in self._entries)
        self.tile_count = sum(entry.tile_count for entry in self._entries)
        self._starts = [0, *itertools.accumulate(entry.nbytes for entry in self._entries)]

        # --ratio is shared among the arrays that prove lossy, and takes several attempts.
        self._sharing = {
            index: examine(self._assignments[index], entry.tiles(), executor)
            for index, entry in enumerate(self._entries)
            if options.target.ratio and entry.bound.target is options.target and entry.nbytes
        }
        self.shared_bytes = sum(
            self._entries[index].nbytes
            for index, found in self._sharing.items()
            if found.assignment.is_lossy
        )

    def _pack_here(
        self, index: int, writer: PackedWriter, budget: float, packer: ArrayPacker
    ) -> ArrayEntry:
        entry = self._entries[index]
        if not entry.nbytes:
            return entry
        announce("reading")
        found = self._sharing.get(index) or examined(
            self._assignments[index], entry, self._executor
        )
        size = entry.nbytes * budget / max(self.shared_bytes, 1)

        def report(share: float) -> None:
            self._progress((self._starts[index] + share * entry.nbytes) / self.input_bytes)

        announce("compressing")
        store = partial(writer.add_tile, index)
        return packer.pack(found, entry, size if index in self._sharing else None, store, report)

    def write(self, file: IO[bytes], budget: float = 0) -> Written:
        """Write the archive. Under --ratio, the tiles that share it keep within `budget`."""
        file.seek(0)
        file.truncate()
        packer, entries = ArrayPacker(self._executor), []
        small = {
            index: (self._assignments[index], entry)
            for index, entry in enumerate(self._entries)
            if is_small(entry) and self._executor.is_here and index not in self._sharing
        }
        small = small if len(small) > 1 else {}
        packed = pack_small_arrays(list(small.values()), self._options.memory)
        with closing(PackedWriter(file)) as writer, closing(packed):
            sizes = [attachment.size for attachment in self._attachments]
            for index, attachment in enumerate(self._attachments):
                writer.add_attachment(index, attachment, attachment.size)
            for index in range(len(self._entries)):
                if index not in small:
                    entries.append(self._pack_here(index, writer, budget, packer))
                    continue
                announce("compressing")
                entry, tile, notes = next(packed)
                writer.add_tile(index, 0, tile)
                entries.append(entry)
                packer.notes += notes
                self._progress(self._starts[index + 1] / self.input_bytes)
            writer.add_manifest(
                manifest_for(self._source, self._selection, self._options, entries, sizes)
            )
        warnings = cautions.Cautions()
        warnings.add(packer.notes)
        return Written(entries, self._warnings + warnings.warnings())


def _write_within(packer: _Packer, file: IO[bytes], ratio: float) -> Written:
    """What the container and the exact parts take is known only once they are written."""
    if not packer.shared_bytes:
        raise TargetError("--ratio finds no array to compress; name a numeric one with --dataset")
    limit = math.floor(packer.input_bytes / ratio)
    budget = limit - USUAL_OVERHEAD - BYTES_PER_ENTRY * packer.tile_count
    safe = previous = None
    for attempt in range(8):
        written, size = packer.write(file, budget), file.tell()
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
    return packer.write(file, safe)


def pack_source(
    source: Source,
    file: IO[bytes],
    selection: Selection,
    options: Options,
    executor: Executor = HERE,
    progress: Progress = ignore_progress,
) -> Written:
    packer = _Packer(source, selection, options, executor, progress)
    ratio = options.target.ratio
    return _write_within(packer, file, ratio) if ratio else packer.write(file)
