"""Fits the predictor of each zone to a sample of its levels, by weighted least squares."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from tsvdcli.bitstream.prediction import MOST_SHIFT, ZONES, Predictor, strides_of
from tsvdcli.core.arrays import Array, Shape, spread
from tsvdcli.encoder import tuning


def _indices(size: int, place: int) -> range:
    """The indices of an axis that have a place in `ZONES`."""
    return range(size)[
        (slice(0, 1), slice(1, 2), slice(2, -1), slice(max(size - 1, 2), None))[place]
    ]


@functools.lru_cache(maxsize=1024)
def _nearest_steps(reaches: tuple[tuple[int, int], ...]) -> Array:
    """The steps back to earlier places, nearest first. Each axis allows so many ahead and back."""
    ranges = [range(-ahead, back + 1) for ahead, back in reaches]
    steps = [step for step in itertools.product(*ranges) if step > (0, 0, 0, 0)]
    # The corners of the cell that ends here come early: together they cancel any slope.
    steps.sort(key=lambda step: (sum(k * k * (1 if k > 0 else 1.6) for k in step), step))
    return np.array(steps, np.int64).reshape(-1, 4)


def neighbours(dims: Shape, zone: tuple[int, ...], most: int) -> Array:
    """The distances in C order from a level of this zone back to its nearest neighbours."""
    axes = sum(size > 1 for size in dims)
    reaches = []
    for size, place in zip(dims, zone, strict=True):
        # Beyond two steps, a few levels near the edge look into the previous row.
        back = min(place, 2) if place < 2 or size < 64 else {1: 16, 2: 3}.get(axes, 2)
        reaches.append((int(place < 3 and size > place + 1), min(back, size - 1)))
    distances = _nearest_steps(tuple(reaches))[:most] @ strides_of(dims)
    return np.array(list(dict.fromkeys(distances.tolist())), np.int64)


def draw(ranges: list[range], dims: Shape, count: int, missing: Array | None = None) -> Array:
    """The flat indices of about `count` places in a box, none of them missing."""
    sizes = [len(indices) for indices in ranges]
    drawn = spread(math.prod(sizes), min(count, math.prod(sizes)))
    corner = [indices.start for indices in ranges]
    places = (np.stack(np.unravel_index(drawn, sizes), 1) + corner) @ strides_of(dims)
    return places if missing is None else places[~missing[places]]


def residual_bits(residuals: Array) -> float:
    """About the mean bits of residuals under an adaptive coder."""
    sizes = np.abs(np.rint(residuals))
    large = sizes[sizes > 0]
    share = (len(large) + 0.5) / (len(sizes) + 1)
    flags = -share * math.log2(share) - (1 - share) * math.log2(1 - share)
    return flags + float((np.log2(large) + 3 - 1.8 / large**0.7).sum()) / max(len(sizes), 1)


@dataclass(frozen=True)
class Fit:
    """The prediction is `around @ weights + bias`. `bits` is the mean cost of a residual."""

    weights: Array
    bias: float
    bits: float


def _chosen_features(gram: Array, samples: int, price: float, most: int) -> list[int]:
    """Take the feature that helps most, again and again, and keep as many as repay `price`.

    The last row of `gram` is the target's. `price` is in bits for each level.
    """
    left, chosen = gram.copy(), list[int]()
    useless = 1e-13 * gram.diagonal()[:-1] + 1e-300
    least, count = math.inf, 0
    while True:
        # Few samples are fitted better than the levels that they stand for.
        variance = max(left[-1, -1], 0) * (1 + 2 * len(chosen) / samples) + 0.03
        if (cost := math.log2(variance) / 2 + price * len(chosen)) < least:
            least, count = cost, len(chosen)
        spreads = left.diagonal()[:-1]
        gains = np.where(spreads > useless, left[-1, :-1] ** 2 / np.maximum(spreads, useless), 0)
        best = int(gains.argmax())
        if len(chosen) == min(most, samples // 4, count + 4) or not gains[best]:
            return chosen[:count]
        chosen.append(best)
        left -= np.outer(left[best], left[best] / left[best, best])


def _solve(gram: Array, chosen: list[int]) -> Array:
    square = gram[np.ix_(chosen, chosen)]
    square += np.diag(1e-13 * square.diagonal() + 1e-9)
    return np.linalg.solve(square, gram[chosen, -1])


def fit(levels: Array, around: Array, price: float, most: int) -> Fit:
    """Predict `levels` from the rows of `around`, each of which holds one neighbour of them all.

    The features are differences from the best single neighbour, so flat regions stay exact.
    Large residuals count for less, as the cost of one grows only with its logarithm.
    """
    nearest = int(np.log1p(np.abs(around[:8] - levels)).sum(axis=1).argmin())
    centre = float(np.partition(levels, len(levels) // 2)[len(levels) // 2])
    features = np.vstack([around, levels]) - around[nearest]
    features[nearest] = centre - around[nearest]
    chosen, residuals = list(range(len(around))), features[-1]
    for is_last in (False, False, True):
        sizes = np.abs(residuals)
        usual = math.expm1(np.log1p(sizes).mean()) + 0.25
        trust = 1 / (usual**2 + sizes**2 / 2)
        gram = (features * (trust / trust.sum())) @ features.T
        if is_last or len(levels) < 4 * len(around):
            chosen = _chosen_features(gram, len(levels), price, most)
        weights = np.zeros(len(around))
        weights[chosen] = _solve(gram, chosen)
        residuals = features[-1] - weights @ features[:-1]
    bias = weights[nearest] * centre
    weights[nearest] = 1 - weights.sum()
    return Fit(weights, bias, residual_bits(residuals))


def _rounded(found: Fit, distances: Array, levels: Array, around: Array) -> Predictor:
    """The predictor with the shortest weights that lose next to nothing."""
    used = np.flatnonzero(found.weights)
    weights, around = found.weights[used], around[used]
    exact = weights @ around + found.bias
    error = math.expm1(np.log1p(np.abs(levels - exact)).mean()) + 0.05
    for shift in range(0, MOST_SHIFT + 1, 2):
        # Rounding the running sum keeps the sum of the weights, which matters most.
        whole = np.diff(np.rint(np.cumsum(weights) * 2**shift), prepend=0)
        lost = exact - whole @ around / 2**shift
        bias = float(lost.mean()) if found.bias else 0.0
        if np.abs(lost - bias).mean() < 0.04 * error:
            break
    taps = zip(distances[used].tolist(), whole.clip(-(2**40), 2**40).tolist(), strict=True)
    bias = min(max((bias + 0.5) * 2**shift, -(2.0**62)), 2.0**62)
    return Predictor(shift, math.floor(bias), tuple((d, int(w)) for d, w in taps if w))


def fit_predictors(
    levels: Array, dims: Shape, missing: Array | None, taps: int
) -> dict[int, Predictor]:
    """A predictor of at most `taps` taps for each zone that is large enough to pay for one.

    `levels` and `missing` are flat. Missing values have the levels that the decoder gives them.
    """
    valid = 1.0 if missing is None else 1 - np.count_nonzero(missing) / missing.size
    places = [[_indices(size, place) for place in range(4)] for size in dims]
    predictors = {}
    for number, zone in enumerate(ZONES):
        ranges = [along[place] for along, place in zip(places, zone, strict=True)]
        size = math.prod(map(len, ranges))
        if size < max(tuning.FEWEST_LEVELS_TO_PREDICT, levels.size / (8 * taps**2)):
            continue
        wanted = int(min(tuning.SAMPLES_PER_TAP * taps, taps * math.sqrt(size)) / valid)
        drawn = draw(ranges, dims, wanted, missing)
        if len(drawn) < tuning.FEWEST_LEVELS_TO_PREDICT:
            continue
        count = size * len(drawn) / min(wanted, size)
        distances = neighbours(dims, zone, min(5 * taps // 2, int(math.sqrt(count))))
        here = levels[drawn].astype(np.float64)
        around = levels[np.maximum(drawn - distances[:, None], 0)].astype(np.float64)
        found = fit(
            here,
            around,
            tuning.PREDICTOR_TAP_BITS / count + tuning.LEAST_PREDICTOR_GAIN / taps,
            taps - 1,
        )
        predictors[number] = _rounded(found, distances, here, around)
    return predictors
