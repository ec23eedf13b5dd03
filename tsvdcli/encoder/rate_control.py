"""Rate control: finds the quantiser's step at which a tile just meets its limits.

`RateControl` guesses the step from a histogram, and `search_step` corrects it by attempts.
Amounts are in working units.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from tsvdcli.bitstream.body import GAINS_PER_OCTAVE, MOST_OCTAVES, decode_gains
from tsvdcli.bitstream.entropy.blocks import LARGEST_LEVEL
from tsvdcli.bitstream.restoring import rounding_slack
from tsvdcli.bitstream.wire import Writer
from tsvdcli.core.arrays import Array
from tsvdcli.core.measures import Errors
from tsvdcli.core.options import Options
from tsvdcli.core.statistics import Statistics
from tsvdcli.encoder import rates, tuning
from tsvdcli.encoder.checker import Checker
from tsvdcli.encoder.entropy.block_writer import encode_differences
from tsvdcli.encoder.working import WorkingTile

Result = TypeVar("Result")


@dataclass(frozen=True)
class Gains:
    """A scale for each index of an axis, so that one step meets a different limit on each.

    `wanted` is the error that the quantiser is to leave at each index, in working units.
    `limits` are what each may have, and `reaches` how far its values lie from the origin.
    """

    checker: Checker
    wanted: Array
    limits: Array
    reaches: Array
    spreads: Array

    @classmethod
    def first(cls, checker: Checker, parts: Sequence[Statistics]) -> Gains:
        given, origin, convert = checker.limits, checker.scaling.origin, checker.in_working_units
        assert given.each
        halves = [
            max(p.high / 2 - origin / 2, origin / 2 - p.low / 2) if p.count else 0.0 for p in parts
        ]
        reaches = np.array([2 * checker.scaling.to_working_units(half) for half in halves])
        reaches = np.maximum(reaches, 2.0**-MOST_OCTAVES)
        limits = np.minimum(list(map(convert, given.each)), convert(given.rmse))
        limits = np.clip(limits, 2.0 ** (-2 * MOST_OCTAVES), 1.0)
        spreads = np.array([convert(part.deviation) for part in parts])
        return cls(checker, limits, limits, reaches, spreads)

    def _octaves(self) -> Array:
        """Scaled values lie within ±1, as working values do."""
        if self.wanted.max() < tuning.LIMITS_ALIKE * self.wanted.min():
            return np.zeros(len(self.wanted))
        octaves = np.log2(self.wanted * (self.reaches / self.wanted).max())
        return np.asarray(
            np.ceil(octaves.clip(-MOST_OCTAVES, MOST_OCTAVES) * GAINS_PER_OCTAVE) / GAINS_PER_OCTAVE
        )

    def to_bytes(self) -> bytes:
        whole = (self._octaves() * GAINS_PER_OCTAVE).astype(np.int64)
        if not whole.any():
            return b""
        return Writer().count(self.checker.limits.axis or 0).raw(encode_differences(whole)).finish()

    def factors(self) -> Array | None:
        data = self.to_bytes()
        return decode_gains(data, self.checker.shape) if data else None

    def scaled(self) -> tuple[float, float, float, float]:
        """The checker's `rmse`, `reach`, `spread` and `unit`, for the scaled values."""
        gains, checker = np.exp2(self._octaves()), self.checker
        spread = math.sqrt(np.mean(np.square(self.spreads / gains)))
        rmse = float((self.wanted / gains).min())
        return rmse, checker.reach / gains.max(), spread, checker.unit / float(np.median(gains))

    def balanced(self, errors: Errors) -> Gains | None:
        """Gains under which each index should use the same share of its bound; None if they do."""
        axis = self.checker.limits.axis
        if axis is None or axis not in errors.along:
            return None
        rmse = errors.along[axis].rmse
        found = np.array(list(map(self.checker.in_working_units, rmse.tolist())))
        shares = found / self.limits
        is_live = (found < tuning.SPENT_INDEX * self.spreads) & (shares > 0)
        if (
            not is_live.any()
            or np.exp(np.log(shares[is_live]).mean()) > tuning.EVEN_ENOUGH * shares.max()
        ):
            return None
        typical = np.exp(np.log(shares[is_live]).mean())
        change = np.clip(
            typical / np.maximum(shares, 1e-9),
            1 / tuning.MOST_GAIN_CORRECTION,
            tuning.MOST_GAIN_CORRECTION,
        )
        return replace(self, wanted=self.wanted * np.where(is_live, change, np.minimum(change, 1)))


@functools.lru_cache(maxsize=64)
def before_rounding(rmse: float) -> float:
    """The RMSE that the transform may have, so that rounding to integers leaves `rmse`."""
    if rmse > 1:
        return math.sqrt(rmse**2 - 1 / 12)

    def rounded(deviation: float) -> float:
        return sum((2 * k - 1) * math.erfc((k - 0.5) / deviation / 2**0.5) for k in range(1, 6))

    return rates.solve_step(rounded, rmse**2)


