"""Chooses the layout of a tile, and whether factors pay in it, by estimates from a few runs.

Where none pay by themselves, it finds the cheapest side for Q: a whole axis, or the indices within
the stretches of a split one. A basis that is learned for a long axis loses the locality of a
wavelet. One that is learned for stretches of a few neighbouring indices keeps it, and one for the
data's own period may beat it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tsvdcli.bitstream.bases.basis import Basis, Kind
from tsvdcli.bitstream.factors import LEFT_ROOM
from tsvdcli.core.arrays import Array
from tsvdcli.core.layout import Axes, Layout, Split
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder import rates, tuning
from tsvdcli.encoder.efforts import Effort
from tsvdcli.encoder.plan import (
    ALL_SLICES,
    WHOLE_BANDS,
    Factoring,
    layout_of,
    natural_layout,
    number_runs_along,
)
from tsvdcli.encoder.planning.axis_bases import Transformed, leading_vectors
from tsvdcli.encoder.planning.learned import Reflectors, can_learn, precision_of
from tsvdcli.encoder.planning.sample import draw


class _Estimate(NamedTuple):
    gain: float
    factoring: Factoring


def _run_gain(fibres: Array, weights: Array, gram: Array, count: float) -> float:
    """The bits that a run's own Q saves, net of its reflectors.

    The run has `count` fibres, and the directions of `gram`. Weighted, `fibres` stand for them all,
    and are used up.
    """
    vectors = leading_vectors(gram, min(len(gram) - 1, tuning.DIRECTIONS_TRIED))
    energies = np.square(vectors.astype(fibres.dtype) @ fibres) @ weights
    rest = max(np.einsum("ij,ij->j", fibres, fibres) @ weights - energies.sum(), 0)
    precision = precision_of(energies, rest / (len(gram) - len(vectors)) / count)
    found = Reflectors.nearest(vectors[None], precision[None])
    return found._replace(bits=tuning.REFLECTOR_PRICE_FACTOR * found.bits).paying(
        0, fibres, weights, 0
    )[1]


class _RunEstimator:
    """Estimates for layouts with one axis as Q's side, from its most energetic rows."""

    def __init__(self, tile: Transformed, axis: int, effort: Effort) -> None:
        self._tile, self.axis, sample = tile, axis, tile.sample
        self._budget = effort.sampling * tile.work.size / tuning.VALUES_PER_VALUE_TRIED
        count = int(
            max(
                tuning.POOL_FIBRES * effort.sampling**0.5,
                min(self._budget / 8 / tile.working.shape[axis], 4 * tuning.POOL_FIBRES),
            )
        )
        fibres, weights, starts = sample.fibres(tile.order.index(axis), count)
        self._weights = weights * sample.cost
        self._rows = np.sort(np.argsort(np.square(fibres) @ -self._weights)[: tuning.ROWS_TRIED])
        self._fibres = fibres[self._rows]
        self._indices = dict(
            zip(tile.order, np.unravel_index(starts, tile.work.shape), strict=True)
        )
        self._shares = rates.costs(fibres) * weights

    def _runs(self, axis: int, run_length: int) -> Array:
        basis = self._tile.bases[axis]
        return number_runs_along(basis, basis.length, run_length)

    def _band_gain(self, tubes: Axes) -> float:
        """Each band holds enough of the drawn fibres to be judged by them."""
        bands = np.zeros(len(self._weights), np.int64)
        for axis in tubes:
            bands = bands * 64 + self._runs(axis, WHOLE_BANDS)[self._indices[axis]]
        saved = 0.0
        for band in np.unique(bands):
            fibres, weights = self._fibres.compress(bands == band, 1), self._weights[bands == band]
            if fibres.shape[1] > 2 * len(fibres):
                # A few large fibres would decide the directions of so small a sample.
                damped = weights / np.sqrt(1 + np.square(fibres).sum(axis=0) / tuning.LARGE_FIBRE)
                # Directions from half of it flatter that half as much as they wrong the other.
                half = fibres[:, ::2] * np.sqrt(damped[::2]).astype(fibres.dtype)
                gram = half @ half.T
                saved += _run_gain(fibres, weights, gram, weights.sum())
        return saved / self._tile.sample.cost

    def _short_run_gain(self, tubes: int, run_length: int) -> float:
        """The mean over a few runs that are drawn by their cost, and read whole."""
        tile, runs = self._tile, self._runs(tubes, run_length)
        running = np.cumsum(np.bincount(runs[self._indices[tubes]], self._shares, runs[-1] + 1))
        tried = int(np.clip(self._budget * (runs[-1] + 1) / tile.work.size, *tuning.RUNS_TRIED))
        stack = np.moveaxis(
            tile.work, (tile.order.index(self.axis), tile.order.index(tubes)), (0, 1)
        )
        gain = 0.0
        for run, times in zip(
            *np.unique(draw(running, tried, True), return_counts=True), strict=True
        ):
            first, stop = np.searchsorted(runs, [run, run + 1])
            matrix = stack[:, first:stop].reshape(len(stack), -1)
            energies = np.einsum("ij,ij->j", matrix, matrix) / tile.sample.step**2
            worth = np.cumsum(np.log1p(energies) + 1e-9, dtype=np.float64)
            drawn = draw(worth, tuning.FIBRES_IN_A_RUN)
            weights = worth[-1] / tuning.FIBRES_IN_A_RUN / (np.log1p(energies[drawn]) + 1e-9)
            fibres, rows = matrix.take(drawn, 1) / tile.sample.step, matrix[self._rows]
            gram = (rows @ rows.T).astype(np.float64) / tile.sample.step**2
            saved = _run_gain(fibres[self._rows], weights, gram, matrix.shape[1])
            gain += times * saved / (rates.costs(fibres) @ weights + 1e-9)
        return float(gain) / tried

    def estimate(self, tubes: Axes, run_length: int) -> _Estimate | None:
        layout = layout_of(self._tile.working.shape, (self.axis,), tubes)
        rows, columns, count = layout.tensor_shape
        is_short = run_length < WHOLE_BANDS
        too_large = is_short and rows * columns * run_length > tuning.MOST_RUN_VALUES * (
            16 if run_length == 1 else 1
        )
        runs = count if is_short else min(count, tuning.MOST_BANDS ** len(tubes))
        if (
            runs * rows > LEFT_ROOM * count * columns
            or rows > tuning.TALLEST * columns
            or too_large
        ):
            return None
        gain = self._short_run_gain(tubes[0], run_length) if is_short else self._band_gain(tubes)
        gain -= (
            tuning.BUSY_HANDICAP
            * math.sqrt(self._tile.sample.busy_share)
            * (1 if is_short else 0.5)
        )
        return _Estimate(gain - _overhead(self._tile, layout), Factoring(layout, run_length))


