"""Fits the restoring filter, by least squares on a sample of what the decoder has before it."""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np

from tsvdcli.bitstream.filter import CLIP_UNIT, OUTER_CLIP, WEIGHT_UNIT, Filter
from tsvdcli.core.arrays import Array, Shape, energy, spans, spread
from tsvdcli.core.layout import Axes
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder import trial_kernels, tuning
from tsvdcli.encoder.efforts import Effort
from tsvdcli.encoder.working import WorkingTile

_PLACES_AT_ONCE = 2500
"""Their features stay in the cache."""


@functools.lru_cache(maxsize=16)
def _candidates(shape: Shape, count: int) -> Array:
    """Flat distances to the nearest neighbours along one axis or two."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    along = [
        [(k * k, k * stride) for k in range(1, min(tuning.FILTER_REACH + 1, size))]
        for size, stride in zip(shape, strides, strict=True)
    ]
    found: list[tuple[float, int]] = [tap for taps in along for tap in taps]
    for first, second in itertools.combinations(along, 2):
        found += [
            (a + b + 0.5, x + sign * y) for a, x in first for b, y in second for sign in (1, -1)
        ]
    return np.array(
        list(dict.fromkeys(distance for _, distance in sorted(found)))[:count], np.int64
    )


def _choose_taps(products: Array, aims: Array, most: int, least_gain: float) -> list[int]:
    """Greedily, the taps that remove most of what the earlier ones leave. Each has two features."""
    products, aims = products.copy(), aims.copy()
    chosen: list[int] = []
    for _ in range(most):
        a, b, c = products.diagonal()[::2], products.diagonal(1)[::2], products.diagonal()[1::2]
        p, q = aims[::2], aims[1::2]
        gains = (c * p * p - 2 * b * p * q + a * q * q) / np.maximum(a * c - b * b, 1e-9)
        gains[chosen] = 0
        if gains[tap := int(np.argmax(gains))] <= least_gain:
            break
        chosen.append(tap)
        pair = slice(2 * tap, 2 * tap + 2)
        removed = np.linalg.solve(products[pair, pair], products[pair]).T
        aims -= removed @ aims[pair]
        products -= removed @ products[pair]
    return chosen


def fit_filter(
    work: Array, order: Axes, step: float, working: WorkingTile, effort: Effort, error_bits: float
) -> tuple[bytes, float]:
    """The filter that brings `work`, whose axes are in `order`, nearest to `working`; or none.

    All of the squared error is worth `error_bits`. The share of the error left comes too.
    """
    least_gain, taps, sampling = (
        tuning.FILTER_TAP_BITS / max(error_bits, 1),
        effort.filter_taps,
        effort.sampling,
    )
    distances = _candidates(work.shape, tuning.CANDIDATES_PER_TAP * taps)
    if (
        not len(distances)
        or work.size < tuning.LEAST_FILTER_SAMPLES
        or least_gain > 4 * tuning.LEAST_FILTER_GAIN
    ):
        return b"", 1.0
    count = int(
        sampling
        * np.clip(
            work.size // tuning.VALUES_PER_FILTER_SAMPLE,
            tuning.LEAST_FILTER_SAMPLES,
            tuning.MOST_FILTER_SAMPLES,
        )
    )
    places = (
        spread(work.size - tuning.FILTER_RUN + 1, min(count, work.size) // tuning.FILTER_RUN)[
            :, None
        ]
        + np.arange(tuning.FILTER_RUN)
    ).reshape(-1)
    flat = work.reshape(-1)
    here = flat[places]
    error = (
        working.convert(working.values.transpose(order)[np.unravel_index(places, work.shape)])
        - here
    )
    if not (rmse := float(np.sqrt(np.mean(np.square(error, dtype=np.float64))))):
        return b"", 1.0
    clips = tuning.FILTER_CLIP, OUTER_CLIP * tuning.FILTER_CLIP
    parts = spans(len(places), _PLACES_AT_ONCE)

    def of_part(part: slice) -> tuple[Array, Array]:
        """The features with the error as their last row, and all their products."""
        rows = np.empty((2 * len(distances) + 1, part.stop - part.start), np.float32)
        trial_kernels.filter_features(flat, places[part], distances, rmse, *clips, rows)
        rows[-1] = error[part] / rmse
        return rows, rows @ rows.T

    features, squares = zip(*thread_map(of_part, parts), strict=True)
    means: Array = np.asarray(np.sum(squares, axis=0, dtype=np.float64)) / len(places)
    products, aims = means[:-1, :-1], means[-1, :-1]
    products += np.diag(tuning.FILTER_RIDGE * products.diagonal() + 1e-6)
    # Any two features remove about 2 / samples of the error by chance.
    chosen = _choose_taps(
        products, aims, taps, max(least_gain + 4 / len(places), tuning.LEAST_TAP_GAIN / taps)
    )
    used = (2 * np.array(chosen, np.int64)[:, None] + (0, 1)).reshape(-1)
    weights = np.linalg.solve(products[np.ix_(used, used)], aims[used])
    if weights @ aims[used] < tuning.LEAST_FILTER_GAIN + (
        tuning.FILTER_BITS + tuning.FILTER_TAP_BITS * len(chosen)
    ) / max(error_bits, 1):
        return b"", 1.0
    whole = np.rint(np.clip(weights, -1, 1) * WEIGHT_UNIT).astype(np.int64)
    clip = min(math.ceil(tuning.FILTER_CLIP * rmse / step * CLIP_UNIT), 1 << 32)
    stored = whole.astype(np.float32) / WEIGHT_UNIT
    filtered = here + rmse * np.concatenate([stored @ rows[used] for rows in features])
    before, after = (
        energy(here + error - values.clip(*working.range)) for values in (here, filtered)
    )
    data = Filter(clip, distances[chosen], whole.reshape(-1, 2)).to_bytes()
    return data, math.sqrt(after / before) if before else 1.0
