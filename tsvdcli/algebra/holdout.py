"""Completion under its one test: some known values are hidden, and must be guessed.

Their error chooses the preparation, then the model, then when to stop. At last it is the estimate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from tsvdcli.algebra.completion import best_model
from tsvdcli.algebra.preparation import (
    Preparation,
    Scaler,
    index_sums,
    most_uneven_axis,
    spans_decades,
    uneven_axes,
)
from tsvdcli.core.arrays import Array, Region, whole
from tsvdcli.core.progress import Progress, ignore_progress

_HIDDEN_SHARE = 0.1
"""Of the known values. More would make the task harder than the real one."""

_MOST_PATCH_AXES = 4
"""Finding patches takes a time that grows as 3 to the number of their axes."""

_TRIAL_VALUES, _TRIAL_SHARE, _SHORTEST_TRIAL_SIDE = 1 << 15, 1 / 12, 8
"""Preparations are tried on a block of this many values, or of this share if that is more."""

_LOG_HANDICAP, _AXIS_HANDICAP = 1.02, 1.18
"""Each step must divide the error by this. A small gain by standardising often costs RMSE."""

_RUINED = 1.2
"""A mean error, in deviations, clearly above the 0.8 that an index's own mean would give."""
_FEW = 5
"""So few values of an index say little about it."""


def run_axes(gaps: Array, counted: Array) -> list[int]:
    """The axes along which a gap makes it much likelier that its neighbour is one too."""
    chance = np.count_nonzero(gaps) / np.count_nonzero(counted)

    def runs_along(axis: int) -> bool:
        line, there = np.moveaxis(gaps, axis, 0), np.moveaxis(counted, axis, 0)
        pairs = np.count_nonzero(line[:-1] & there[1:])
        return bool(np.count_nonzero(line[:-1] & line[1:]) > pairs * (chance + 0.3 * (1 - chance)))

    return list(filter(runs_along, range(gaps.ndim)))


def _patches(places: Array, axes: list[int]) -> tuple[Array, int]:
    """A number from 1 for each patch of places that touch along these axes, and their count."""
    last = range(-len(axes), 0)
    moved = np.moveaxis(places, axes, last)
    stack = moved.reshape(-1, *moved.shape[places.ndim - len(axes) :])
    touching = scipy.ndimage.generate_binary_structure(stack.ndim, 1)
    touching[0] = touching[2] = False
    numbers, count = scipy.ndimage.label(stack, touching)
    return np.moveaxis(numbers.reshape(moved.shape), last, axes), count


def values_to_hide(known: Array, gaps: Array, frame_axis: int) -> Array:
    """Known places in the pattern of the gaps: the gaps of other frames, moved onto known values.

    The pattern is thinned by whole patches, so that a cloud stays a cloud and a speck a speck.
    """
    rng, hidden = np.random.default_rng(0), np.zeros(known.shape, bool)
    by_length = sorted(run_axes(gaps, known | gaps), key=lambda axis: known.shape[axis])
    axes, wanted = sorted(by_length[-_MOST_PATCH_AXES:]), _HIDDEN_SHARE * np.count_nonzero(known)
    for shift in rng.permutation(known.shape[frame_axis] - 1)[:16] + 1:
        patches, count = _patches(np.roll(gaps, shift, frame_axis) & known & ~hidden, axes)
        order = rng.permutation(count) + 1
        sizes = np.bincount(patches.ravel())[order]
        before = np.count_nonzero(hidden) + np.cumsum(sizes) - sizes
        is_chosen = np.zeros(count + 1, bool)
        is_chosen[order[before < wanted]] = True
        hidden |= is_chosen[patches]
        if np.count_nonzero(hidden) >= wanted:
            break
    # A column of few values lies under the gaps of every frame, but must keep most of them.
    for axis in set(range(known.ndim)) - {frame_axis}:
        crowded = hidden & (2 * index_sums(hidden, axis) > index_sums(known, axis))
        hidden[crowded] = np.arange(np.count_nonzero(crowded)) % 3 == 2
    return hidden if (known & ~hidden).any() else np.zeros_like(hidden)