def _overhead(tile: Transformed, layout: Layout) -> float:
    """The share of the tile's cost that speaks against a layout, whatever its runs."""
    rows, columns, count = layout.tensor_shape
    bits = tile.sample.cost + 8 * sum(len(basis.reflectors) for basis in tile.bases)
    is_slow = tile.order[-1] in layout.tubes and tile.work.size > tuning.SLOW_TO_TRANSPOSE
    return (
        tuning.RANK_BITS * count / bits
        + tuning.TRANSPOSING_HANDICAP * is_slow
        + tuning.SHORT_SLICE_HANDICAP * (min(rows, columns) < tuning.MEANINGFUL_SIDE)
    )


def _with_one_q(tile: Transformed, axis: int) -> _Estimate:
    """A learned axis as the Q of all slices. The innermost axis stays in the slices."""
    others = [other for other in tile.order if other != axis and other in tile.working.long_axes]
    tubes = (min(others[:-1], key=tile.working.shape.__getitem__),) if len(others) > 1 else ()
    layout = layout_of(tile.working.shape, (axis,), tubes)
    return _Estimate(tuning.WORTH_RUNS - _overhead(tile, layout), Factoring(layout, ALL_SLICES))


def _best_first(estimates: Iterable[_Estimate | None]) -> list[_Estimate]:
    return sorted(filter(None, estimates), key=lambda estimate: -estimate.gain)


def _with_runs(tile: Transformed, axes: list[int], effort: Effort) -> list[_Estimate]:
    """Estimates for a Q that spans one of `axes` and differs from run to run, best first."""
    sides = {axis: _RunEstimator(tile, axis, effort) for axis in axes}

    def estimates(trials: list[tuple[int, Axes, int]]) -> list[_Estimate]:
        return _best_first(thread_map(lambda trial: sides[trial[0]].estimate(*trial[1:]), trials))

    trials: list[tuple[int, Axes, int]] = []
    for axis in sides:
        # The paper's tubes, the last axis, win a tie.
        others = [other for other in tile.working.long_axes[::-1] if other != axis]
        if len(others) < 2:
            trials.append((axis, (), WHOLE_BANDS))
            continue
        trials += [(axis, (other,), length) for other in others for length in (WHOLE_BANDS, 1)]
        if effort.plans_coded > 1 and len(others) > 2:  # many small slices are slow to code
            trials += [
                (axis, pair, WHOLE_BANDS) for pair in itertools.combinations(others[::-1], 2)
            ]
    ranked = estimates(trials)
    singles = [e for e in ranked if e.factoring.run_length == 1]
    if singles and singles[0].gain > max(ranked[0].gain / 2, 0):
        layout = singles[0].factoring.layout
        ranked += estimates([(layout.rows[0], layout.tubes, n) for n in tuning.MIDDLE_RUN_LENGTHS])
    return _best_first(ranked)


