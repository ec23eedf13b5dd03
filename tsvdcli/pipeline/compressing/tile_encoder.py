"""One array into tiles: what each must achieve, and the plan that they share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from tsvdcli.bitstream.tile import Coding, coding_of, main_part
from tsvdcli.core.arrays import Indices, Region
from tsvdcli.core.bound import EXACT, Limits
from tsvdcli.core.errors import TargetError
from tsvdcli.core.executor import HERE, Executor
from tsvdcli.core.measures import Errors
from tsvdcli.core.progress import Progress, ignore_progress
from tsvdcli.core.statistics import ArrayStatistics, Statistics
from tsvdcli.core.tiling import tile_layout
from tsvdcli.encoder.encode import encode_tile
from tsvdcli.encoder.frames import weighed_by_frames
from tsvdcli.encoder.plan import Plan
from tsvdcli.encoder.survey import share_limits
from tsvdcli.encoder.tile import EncodedTile, Tile
from tsvdcli.formats.protocol import read_region
from tsvdcli.pipeline.compressing.assignment import Assignment
from tsvdcli.pipeline.compressing.cautions import on_values
from tsvdcli.pipeline.compressing.entries import finished_entry
from tsvdcli.pipeline.compressing.loop import Encoded
from tsvdcli.pipeline.compressing.whole_tensor import with_reported_layout, with_whole_rank

_TILES_FOR_A_PILOT = 3
"""From this many tiles on, one goes ahead of the others, which then start from its plan."""


@dataclass(frozen=True)
class TileJob:
    """All that a worker needs to read and encode one tile."""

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


def _tile_limits(array: Assignment, regions: list[Region], size: float) -> list[Limits]:
    if not array.is_lossy:
        return [EXACT] * len(regions)
    own_size = size if array.bound.target.ratio else None
    limits = weighed_by_frames(array.limits, array.variable.dtype.kind in "iu")
    return share_limits(limits, own_size, array.statistics.overall, list(array.surveys), regions)


def _encode_tiles(
    array: Assignment,
    size: float,
    executor: Executor,
    store: Callable[[int, bytes], None],
    progress: Progress,
    hint: Plan | None,
) -> list[EncodedTile]:
    """Hands each tile's bytes to `store`, with its number, and returns the tiles without them."""
    regions = array.entry.tiles()
    done: dict[int, EncodedTile] = {}

    def report(share: float) -> None:
        progress((len(done) + share) / len(regions))

    limits = _tile_limits(array, regions, size)
    watch = report if executor.is_here else ignore_progress

    exact = array.exact_indices
    # A worker needs neither the surveys nor the statistics of each index.
    overall = ArrayStatistics(array.statistics.overall)
    bare = array if executor.is_here else replace(array, surveys=(), statistics=overall)

    def encode(numbers: list[int], hint: Plan | None) -> None:
        jobs = (
            TileJob(bare, regions[k], array.surveys[k].data, limits[k], exact, watch, hint)
            for k in numbers
        )
        for number, tile in zip(numbers, executor.map(TileJob.encode, jobs), strict=True):
            store(number, tile.data)
            done[number] = replace(tile, data=b"")
            report(0)

    numbers = list(range(len(regions)))
    varying = sorted(
        (k for k in numbers if array.surveys[k].data.deviation),
        key=lambda k: array.surveys[k].data.deviation,
    )
    if len(varying) >= _TILES_FOR_A_PILOT and array.is_lossy:
        pilot = numbers.pop(varying[len(varying) // 2])
        encode([pilot], hint)
        hint = done[pilot].plan
    encode(numbers, hint)
    return [done[number] for number in range(len(regions))]


class TileEncoder:
    """Encodes arrays tile by tile, each with the plan of the last array that was like it.

    `store` is given the number of an array, that of one of its tiles, and the tile's bytes.
    """

    stage = "compressing"
    needs_surveys = True

    def __init__(self, store: Callable[[int, int, bytes], None], executor: Executor = HERE) -> None:
        self._store, self._executor = store, executor
        self._plans: dict[tuple[object, ...], Plan] = {}

    def encode(self, array: Assignment, progress: Progress) -> Encoded:
        array = with_reported_layout(array)
        entry, named = array.entry, (array.options.reshape, array.options.layout)
        own_ratio = entry.bound.target.ratio if array.size is None else None
        size = entry.nbytes / own_ratio if own_ratio else array.size or 0
        written, has_layout = 0, False

        def store(number: int, data: bytes) -> None:
            nonlocal written, has_layout
            self._store(array.number, number, data)
            written += len(data)
            main = main_part(data, entry.shape_of_tile(number) or (1,))[0]
            has_layout = has_layout or coding_of(main) == Coding.TSVD

        kind = entry.tile_shape, entry.dtype, entry.bound.target, named
        tiles = _encode_tiles(array, size, self._executor, store, progress, self._plans.get(kind))
        if plan := tiles[0].plan:
            self._plans[kind] = replace(plan, filter=None)
        errors = (t.errors.within_region(at) for t, at in zip(tiles, entry.tiles(), strict=True))
        rank = max(tile.tubal_rank or 0 for tile in tiles) or None
        # Only transformed values have a layout, so the manifest records the tensor of any others.
        tensor = next((tile.tensor_shape for tile in tiles if tile.tensor_shape), ())
        entry = finished_entry(array, Errors.merge(errors), rank, () if has_layout else tensor)
        entry = replace(entry, rank_is_estimate=any(tile.rank_is_estimate for tile in tiles))
        if own_ratio and array.is_lossy and written > size:
            raise TargetError(
                f"ratio={own_ratio:g} allows {entry.name} {int(size):,} bytes and it needs "
                f"{written:,}; lower it"
            )
        entry = with_whole_rank(entry, array, tiles, self._executor)
        return Encoded(entry, list(on_values(array, entry)))
