"""One tile to the fewest bytes that meet its goal: the pure function that all paths wrap."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from tsvdcli.algebra.decompose import Progress, ignore_progress
from tsvdcli.arrays import Array, is_numeric
from tsvdcli.layout import Layout
from tsvdcli.measures import Errors, Fills, Statistics, same_bits
from tsvdcli.options import Options
from tsvdcli.packing import exact, lattice, search
from tsvdcli.packing.checker import Checker, PackedTile
from tsvdcli.packing.goal import Goal
from tsvdcli.packing.tile_format import Coding, decode_tile, exact_tile
from tsvdcli.packing.transform_search import TransformSearch


def store_exactly(values: Array, count: int) -> PackedTile:
    """`count` is the number of valid values."""
    data = exact_tile(values)
    error = 0.0 if same_bits(values, decode_tile(data, values.shape, values.dtype)) else math.inf
    return PackedTile(data, Errors(count, error, error))


def _on_lattice(checker: Checker, rival: float) -> PackedTile | None:
    """The tile without a transform, if a sample says that it beats `rival` bytes."""
    encoder = lattice.LatticeEncoder(checker.field(np.dtype(np.float64), smooth=False))
    widest = max(2 * (checker.reach - checker.spacing), checker.reach) * (1 - 1e-9)
    coarsest = min(widest, 4.0)
    first = min(encoder.step_for_error(min(checker.rmse, 1.0)), coarsest)
    if first < lattice.FINEST_STEP or encoder.estimate(first) + len(checker.gap_data) > rival:
        return None

    def attempt(step: float) -> tuple[float, float]:
        return checker.glance(encoder.rounded(step), True), step

    step = search.land(attempt, first, 1.0, max(lattice.FINEST_STEP, first / 64), coarsest)
    if step is None:
        return None
    share, packed = checker.check(checker.tile(Coding.LATTICE, encoder.encode(step)))
    return packed if share <= 1 else None


def _with_parts_axis(layout: Layout) -> Layout:
    """The real and imaginary parts of complex values go side by side in the columns."""
    return replace(layout, shape=(*layout.shape, 2), columns=(len(layout.shape), *layout.columns))


def encode_tile(
    values: Array,
    fills: Fills,
    data: Statistics,
    goal: Goal,
    options: Options,
    layout: Layout | None = None,
    progress: Progress = ignore_progress,
) -> PackedTile:
    """Pack a tile with one axis or more, whose statistics are `data`.

    The errors returned are measured on what the bytes decode to.
    """
    if goal.exact and goal.exact[1]:
        goal = Goal(0.0, axis=goal.axis)
    if goal.axis is not None:
        limits = [limit for limit in (goal.rmse, *(goal.each or ())) if limit is not None]
        plain = Goal(min(limits, default=None), goal.max_error, goal.size)
        for _ in range(40):
            tile = encode_tile(values, fills, data, plain, options, layout, progress)
            restored = decode_tile(tile.data, values.shape, values.dtype)
            errors = Errors.along(values, restored, fills, goal.axis)
            if all(e.rmse <= limit for e, limit in zip(errors, goal.each or (), strict=False)):
                break
            plain = replace(plain, rmse=0.7 * (plain.rmse or 0))
        return replace(tile, by_index=tuple(errors))
    measurable = is_numeric(values.dtype) and data.count and math.isfinite(data.rms)
    if goal.is_exact or not measurable:
        return store_exactly(values, data.count)
    # Taking the mean off would add one to a fixed rank.
    checker = Checker(values, fills, data, goal, centred=not options.target.rank)
    if constant := checker.constant():
        is_tiny = constant.size > values.nbytes
        return replace(store_exactly(values, data.count) if is_tiny else constant, tubal_rank=1)

    transform, forecast = TransformSearch(checker, options), math.inf
    if transform.is_feasible:
        is_complex = values.dtype.kind == "c"
        forecast = transform.forecast(_with_parts_axis(layout) if layout and is_complex else layout)
    progress(0.6)

    found: list[PackedTile] = []
    rival = max(forecast, goal.size or 0)
    worth_a_look = rival > values.nbytes / 500 and not options.target.rank
    if rival > 0.9 * values.nbytes or (worth_a_look and exact.estimate(values) < rival):
        found.append(store_exactly(values, data.count))
        rival = min(rival, found[0].size)
    wants_tsvd = options.factored_only or layout or options.transform != "auto"
    if goal.is_bound and not (wants_tsvd and transform.is_feasible):
        found += filter(None, [_on_lattice(checker, rival)])
    fits_exactly = goal.size is not None and found and found[0].size <= goal.size
    if not fits_exactly and forecast < 1.03 * min((tile.size for tile in found), default=math.inf):
        found += filter(None, [transform.finish()])
    if not found or min(tile.size for tile in found) > values.nbytes:
        found.append(store_exactly(values, data.count))

    best = min(found, key=lambda tile: tile.size)
    rank = transform.tubal_rank(best.errors.rmse) if transform.is_feasible else None
    return replace(best, tubal_rank=rank)
