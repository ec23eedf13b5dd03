"""The left factors of a tile: finds them, takes them out of its slices, and writes them."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from tsvdcli.bitstream.factors import Slices, number_runs
from tsvdcli.bitstream.wire import Writer
from tsvdcli.core.arrays import Array
from tsvdcli.core.options import Options
from tsvdcli.encoder import rates, tuning
from tsvdcli.encoder.efforts import EFFORTS
from tsvdcli.encoder.entropy.block_writer import encode_integers
from tsvdcli.encoder.entropy.differencing import encode_differences
from tsvdcli.encoder.planning.plan import ALL_SLICES, number_runs_along
from tsvdcli.encoder.rate_control import RateControl
from tsvdcli.encoder.transform.refitting import refitted
from tsvdcli.encoder.transform.reflectors import Directions, Runs, keep_paying, reflect


def _with_real_matrices_apart(runs: Array, slices: int) -> Array:
    """Give the FFT's real matrices, the first and for an even count the last, runs of their own.

    They have no slice for an imaginary part of B, so they cannot share a complex Q.
    """
    starts = np.diff(runs, prepend=0)
    starts[[1, -1 if slices % 2 == 0 else 1]] = 1
    return np.cumsum(starts)


class LeftSide:
    """`fixed_step` is the step that a fixed rank calls for, and otherwise 0."""

    def __init__(
        self,
        slices: Slices,
        block: Array,
        run_length: int,
        options: Options,
        rate: RateControl,
        histogram: rates.Histogram,
    ) -> None:
        self.slices, self._rank, self.fixed_step = slices, options.target.rank, 0.0
        tubes = [basis for basis in slices.tubes if basis.length > 1 or not slices.is_complex]
        pairs = zip(tubes, slices.grid, strict=False)
        along = [number_runs_along(*pair, run_length) for pair in pairs] or [np.zeros(1, np.int64)]
        if slices.is_complex:
            along = [_with_real_matrices_apart(along[0], slices.shape[0])]
        self._along = list(map(encode_differences, along))
        self._runs = Runs(slices, block.reshape(slices.shape), number_runs(along))
        if self._rank:
            self._reflectors = self._at_fixed_rank(self._rank, options, rate)
        elif run_length == ALL_SLICES and slices.is_learned:
            self._reflectors = np.zeros((int(self._runs.numbers[-1]) + 1, 0, slices.shape[1]))
        else:
            self._reflectors = self._worth_storing(run_length == 1, options, rate, histogram)

    def _at_fixed_rank(self, rank: int, options: Options, rate: RateControl) -> Array:
        directions = Directions.find(self._runs, options.method, 0.0, rank)
        count, *sides = self.slices.shape
        numbers = directions.energies.shape[1] * count * sum(sides)
        noise = max(
            tuning.NOISE_AT_FIXED_RANK * directions.rest.sum() / numbers, rate.precision**2 / 4
        )
        self.fixed_step = rate.limited(math.sqrt(noise / tuning.FINE_LOSS))
        return directions.reflectors(self._runs, self.fixed_step, True).whole

    def _worth_storing(
        self, is_single: bool, options: Options, rate: RateControl, histogram: rates.Histogram
    ) -> Array:
        runs, effort, step = self._runs, EFFORTS[options.effort], rate.guess(histogram)
        allowed = rate.squared_error or float(histogram.squared_error(step))
        most = max(effort.reflections, is_single * self.slices.shape[1] // 2)
        directions = Directions.find(runs, options.method, 0.0 if effort.refits else allowed, most)
        if rate.squared_error:  # the fewer numbers the factors hold, the coarser each may be
            step = max(step, directions.step_for_error(runs, rate.squared_error))
        reflectors = refitted(directions, runs, step, effort.refits).reflectors(runs, step, False)
        # Without a learned basis, a run that took no reflection would have no factor.
        return keep_paying(reflectors, runs, step, int(not self.slices.is_learned), effort.sampling)

    @property
    def turns(self) -> bool:
        """Whether any run's Q differs from the basis that all share."""
        return bool(self._reflectors.size)

    def take_out(self, array: Array) -> None:
        """Turn the slices X of an array that is laid out like the block into B, in place."""
        if self.turns:
            reflect(replace(self._runs, stored=array.reshape(self.slices.shape)), self._reflectors)

    def ranks(self, peaks: Array, step: float) -> Array:
        """Of each matrix, from the largest magnitude in each row of the block."""
        slices = self.slices
        count, length, width = slices.shape
        if self._rank:
            return np.full(math.prod(slices.grid), min(self._rank, length, width))
        sizes = np.minimum(peaks.reshape(count, length, -1) / step, 1e3)
        gains = np.maximum(sizes**2 - tuning.WORTH_A_ROW**2, 0).sum(axis=2) - tuning.RANK_PRICE
        best = np.cumsum(np.pad(gains, ((0, 0), (1, 0))), axis=1).argmax(axis=1)
        ranks = np.zeros(math.prod(slices.grid), np.int64)
        np.maximum.at(ranks, slices.matrix_of_slice, best)
        return ranks

    def write(self, ranks: Array) -> bytes:
        """What `LeftFactors` reads."""
        out = Writer().blob(encode_differences(ranks.reshape(self.slices.grid)))
        for data in self._along:
            out.blob(data)
        needed = self._reflectors * (np.bincount(self._runs.numbers, ranks) > 0)[:, None, None]
        whole = np.stack([needed.real, needed.imag], 2) if self.slices.is_complex else needed
        return out.count(needed.shape[1]).raw(encode_integers(whole.astype(np.int64))).finish()