class RateControl:
    """What a tile's limits mean for the transform: its type, and the range and guess of its step.

    Under a size in bytes there is no limit on the error, as at a fixed rank.
    """

    def __init__(self, checker: Checker, options: Options, gains: Gains | None = None) -> None:
        self.checker, self.gains, count = checker, gains, checker.count
        own = checker.rmse, checker.reach, checker.spread, checker.unit
        self._rmse, self._reach, self._spread, self._unit = gains.scaled() if gains else own
        self._size = size = checker.limits.size
        self._is_fixed_rank = bool(options.target.rank)
        self.squared_error = (
            self._allowed(self._rmse) ** 2 * count if self._rmse < math.inf else None
        )
        if size is not None:
            self.precision = float(self._spread * 2.0 ** max(-8 * max(size, 0) / count - 4, -60))
        elif self._is_fixed_rank:
            self.precision = 1e-9 if checker.values.itemsize > 4 else max(1e-7, self._unit / 4)
        else:
            self.precision = min(self._allowed(self._rmse), self._reach / tuning.REACH_OVER_RMSE)
        self.dtype = np.dtype(
            np.float32 if self.precision >= tuning.ROOM_FOR_SINGLE else np.float64
        )
        self.coarsest = 4 * math.sqrt(count)  # no coefficient exceeds it
        self.finest = max(self.coarsest / LARGEST_LEVEL, 8 * rounding_slack(self.dtype))

    @property
    def is_feasible(self) -> bool:
        """False for a bound finer than the transform's own rounding."""
        return self._size is not None or self._is_fixed_rank or 4 * self.precision >= self.finest

    def working_tile(self) -> WorkingTile:
        return self.checker.working_tile(
            self.dtype, gains=self.gains.factors() if self.gains else None
        )

    def _allowed(self, rmse: float) -> float:
        rmse, unit = min(rmse, 2.0), self._unit
        return before_rounding(rmse / unit) * unit if 0 < rmse < 1e6 * unit else rmse

    def limited(self, step: float) -> float:
        return min(max(step, self.finest), self.coarsest)

    def guess(self, histogram: rates.Histogram, wavelets: int = 2) -> float:
        """The step that should meet the limits, for coefficients of these magnitudes."""
        if self._size is not None:
            return self.limited(histogram.step_for_bytes(self._size))
        if self._is_fixed_rank:
            return self.limited(tuning.PLANNING_STEP_AT_RANK * self._spread)
        if not self.squared_error:
            return self.for_reach(histogram)

        def squared_error(step: float) -> float:
            # A sparse tile loses more to zeroed coefficients than the histogram says, and their
            # errors add up under wavelets, which are only nearly orthogonal.
            error, busy = histogram.at(step)
            sparsity = min(math.log10(busy + 1e-9) / -2, 1.0)
            gain = tuning.DENSE_GAIN + tuning.SPARSE_GAIN * sparsity
            return error * gain * (1 + tuning.GAIN_PER_WAVELET * wavelets * sparsity)

        step = min(rates.solve_step(squared_error, self.squared_error), float(histogram.sizes[-1]))
        return min(self.limited(step), self.for_reach(histogram))

    def for_reach(self, histogram: rates.Histogram) -> float:
        """The step at which coefficients and corrections together are smallest.

        The sparser the tile, the coarser it is.
        """
        reach = self._reach
        if reach > 2:  # working values are never that far apart
            return self.coarsest
        step = max(tuning.REACH_TRIAL * reach, self.finest)
        rmse = math.sqrt(histogram.squared_error(step) / histogram.counts.sum())
        ratio = min(reach / max(rmse, 1e-300), tuning.MOST_REACH_RATIO)
        return self.limited(tuning.REACH_FACTOR * step * ratio**tuning.REACH_POWER)

    def slope(self, histogram: rates.Histogram, step: float) -> float:
        """d log(error) / d log(step), for the error of the coefficients."""
        finer, coarser = (histogram.squared_error(s) + 1e-300 for s in (step / 1.1, step * 1.1))
        slope = math.log(coarser / finer) / (4 * math.log(1.1))
        return tuning.SLOPE_GAIN * min(max(slope, 0.2), 1.0)

    @property
    def rounding_slope(self) -> float:
        """d log(error after any rounding to integers) / d log(error before it)."""
        rmse = min(self._rmse, 1.0)
        return math.log(1.2) / math.log(max(self._allowed(1.2 * rmse) / self._allowed(rmse), 1.01))


def step_correction(share: float, slope: float, slack: float) -> float:
    """The change of log(step) that should bring `share` of the limit to just under all of it."""
    return max(min(math.log((1 - slack / 2) / min(max(share, 1e-3), 1e3)) / slope, 2.0), -2.0)


def search_step(
    attempt: Callable[[float], tuple[float, Result | None]],
    step: float,
    slope: float,
    finest: float,
    coarsest: float,
    slack: float = tuning.USUAL_SLACK,
    leniency: float = 1.0,
) -> Result | None:
    """The result that uses most of a limit without passing it, or None if none keeps it.

    `attempt` gives the share of the limit that a step uses. `slope` is a first guess at
    d log(share) / d log(step): positive for an error and negative for a size. The search aims at
    half of the `slack`, and ends within `leniency` times all of it.
    """
    best: tuple[float, Result | None] | None = None
    within = beyond = previous = None
    for tries in range(tuning.MOST_STEP_TRIES):
        step = min(max(step, finest), coarsest)
        share, result = attempt(step)
        here = math.log(step), math.log(min(max(share, 1e-3), 1e3))
        if share <= 1:
            within = here
            if best is None or share >= best[0]:
                best = share, result
        else:
            beyond = here
        enough = max(1 - slack * leniency - tuning.PATIENCE_LOST * tries, tuning.ALWAYS_ENOUGH)
        if best and best[0] >= min(enough, 1 - slack):
            break
        if previous and previous[0] != here[0]:
            measured = (here[1] - previous[1]) / (here[0] - previous[0])
            slope *= min(max(measured / slope, 0.3), 3.0)
        previous = here
        aimed = here[0] + step_correction(share, slope, slack)
        if within and beyond:
            low, high = sorted((within[0], beyond[0]))
            if high - low < 1e-4:
                break
            if not low < aimed < high or tries % 3 == 2:
                aimed = (low + high) / 2
        elif step == (coarsest if aimed > here[0] else finest):
            break
        step = math.exp(aimed)
    return best[1] if best else None
