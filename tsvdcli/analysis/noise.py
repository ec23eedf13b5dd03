"""Estimates an array's noise from its own values.

A stencil is a small box of neighbouring values. Its second difference along every axis removes
whatever is smooth along any one of them, and leaves white noise as large as it was. The variance
of these differences is found at each brightness, and a line is fitted to it. Wherever there is a
doubt, the noise is taken to be the smaller, since that gives the tighter bound.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from tsvdcli.core.arrays import Array, Region, Shape, indices_of, spread, whole
from tsvdcli.core.measures import distance, unit_near
from tsvdcli.core.noise import Noise
from tsvdcli.core.statistics import Statistics

FEWEST_STENCILS = 256
"""With fewer than this in a channel, the estimate could be off by over a fifth."""
_STENCILS, _STENCILS_PER_CHANNEL = 1 << 17, 1 << 12
_MOST_AXES = 3
_FEWEST_WHOLE = 0.1
"""At least this share of the stencils must be free of gaps."""
_WIDE_EVERY = 4
"""One stencil in so many is also taken five values wide, to see whether the noise is white."""
_EDGE_STEPS = 8
"""Noise that spans more of the data's steps than this does not leave most of a stencil equal."""
_CUT, _VARIANCE_WITHIN_CUT = 3.0, 0.9733
"""Differences beyond so many deviations are edges. A Gaussian keeps this much variance within."""
_MEDIAN_MAGNITUDE = 0.6745
_MOST_BINS, _LEAST_IN_BIN = 48, 200
_BIN_WIDTH, _ALIKE = 5.0, 1.3
"""Bins join within so many times the noise of a stencil's mean, and this factor in variance."""
_VARIANCE_ERROR = 2.5
"""The relative error of a variance, times the root of the count of overlapping stencils."""
_OVER_COSTS = 4.0
"""How much worse it is for the line to lie above a variance than below it."""
_MISFIT = 0.08
"""A variance may be this far off the line, beyond its own error, and still be said to follow it."""
_GROWTHS = (0.95, 1.5), (0.993, 4.0)
"""The noise is uniform unless, at one of these quantiles, its variance has grown by that factor."""
_WHITE = 0.75
"""Fourth differences of white noise equal the second. Below this share of them, it is signal."""
_ROUNDING = 0.6
"""Noise below this share of the data's step is little more than that of rounding to it."""
_FAINT, _MOST_NOT_WHITE = 0.001, 0.01
"""Shares of the data's deviation: where noise is little, and the most for what is not white."""


@dataclass(frozen=True)
class Stencils:
    """A sample of one channel's stencils. The arrays leave out those that say nothing of noise.

    `count` stencils had no missing value, and `flat` of them lay in a constant region. Each of the
    others has a mean in `levels`, and the magnitudes of its `second` and `fourth` differences. The
    last is NaN where it was not taken. `step` is the least distance between two values, and
    `size` the least count of values in a stencil.
    """

    count: int
    flat: int
    step: float
    size: float
    levels: Array
    second: Array
    fourth: Array

    @classmethod
    def merge(cls, parts: Sequence[Stencils]) -> Stencils:
        count, flat, step, size, *arrays = (
            [getattr(p, f.name) for p in parts] for f in fields(cls)
        )
        return cls(sum(count), sum(flat), min(step), min(size), *map(np.concatenate, arrays))


_NONE = Stencils(0, 0, math.inf, math.inf, *np.zeros((3, 0)))


def _weights(widths: Sequence[int]) -> Array:
    """The highest difference that fits each width, scaled so that white noise keeps its size."""
    rows = [np.array([(-1) ** k * math.comb(w - 1, k) for k in range(w)], float) for w in widths]
    weights = functools.reduce(np.multiply.outer, rows).ravel()
    return np.asarray(weights / np.linalg.norm(weights))


def _boxes(array: Array, corners: Sequence[Array], widths: Sequence[int]) -> Array:
    """A row of values for each box of these widths."""
    windows = np.lib.stride_tricks.sliding_window_view(array, widths)
    return np.asarray(windows[tuple(corners)].reshape(-1, math.prod(widths)))