def _trial_block(hidden: Array, known: Array, spared: int | None) -> Region:
    """Halves the longest axis, but never the `spared` one, until the block is small enough."""
    block, most = list(whole(hidden.shape)), max(_TRIAL_VALUES, _TRIAL_SHARE * hidden.size)

    def worth(half: list[slice]) -> int:
        """A trial needs values to guess, and values to guess them from."""
        count = int(np.count_nonzero(hidden[tuple(half)]))
        return count * (int(np.count_nonzero(known[tuple(half)])) - count)

    while math.prod(sides := [span.stop - span.start for span in block]) > most:
        axis = max(range(len(sides)), key=lambda axis: sides[axis] * (axis != spared))
        span, middle = block[axis], block[axis].start + sides[axis] // 2
        halves = slice(span.start, middle), slice(middle, span.stop)
        half = max(([*block[:axis], part, *block[axis + 1 :]] for part in halves), key=worth)
        if axis == spared or sides[axis] < 2 * _SHORTEST_TRIAL_SIDE or not worth(half):
            break
        block = half
    return tuple(block)


def _badness(errors: Array, known: Array, hidden: Array, axes: tuple[int, ...]) -> float:
    """One figure for the relative errors at the hidden places.

    It is their mean, through a logarithm so that a few wild guesses do not decide. One ruined
    sensor among hundreds would vanish in that, so the worst index of the first axis counts too.
    """
    placed, axis = np.zeros(hidden.shape), next(iter(axes), None)
    placed[hidden] = errors
    means = index_sums(placed, axis) / (index_sums(hidden, axis) + _FEW)
    worst = means.max(where=index_sums(known & ~hidden, axis) > _FEW, initial=_RUINED)
    return float(np.log1p(errors).mean() + math.log(worst / _RUINED))


def _choose(values: Array, known: Array, hidden: Array, log: bool | None) -> Preparation:
    """The preparation under which the hidden values are guessed best.

    Each error counts relative to its index's own deviation, or the large would outvote the rest.
    """
    logs = [log] if log is not None else [False, True][: 1 + spans_decades(values[known])]
    spared = most_uneven_axis(Scaler(Preparation(), values, known).forth(values, known), known)
    block = _trial_block(hidden, known, spared)
    values, known, hidden = (
        np.ascontiguousarray(array[block]) for array in (values, known, hidden)
    )
    axes = {log: uneven_axes(values, known, log) for log in {False, *logs}}
    candidates = [
        Preparation(log, axes[log][:n]) for log in logs for n in range(len(axes[log]) + 1)
    ]
    if len(candidates) == 1 or not hidden.any():
        return candidates[0]
    deviations = Scaler(Preparation(False, axes[False]), values, known).deviations(hidden)

    def score(candidate: Preparation) -> float:
        scaler = Scaler(candidate, values, known & ~hidden)
        model = best_model(scaler.forth(values, known), known, hidden)
        errors = np.abs(scaler.back(model.X, hidden) - values[hidden]) / deviations
        handicap = _LOG_HANDICAP**candidate.log * _AXIS_HANDICAP ** len(candidate.axes)
        return _badness(errors, known, hidden, axes[False]) * handicap

    return min(candidates, key=score)


@dataclass(frozen=True)
class Filling:
    """`values` are for the wanted places. `guesses` are for the `hidden` ones, made unseen.

    `weights` say how many of the wanted places each guess stands for.
    """

    values: Array
    hidden: Array
    guesses: Array
    weights: Array
    preparation: Preparation


def fill(
    values: Array,
    known: Array,
    wanted: Array,
    frame_axis: int,
    log: bool | None = None,
    progress: Progress = ignore_progress,
) -> Filling:
    """Completes `values` in double precision, of at most 1 in magnitude, with no axis of length 1.

    `log` says whether to take logarithms. None leaves that to the test.
    """
    hidden = values_to_hide(known, wanted, frame_axis)
    preparation = _choose(values, known, hidden, log)
    scaler = Scaler(preparation, values, known & ~hidden)
    model = best_model(scaler.forth(values, known), known, hidden)
    while model.improves(known, hidden):
        progress(model.share_done)
    guesses, everywhere = scaler.back(model.X, hidden), np.ones_like(known)
    # The hidden values may be all that an index has, so the scaler is fitted again with them.
    start = values.copy()
    start[~known] = scaler.back(model.X, ~known)
    scaler = Scaler(preparation, values, known)
    start = scaler.forth(start, everywhere)
    model.finish(start, known)
    # A sensor that is nearly all missing has many of the gaps, but few values to hide.
    axis = next((axis for axis in preparation.axes[:1] if axis != frame_axis), None)
    shares = (index_sums(wanted, axis) + 1) / (index_sums(hidden, axis).clip(1))
    weights = np.broadcast_to(shares, hidden.shape)[hidden]
    return Filling(scaler.back(model.X, wanted), hidden, guesses, weights, preparation)
