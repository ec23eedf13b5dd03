"""One array into tiles: what each must achieve, and the plan that they share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.core.arrays import Array, Indices, Region, indices_within, mask_of, union
from tsvdcli.core.executor import Executor
from tsvdcli.core.holes import values_in_holes
from tsvdcli.core.layout import Layout
from tsvdcli.core.measures import Errors, Statistics
from tsvdcli.core.progress import Progress, ignore_progress
from tsvdcli.core.tiling import tile_layout
from tsvdcli.encoder.checker import PackedTile
from tsvdcli.encoder.goal import EXACT, Goal
from tsvdcli.encoder.parts import pack_in_parts
from tsvdcli.encoder.planning.plan import Plan
from tsvdcli.encoder.relative import pack_relative
from tsvdcli.encoder.survey import share_bytes, share_error
from tsvdcli.encoder.tile import encode_tile, store_exactly
from tsvdcli.formats.reading import read_region
from tsvdcli.pipeline.intake.assignments import Assignment
from tsvdcli.pipeline.intake.findings import Findings
from tsvdcli.pipeline.storing.entries import finished_entry
from tsvdcli.pipeline.storing.hole_frames import with_stand_ins
from tsvdcli.pipeline.whole_tensor import with_whole_rank

_TILES_FOR_A_PILOT = 3
"""From this many tiles on, one goes ahead of the others, which then start from its plan."""
_SUMMING_MARGIN = 2e-6
"""Left unused at each index, so that its bound holds however the user adds up the squares."""
_SHIFT_USED = 0.98
"""Of the limit on the mean. The rest is for the rounding of other machines."""


@dataclass(frozen=True)
class TileJob:
    """All that a worker needs to read and pack one tile."""

    assignment: Assignment
    region: Region
    data: Statistics
    goal: Goal
    exact: Sequence[Indices] = ()
    progress: Progress = ignore_progress
    hint: Plan | None = None

    def pack(self) -> PackedTile:
        """The first of the `exact` indices are stored apart, and any others as gaps."""
        variable, region = self.assignment.variable, self.region
        values = read_region(variable, region)
        if not self.assignment.is_lossy:
            return store_exactly(values, self.data.count)
        values = with_stand_ins(values, variable, region)
        exact = [indices for indices in self.exact if indices_within(indices, region)]
        gaps = union(variable.gaps_in(values, region), *(mask_of(k, region) for k in exact[1:]))
        goal = replace(self.goal, gaps=gaps, holes=values_in_holes(variable.holes, region))
        layout = tile_layout(variable.shape or (1,), values.shape, self.assignment.options)

        def encode(part: Array, goal: Goal) -> PackedTile:
            is_examined = part is values and goal.holes is None
            data = self.data if is_examined else Statistics.of(part, goal.gaps)
            if goal.relative:
                return pack_relative(part, variable.fills, data, goal, encode_logarithms)
            return encode_tile(
                part, variable.fills, data, goal, self.assignment.options, fitted(part),
                self.progress, self.hint,
            )  # fmt: skip

        def encode_logarithms(part: Array, goal: Goal) -> PackedTile:
            options, data = self.assignment.options, Statistics.of(part)
            return encode_tile(part, (), data, goal, options, fitted(part), self.progress)

        def fitted(part: Array) -> Layout | None:
            """A layout that splits axes fits only the whole tile."""
            if not layout or part.shape == values.shape:
                return layout
            is_like = layout.shape == values.shape and part.ndim == values.ndim
            return replace(layout, shape=part.shape) if is_like else None

        apart = indices_within(exact[0], region) if exact else None
        return pack_in_parts(values, apart, goal, encode) if apart else encode(values, goal)


def _goals(found: Findings, regions: list[Region], size: float) -> list[Goal]:
    """Each tile's part of an array's limits or, under a ratio, of its `size`."""
    assignment, limits, surveys = found.assignment, found.limits, found.surveys
    if not assignment.is_lossy:
        return [EXACT] * len(regions)
    along = {axis: each * (1 - _SUMMING_MARGIN) for axis, each in limits.along.items()}
    rmses: Sequence[float | None] = [None] * len(regions)
    if limits.each and limits.axis is not None:
        along[limits.axis] = np.multiply(limits.each, 1 - _SUMMING_MARGIN)
    elif (even := limits.even_rmse) is not None:
        rmses = share_error(surveys, even)
    sizes = share_bytes(surveys, size) if assignment.bound.target.ratio else [None] * len(regions)
    goals = []
    for region, survey, rmse, share in zip(regions, surveys, rmses, sizes, strict=True):
        own = {axis: each[region[axis]] for axis, each in along.items()}
        each = None if limits.axis is None else tuple(own[limits.axis].tolist())
        shift = limits.shift
        if shift:  # half of it is shared out evenly, and half by magnitude
            shift *= _SHIFT_USED * (1 + survey.data.magnitude / found.census.data.magnitude) / 2
        goals.append(
            Goal(rmse, limits.max_error, each, limits.axis, own, shift, limits.relative, share)
        )
    return goals


def pack_tiles(
    found: Findings,
    entry: ArrayEntry,
    size: float,
    executor: Executor,
    store: Callable[[int, bytes], None],
    progress: Progress,
    hint: Plan | None,
) -> tuple[ArrayEntry, Plan | None]:
    """Hands each tile of an array to `store`, with its number. `progress` is of this array.

    `hint` is the plan of a like array, and one for the next is returned.
    """
    assignment, regions = found.assignment, entry.tiles()
    done: dict[int, PackedTile] = {}

    def report(share: float) -> None:
        progress((len(done) + share) / len(regions))

    goals, watch = _goals(found, regions, size), report if executor.is_here else ignore_progress

    exact = found.exact_indices

    def pack(numbers: list[int], hint: Plan | None) -> None:
        jobs = (
            TileJob(assignment, regions[k], found.surveys[k].data, goals[k], exact, watch, hint)
            for k in numbers
        )
        for number, tile in zip(numbers, executor.map(TileJob.pack, jobs), strict=True):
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
    finished = finished_entry(
        found,
        entry.tile_shape,
        Errors.merge(t.errors.within_region(at) for t, at in zip(tiles, regions, strict=True)),
        max(tile.tubal_rank or 0 for tile in tiles) or None,
        next((tile.tensor_shape for tile in tiles if tile.tensor_shape), ()),
    )
    return with_whole_rank(finished, found, tiles, executor), tiles[0].plan
