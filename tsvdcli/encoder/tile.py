"""One tile to the fewest bytes that meet its goal: the pure function that all paths wrap."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from tsvdcli.bitstream.bases.basis import is_fourier
from tsvdcli.bitstream.tile import Coding, decode_tile
from tsvdcli.core.arrays import CHUNK, Array, is_numeric
from tsvdcli.core.layout import Layout
from tsvdcli.core.measures import Errors, Fills, Statistics, same_bits
from tsvdcli.core.options import Options
from tsvdcli.core.progress import Progress, ignore_progress
from tsvdcli.core.threads import serially
from tsvdcli.encoder import rates
from tsvdcli.encoder.checker import Checker, PackedTile
from tsvdcli.encoder.direct.exact import encode_exact, estimate_exact
from tsvdcli.encoder.direct.lattice import Lattice
from tsvdcli.encoder.efforts import EFFORTS, Effort
from tsvdcli.encoder.goal import Goal
from tsvdcli.encoder.planning.factor_choice import natural_layout
from tsvdcli.encoder.planning.plan import Plan
from tsvdcli.encoder.planning.planner import FACTOR_ALLOWANCE, Planner
from tsvdcli.encoder.transform.gains import Gains
from tsvdcli.encoder.transform.step_search import StepSearch, step_rule_for

_EXACT_BEATS_LATTICE = 1.25
"""An exact copy beats a lattice only where values repeat, and hardly ever by this factor."""
_EXACT_NEVER_WINS = 500
"""Beyond this ratio."""


def store_exactly(values: Array, count: int) -> PackedTile:
    """`count` is the number of valid values."""
    data = bytes([Coding.EXACT]) + encode_exact(values)
    error = 0.0 if same_bits(values, decode_tile(data, values.shape, values.dtype)) else math.inf
    return PackedTile(data, Errors(count, error, error))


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


def _checker(
    values: Array, fills: Fills, data: Statistics, goal: Goal, options: Options
) -> tuple[Checker, Gains | None]:
    # Taking the mean off would add one to a fixed rank.
    origin = 0.0 if options.target.rank else data.mean.real
    if goal.each is None or goal.axis is None:
        return Checker(values, fills, data, goal, origin), None
    parts = Statistics.along(values, goal.gaps, goal.axis)
    # The index with the tightest bound needs its digits most.
    tightest = min(
        range(len(parts)), key=lambda index: (not parts[index].count, (goal.each or ())[index])
    )
    checker = Checker(values, fills, data, goal, parts[tightest].mean.real)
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
    pack: Callable[[], PackedTile | None]
    allowance: float = 1.0


def _direct_ways(checker: Checker, count: int, options: Options, rough: float) -> Iterator[_Way]:
    """The codings without a transform that may beat the `rough` size of one with it."""
    values, effort = checker.values, EFFORTS[options.effort]
    if checker.goal.is_bound and (rough == math.inf or options.transform == "auto"):
        lattice = Lattice(checker, effort)
        yield _Way(lattice.estimate, lattice.pack)
        is_far_behind = rough < effort.worth_a_try * lattice.estimate / _EXACT_BEATS_LATTICE
        if lattice.estimate < math.inf and (is_far_behind or not lattice.has_repeats):
            return
    if rough > values.nbytes / _EXACT_NEVER_WINS:
        yield _Way(estimate_exact(values), lambda: store_exactly(values, count))


def _best_of(ways: list[_Way], effort: Effort) -> PackedTile | None:
    best, least = None, math.inf
    for way in sorted(ways, key=lambda way: way.estimate / way.allowance):
        is_promising = way.estimate / way.allowance < effort.worth_a_try * least
        if is_promising and (tile := way.pack()) and tile.size / way.allowance < least:
            best, least = tile, tile.size / way.allowance
    return best


def _smallest(
    values: Array,
    fills: Fills,
    data: Statistics,
    goal: Goal,
    options: Options,
    layout: Layout | None,
    hint: Plan | None,
    progress: Progress,
) -> PackedTile:
    measurable = is_numeric(values.dtype) and data.count and math.isfinite(data.rms)
    if goal.is_exact or not measurable:
        return store_exactly(values, data.count)
    checker, gains = _checker(values, fills, data, goal, options)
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
        rough = goal.size or search.rough_size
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


def encode_tile(
    values: Array,
    fills: Fills,
    data: Statistics,
    goal: Goal,
    options: Options,
    layout: Layout | None = None,
    progress: Progress = ignore_progress,
    hint: Plan | None = None,
) -> PackedTile:
    """Pack a tile with one axis or more, whose statistics are `data`.

    The goal must say where the gaps are. The errors are measured on what the bytes decode to.
    `hint` is the plan of a like tile.
    """
    with serially(values.size < CHUNK):
        return _smallest(values, fills, data, goal, options, layout, hint, progress)


def choose_layout(
    values: Array, fills: Fills, data: Statistics, goal: Goal, options: Options
) -> Layout:
    """The layout that `encode_tile` would give these values, for plain factors to share."""
    if not (data.deviation > 0 and math.isfinite(data.rms)):
        return natural_layout(values.shape, [a for a, size in enumerate(values.shape) if size > 1])
    checker, _ = _checker(values, fills, data, goal, options)
    rule = step_rule_for(checker, options)
    planner = Planner(checker.field(rule.dtype), None, options, rule, None)
    return _without_parts_axis(planner.layout, values)
