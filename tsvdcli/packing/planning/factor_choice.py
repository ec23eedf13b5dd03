"""Chooses the layout of a tile, and whether factors pay in it, by estimates from a few runs."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from tsvdcli.arrays import Array, Shape
from tsvdcli.bitstream.bases.basis import Kind
from tsvdcli.bitstream.factors import LEFT_ROOM
from tsvdcli.layout import Axes, Layout
from tsvdcli.packing import rates
from tsvdcli.packing.efforts import Effort
from tsvdcli.packing.planning.axis_bases import Transformed
from tsvdcli.packing.planning.learned import precision_of
from tsvdcli.packing.planning.plan import WHOLE_BANDS, Factoring, number_runs_along, quick_order
from tsvdcli.packing.planning.sample import draw
from tsvdcli.packing.transform.reflectors import reflector_bits
from tsvdcli.threads import thread_map

FACTORS_ALLOWED = True
"""The benchmark turns this off, to show what the factors earn."""

MEANINGFUL_SIDE = 16
"""The rank of a slice with a shorter side says little."""

_FEWEST_VALUES = 1 << 14
_LEFT_AXES_TRIED = 2
_ROWS_TRIED = 48
_MOST_BANDS, _TALLEST = 21, 16
_POOL_FIBRES, _FIBRES_IN_A_RUN, _MOST_RUN_VALUES = 2000, 192, 1 << 18
_VALUES_PER_VALUE_TRIED, _RUNS_TRIED = 32, (4, 16)
_LARGE_FIBRE = 30
"""In squared steps."""
_MIDDLE_RUN_LENGTHS = (4, 16)

# Shares of the tile's cost, fitted to the coded sizes of faces, turning objects, and hyperspectral,
# turbulence and climate arrays.
_LEARNABLE = 1.25
"""An axis can be Q's side if a learned basis costs at most this much more than its best."""
_AS_LEARNABLE = 0.1
"""A second axis is tried if it comes this near to the first."""
_PRICE_FACTOR, _GAIN_OVER_PRICE = 2.0, 3
"""A reflector costs its bits, and as much again through its rounding and lost contexts."""
_WORTH_FACTORS = 0.005
_SHORT_SIDE_HANDICAP = 0.003
_BUSY_HANDICAP = 0.02
"""Among many coded values, contexts already find much of what a run's own Q would."""
_TRANSPOSING_HANDICAP, _LARGE_TILE = 0.004, 1 << 23
"""Tubes along the last axis make a large tile slow to lay out, and to restore."""
_RANK_BITS = 1.5
_LOW_RANK, _SHARED_FACTOR_COSTS = 0.75, 0.03
"""Under a learned basis, slices that use no more than this share of their rows are factors."""


class _Estimate(NamedTuple):
    gain: float
    factoring: Factoring


def layout_of(shape: Shape, rows: Axes, tubes: Axes) -> Layout:
    columns = tuple(axis for axis in quick_order(shape) if axis not in rows + tubes)
    return Layout(shape, rows, columns, tubes)


def natural_layout(shape: Shape, long: list[int]) -> Layout:
    """Where no factors pay: the shortest axis as tubes, which leaves the fewest, largest slices."""
    tubes = (min(long[::-1], key=shape.__getitem__),) if len(long) > 2 else ()
    sides = [axis for axis in long if axis not in tubes]
    return layout_of(shape, tuple(sides[:-1] or sides), tubes)


