"""A source into a .tsvd archive, tile by tile."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from typing import IO

from tsvdcli.algebra.decompose import Progress, ignore_progress
from tsvdcli.archive.manifest import ArrayEntry
from tsvdcli.archive.packed import BYTES_PER_ENTRY, PackedWriter
from tsvdcli.arrays import Array, Region
from tsvdcli.bounds import merged_by_index, within
from tsvdcli.errors import TargetError
from tsvdcli.formats.protocol import Selection, Source
from tsvdcli.measures import Errors, Statistics
from tsvdcli.options import Options
from tsvdcli.packing.checker import PackedTile
from tsvdcli.packing.goal import EXACT, Goal
from tsvdcli.packing.survey import share_bytes, share_error
from tsvdcli.packing.tile import encode_tile
from tsvdcli.pipeline import cautions
from tsvdcli.pipeline.assigning import Assignment, assign
from tsvdcli.pipeline.examining import Findings, examine, held_in_memory
from tsvdcli.pipeline.reading import guarded, read_region
from tsvdcli.pipeline.records import Written, entry_for, finished_entry, manifest_for
from tsvdcli.pipeline.runners import Runner, check_memory, run_here
from tsvdcli.pipeline.stages import announce
from tsvdcli.pipeline.stand_ins import pack_with_holes
from tsvdcli.pipeline.tiling import tile_layout, tile_shape

USUAL_OVERHEAD = 300
_SUMMING_MARGIN = 2e-6
"""Left unused at each index, so that its bound holds however the user adds up the squares."""


@dataclass(frozen=True)
class TileJob:
    """All that a worker needs to read and pack one tile."""

    assignment: Assignment
    region: Region
    data: Statistics
    goal: Goal
    progress: Progress = ignore_progress

    def pack(self) -> PackedTile:
        variable, options = self.assignment.variable, self.assignment.options
        values, layout = read_region(variable, self.region), None
        if self.assignment.is_lossy:
            layout = tile_layout(variable.shape or (1,), values.shape, options)

        def encode(values: Array, data: Statistics, goal: Goal) -> PackedTile:
            return encode_tile(values, variable.fills, data, goal, options, layout, self.progress)

        if variable.holes:
            return pack_with_holes(values, variable, self.region, self.goal, encode)
        return encode(values, self.data, self.goal)


def _goals(found: Findings, regions: list[Region], size: float) -> list[Goal]:
    """Each tile's part of an array's bound or, under a ratio, of its `size`."""
    assignment, limits = found.assignment, found.limits
    if not assignment.is_lossy:
        return [EXACT] * len(regions)
    common = Goal(max_error=limits.max_error, axis=assignment.axis)
    if assignment.bound.target.ratio:
        goals = [replace(common, size=share) for share in share_bytes(found.surveys, size)]
    elif limits.rmse is not None:
        goals = [replace(common, rmse=share) for share in share_error(found.surveys, limits.rmse)]
    elif limits.each is not None and common.axis is not None:
        each = tuple(limit * (1 - _SUMMING_MARGIN) for limit in limits.each)
        goals = [replace(common, each=each[region[common.axis]]) for region in regions]
    else:
        goals = [common] * len(regions)
    alpha = assignment.bound.alpha
    return [replace(g, exact=within(alpha, at)) for g, at in zip(goals, regions, strict=True)]


def _pack_tiles(
    found: Findings,
    entry: ArrayEntry,
    size: float,
    run: Runner,
    store: Callable[[int, bytes], None],
    progress: Progress,
) -> ArrayEntry:
    """Hands each tile of an array to `store`, with its number. `progress` is of this array."""
    assignment, regions = found.assignment, entry.tiles()
    tiles: list[PackedTile] = []

    def report(share: float) -> None:
        progress((len(tiles) + share) / len(regions))

    goals, watch = _goals(found, regions, size), report if run is run_here else ignore_progress
    jobs = (
        TileJob(assignment, region, survey.data, goal, watch)
        for region, survey, goal in zip(regions, found.surveys, goals, strict=True)
    )
    for tile in run(TileJob.pack, jobs):
        store(len(tiles), tile.data)
        tiles.append(replace(tile, data=b""))
        report(0)
    starts = [] if assignment.axis is None else [at[assignment.axis].start for at in regions]
    return finished_entry(
        found,
        entry.tile_shape,
        Errors.merge(tile.errors for tile in tiles),
        merged_by_index(zip(starts, (tile.by_index for tile in tiles), strict=False)),
        max(tile.tubal_rank or 0 for tile in tiles) or None,
    )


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
        self._assignments, self._warnings = assign(source, selection, options)
        self._entries = [entry_for(a, tile_shape(a.variable, a.options)) for a in self._assignments]
        check_memory(run, self._entries)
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

    def _examined(self, index: int) -> Findings:
        announce("reading")
        assignment, regions = self._assignments[index], self._entries[index].tiles()
        if self._run is run_here and len(regions) == 1:
            assignment = held_in_memory(assignment, regions[0])
        return examine(assignment, regions, self._run)

    def _pack_array(
        self, index: int, writer: PackedWriter, budget: float, notes: cautions.Cautions
    ) -> ArrayEntry:
        entry, written = self._entries[index], 0
        if not entry.nbytes:
            return entry
        found = self._sharing.get(index) or self._examined(index)
        own_ratio = None if index in self._sharing else entry.bound.target.ratio
        size = entry.nbytes * (1 / own_ratio if own_ratio else budget / max(self.shared_bytes, 1))

        def store(number: int, data: bytes) -> None:
            nonlocal written
            writer.add_tile(index, number, data)
            written += len(data)

        def report(share: float) -> None:
            self._progress((self._starts[index] + share * entry.nbytes) / self.input_bytes)

        announce("compressing")
        finished = _pack_tiles(found, entry, size, self._run, store, report)
        if own_ratio and found.assignment.is_lossy and written > size:
            raise TargetError(
                f"ratio={own_ratio:g} allows {entry.name} {int(size):,} bytes and it needs "
                f"{written:,}; lower it"
            )
        notes.add(cautions.on_values(found, finished))
        return finished

    def write(self, file: IO[bytes], budget: float = 0) -> Written:
        """Write the archive. Under --ratio, the tiles that share it keep within `budget`."""
        file.seek(0)
        file.truncate()
        notes = cautions.Cautions()
        with closing(PackedWriter(file)) as writer:
            attachments = enumerate(map(guarded, self._source.attachments))
            sizes = [writer.add_attachment(index, attachment) for index, attachment in attachments]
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
