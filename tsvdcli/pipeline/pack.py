"""A source into a .tsvd archive, tile by tile."""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from typing import IO, Any

from tsvdcli.algebra.decompose import Progress, ignore_progress
from tsvdcli.archive.manifest import ArrayEntry, Manifest
from tsvdcli.archive.packed import BYTES_PER_ENTRY, PackedWriter
from tsvdcli.arrays import Region, is_numeric, region_shape
from tsvdcli.errors import TargetError
from tsvdcli.formats.protocol import Selection, Source, Variable
from tsvdcli.measures import Errors, Statistics
from tsvdcli.options import Method, Options
from tsvdcli.packing.checker import PackedTile
from tsvdcli.packing.goal import EXACT, Goal
from tsvdcli.packing.survey import Survey, share_bytes, share_error, survey_tile
from tsvdcli.packing.tile import encode_tile
from tsvdcli.pipeline.reading import guarded, read_region, with_more_fills
from tsvdcli.pipeline.runners import Runner, run_here
from tsvdcli.pipeline.tiling import tile_layout, tile_shape

USUAL_OVERHEAD = 340


@dataclass(frozen=True)
class TileJob:
    """All that a worker needs to read and pack one tile."""

    variable: Variable
    region: Region
    options: Options
    data: Statistics = Statistics()
    goal: Goal = EXACT
    progress: Progress = ignore_progress

    def survey(self) -> Survey:
        variable, target = self.variable, self.options.target
        shared = region_shape(self.region) != variable.shape and is_lossy(variable, self.options)
        needs_curve = shared and not target.rank and set(target.as_dict()) != {"max_error"}
        return survey_tile(read_region(variable, self.region), variable.fills, needs_curve)

    def pack(self) -> PackedTile:
        variable, values = self.variable, read_region(self.variable, self.region)
        lossy = is_lossy(variable, self.options)
        layout = tile_layout(variable.shape or (1,), values.shape, self.options) if lossy else None
        return encode_tile(
            values, variable.fills, self.data, self.goal, self.options, layout, self.progress
        )


def is_lossy(variable: Variable, options: Options) -> bool:
    return is_numeric(variable.dtype) and not (variable.exact or options.target.is_exact)


def finished_entry(
    entry: ArrayEntry, data: Statistics, errors: Errors, rank: int | None, options: Options
) -> ArrayEntry:
    """The manifest's record of an array, which exists only if the bound holds."""
    target = options.target
    if not errors.within(target.allowed_rmse(data.rms, data.half_range), target.max_error):
        raise TargetError(f"the bound cannot be met on {entry.name}; keep it exactly with --tol 0")
    scales = (data.rms, data.half_range, data.deviation)
    return replace(entry, errors=errors, scales=scales, tubal_rank=rank)


def manifest_for(
    source: Source,
    selection: Selection,
    options: Options,
    arrays: list[ArrayEntry],
    sizes: list[int],
) -> Manifest:
    recorded = "reshape", "transform", "factored_only", "effort"
    given = asdict(options.method) | {name: getattr(options, name) for name in recorded}
    defaults: dict[str, Any] = vars(Options()) | asdict(Method())
    return Manifest(
        source.format, source.suffix or "", options.target, arrays, source.structure, sizes,
        selection, {name: value for name, value in given.items() if value != defaults[name]},
    )  # fmt: skip