def _run_gain(fibres: Array, weights: Array, gram: Array, count: float) -> float:
    """The bits that a run's own Q saves, net of its reflectors.

    The run has `count` fibres, and the directions of `gram`. Weighted, `fibres` stand for them all.
    """
    vectors = np.linalg.eigh(gram)[1][:, ::-1].T
    energies = np.square(vectors @ fibres) @ weights
    precision = precision_of(energies, energies[len(energies) // 2] / count)
    prices = _PRICE_FACTOR * reflector_bits(np.triu(vectors * precision[:, None]))
    worthy = int(np.count_nonzero(energies / rates.BIT_PRICE > _GAIN_OVER_PRICE * prices))
    # A complete QR decomposition is made of the same reflections as the stored Q.
    turned = np.linalg.qr(vectors[:worthy].T, "complete")[0].T.astype(fibres.dtype) @ fibres
    change = rates.cost(fibres) - rates.cost(turned)
    return max(float(change.sum(axis=0) @ weights) - float(prices[:worthy].sum()), 0.0)


class _Side:
    """Estimates for layouts with one axis as Q's side, from its most energetic rows."""

    def __init__(self, tile: Transformed, axis: int, effort: Effort) -> None:
        self._tile, self.axis, sample = tile, axis, tile.sample
        self._budget = effort.sampling * tile.work.size / _VALUES_PER_VALUE_TRIED
        count = int(
            max(
                _POOL_FIBRES * effort.sampling**0.5,
                min(self._budget / 8 / tile.field.shape[axis], 4 * _POOL_FIBRES),
            )
        )
        fibres, weights, starts = sample.fibres(tile.order.index(axis), count)
        self._weights = weights * sample.cost
        self._rows = np.sort(np.argsort(np.square(fibres) @ -self._weights)[:_ROWS_TRIED])
        self._fibres = fibres[self._rows]
        self._indices = dict(
            zip(tile.order, np.unravel_index(starts, tile.work.shape), strict=True)
        )
        self._shares = rates.cost(fibres).sum(axis=0) * weights
        self._large = np.abs(fibres) > rates.WORTH_CODING

    def rows_in_use(self, tubes: Axes) -> float:
        """The share of all the slices' rows that hold something to code, at a guess."""
        share, busy = float(self._large.any(axis=1).mean()), self._large.any(axis=0)
        for axis in tubes:
            share *= (self._indices[axis][busy].max(initial=0) + 1) / self._tile.field.shape[axis]
        return share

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
            fibres, weights = self._fibres[:, bands == band], self._weights[bands == band]
            if fibres.shape[1] > 2 * len(fibres):
                # A few large fibres would decide the directions of so small a sample.
                damped = weights / np.sqrt(1 + np.square(fibres).sum(axis=0) / _LARGE_FIBRE)
                # Directions from half of it flatter that half as much as they wrong the other.
                gram = (fibres * damped)[:, ::2] @ fibres[:, ::2].T
                saved += _run_gain(fibres, weights, gram, weights.sum())
        return saved / self._tile.sample.cost

    def _short_run_gain(self, tubes: int, run_length: int) -> float:
        """The mean over a few runs that are drawn by their cost, and read whole."""
        tile, runs = self._tile, self._runs(tubes, run_length)
        running = np.cumsum(np.bincount(runs[self._indices[tubes]], self._shares, runs[-1] + 1))
        tried = int(np.clip(self._budget * (runs[-1] + 1) / tile.work.size, *_RUNS_TRIED))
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
            drawn = draw(worth, _FIBRES_IN_A_RUN)
            weights = worth[-1] / _FIBRES_IN_A_RUN / (np.log1p(energies[drawn]) + 1e-9)
            fibres, rows = matrix[:, drawn] / tile.sample.step, matrix[self._rows]
            gram = (rows @ rows.T).astype(np.float64) / tile.sample.step**2
            saved = _run_gain(fibres[self._rows], weights, gram, matrix.shape[1])
            gain += times * saved / (rates.cost(fibres).sum(axis=0) @ weights + 1e-9)
        return float(gain) / tried

    def estimate(self, tubes: Axes, run_length: int) -> _Estimate | None:
        layout = layout_of(self._tile.field.shape, (self.axis,), tubes)
        rows, columns, count = layout.tensor_shape
        is_short = run_length < WHOLE_BANDS
        too_large = is_short and rows * columns * run_length > _MOST_RUN_VALUES * (
            16 if run_length == 1 else 1
        )
        runs = count if is_short else min(count, _MOST_BANDS ** len(tubes))
        if runs * rows > LEFT_ROOM * count * columns or rows > _TALLEST * columns or too_large:
            return None
        gain = self._short_run_gain(tubes[0], run_length) if is_short else self._band_gain(tubes)
        sample = self._tile.sample
        busy = math.sqrt(sample.histogram.busy_share(sample.step))
        gain -= _BUSY_HANDICAP * busy * (1 if is_short else 0.5)
        gain -= (
            _RANK_BITS
            * count
            / (sample.cost + 8 * sum(len(b.reflectors) for b in self._tile.bases))
        )
        gain -= _TRANSPOSING_HANDICAP * (
            self._tile.order[-1] in tubes and self._tile.work.size > _LARGE_TILE
        )
        gain -= _SHORT_SIDE_HANDICAP * (min(rows, columns) < MEANINGFUL_SIDE)
        return _Estimate(gain, Factoring(layout, run_length))


def _best_first(estimates: list[_Estimate | None]) -> list[_Estimate]:
    return sorted(filter(None, estimates), key=lambda estimate: -estimate.gain)


def promising_factorings(tile: Transformed, effort: Effort) -> list[Factoring]:
    """Ways to lay out the tile, best first. The one without factors stands where it ranks."""
    shape, long = tile.field.shape, tile.field.long_axes
    without = _Estimate(_WORTH_FACTORS, Factoring(natural_layout(shape, long)))
    learnable = [a for a in long if tile.learnability.get(a, math.inf) < _LEARNABLE]
    if not FACTORS_ALLOWED or tile.work.size < _FEWEST_VALUES or not learnable:
        return [without.factoring]
    learnable.sort(key=tile.learnability.__getitem__)
    limit = tile.learnability[learnable[0]] + _AS_LEARNABLE * effort.sampling
    tried = [axis for axis in learnable[:_LEFT_AXES_TRIED] if tile.learnability[axis] <= limit]
    sides = {axis: _Side(tile, axis, effort) for axis in tried}

    def estimates(trials: list[tuple[int, Axes, int]]) -> list[_Estimate]:
        return _best_first(thread_map(lambda trial: sides[trial[0]].estimate(*trial[1:]), trials))

    trials: list[tuple[int, Axes, int]] = []
    for axis in sides:
        others = [other for other in long[::-1] if other != axis]  # the paper's tubes win a tie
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
    if singles and effort.second_looks and singles[0].gain > max(ranked[0].gain / 2, 0):
        layout = singles[0].factoring.layout
        middle = [(layout.rows[0], layout.tubes, length) for length in _MIDDLE_RUN_LENGTHS]
        ranked = _best_first([*ranked, *estimates(middle)])

    def is_shared_factor(estimate: _Estimate) -> bool:
        layout = estimate.factoring.layout
        axis, is_large = layout.rows[0], min(layout.tensor_shape[:2]) >= MEANINGFUL_SIDE
        return (
            is_large
            and tile.bases[axis].kind == Kind.LEARNED
            and sides[axis].rows_in_use(layout.tubes) <= _LOW_RANK
        )

    # Where one learned Q serves all slices already, storing their ranks costs next to nothing.
    shared = [e for e in ranked if is_shared_factor(e) and e.gain > -_SHARED_FACTOR_COSTS]
    if shared:
        ranked = [e for e in ranked if e in shared or e.gain > _WORTH_FACTORS]
    return [
        estimate.factoring for estimate in (ranked if shared else _best_first([without, *ranked]))
    ]