def _offsets(boxes: Array) -> Array:
    """Each row less its first value, as floats, with no digits lost to large integers."""
    if boxes.dtype.kind in "iu":
        sizes = distance(boxes, boxes[:, :1]).astype(np.float64)
        return np.where(boxes < boxes[:, :1], -sizes, sizes)
    return np.asarray(boxes.astype(np.result_type(boxes, np.float64)) - boxes[:, :1])


def _step(values: Array) -> float:
    """A few distinct values, as of a drawing, do not show it. Whole numbers then have one of 1."""
    distinct = np.unique(values.real)
    if len(distinct) > _EDGE_STEPS:
        return float(distance(distinct[1:], distinct[:-1]).min())
    return math.inf if len(distinct) < 2 else float(not np.any(distinct % 1))


def _stencils(values: Array, missing: Array | None, axes: Sequence[int], share: float) -> Stencils:
    """About this `share` of one channel's stencils along these axes."""
    narrow = [3 if axis in axes else 1 for axis in range(values.ndim)]
    wide = [5 if w > 1 and size >= 5 else w for w, size in zip(narrow, values.shape, strict=True)]
    room = tuple(np.subtract(values.shape, narrow) + 1)
    places, count = math.prod(room), math.ceil(share * values.size)
    chosen = np.unique(spread(places, count)) if count < places else np.arange(places)
    corners = np.array(np.unravel_index(chosen, room))
    if missing is not None:
        corners = corners[:, ~_boxes(missing, list(corners), narrow).any(1)]
    boxes = _boxes(values, list(corners), narrow)
    if not len(boxes):
        return _NONE

    offsets, step = _offsets(boxes), _step(boxes[:, boxes.shape[1] // 2])
    reach, ordered = np.abs(offsets).max(1), np.sort(boxes, axis=1)
    # A wide stencil has the same centre, unless it would then cross the border.
    last = np.subtract(values.shape, wide)[:, None]
    around = list(
        np.clip(corners[:, ::_WIDE_EVERY] - np.subtract(wide, narrow)[:, None] // 2, 0, last)
    )
    fourth = np.full(len(boxes), np.nan)
    fourth[::_WIDE_EVERY] = np.abs(_offsets(_boxes(values, around, wide)) @ _weights(wide))
    if missing is not None:
        fourth[::_WIDE_EVERY][_boxes(missing, around, wide).any(1)] = np.nan

    # Left out are the edges of constant regions, and stencils with a value that may be saturated.
    is_half_flat = 2 * (ordered == ordered[:, ordered.shape[1] // 2, None]).sum(1) > boxes.shape[1]
    is_large = reach > _EDGE_STEPS * (step if step < math.inf else 0)
    is_flat = (reach == 0) | (is_half_flat & is_large)
    kept = ~(is_flat | (is_large & (ordered[:, -1] == ordered[:, -1].max())))
    levels = boxes[:, 0] + (offsets / offsets.shape[1]).sum(1)
    levels = np.abs(levels) if values.dtype.kind == "c" else levels
    second = np.abs(offsets @ _weights(narrow))
    kept &= np.isfinite(second) & np.isfinite(levels)
    arrays = (array[kept].astype(np.float64) for array in (levels, second, fourth))
    return Stencils(len(boxes), int(is_flat.sum()), step, boxes.shape[1], *arrays)


def _of_channel(values: Array, missing: Array | None, share: float) -> Stencils:
    """Stencils along the longest axes. Scattered gaps spoil most, so there they have fewer axes."""
    by_length = np.argsort(values.shape, kind="stable").tolist()
    axes = [axis for axis in by_length[-_MOST_AXES:] if values.shape[axis] >= 3]
    present = values.size - (0 if missing is None else np.count_nonzero(missing))
    found = _NONE
    for count in range(len(axes) if present else 0, 0, -1):
        tried = [_stencils(values, missing, a, share) for a in itertools.combinations(axes, count)]
        # The quietest has the least of the signal in it.
        found = min(tried, key=lambda one: np.median(one.second) if one.second.size else math.inf)
        if missing is None or found.count >= _FEWEST_WHOLE * min(share, 1) * present:
            break
    return found


def sample_stencils(
    values: Array, missing: Array | None, region: Region, shape: Shape, axis: int | None
) -> dict[int, Stencils]:
    """A tile's part of the sample of an array of this `shape`, for each index of `axis`."""
    channels = 1 if axis is None else shape[axis]
    share = max(_STENCILS, _STENCILS_PER_CHANNEL * min(channels, 1024)) / math.prod(shape)
    share = max(share, 2 * FEWEST_STENCILS * channels / math.prod(shape))
    found = {}
    regions = [whole(values.shape)] if axis is None else indices_of(values.shape, axis)
    for number, at in enumerate(regions, 0 if axis is None else region[axis].start):
        own = None if missing is None else missing[at]
        with np.errstate(all="ignore"):
            found[number] = _of_channel(values[at], own, share)
    return found


def _variance(sizes: Array) -> float:
    """That of differences with these magnitudes, without the edges among them."""
    ordered = np.sort(sizes)
    sums = np.cumsum(np.square(ordered))
    variance = float(ordered[len(ordered) // 2] / _MEDIAN_MAGNITUDE) ** 2
    for _ in range(4):
        count = int(np.searchsorted(ordered, _CUT * math.sqrt(variance), "right"))
        variance = float(sums[count - 1]) / count / _VARIANCE_WITHIN_CUT
    return variance


def _by_brightness(levels: Array, sizes: Array, stencil: float) -> tuple[Array, Array, Array]:
    """The mean level, the variance and the count of bins that are about equally full.

    The darkest are finer, because a small error in the line is a large share of the noise there.
    So are the brightest, which are all that shows a gain where a few cells lie on a dark ground.
    """
    order, count = np.argsort(levels, kind="stable"), len(levels)
    bins = min(max(count // (2 * _LEAST_IN_BIN), 1), _MOST_BINS)
    finer = [end for k in (8, 4, 2) if (end := count // bins // k) >= _LEAST_IN_BIN]
    ends = {*finer, *(k * count // bins for k in range(1, bins)), *(count - end for end in finer)}
    parts: list[Array] = []
    start, first = -math.inf, 0.0
    for part in np.split(order, sorted(ends)):
        # Bins that differ only by the noise in their levels would flatten the line, so they join.
        level, variance = levels[part].mean(), _variance(sizes[part])
        is_near = level - start < _BIN_WIDTH * math.sqrt(variance / stencil)
        if is_near and max(variance, first) < _ALIKE * min(variance, first):
            parts[-1] = np.append(parts[-1], part)
        else:
            parts.append(part)
            start, first = level, variance
    rows = [(levels[part].mean(), _variance(sizes[part]), len(part)) for part in parts]
    means, variances, counts = np.array(rows).T
    return means, variances, counts


def _fit(levels: Array, variances: Array, counts: Array, may_grow: bool) -> tuple[float, float]:
    """The intercept and the slope of a line that follows the lower variances.

    The best of the lines through two bins shows which bins follow a line. Those are then fitted.
    """
    first, second = np.triu_indices(len(levels), 1)
    with np.errstate(all="ignore"):
        slopes = (variances[second] - variances[first]) / (levels[second] - levels[first])
        rises = (slopes > 0) & (slopes < math.inf) & may_grow
        intercepts = np.append(variances, (variances[first] - slopes * levels[first])[rises])
        slopes = np.append(np.zeros(len(levels)), slopes[rises])
        tiny = 1e-12 * variances.max()
        lines = np.maximum(intercepts[:, None] + slopes[:, None] * levels, tiny)
        excess = np.log(lines / np.maximum(variances, tiny))
    chance = _MISFIT + 3 * _VARIANCE_ERROR / np.sqrt(counts)
    best = int(np.argmin(np.maximum(_OVER_COSTS * excess, -excess) @ counts))
    follows = np.abs(excess[best]) < chance
    if not (follows := follows & (lines[best] > tiny)).any():
        return 0.0, 0.0
    weights = (np.sqrt(counts) / lines[best])[follows]
    if slopes[best] and np.ptp(levels[follows]):
        terms = np.stack([weights, weights * levels[follows]], 1)
        intercept, slope = np.linalg.lstsq(terms, weights * variances[follows])[0]
        return float(intercept), float(slope)
    return float(np.average(variances[follows], weights=counts[follows])), 0.0


def _grows(levels: Array, variances: Array, counts: Array, line: tuple[float, float]) -> bool:
    """Whether both the line and the bins rise with the brightness, beyond chance."""
    for quantile, factor in _GROWTHS:
        dark, bright = np.searchsorted(np.cumsum(counts) / counts.sum(), [0.05, quantile])
        chance = math.exp(3 * _VARIANCE_ERROR * math.sqrt(1 / counts[dark] + 1 / counts[bright]))
        low, high = line[0] + line[1] * levels[[dark, bright]]
        if high > factor * low and variances[bright] > chance * variances[dark]:
            return True
    return False


def _whiteness(second: Array, fourth: Array) -> float:
    """The size of fourth differences over that of the second. It is 1 unless clearly less."""
    is_taken = np.isfinite(fourth)
    if (count := np.count_nonzero(is_taken)) < FEWEST_STENCILS // _WIDE_EVERY // 2:
        return 1.0
    wide, narrow = (_variance(sizes[is_taken]) for sizes in (fourth, second))
    ratio = math.sqrt(wide / narrow) if narrow else 1.0
    return ratio if ratio < 1 - _VARIANCE_ERROR / math.sqrt(count) else 1.0


def estimate_noise(stencils: Stencils, data: Statistics, direction: int) -> Noise | None:
    """The noise of a channel with these statistics, or None if the stencils are too few.

    It may grow towards higher values if `direction` is 1, and towards lower ones if that is -1.
    """
    if data.deviation and stencils.count < FEWEST_STENCILS:
        return None
    if not 0 < data.deviation < math.inf or len(stencils.levels) < FEWEST_STENCILS // 2:
        return Noise()

    # 1. The variance at each brightness, in a unit and from an origin that suit the floats.
    unit, sign = unit_near(data.deviation), direction or 1
    origin = float(stencils.levels[0])
    levels, second = sign * (stencils.levels / unit - origin / unit), stencils.second / unit
    bins = _by_brightness(levels, second, stencils.size)
    if not (variances := bins[1]).any() or not (uniform := _fit(*bins, may_grow=False)[0]):
        return Noise()

    # 2. The line. It levels off at the darkest stencil, or before it comes near to zero.
    intercept, slope = _fit(*bins, may_grow=bool(direction))
    mean = sign * (data.mean.real / unit - origin / unit)
    # Noise of under a step is more than rounding only if it grows as that of counts does.
    rounding = _ROUNDING * stencils.step / unit
    is_rounding = slope < rounding and intercept + slope * mean < rounding * rounding
    if slope > 0 and not is_rounding and _grows(*bins, (intercept, slope)):
        darkest = max(variances[0] / 16, min(variances[0] / 2, slope * slope / 4))
        least = max(intercept + slope * levels.min(), darkest, 1e-9 * variances.max())
        if least / 16 < intercept + slope * mean < least:
            least = intercept + slope * mean  # counts so sparse that most stencils are flat
    else:
        intercept, slope, least = uniform, 0.0, uniform

    # 3. What is left of the signal in the second differences is smaller in the fourth.
    expected = np.sqrt(np.maximum(intercept + slope * levels, least))
    white = _whiteness(second / expected, stencils.fourth / unit / expected)
    coverage = 1 - stencils.flat / stencils.count
    if white < _WHITE:
        sigma = min(math.sqrt(uniform) * unit * white**2, _MOST_NOT_WHITE * data.deviation)
        return Noise(sigma, sigma, coverage=coverage)

    sigma = math.sqrt(max(intercept + slope * mean, least)) * unit * white
    if slope:
        knee = float(origin + sign * (least - intercept) / slope * unit)
        growth = sign * slope * white / math.sqrt(least)
        is_faint = slope < rounding and sigma < rounding * unit
        return Noise(sigma, math.sqrt(least) * unit * white, knee, growth, coverage, is_faint)
    is_faint = sigma < max(_ROUNDING * stencils.step, _FAINT * data.deviation)
    if sigma < stencils.step:  # such noise leaves many a stencil flat by chance
        sigma, coverage = sigma * math.sqrt(coverage), 1.0
    return Noise(sigma, sigma, coverage=coverage, is_faint=is_faint)