def _goals(variable: Variable, surveys: list[Survey], options: Options, size: float) -> list[Goal]:
    target = options.target
    if not is_lossy(variable, options):
        return [EXACT] * len(surveys)
    if target.ratio:
        return [Goal(size=share) for share in share_bytes(surveys, size)]
    data = Statistics.merge(survey.data for survey in surveys)
    rmse = target.allowed_rmse(data.rms, data.half_range)
    if rmse is None:
        return [Goal(max_error=target.max_error)] * len(surveys)
    return [Goal(share, target.max_error) for share in share_error(surveys, rmse)]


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
        self._entries = [
            ArrayEntry(v.name, v.shape, v.dtype, tile_shape(v, options), v.fills, v.exact)
            for v in source.variables
        ]
        self.input_bytes = sum(entry.nbytes for entry in self._entries)
        self.tile_count = sum(entry.tile_count for entry in self._entries)
        self._lossy_bytes = sum(
            entry.nbytes
            for entry, variable in zip(self._entries, source.variables, strict=True)
            if is_lossy(variable, options)
        )

    def _survey(self, variable: Variable, regions: list[Region]) -> tuple[Variable, list[Survey]]:
        jobs = [TileJob(variable, region, self._options) for region in regions]
        surveys = list(self._run(TileJob.survey, jobs))
        if found := with_more_fills(variable, Statistics.merge(s.data for s in surveys)):
            return self._survey(found, regions)
        return variable, surveys

    def _pack_array(self, index: int, writer: PackedWriter, budget: float) -> ArrayEntry:
        variable, entry = self._source.variables[index], self._entries[index]
        regions = entry.tiles()
        if not regions:
            return entry
        local = self._run is run_here
        if local and len(regions) == 1:  # read it once, not once for each pass
            held = Variable.in_memory("", read_region(variable, regions[0]).reshape(variable.shape))
            variable = replace(variable, read=held.read)
        variable, surveys = self._survey(variable, regions)
        size = budget * entry.nbytes / max(self._lossy_bytes, 1)
        goals = _goals(variable, surveys, self._options, size)
        before = sum(earlier.nbytes for earlier in self._entries[:index])
        errors: list[Errors] = []
        ranks = []

        def report(share: float) -> None:
            done = entry.nbytes * (len(errors) + share) / len(regions)
            self._progress((before + done) / self.input_bytes)

        jobs = (
            TileJob(
                variable,
                region,
                self._options,
                survey.data,
                goal,
                report if local else ignore_progress,
            )
            for region, survey, goal in zip(regions, surveys, goals, strict=True)
        )
        for number, tile in enumerate(self._run(TileJob.pack, jobs)):
            writer.add_tile(index, number, tile.data)
            errors.append(tile.errors)
            ranks.append(tile.tubal_rank or 0)
            report(0)
        data = Statistics.merge(survey.data for survey in surveys)
        entry = replace(entry, fills=variable.fills, exact=variable.exact)
        return finished_entry(entry, data, Errors.merge(errors), max(ranks) or None, self._options)

    def write(self, file: IO[bytes], budget: float = 0) -> int:
        """Write the archive, its lossy tiles within `budget` under --ratio; returns its size."""
        file.seek(0)
        file.truncate()
        with closing(PackedWriter(file)) as writer:
            attachments = enumerate(map(guarded, self._source.attachments))
            sizes = [writer.add_attachment(index, attachment) for index, attachment in attachments]
            entries = [self._pack_array(k, writer, budget) for k in range(len(self._entries))]
            writer.add_manifest(
                manifest_for(self._source, self._selection, self._options, entries, sizes)
            )
        return file.tell()


def _write_within(packer: _Packer, file: IO[bytes], ratio: float) -> None:
    """What the container and the exact parts take is known only once they are written."""
    limit = math.floor(packer.input_bytes / ratio)
    budget = limit - USUAL_OVERHEAD - BYTES_PER_ENTRY * packer.tile_count
    safe = previous = None
    for attempt in range(8):
        size = packer.write(file, budget)
        if size <= limit and (size >= 0.975 * limit or size == previous or attempt >= 3):
            return
        if size > limit and budget <= 0:
            break
        safe, previous = (budget if size <= limit else safe), size
        budget += int(limit * (0.997 - 0.004 * attempt)) - size - 2
    if safe is None:
        raise TargetError(
            f"--ratio {ratio:g} allows {limit:,} bytes and the archive needs {size:,}; lower it"
        )
    packer.write(file, safe)


def pack_source(
    source: Source,
    file: IO[bytes],
    selection: Selection,
    options: Options,
    run: Runner = run_here,
    progress: Progress = ignore_progress,
) -> None:
    packer = _Packer(source, selection, options, run, progress)
    if options.target.ratio and not any(is_lossy(v, options) for v in source.variables):
        raise TargetError("--ratio finds no array to compress; name a numeric one with --dataset")
    if options.target.ratio:
        _write_within(packer, file, options.target.ratio)
    else:
        packer.write(file)
