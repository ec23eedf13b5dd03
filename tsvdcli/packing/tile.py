"""One tile to the fewest bytes that meet its goal: the pure function that all paths wrap."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from tsvdcli.algebra.decompose import Progress, ignore_progress
from tsvdcli.arrays import CHUNK, Array, is_numeric
from tsvdcli.bitstream.tile import Coding, decode_tile
from tsvdcli.layout import Layout
from tsvdcli.measures import Errors, Fills, Statistics, same_bits
from tsvdcli.options import Options
from tsvdcli.packing.checker import Checker, PackedTile
from tsvdcli.packing.direct.exact import encode_exact, estimate_exact
from tsvdcli.packing.direct.lattice import Lattice
from tsvdcli.packing.efforts import EFFORTS
from tsvdcli.packing.goal import Goal
from tsvdcli.packing.planning.factor_choice import natural_layout
from tsvdcli.packing.planning.plan import Plan
from tsvdcli.packing.planning.planner import Planner
from tsvdcli.packing.transform.gains import Gains
from tsvdcli.packing.transform.step_search import StepSearch, step_rule_for
from tsvdcli.threads import serially

_ROUGHNESS = 0.92
"""The transform may come to this share of its rough size. Fitted to images, fields and CT."""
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
) -> StepSearch:
    """With gains, trials show which indices have error to spare."""
    search = StepSearch(checker, options, layout, hint, gains)
    for _ in range(2 * EFFORTS[options.effort].second_looks if gains else 0):
        assert gains
        if (
            not (gains := gains.balanced(search.probe()))
            or not step_rule_for(checker, options, gains).is_feasible
        ):
            break
        hint = search.plan
        del search
        search = StepSearch(checker, options, layout, hint, gains)
    return search


def _ways(
    checker: Checker, search: StepSearch | None, data: Statistics, options: Options
) -> Iterator[tuple[float, Callable[[], PackedTile | None]]]:
    """The codings that may be the smallest, each with its estimated size."""
    values, goal, rough = checker.values, checker.goal, math.inf
    if search:
        rough = goal.size or search.rough_size
        yield _ROUGHNESS * rough, search.finish
        if search.is_trusted or options.demands_factors:
            return
    if goal.is_bound and not (search and options.transform != "auto"):
        lattice = Lattice(checker, EFFORTS[options.effort])
        yield lattice.estimate, lattice.pack
    if rough > values.nbytes / _EXACT_NEVER_WINS:
        yield estimate_exact(values), lambda: store_exactly(values, data.count)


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

    search = None
    if step_rule_for(checker, options, gains).is_feasible:
        search = _planned(checker, gains, options, _with_parts_axis(layout, values), hint)
    progress(0.4)

    found: list[PackedTile] = []
    for estimate, pack in sorted(_ways(checker, search, data, options), key=lambda way: way[0]):
        best_so_far = min((tile.size for tile in found), default=math.inf)
        if estimate < EFFORTS[options.effort].worth_a_try * best_so_far:
            found += filter(None, [pack()])
    if not found or min(tile.size for tile in found) > values.nbytes:
        found.append(store_exactly(values, data.count))
    progress(0.85)

    best = min(found, key=lambda tile: tile.size)
    if not search:
        return best
    layout = search.plan.factoring.layout
    return replace(
        best, tubal_rank=search.tubal_rank(best.errors.rmse), tensor_shape=layout.tensor_shape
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
    layout = Planner(checker.field(rule.dtype), None, options, rule, None).factorings[0].layout
    rows, columns = (
        tuple(a for a in side if a < values.ndim) for side in (layout.rows, layout.columns)
    )
    return Layout(values.shape, rows, columns, layout.tubes)
