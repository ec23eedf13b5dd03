"""Chooses how a block is modelled: its context weights, its sign axes, and its streams."""

from __future__ import annotations

import math

import numpy as np

from tsvdcli.bitstream.entropy.blocks import MOST_STREAMS, Modelling
from tsvdcli.bitstream.entropy.contexts import (
    FIRST_PARENT_WEIGHT,
    MOST_WEIGHT,
    USES,
    WEIGHTS,
    stored_weights,
)
from tsvdcli.core.arrays import Array, spans, spread
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder import tuning
from tsvdcli.encoder.entropy.scans import sum_neighbourhoods

NEAREST_WEIGHTS = np.zeros(WEIGHTS, np.int64)
NEAREST_WEIGHTS[[0, 1, 2, 3, 4, 9, 10, 19, 20, 29, 30]] = 12, 5, 3, 12, 4, 12, 4, 12, 4, 12, 4
"""Only the nearest row along each axis counts, which is quick to code."""
_TABLE_WEIGHTS = np.zeros(WEIGHTS, np.int64)
_TABLE_WEIGHTS[[3, 5, 9, 13, 19, 23, 29, 33]] = 2, 1, 2, 1, 2, 1, 2, 1
"""The table coder sees no values of the same row, so it takes two rows along each axis."""


def fit_weights(values: Array, drawn: Array, step: float, least: float, sampling: float) -> Array:
    """Weights under which neighbours best predict the magnitudes of a five-axis block.

    `drawn` are flat indices to choose from. Magnitudes are in units of `step`, and those up
    to `least` count as zero. The fit is by maximum likelihood for geometric magnitudes.
    """
    wanted = int(sampling * np.clip(values.size // 1000, 1000, 8000))
    # Most of a sparse block tells nothing, so zeros are thinned and weigh more in return.
    sizes = np.abs(values.reshape(-1)[drawn]) / step
    large, small = np.flatnonzero(sizes > least), np.flatnonzero(sizes <= least)
    groups = [
        (g, min(len(g), count)) for g, count in ((large, wanted // 2), (small, wanted)) if len(g)
    ]
    kept = np.concatenate([group[spread(len(group), count)] for group, count in groups])
    importance = np.concatenate([np.full(count, len(group) / count) for group, count in groups])
    sizes = np.where(sizes[kept] > least, sizes[kept], 0)

    places = np.stack(np.unravel_index(drawn[kept], values.shape), 1).astype(np.int64, order="C")
    found = np.zeros((len(places), 2, WEIGHTS))
    block = np.ascontiguousarray(values, None if values.dtype.kind == "f" else np.float32)
    thread_map(
        lambda part: sum_neighbourhoods(block, 1 / step, least, places[part], found[part]),
        spans(len(places), 1000),
    )
    used = stored_weights(values.shape)
    sums, counts = np.ascontiguousarray(found[:, :, used].transpose(1, 2, 0))

    fitted = 1 / USES[used]
    for _ in range(int(tuning.WEIGHT_ROUNDS * sampling**0.5)):
        total = fitted @ counts + 1e-9
        mean = fitted @ sums / total + tuning.LEAST_CONTEXT_MEAN
        shrink = importance / (total * (mean + 2))
        grow = shrink * sizes / mean
        up = sums @ grow + counts @ (shrink * mean)
        down = sums @ shrink + counts @ (grow * mean)
        fitted *= np.clip((up + 1e-9) / (down + 1e-9), 0.5, 2) ** tuning.WEIGHT_OVERSTEP
        fitted *= tuning.WEIGHT_TOTAL / (fitted @ USES[used])
    weights = np.zeros(WEIGHTS, np.int64)
    weights[used] = np.floor(fitted + 0.4)
    return weights


def _cuts(block: Array, drawn: Array, busy: Array, weights: Array) -> tuple[int, tuple[int, ...]]:
    """An axis, and cuts along it that give each stream the same work."""
    # A cut parts a row from its neighbours, and most rows from their parents.
    parents = weights[FIRST_PARENT_WEIGHT:-1].reshape(-1, 2) @ (1, 2)
    lengths = np.array(block.shape[:4])
    axis = int(
        np.argmin(
            np.where(lengths >= 2 * tuning.THINNEST_STREAM, parents, MOST_WEIGHT)
            + tuning.NEIGHBOURS_CUT / lengths
        )
    )
    length = block.shape[axis]
    along = drawn // math.prod(block.shape[axis + 1 :]) % length
    work = np.cumsum(np.bincount(along, busy + tuning.IDLE_WORK, length)) * block.size / drawn.size
    pairs = int(
        min(
            math.sqrt(work[-1] / tuning.WORK_FOR_TWO_STREAMS) + 0.7,
            MOST_STREAMS / 8,
            length / (2 * tuning.THINNEST_STREAM),
        )
    )
    marks = np.searchsorted(work, work[-1] * np.arange(1, 2 * pairs) / max(2 * pairs, 1)) + 1
    return axis, tuple(int(cut) for cut in np.unique(marks) if cut < length)


def _sign_axes(block: Array, large: Array, least: float) -> tuple[int, int]:
    """The two axes along which the signs of large values agree, or disagree, most."""
    rows = block.reshape(-1, block.shape[4])
    busy = large // rows.shape[1]
    busy = np.unique(busy[:: len(busy) * rows.shape[1] // tuning.SIGN_VALUES + 1])

    def signs(numbers: Array) -> Array:
        values = rows[numbers, : tuning.SIGN_VALUES]
        return (values > least).view(np.int8) - (values < -least).view(np.int8)

    here, scores = signs(busy), []
    for axis in range(4):
        both = here * signs(np.maximum(busy - math.prod(block.shape[axis + 1 : 4]), 0))
        score = int(both.sum()) ** 2 / (np.count_nonzero(both) + 1)
        scores.append(score if block.shape[axis] > 1 else -1)
    best = sorted(range(4), key=lambda axis: (scores[axis], axis))[2:]
    return max(best), min(best)


def fit_modelling(block: Array, step: float, least: float, sampling: float = 1.0) -> Modelling:
    """For a block of five axes, whose values up to `least` steps will mostly become zero.

    A `sampling` of 0 asks for speed: the weights are not fitted, and the table coder is used
    where it pays.
    """
    if block.size < tuning.VALUES_WORTH_FITTING:
        return Modelling()
    draws = max(block.size // tuning.VALUES_PER_CONTEXT_DRAW, tuning.LEAST_CONTEXT_DRAWS)
    drawn = spread(
        block.size, min(int(draws * (max(sampling, 1) if sampling else 0.25)), block.size)
    )
    busy = np.abs(block.reshape(-1)[drawn]) > least * step
    has_rows = block.size >= tuning.ROWS_WORTH_TABLES * block.shape[4]
    if not sampling and has_rows and busy.mean() * block.size >= tuning.BUSY_VALUES_WORTH_TABLES:
        return Modelling(_TABLE_WEIGHTS, *_cuts(block, drawn, busy, _TABLE_WEIGHTS), tables=True)
    weights = fit_weights(block, drawn, step, least, sampling) if sampling else NEAREST_WEIGHTS
    signs = _sign_axes(block, drawn[busy], least * step)
    return Modelling(weights, *_cuts(block, drawn, busy, weights), signs)
