"""One array into tiles: what each must achieve, and the plan that they share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.core.arrays import Indices, Region
from tsvdcli.core.bound import EXACT, Limits
from tsvdcli.core.executor import Executor
from tsvdcli.core.measures import Errors, Statistics
from tsvdcli.core.progress import Progress, ignore_progress
from tsvdcli.core.tiling import tile_layout
from tsvdcli.encoder.encode import encode_tile
from tsvdcli.encoder.planning.plan import Plan
from tsvdcli.encoder.survey import share_limits
from tsvdcli.encoder.tile import EncodedTile, Tile
from tsvdcli.formats.reading import read_region
from tsvdcli.pipeline.intake.assignments import Assignment
from tsvdcli.pipeline.intake.findings import Findings
from tsvdcli.pipeline.storing.entries import finished_entry
from tsvdcli.pipeline.whole_tensor import with_whole_rank

_TILES_FOR_A_PILOT = 3
"""From this many tiles on, one goes ahead of the others, which then start from its plan."""


@dataclass(frozen=True)
class TileJob:
    """All that a worker needs to read and pack one tile."""

    assignment: Assignment
    region: Region
    data: Statistics
    limits: Limits
    exact: Sequence[Indices] = ()
    progress: Progress = ignore_progress
    hint: Plan | None = None

    def encode(self) -> EncodedTile:
        variable, options = self.assignment.variable, self.assignment.options
        values = read_region(variable, self.region)
        if self.assignment.is_lossy:
            layout = tile_layout(variable.shape or (1,), values.shape, options)
            tile = Tile.of(variable, values, self.region, self.exact, self.data, layout)
        else:
            tile = Tile(values, known=self.data)
        del values  # stand-ins are made in a copy
        return encode_tile(tile, self.limits, options, self.hint, self.progress)


def _tile_limits(found: Findings, regions: list[Region], size: float) -> list[Limits]:
    if not found.assignment.is_lossy:
        return [EXACT] * len(regions)
    own_size = size if found.assignment.bound.target.ratio else None
    return share_limits(found.limits, own_size, found.census.data, found.surveys, regions)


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
    done: dict[int, EncodedTile] = {}

    def report(share: float) -> None:
        progress((len(done) + share) / len(regions))

    limits = _tile_limits(found, regions, size)
    watch = report if executor.is_here else ignore_progress

    exact = found.exact_indices

    def pack(numbers: list[int], hint: Plan | None) -> None:
        jobs = (
            TileJob(assignment, regions[k], found.surveys[k].data, limits[k], exact, watch, hint)
            for k in numbers
        )
        for number, tile in zip(numbers, executor.map(TileJob.encode, jobs), strict=True):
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
