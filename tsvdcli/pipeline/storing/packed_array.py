"""One array into tiles: what each must achieve, and the plan that they share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from tsvdcli.algebra.decompose import Progress, ignore_progress
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.arrays import Array, Region
from tsvdcli.bounds import merged_by_index, within
from tsvdcli.formats.reading import read_region
from tsvdcli.measures import Errors, Statistics
from tsvdcli.packing.checker import PackedTile
from tsvdcli.packing.goal import EXACT, Goal
from tsvdcli.packing.planning.plan import Plan
from tsvdcli.packing.survey import share_bytes, share_error
from tsvdcli.packing.tile import encode_tile
from tsvdcli.pipeline.intake.assignments import Assignment
from tsvdcli.pipeline.intake.findings import Findings
from tsvdcli.pipeline.runners import Runner, run_here
from tsvdcli.pipeline.storing.cautions import Watched, merged, watch_tile
from tsvdcli.pipeline.storing.entries import finished_entry
from tsvdcli.pipeline.storing.hole_frames import pack_with_holes
from tsvdcli.pipeline.tiles import tile_layout

_TILES_FOR_A_PILOT = 3
"""From this many tiles on, one goes ahead of the others, which then start from its plan."""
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
    hint: Plan | None = None

    def pack(self) -> tuple[PackedTile, Watched]:
        variable, options = self.assignment.variable, self.assignment.options
        values, layout = read_region(variable, self.region), None
        if self.assignment.is_lossy:
            layout = tile_layout(variable.shape or (1,), values.shape, options)

        def encode(values: Array, data: Statistics, goal: Goal) -> PackedTile:
            return encode_tile(
                values, variable.fills, data, goal, options, layout, self.progress, self.hint
            )

        if variable.holes:
            return pack_with_holes(values, variable, self.region, self.goal, encode), {}
        tile = encode(values, self.data, self.goal)
        return tile, watch_tile(self.assignment, self.region, values, tile.data)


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


def pack_tiles(
    found: Findings,
    entry: ArrayEntry,
    size: float,
    run: Runner,
    store: Callable[[int, bytes], None],
    progress: Progress,
    hint: Plan | None,
) -> tuple[ArrayEntry, Plan | None, Watched]:
    """Hands each tile of an array to `store`, with its number. `progress` is of this array.

    `hint` is the plan of a like array, and one for the next is returned.
    """
    assignment, regions = found.assignment, entry.tiles()
    done: dict[int, PackedTile] = {}
    watched: list[Watched] = []

    def report(share: float) -> None:
        progress((len(done) + share) / len(regions))

    goals, watch = _goals(found, regions, size), report if run is run_here else ignore_progress

    def pack(numbers: list[int], hint: Plan | None) -> None:
        jobs = (
            TileJob(assignment, regions[k], found.surveys[k].data, goals[k], watch, hint)
            for k in numbers
        )
        for number, (tile, records) in zip(numbers, run(TileJob.pack, jobs), strict=True):
            watched.append(records)
            store(number, tile.data)
            done[number] = replace(tile, data=b"")
            report(0)

    numbers = list(range(len(regions)))
    varying = sorted(
        (k for k in numbers if found.surveys[k].data.deviation),
        key=lambda k: found.surveys[k].data.deviation,
    )
    if len(varying) >= _TILES_FOR_A_PILOT and assignment.is_lossy:
        pilot = numbers.pop(varying[len(varying) // 2])
        pack([pilot], hint)
        hint = done[pilot].plan
    pack(numbers, hint)
    tiles = [done[number] for number in range(len(regions))]
    starts = [] if assignment.axis is None else [at[assignment.axis].start for at in regions]
    finished = finished_entry(
        found,
        entry.tile_shape,
        Errors.merge(tile.errors for tile in tiles),
        merged_by_index(zip(starts, (tile.by_index for tile in tiles), strict=False)),
        max(tile.tubal_rank or 0 for tile in tiles) or None,
        next((tile.tensor_shape for tile in tiles if tile.tensor_shape), ()),
    )
    return finished, tiles[0].plan, merged(watched)
