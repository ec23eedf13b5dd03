"""One tile to the fewest bytes that meet its limits: the pure function that all paths wrap.

Read `encode_tile` and then `_encode_values`. Their steps are numbered as they run.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tsvdcli.bitstream.bases.basis import is_fourier
from tsvdcli.bitstream.tile import Coding, PartedTile, decode_tile
from tsvdcli.core.arrays import CHUNK, Array, is_numeric, union
from tsvdcli.core.bound import Limits
from tsvdcli.core.layout import Layout
from tsvdcli.core.mask import Mask
from tsvdcli.core.measures import Errors, IndexErrors, same_bits
from tsvdcli.core.options import Options
from tsvdcli.core.progress import Progress, ignore_progress
from tsvdcli.core.statistics import Statistics
from tsvdcli.core.threads import serially
from tsvdcli.encoder import tuning
from tsvdcli.encoder.checker import Checker
from tsvdcli.encoder.efforts import EFFORTS, Effort
from tsvdcli.encoder.exact.tiles import encode_exact, estimate_exact
from tsvdcli.encoder.mappings import mapped_tile
from tsvdcli.encoder.plan import Factoring, Plan, natural_layout
from tsvdcli.encoder.planning.planner import Planner
from tsvdcli.encoder.rate_control import Gains, RateControl
from tsvdcli.encoder.tile import EncodedTile, Tile
from tsvdcli.encoder.transform.coder import TransformCoder, cheapest_factoring, is_affordable
from tsvdcli.encoder.transform.coefficients import Coefficients
from tsvdcli.encoder.uniform import UniformQuantiser


def encode_tile(
    tile: Tile,
    limits: Limits,
    options: Options,
    hint: Plan | None = None,
    progress: Progress = ignore_progress,
) -> EncodedTile:
    """The fewest bytes that keep a tile within its limits. `hint` is the plan of a like tile."""
    # 1. Indices that are exact, such as an alpha channel, are stored apart. The rest starts anew.
    if tile.mask.indices:
        return _in_parts(tile, limits, options, hint, progress)
    if limits.frames and (exact := limits.frames.exact_mask(tile.values.shape)) is not None:
        missing = union(tile.mask.missing, exact.copy())
        tile = replace(tile, mask=replace(tile.mask, missing=missing), known=None)
    # 2. Under limits that vary with the value, the values are mapped so that the limits are plain.
    if limits.relative or limits.noise:
        return _mapped(tile, limits, options, progress)
    with serially(tile.values.size < CHUNK):
        return _encode_values(tile, limits, options, hint, progress)


def _encode_values(
    tile: Tile, limits: Limits, options: Options, hint: Plan | None, progress: Progress
) -> EncodedTile:
    values, data, effort = tile.values, tile.statistics, EFFORTS[options.effort]

    # 3. A tile that must be exact, or is as good as constant, needs no search.
    is_measurable = is_numeric(values.dtype) and data.count and math.isfinite(data.rms)
    if limits.is_exact or not is_measurable:
        return store_exactly(values, data.count, effort)
    rate = _rate_control(tile, limits, options)
    checker = rate.checker
    if constant := checker.constant():
        if constant.size > values.nbytes:
            constant = store_exactly(values, data.count, effort)
        return replace(constant, tubal_rank=1)

    # Steps 4 to 7 run once, unless the indices of an axis have limits of their own.
    coder, rounds = None, 2 * effort.second_looks
    direct: list[_Candidate] = []
    while rate.is_feasible:
        coder = None  # the planner needs its memory

        # 4 and 5. Choose the bases, the layout and the factors.
        planner, factoring, direct = _planned(tile, rate, options, hint, direct)

        # 6. Find each Q and take it out of its slices. That leaves the numbers to be quantised.
        plan = planner.plan(factoring)
        coefficients = Coefficients(planner.tile, factoring, options, rate, is_last=True)
        coder = TransformCoder(planner, coefficients, plan, hint)
        del planner, coefficients

        # 7. A trial shows which indices have error to spare. They are scaled down, for a new plan.
        if not (rate.gains and rounds and (gains := rate.gains.balanced(coder.calibrate()))):
            break
        rate, hint, rounds = RateControl(checker, options, gains), plan, rounds - 1
    progress(0.4)

    # 8. Estimate the size of each coding, with the transform and without.
    candidates, rough = [], math.inf
    if coder:
        rough = limits.size or coder.rough_size
        allowance = tuning.FACTOR_ALLOWANCE if coder.plan.factoring.run_length else 1.0
        candidates.append(_Candidate(tuning.ROUGHNESS * rough, coder.finish, allowance))
    if not (coder and (coder.is_trusted or options.demands_factors)):
        direct = direct or _direct_candidates(checker, data.count, options, rough)

    # 9. Carry out those that may win. Each finds its step, and has its bytes decoded and checked.
    best = _smallest(candidates + direct, effort)
    if not best or best.size > values.nbytes:
        best = _or_exact_copy(best, tile, effort)
    progress(0.85)

    # 10. Find the tubal rank, for the report.
    return _with_rank(best, coder, values, options) if coder else best


def _planned(
    tile: Tile, rate: RateControl, options: Options, hint: Plan | None, direct: list[_Candidate]
) -> tuple[Planner, Factoring, list[_Candidate]]:
    """`direct` are the codings without a transform. They are found here if they are needed."""
    count = tile.statistics.count

    # 4. Transform the tile. Samples decide on the basis of each axis, and on the layout.
    planner = Planner(rate, options, _with_parts_axis(tile.layout, tile.values))
    planner.choose(hint)
    factoring, trial = cheapest_factoring(planner)

    # 5. A tile that is smallest without factors gets them if they cost little more.
    if planner.lacks_factors(factoring):
        direct = direct or _direct_candidates(rate.checker, count, options, planner.size)
        rival = min((candidate.estimate for candidate in direct), default=math.inf)
        plain, factoring = factoring, planner.with_factors(factoring, rival)
        if trial and factoring is not plain and not is_affordable(planner, factoring, trial):
            planner.tile.release()
            planner.choose(hint)
            factoring = plain
    return planner, factoring, direct


def choose_layout(tile: Tile, limits: Limits, options: Options) -> Layout:
    """The layout that `encode_tile` would store this tile in."""
    values, data = tile.values, tile.statistics
    if not (data.deviation > 0 and math.isfinite(data.rms)):
        return natural_layout(values.shape, [a for a, size in enumerate(values.shape) if size > 1])
    factoring = _planned(tile, _rate_control(tile, limits, options), options, None, [])[1]
    return _without_parts_axis(factoring.layout, values)


def store_exactly(values: Array, count: int, effort: Effort = EFFORTS["default"]) -> EncodedTile:
    """`count` is the number of valid values."""
    data = bytes([Coding.EXACT]) + encode_exact(values, effort)
    error = 0.0 if same_bits(values, decode_tile(data, values.shape, values.dtype)) else math.inf
    return EncodedTile(data, Errors(count, error, error))


def _or_exact_copy(found: EncodedTile | None, tile: Tile, effort: Effort) -> EncodedTile:
    exact = store_exactly(tile.values, tile.statistics.count, effort)
    return found if found and found.size <= exact.size else exact


def _in_parts(
    tile: Tile, limits: Limits, options: Options, hint: Plan | None, progress: Progress
) -> EncodedTile:
    """Exact indices of one axis are stored apart, and those of any other as missing values."""
    values, mask, (axis, indices) = tile.values, tile.mask, tile.mask.indices[0]
    is_exact, effort = np.isin(np.arange(values.shape[axis]), indices), EFFORTS[options.effort]
    if is_exact.all():
        return store_exactly(values, 0, effort)

    def others(array: Array | None) -> Array | None:
        return None if array is None else array.compress(~is_exact, axis)

    kept = store_exactly(values.compress(is_exact, axis), 0, effort)
    own = replace(
        limits,
        size=limits.size and limits.size - kept.size - len(is_exact) // 8 - 8,
        along={a: each[~is_exact] if a == axis else each for a, each in limits.along.items()},
        noise=limits.noise and limits.noise.only(axis, ~is_exact),
        frames=limits.frames and limits.frames.without(axis, is_exact),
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
    values, best, hint, way_back = tile.values, None, None, None
    while not best and (mapping := mapped_tile(tile, limits, way_back)):
        mapped, plain, way_back = mapping
        inner = encode_tile(mapped, plain, options, hint, progress)
        del mapping, mapped  # the check needs their memory
        best, hint = way_back.around(inner.data), inner.plan
    if best and best.size < min(tuning.MAPPED_CLEARLY_WINS * estimate_exact(values), values.nbytes):
        return best
    return _or_exact_copy(best, tile, EFFORTS[options.effort])


def _rate_control(tile: Tile, limits: Limits, options: Options) -> RateControl:
    if limits.each is None or limits.axis is None:
        # Taking the mean off would add one to a fixed rank.
        origin = 0.0 if options.target.rank else tile.statistics.mean.real
        return RateControl(Checker(tile, limits, origin), options)
    parts, each = Statistics.along(tile.values, tile.mask.exact, limits.axis), limits.each
    # The index with the tightest bound needs its digits most.
    tightest = min(range(len(parts)), key=lambda index: (not parts[index].count, each[index]))
    checker = Checker(tile, limits, parts[tightest].mean.real)
    return RateControl(checker, options, Gains.first(checker, parts))


class _Candidate(NamedTuple):
    """A coding and its estimated size. It wins unless another is `allowance` times smaller.

    `encode` is given the size to beat, and may give up once it sees that it will not.
    """

    estimate: float
    encode: Callable[[float], EncodedTile | None]
    allowance: float = 1.0


def _direct_candidates(
    checker: Checker, count: int, options: Options, rough: float
) -> list[_Candidate]:
    """The codings without a transform that may beat the `rough` size of one with it."""
    values, effort, found = checker.values, EFFORTS[options.effort], []

    def exact() -> _Candidate:
        return _Candidate(estimate_exact(values), lambda _: store_exactly(values, count, effort))

    if checker.limits.is_bound and (rough == math.inf or options.transform == "auto"):
        uniform = UniformQuantiser(checker, effort, rough)
        found.append(_Candidate(uniform.estimate, lambda _: uniform.encode()))
        # Where nearly every integer must be right, the rough size is far too low.
        if checker.rmse < tuning.NEARLY_EXACT * checker.unit:
            return [*found, exact()]
        is_far_behind = rough < effort.worth_a_try * uniform.estimate / tuning.EXACT_BEATS_UNIFORM
        if uniform.estimate < math.inf and (is_far_behind or not uniform.has_repeats):
            return found
    if rough > values.nbytes / tuning.EXACT_NEVER_WINS:
        found.append(exact())
    return found


def _smallest(candidates: list[_Candidate], effort: Effort) -> EncodedTile | None:
    best, least = None, math.inf
    for estimate, encode, allowance in sorted(candidates, key=lambda c: c.estimate / c.allowance):
        to_beat = allowance * least
        is_promising = estimate < effort.worth_a_try * to_beat
        if is_promising and (encoded := encode(to_beat)) and encoded.size < to_beat:
            best, least = encoded, encoded.size / allowance
    return best


def _with_rank(
    encoded: EncodedTile, coder: TransformCoder, values: Array, options: Options
) -> EncodedTile:
    plan, effort = coder.plan, EFFORTS[options.effort]
    stored = plan.factoring.layout
    is_whole = not stored.split and values.dtype.kind != "c"
    is_whole &= is_fourier([plan.bases[axis] for axis in stored.tubes])
    # A spectrum that serves the whole tensor too is worth taking in full.
    is_exact = values.size <= effort.exactly_ranked_values or (is_whole and effort.exact_rank)
    return replace(
        encoded,
        tubal_rank=coder.tubal_rank(encoded.errors.rmse, is_exact),
        rank_is_estimate=not (is_exact or options.target.rank),
        tensor_shape=stored.tensor_shape,
        layout=_without_parts_axis(stored, values),
        is_fourier=is_whole,
    )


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
    return Layout(layout.shape[:-1], rows, columns, layout.tubes, layout.split)
