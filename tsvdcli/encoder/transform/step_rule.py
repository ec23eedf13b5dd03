"""First guesses at the quantiser step for a limits. Amounts in here are in working units."""

from __future__ import annotations

import functools
import math

import numpy as np

from tsvdcli.bitstream.entropy.blocks import LARGEST_LEVEL
from tsvdcli.bitstream.restoring import rounding_slack
from tsvdcli.encoder import rates
from tsvdcli.encoder.checker import Aim

_ROOM_FOR_SINGLE = 2.0**-11
"""Finer errors than this are too near the rounding of single precision."""

_REACH_OVER_RMSE = 2.5
_PLANNING_STEP_AT_RANK = 0.03
"""In standard deviations. The real step follows from what the truncation leaves."""

# Fitted to images and fields, on which the size is then within about 5% of the best.
_REACH_TRIAL, _REACH_FACTOR, _REACH_POWER, _MOST_REACH_RATIO = 0.9, 0.8, 0.62, 10

# Fitted to the measured errors of faces, turning objects, and hyperspectral and climate arrays.
_DENSE_GAIN, _SPARSE_GAIN, _GAIN_PER_WAVELET = 0.8, 0.2, 0.05
_SLOPE_GAIN = 1.08


@functools.lru_cache(maxsize=64)
def _before_rounding(rmse: float) -> float:
    """The RMSE that the transform may have, so that rounding to integers leaves `rmse`."""
    if rmse > 1:
        return math.sqrt(rmse**2 - 1 / 12)

    def rounded(deviation: float) -> float:
        return sum((2 * k - 1) * math.erfc((k - 0.5) / deviation / 2**0.5) for k in range(1, 6))

    return rates.solve_step(rounded, rmse**2)


class StepRule:
    """For `count` numbers. With `size` in bytes the aim's bounds are absent, as at a fixed rank."""

    def __init__(
        self, aim: Aim, count: int, size: int | None, rank_precision: float | None
    ) -> None:
        self._aim, self._size, self._is_fixed_rank = aim, size, bool(rank_precision)
        self.squared_error = self._allowed(aim.rmse) ** 2 * count if aim.rmse < math.inf else None
        if size is not None:
            self.precision = float(aim.spread * 2.0 ** max(-8 * max(size, 0) / count - 4, -60))
        else:
            self.precision = rank_precision or min(
                self._allowed(aim.rmse), aim.reach / _REACH_OVER_RMSE
            )
        self.dtype = np.dtype(np.float32 if self.precision >= _ROOM_FOR_SINGLE else np.float64)
        self.coarsest = 4 * math.sqrt(count)  # no coefficient exceeds it
        self.finest = max(self.coarsest / LARGEST_LEVEL, 8 * rounding_slack(self.dtype))

    @property
    def is_feasible(self) -> bool:
        """False for a bound finer than the transform's own rounding."""
        return self._size is not None or self._is_fixed_rank or 4 * self.precision >= self.finest

    def _allowed(self, rmse: float) -> float:
        rmse, unit = min(rmse, 2.0), self._aim.unit
        return _before_rounding(rmse / unit) * unit if 0 < rmse < 1e6 * unit else rmse

    def limited(self, step: float) -> float:
        return min(max(step, self.finest), self.coarsest)

    def __call__(self, histogram: rates.Histogram, wavelets: int = 2) -> float:
        if self._size is not None:
            return self.limited(histogram.step_for_bytes(self._size))
        if self._is_fixed_rank:
            return self.limited(_PLANNING_STEP_AT_RANK * self._aim.spread)
        if not self.squared_error:
            return self.for_reach(histogram)

        def squared_error(step: float) -> float:
            # A sparse tile loses more to zeroed coefficients than the histogram says, and their
            # errors add up under wavelets, which are only nearly orthogonal.
            error, busy = histogram.at(step)
            sparsity = min(math.log10(busy + 1e-9) / -2, 1.0)
            gain = _DENSE_GAIN + _SPARSE_GAIN * sparsity
            return error * gain * (1 + _GAIN_PER_WAVELET * wavelets * sparsity)

        step = min(rates.solve_step(squared_error, self.squared_error), float(histogram.sizes[-1]))
        return min(self.limited(step), self.for_reach(histogram))

    def for_reach(self, histogram: rates.Histogram) -> float:
        """The step at which coefficients and corrections together are smallest.

        The sparser the tile, the coarser it is.
        """
        reach = self._aim.reach
        if reach > 2:  # working values are never that far apart
            return self.coarsest
        step = max(_REACH_TRIAL * reach, self.finest)
        rmse = math.sqrt(histogram.squared_error(step) / histogram.counts.sum())
        ratio = min(reach / max(rmse, 1e-300), _MOST_REACH_RATIO)
        return self.limited(_REACH_FACTOR * step * ratio**_REACH_POWER)

    def slope(self, histogram: rates.Histogram, step: float) -> float:
        """d log(error) / d log(step), after any rounding to integers."""
        finer, coarser = (histogram.squared_error(s) + 1e-300 for s in (step / 1.1, step * 1.1))
        slope = _SLOPE_GAIN * min(max(math.log(coarser / finer) / (4 * math.log(1.1)), 0.2), 1.0)
        rmse = min(self._aim.rmse, 1.0)
        return (
            slope
            * math.log(1.2)
            / math.log(max(self._allowed(1.2 * rmse) / self._allowed(rmse), 1.01))
        )
