"""One tile to the fewest bytes that meet its limits: the pure function that all paths wrap."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tsvdcli.bitstream.bases.basis import is_fourier
from tsvdcli.bitstream.tile import Coding, PartedTile, decode_tile
from tsvdcli.core.arrays import CHUNK, Array, is_numeric, union
from tsvdcli.core.bound import Limits
from tsvdcli.core.layout import Layout
from tsvdcli.core.mask import Mask
from tsvdcli.core.measures import Errors, IndexErrors, Statistics, same_bits
from tsvdcli.core.options import Options
from tsvdcli.core.progress import Progress, ignore_progress
from tsvdcli.core.threads import serially
from tsvdcli.encoder import rates
from tsvdcli.encoder.checker import Checker
from tsvdcli.encoder.direct.exact import encode_exact, estimate_exact
from tsvdcli.encoder.direct.lattice import Lattice
from tsvdcli.encoder.efforts import EFFORTS, Effort
from tsvdcli.encoder.logarithms import as_logarithms
from tsvdcli.encoder.planning.factor_choice import natural_layout
from tsvdcli.encoder.planning.plan import Plan
from tsvdcli.encoder.planning.planner import FACTOR_ALLOWANCE, Planner
from tsvdcli.encoder.tile import EncodedTile, Tile
from tsvdcli.encoder.transform.gains import Gains
from tsvdcli.encoder.transform.step_search import StepSearch, step_rule_for

_EXACT_BEATS_LATTICE = 1.25
"""An exact copy beats a lattice only where values repeat, and hardly ever by this factor."""
_EXACT_NEVER_WINS = 500
"""Beyond this ratio."""


def store_exactly(values: Array, count: int) -> EncodedTile:
    """`count` is the number of valid values."""
    data = bytes([Coding.EXACT]) + encode_exact(values)
    error = 0.0 if same_bits(values, decode_tile(data, values.shape, values.dtype)) else math.inf
    return EncodedTile(data, Errors(count, error, error))


def _with_parts_axis(layout: Layout | None, values: Array) -> Layout | None:
    """The real and imaginary parts of complex values go side by side in the columns."""
    if not layout or values.dtype.kind != "c":
        return layout
    return replace(layout, shape=(*layout.shape, 2), columns=(len(layout.shape), *layout.columns))


def _without_parts_axis(layout: Layout, values: Array) -> Layout:
    if values.dtype.kind != "c":
        return layout
    parts = len(layout.shape) - 1
    rows, columns = (tuple(a for a in side if a != parts) for side in (layout.rows, layout.columns))
    return Layout(layout.shape[:-1], rows, columns, layout.tubes)


def _checker(tile: Tile, limits: Limits, options: Options) -> tuple[Checker, Gains | None]:
    # Taking the mean off would add one to a fixed rank.
    origin = 0.0 if options.target.rank else tile.statistics.mean.real
    if limits.each is None or limits.axis is None:
        return Checker(tile, limits, origin), None
    parts = Statistics.along(tile.values, tile.mask.exact, limits.axis)
    # The index with the tightest bound needs its digits most.
    tightest = min(
        range(len(parts)), key=lambda index: (not parts[index].count, (limits.each or ())[index])
    )
    checker = Checker(tile, limits, parts[tightest].mean.real)
    return checker, Gains.first(checker, parts)


def _planned(
    checker: Checker,
    gains: Gains | None,
    options: Options,
    layout: Layout | None,
    hint: Plan | None,
    rival: Callable[[float], float],
) -> StepSearch:
    """With gains, trials show which indices have error to spare."""
    search = StepSearch(checker, options, layout, hint, gains, rival)
    for _ in range(2 * EFFORTS[options.effort].second_looks if gains else 0):
        assert gains
        if (
            not (gains := gains.balanced(search.probe()))
            or not step_rule_for(checker, options, gains).is_feasible
        ):
            break
        hint = search.plan
        del search
        search = StepSearch(checker, options, layout, hint, gains, rival)
    return search


class _Way(NamedTuple):
    """A coding and its estimated size. It wins unless another is `allowance` times smaller."""

    estimate: float
    pack: Callable[[], EncodedTile | None]
    allowance: float = 1.0


def _direct_ways(checker: Checker, count: int, options: Options, rough: float) -> Iterator[_Way]:
    """The codings without a transform that may beat the `rough` size of one with it."""
    values, effort = checker.values, EFFORTS[options.effort]
    if checker.limits.is_bound and (rough == math.inf or options.transform == "auto"):
        lattice = Lattice(checker, effort)
        yield _Way(lattice.estimate, lattice.pack)
        is_far_behind = rough < effort.worth_a_try * lattice.estimate / _EXACT_BEATS_LATTICE
        if lattice.estimate < math.inf and (is_far_behind or not lattice.has_repeats):
            return
    if rough > values.nbytes / _EXACT_NEVER_WINS:
        yield _Way(estimate_exact(values), lambda: store_exactly(values, count))


def _best_of(ways: list[_Way], effort: Effort) -> EncodedTile | None:
    best, least = None, math.inf
    for way in sorted(ways, key=lambda way: way.estimate / way.allowance):
        is_promising = way.estimate / way.allowance < effort.worth_a_try * least
        if is_promising and (encoded := way.pack()) and encoded.size / way.allowance < least:
            best, least = encoded, encoded.size / way.allowance
    return best


def _smallest(
    tile: Tile, limits: Limits, options: Options, hint: Plan | None, progress: Progress
) -> EncodedTile:
    values, data, layout = tile.values, tile.statistics, tile.layout
    measurable = is_numeric(values.dtype) and data.count and math.isfinite(data.rms)
    if limits.is_exact or not measurable:
        return store_exactly(values, data.count)
    checker, gains = _checker(tile, limits, options)
    if constant := checker.constant():
        is_tiny = constant.size > values.nbytes
        return replace(store_exactly(values, data.count) if is_tiny else constant, tubal_rank=1)

    direct: list[_Way] = []

    def rival(rough: float) -> float:
        """The least estimate for a direct coding. They are made once, when first needed."""
        direct[:] = direct or _direct_ways(checker, data.count, options, rough)
        return min((way.estimate for way in direct), default=math.inf)

    search, ways = None, []
    if step_rule_for(checker, options, gains).is_feasible:
        search = _planned(checker, gains, options, _with_parts_axis(layout, values), hint, rival)
        rough = limits.size or search.rough_size
        allowance = FACTOR_ALLOWANCE if search.plan.factoring.run_length else 1.0
        ways.append(_Way(rates.ROUGHNESS * rough, search.finish, allowance))
    progress(0.4)
    if not (search and (search.is_trusted or options.demands_factors)):
        rival(rough if search else math.inf)
    best = _best_of(ways + direct, EFFORTS[options.effort])
    if not best or best.size > values.nbytes:
        exact = store_exactly(values, data.count)
        best = best if best and best.size <= exact.size else exact
    progress(0.85)
    if not search:
        return best
    plan = search.plan
    stored = plan.factoring.layout
    is_whole = stored == plan.layout and values.dtype.kind != "c"
    return replace(
        best,
        tubal_rank=search.tubal_rank(best.errors.rmse),
        tensor_shape=stored.tensor_shape,
        layout=_without_parts_axis(plan.layout, values),
        is_fourier=is_whole and is_fourier([plan.bases[axis] for axis in stored.tubes]),
    )


def _in_parts(
    tile: Tile, limits: Limits, options: Options, hint: Plan | None, progress: Progress
) -> EncodedTile:
    """Exact indices of one axis are stored apart, and those of any other as missing values."""
    values, mask, (axis, indices) = tile.values, tile.mask, tile.mask.indices[0]
    is_exact = np.isin(np.arange(values.shape[axis]), indices)
    if is_exact.all():
        return store_exactly(values, 0)

    def others(array: Array | None) -> Array | None:
        return None if array is None else array.compress(~is_exact, axis)

    kept = store_exactly(values.compress(is_exact, axis), 0)
    own = replace(
        limits,
        size=limits.size and limits.size - kept.size - len(is_exact) // 8 - 8,
        along={a: each[~is_exact] if a == axis else each for a, each in limits.along.items()},
    )
    if limits.each and limits.axis == axis:
        own = replace(own, each=tuple(np.compress(~is_exact, limits.each).tolist()))
    missing = union(others(replace(mask, indices=mask.indices[1:]).exact))
    rest = tile.with_values(
        values.compress(~is_exact, axis), Mask(missing, mask.fills, others(mask.ignored))
    )
    encoded = encode_tile(rest, own, options, hint, progress)
    along = dict(encoded.errors.along)
    if found := along.get(axis):
        spread = np.zeros((3, len(is_exact)))
        spread[:, ~is_exact] = found.counts, found.rmse, found.max_error
        along[axis] = IndexErrors(0, *spread)
    errors = Errors.merge([replace(encoded.errors, along=along), kept.errors])
    data = PartedTile(axis, is_exact, kept.data, encoded.data).to_bytes()
    return replace(encoded, data=data, errors=errors)


def _mapped(tile: Tile, limits: Limits, options: Options, progress: Progress) -> EncodedTile:
    """Codes values under which the limits are plain ones. An exact copy wins if it is smaller."""
    values, best = tile.values, None
    if mapping := as_logarithms(tile, limits):
        mapped, plain, way_back = mapping
        inner = encode_tile(mapped, plain, options, None, progress)
        del mapping, mapped  # the check needs their memory
        best = way_back.around(inner.data)
    if best and best.size < min(0.8 * estimate_exact(values), values.nbytes):
        return best
    exact = store_exactly(values, tile.statistics.count)
    return best if best and best.size <= exact.size else exact


def encode_tile(
    tile: Tile,
    limits: Limits,
    options: Options,
    hint: Plan | None = None,
    progress: Progress = ignore_progress,
) -> EncodedTile:
    """The fewest bytes that keep a tile within its limits. `hint` is the plan of a like tile."""
    if tile.mask.indices:
        return _in_parts(tile, limits, options, hint, progress)
    if limits.relative:
        return _mapped(tile, limits, options, progress)
    with serially(tile.values.size < CHUNK):
        return _smallest(tile, limits, options, hint, progress)


def choose_layout(tile: Tile, limits: Limits, options: Options) -> Layout:
    """The layout that `encode_tile` would give this tile, for plain factors to share."""
    values, data = tile.values, tile.statistics
    if not (data.deviation > 0 and math.isfinite(data.rms)):
        return natural_layout(values.shape, [a for a, size in enumerate(values.shape) if size > 1])
    checker, _ = _checker(tile, limits, options)
    rule = step_rule_for(checker, options)
    planner = Planner(checker.field(rule.dtype), None, options, rule, None)
    return _without_parts_axis(planner.layout, values)
