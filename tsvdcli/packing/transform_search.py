"""Finds the quantiser step at which the t-SVD coding of a tile meets its goal."""

from __future__ import annotations

import math

import numpy as np

from tsvdcli.algebra.decompose import least_rank
from tsvdcli.coding.blocks import LARGEST_LEVEL
from tsvdcli.layout import Layout
from tsvdcli.options import Options
from tsvdcli.packing import rates, search
from tsvdcli.packing.checker import Checker, PackedTile
from tsvdcli.packing.restoring import rounding_slack
from tsvdcli.packing.tile_format import Coding, LossyTile
from tsvdcli.packing.transform_encoder import TransformEncoder

_ROOM_FOR_SINGLE = 2.0**-11
_NOISE_AT_FIXED_RANK = 0.02
"""At a fixed rank, quantisation may add this share to the truncation's squared error."""


class TransformSearch:
    """Amounts in here are in working units."""

    def __init__(self, checker: Checker, options: Options) -> None:
        self._checker, self._goal, self._options = checker, checker.goal, options
        self._precision = self._needed_precision()
        self._dtype = np.dtype(np.float32 if self._precision >= _ROOM_FOR_SINGLE else np.float64)
        largest = 4 * math.sqrt(checker.count)  # no coefficient exceeds it
        self._finest = max(largest / LARGEST_LEVEL, 8 * rounding_slack(self._dtype))
        self._coarsest = largest
        self._found: PackedTile | None = None
        self._probed: dict[float, bytes] = {}

    @property
    def is_feasible(self) -> bool:
        """False for a bound finer than the transform's own rounding."""
        return not self._goal.is_bound or 4 * self._precision >= self._finest

    def _squared_error(self) -> float:
        return self._before_rounding(min(self._checker.rmse, 2.0)) ** 2 * self._checker.count

    def _before_rounding(self, rmse: float) -> float:
        """The RMSE that the transform may have, so that rounding to integers leaves `rmse`."""
        unit = self._checker.unit
        if rmse > unit:
            return math.sqrt(rmse**2 - unit**2 / 12)

        def rounded(deviation: float) -> float:
            return sum((2 * k - 1) * math.erfc((k - 0.5) / deviation / 2**0.5) for k in range(1, 9))

        return rates.solve_step(rounded, (rmse / unit) ** 2) * unit

    def _needed_precision(self) -> float:
        """Roughly the error for each value that the transform has to resolve."""
        checker = self._checker
        if self._goal.size is not None:
            return float(
                checker.spread * 2.0 ** max(-8 * max(self._goal.size, 0) / checker.count - 4, -60)
            )
        if self._options.target.rank:
            return 1e-9 if checker.values.itemsize > 4 else max(1e-7, checker.unit / 4)
        return min(math.sqrt(self._squared_error() / checker.count), checker.reach / 2.5)

    def _limited(self, step: float) -> float:
        return min(max(step, self._finest), self._coarsest)

    def _first_step(self, histogram: rates.Histogram, share: float = 1.0) -> float:
        if self._goal.size is not None:
            return self._limited(histogram.step_for_bytes(self._goal.size * share))
        if self._options.target.rank:
            return self._limited(0.03 * self._checker.spread)
        by_error = (
            histogram.step_for_error(self._squared_error() * share) if self._goal.rmse else math.inf
        )
        return self._limited(min(by_error, self._step_for_reach(histogram)))

    def _step_for_reach(self, histogram: rates.Histogram) -> float:
        """The step at which slices and corrections together are smallest.

        The sparser the tile, the coarser it is. The rule is a fit to images and fields, on
        which the size is within about 5% of the best.
        """
        if self._checker.reach > 2:  # working values are never that far apart
            return math.inf
        step = max(0.9 * self._checker.reach, self._finest)
        rmse = math.sqrt(histogram.squared_error(step) / histogram.counts.sum())
        return 0.8 * step * min(self._checker.reach / max(rmse, 1e-300), 10) ** 0.62

    def forecast(self, layout: Layout | None) -> float:
        """Transform the tile, and say about how many bytes `finish` will come to."""
        checker = self._checker
        resolution = 0.01 * (self._precision / (checker.spread or 1)) ** 2
        self._encoder = TransformEncoder(
            checker.field(self._dtype), layout, self._options, self._first_step, resolution
        )
        if self._goal.rmse:
            self._coarsest = self._limited(self._step_for_reach(self._encoder.histogram))
            return self._probe()
        if self._options.target.rank:
            self._found = self._attempt(self._step_at_fixed_rank(self._options.target.rank))[1]
        elif self._goal.size is not None:
            self._found = self._land_on_size(self._goal.size)
        else:
            self._found = self._attempt(self._first_step(self._encoder.histogram))[1]
        return self._found.size if self._found else math.inf

    def finish(self) -> PackedTile | None:
        if not self._goal.rmse:
            return self._found
        return search.land(
            self._attempt, self._step, self._slope, self._finest, self._coarsest, self._slack
        )

    def tubal_rank(self, reached: float) -> int:
        """The least rank within the bound on the RMSE or, if there is none, within `reached`."""
        energies, checker = self._encoder.tube_energies, self._checker
        if self._options.target.rank:
            return min(self._options.target.rank, len(energies))
        rmse = min(checker.in_working_units(self._goal.rmse or reached), 1e100)
        return least_rank(energies, rmse**2 * checker.count)

    def _coded(self, step: float) -> LossyTile:
        return self._checker.tile(
            Coding.TSVD, self._probed.pop(step, b"") or self._encoder.encode(step)[0]
        )

    def _attempt(self, step: float) -> tuple[float, PackedTile | None]:
        return self._checker.check(self._coded(step))

    def _probe(self) -> float:
        """Correct the first guess at the step by a try that skips the entropy decoder."""
        encoder, histogram = self._encoder, self._encoder.histogram
        step = self._first_step(histogram, 1 / encoder.error_gain(self._first_step(histogram)))
        body, levels = encoder.encode(step)
        share = self._checker.glance(encoder.header.synthesise(levels, step, encoder.shape), False)
        coarser, finer = (histogram.squared_error(step * k) + 1e-300 for k in (1.1, 1 / 1.1))
        self._slope = min(max(math.log(coarser / finer) / (4 * math.log(1.1)), 0.2), 1.0)
        rmse = min(self._checker.rmse, 2.0)
        self._slope *= math.log(1.2) / math.log(
            max(self._before_rounding(1.2 * rmse) / self._before_rounding(rmse), 1.01)
        )
        # The more bits a value takes, the less of the size an unused percent of error costs.
        self._slack = min(search.USUAL_SLACK * (1 + 4 * len(body) / self._checker.count), 0.02)
        self._step = self._limited(
            step * math.exp(search.correction(share, self._slope, self._slack))
        )
        if 1 - self._slack < share < 0.999:
            self._step, self._probed = step, {step: body}
        growth = (histogram.bytes(self._step) + 1) / (histogram.bytes(step) + 1)
        return len(body) * growth + len(self._checker.gap_data)

    def _step_at_fixed_rank(self, rank: int) -> float:
        rows, columns, count = self._encoder.header.layout.tensor_shape
        truncated = float(self._encoder.tube_energies[rank:].sum())
        numbers = min(rank, rows, columns) * (rows + columns) * count
        noise = max(_NOISE_AT_FIXED_RANK * truncated / numbers, self._precision**2 / 4)
        return self._limited(math.sqrt(noise / rates.FINE_LOSS))

    def _land_on_size(self, size: int) -> PackedTile | None:
        def attempt(step: float) -> tuple[float, LossyTile]:
            tile = self._coded(step)
            return len(tile.to_bytes()) / max(size, 1), tile

        slope = -min(1.5, 0.25 * self._checker.count / max(size, 1))
        step = self._first_step(self._encoder.histogram)
        tile = search.land(attempt, step, slope, self._finest, self._coarsest)
        return self._checker.check(tile or self._checker.tile(Coding.CONSTANT))[1]