def better_runs(tile: Transformed, factorings: list[Factoring], effort: Effort) -> list[Factoring]:
    """The one of these that the estimates favour, or all if they cannot tell.

    They have one layout, and differ in their run lengths.
    """
    sides = factorings[0].sides
    if len(sides.rows) != 1 or len(sides.tubes) != 1:
        return factorings
    side = _RunEstimator(tile, sides.rows[0], effort)
    found = thread_map(lambda f: side.estimate(sides.tubes, f.run_length or 1), factorings)
    gains = [estimate.gain for estimate in found if estimate]
    return [factorings[gains.index(max(gains))]] if len(gains) == len(found) else factorings


def likely_sides(tile: Transformed, effort: Effort) -> list[int]:
    """The axes on which runs of slices are most likely to gain by a Q of their own."""
    scores = {a: tile.learnability.get(a, math.inf) for a in tile.working.long_axes}
    limit = min(min(scores.values()) + tuning.AS_LEARNABLE * effort.sampling, tuning.LEARNABLE)
    return [a for a in sorted(scores, key=scores.__getitem__) if scores[a] <= limit]


def promising_factorings(tile: Transformed, effort: Effort, sides: list[int]) -> list[Factoring]:
    """Ways to lay out the tile under its present bases, best first.

    If no axis has a learned basis, one of them has no factors, and stands where it ranks.
    """
    long = tile.working.long_axes
    ranked = _with_runs(tile, sides[: effort.sides_tried], effort)
    if learned := [axis for axis in long if tile.bases[axis].kind == Kind.LEARNED]:
        ranked = [
            estimate
            for estimate in ranked
            if estimate.factoring.layout.rows[0] in learned or estimate.gain > tuning.WORTH_FACTORS
        ]
        ranked.append(_best_first(_with_one_q(tile, axis) for axis in learned)[0])
    else:
        ranked.append(
            _Estimate(tuning.WORTH_FACTORS, Factoring(natural_layout(tile.working.shape, long)))
        )
    return [estimate.factoring for estimate in _best_first(ranked)]


class Side(NamedTuple):
    """`share` is the tile's cost with a learned basis on this side, over its present cost.

    `across` is the basis across the stretches of a split axis.
    """

    share: float
    axis: int
    split: Split | None = None
    across: Basis | None = None


def _present_share(tile: Transformed, axis: int) -> float:
    best = min(tile.trial(axis).shares.values())
    return best * tile.learnability[axis] if tile.bases[axis].kind == Kind.LEARNED else best


def _split(tile: Transformed, axis: int, width: int) -> Side:
    share, across = tile.trial(axis).split_share(width)
    split = Split(axis, tile.working.shape[axis], width)
    return Side(share / _present_share(tile, axis) + tuning.SPLIT_HANDICAP, axis, split, across)


def paying_period(tile: Transformed) -> Side | None:
    """The split of an axis at a period of the data, if one makes the tile smaller."""
    axes = tile.working.long_axes if tile.work.ndim <= tuning.MOST_AXES_TO_SPLIT else []
    sides = [_split(tile, axis, width) for axis in axes if (width := tile.trial(axis).period())]
    best = min(sides, key=lambda side: side.share, default=None)
    return best if best and best.share < tuning.WORTH_A_PERIOD else None


def _whole(tile: Transformed, axis: int) -> Side:
    trial, length = tile.trial(axis), tile.working.shape[axis]
    cosines = trial.shares[Basis(Kind.DCT, length)] + trial.price(tuning.FIRST_VECTOR_BITS * length)
    share = min(cosines / _present_share(tile, axis), tile.learnability.get(axis, math.inf))
    return Side(share, axis)


def _splits(tile: Transformed, axis: int) -> Iterator[Side]:
    length = tile.working.shape[axis]
    for widths in tuning.SPLIT_WIDTHS:
        if fitting := [width for width in widths if tuning.FEWEST_STRETCHES * width <= length + 1]:
            yield _split(tile, axis, min(fitting[::-1], key=lambda width: -length % width))


def cheapest_side(tile: Transformed, may_split: bool) -> Side | None:
    """Among the axes along which neighbours are alike. Along any other, Q would learn nothing."""
    shape = tile.working.shape
    axes = [axis for axis in tile.working.long_axes if tile.bases[axis].kind != Kind.IDENTITY]

    def handicapped(side: Side) -> float:
        rows = side.split.width if side.split else shape[side.axis]
        return side.share + tuning.SHORT_SIDE_HANDICAP * (rows < tuning.MEANINGFUL_SIDE)

    sides = [_whole(tile, axis) for axis in axes if can_learn(shape, axis)]
    if (
        may_split
        and len(shape) <= tuning.MOST_AXES_TO_SPLIT
        and all(s.share > tuning.WHOLE_AXIS_CHEAP_ENOUGH for s in sides)
    ):
        sides += [side for axis in axes for side in _splits(tile, axis)]
    return min(sides, key=handicapped, default=None)
