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

_ROOM_FOR_SINGLE = 2.0**-10
_STEP_PER_MAX_ERROR = 0.9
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
        self._coarsest = max(min(_STEP_PER_MAX_ERROR * checker.reach, largest), self._finest)
        self._found: PackedTile | None = None

    @property
    def is_feasible(self) -> bool:
        """False for a bound finer than the transform's own rounding."""
        return not self._goal.is_bound or 4 * self._precision >= self._finest

    def _squared_error(self) -> float:
        """What the transform may lose, given that rounding to integers adds its own error."""
        rmse, unit, count = self._checker.rmse, self._checker.unit, self._checker.count
        if rmse > 0.45 * unit:
            return (min(rmse, 2.0) ** 2 - unit**2 / 12) * count
        return (0.15 * unit + 0.43 * rmse) ** 2 * count  # most errors round away altogether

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
        return self._limited(histogram.step_for_error(self._squared_error() * share))

    def forecast(self, layout: Layout | None) -> float:
        """Transform the tile, and say about how many bytes `finish` will come to."""
        checker = self._checker
        resolution = 0.01 * (self._precision / (checker.spread or 1)) ** 2
        self._encoder = TransformEncoder(
            checker.field(self._dtype), layout, self._options, self._first_step, resolution
        )
        if self._goal.rmse:
            return self._probe()
        if self._options.target.rank:
            self._found = self._attempt(self._step_at_fixed_rank(self._options.target.rank))[1]
        elif self._goal.size is not None:
            self._found = self._land_on_size(self._goal.size)
        else:
            self._found = self._fewest_bytes()
        return self._found.size if self._found else math.inf

    def finish(self) -> PackedTile | None:
        if not self._goal.rmse:
            return self._found
        return search.land(self._attempt, self._step, self._slope, self._finest, self._coarsest)

    def tubal_rank(self, reached: float) -> int:
        """The least rank within the bound on the RMSE or, if there is none, within `reached`."""
        energies, checker = self._encoder.tube_energies, self._checker
        if self._options.target.rank:
            return min(self._options.target.rank, len(energies))
        rmse = min(checker.in_working_units(self._goal.rmse or reached), 1e100)
        return least_rank(energies, rmse**2 * checker.count)

    def _coded(self, step: float) -> LossyTile:
        return self._checker.tile(Coding.TSVD, self._encoder.encode(step)[0])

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
        self._step = self._limited(step * math.exp(search.correction(share, self._slope)))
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

    def _fewest_bytes(self) -> PackedTile | None:
        """Under a maximum error alone, a coarser step pays while its corrections stay few."""
        best, step = None, self._first_step(self._encoder.histogram)
        for _ in range(5):
            packed = self._attempt(step)[1]
            if not packed or (best and packed.size >= best.size):
                break
            best, step = packed, step * 1.4
        return best
