"""A source into a .tsvd archive, tile by tile."""

from __future__ import annotations

import bisect
import itertools
import math
from contextlib import closing
from dataclasses import replace
from typing import IO

from tsvdcli.algebra.decompose import Progress, ignore_progress
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.packed import BYTES_PER_ENTRY, PackedWriter
from tsvdcli.arrays import Shape, whole
from tsvdcli.bitstream.tile import Coding, coding_of, main_part
from tsvdcli.errors import TargetError
from tsvdcli.formats.protocol import Source
from tsvdcli.options import Options
from tsvdcli.packing.planning.plan import Plan
from tsvdcli.pipeline.intake.assignments import Assignment, assign
from tsvdcli.pipeline.intake.findings import Findings, examine, held_in_memory
from tsvdcli.pipeline.job import announce
from tsvdcli.pipeline.runners import Runner, check_memory, run_here
from tsvdcli.pipeline.storing import cautions
from tsvdcli.pipeline.storing.entries import Written, entry_for, manifest_for
from tsvdcli.pipeline.storing.packed_array import pack_tiles
from tsvdcli.pipeline.storing.side_data import AttachmentEncoder
from tsvdcli.pipeline.tiles import tile_shape
from tsvdcli.selection import Selection

USUAL_OVERHEAD = 300
_READ_AHEAD = 1 << 20
"""In bytes of values."""


def _has_layout(tile: bytes, shape: Shape) -> bool:
    """Only transformed values do. The manifest records the tensor of any others."""
    return coding_of(main_part(tile, shape)[0]) == Coding.TSVD


class _Packer:
    def __init__(
        self,
        source: Source,
        selection: Selection,
        options: Options,
        run: Runner,
        progress: Progress,
    ) -> None:
        self._source, self._selection, self._options = source, selection, options
        self._run, self._progress = run, progress
        self._ahead: dict[int, Findings] = {}
        self._plans: dict[tuple[object, ...], Plan] = {}  # of the last array of each kind
        self._assignments, self._warnings = assign(source, selection, options)
        self._entries = [entry_for(a, tile_shape(a.variable, a.options)) for a in self._assignments]
        check_memory(run, self._entries)
        self._attachments = [AttachmentEncoder(a, options.effort) for a in source.attachments]
        self.input_bytes = sum(entry.nbytes for entry in self._entries)
        self.tile_count = sum(entry.tile_count for entry in self._entries)
        self._starts = [0, *itertools.accumulate(entry.nbytes for entry in self._entries)]

        # --ratio is shared among the arrays that prove lossy, and takes several attempts.
        self._sharing = {
            index: examine(self._assignments[index], entry.tiles(), run)
            for index, entry in enumerate(self._entries)
            if options.target.ratio and entry.bound.target is options.target and entry.nbytes
        }
        self.shared_bytes = sum(
            self._entries[index].nbytes
            for index, found in self._sharing.items()
            if found.assignment.is_lossy
        )

    def _held(self, index: int) -> Assignment:
        assignment, entry = self._assignments[index], self._entries[index]
        is_held = self._run is run_here and entry.tile_count == 1
        return held_in_memory(assignment, whole(entry.shape)) if is_held else assignment

    def _examined(self, index: int) -> Findings:
        """Small arrays are read ahead: each step is much quicker when repeated than in turns."""
        if index not in self._ahead:
            announce("reading")
            end = bisect.bisect(self._starts, self._starts[index] + _READ_AHEAD) - 1
            held = {
                k: self._held(k)
                for k in range(index, max(end, index + 1))
                if self._entries[k].nbytes and k not in self._sharing
            }
            self._ahead = {
                k: examine(a, self._entries[k].tiles(), self._run) for k, a in held.items()
            }
        return self._ahead.pop(index)

    def _pack_array(
        self, index: int, writer: PackedWriter, budget: float, notes: cautions.Cautions
    ) -> ArrayEntry:
        entry, written, has_layout = self._entries[index], 0, False
        if not entry.nbytes:
            return entry
        found = self._sharing.get(index) or self._examined(index)
        own_ratio = None if index in self._sharing else entry.bound.target.ratio
        size = entry.nbytes * (1 / own_ratio if own_ratio else budget / max(self.shared_bytes, 1))

        def store(number: int, data: bytes) -> None:
            nonlocal written, has_layout
            writer.add_tile(index, number, data)
            written += len(data)
            has_layout = has_layout or _has_layout(data, entry.shape_of_tile(number) or (1,))

        def report(share: float) -> None:
            self._progress((self._starts[index] + share * entry.nbytes) / self.input_bytes)

        announce("compressing")
        kind = entry.tile_shape, entry.dtype, entry.bound.target, found.assignment.options.reshape
        finished, plan = pack_tiles(
            found, entry, size, self._run, store, report, self._plans.get(kind)
        )
        if plan:
            self._plans[kind] = replace(plan, filter=None)
        if own_ratio and found.assignment.is_lossy and written > size:
            raise TargetError(
                f"ratio={own_ratio:g} allows {entry.name} {int(size):,} bytes and it needs "
                f"{written:,}; lower it"
            )
        notes.add(cautions.on_values(found, finished))
        return replace(finished, tensor_shape=()) if has_layout else finished

    def write(self, file: IO[bytes], budget: float = 0) -> Written:
        """Write the archive. Under --ratio, the tiles that share it keep within `budget`."""
        file.seek(0)
        file.truncate()
        notes = cautions.Cautions()
        self._plans.clear()
        with closing(PackedWriter(file)) as writer:
            sizes = [attachment.size for attachment in self._attachments]
            for index, attachment in enumerate(self._attachments):
                writer.add_attachment(index, attachment, attachment.size)
            entries = [
                self._pack_array(k, writer, budget, notes) for k in range(len(self._entries))
            ]
            writer.add_manifest(
                manifest_for(self._source, self._selection, self._options, entries, sizes)
            )
        return Written(entries, self._warnings + notes.warnings())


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
    run: Runner = run_here,
    progress: Progress = ignore_progress,
) -> Written:
    packer = _Packer(source, selection, options, run, progress)
    ratio = options.target.ratio
    return _write_within(packer, file, ratio) if ratio else packer.write(file)
