"""The left factors of a tile.

Each run's Q is found by the paper's decomposition, rounded to the reflectors that pay, taken out of
its slices, and written.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.algebra.adaptive import least_rank
from tsvdcli.algebra.decompose import decompose
from tsvdcli.algebra.slice_svd import gram, in_double
from tsvdcli.algebra.transforms import Batch, batch_spans
from tsvdcli.bitstream.bases.matrices import compact_form, mirrors
from tsvdcli.bitstream.factors import LeftFactors, Slices, number_runs
from tsvdcli.bitstream.wire import Writer
from tsvdcli.core.arrays import CHUNK, Array, energy, spans
from tsvdcli.core.options import Method, Options
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder import rates, tuning
from tsvdcli.encoder.efforts import EFFORTS
from tsvdcli.encoder.entropy.block_writer import encode_differences, encode_integers
from tsvdcli.encoder.plan import ALL_SLICES, number_runs_along
from tsvdcli.encoder.planning.learned import Reflectors, precision_of
from tsvdcli.encoder.rate_control import RateControl
from tsvdcli.encoder.rates import WORTH_CODING


def _square_roots(grams: Array) -> Array:
    """L with L·Lᴴ = G: a run's left singular vectors and values, in a small square matrix."""
    diagonal = np.einsum("kii->ki", grams)
    lift = diagonal.real.sum(axis=1, keepdims=True) * 1e-15 + 1e-300
    while True:  # a Gram matrix that was added up in single precision needs more
        diagonal += lift
        try:
            return np.linalg.cholesky(grams)
        except np.linalg.LinAlgError:
            lift *= 1000


@dataclass(frozen=True)
class Runs:
    """The slices of a tile in `stored`, (slices, rows, columns), and the run of each matrix."""

    slices: Slices
    stored: Array
    numbers: Array

    def matrices(self, part: slice) -> Array:
        return self.slices.to_matrices(self.stored[self.slices.span(part)], part)

    @property
    def widths(self) -> Array:
        """The count of real numbers in a row of each run."""
        return np.bincount(self.numbers) * self.slices.shape[2] * (1 + self.slices.is_complex)

    def stand_ins(self) -> Array:
        """For each run, a matrix with the left singular vectors and values of its slices."""
        count, (_, length, width) = int(self.numbers[-1]) + 1, self.slices.shape
        if count == len(self.numbers) and width <= 2 * length:
            return self.matrices(slice(0, count))

        def partial(part: slice) -> list[tuple[int, Array]]:
            grams, numbers = gram(self.matrices(part)), self.numbers[part]
            return [(run, grams[numbers == run].sum(axis=0)) for run in np.unique(numbers)]

        grams = np.zeros((count, length, length), complex if self.slices.is_complex else float)
        for sums in thread_map(partial, self.slices.parts()):
            for run, summed in sums:
                grams[run] += summed
        return _square_roots(grams)

    def sample(self, step: float, sampling: float) -> tuple[Array, Array]:
        """Columns of each run drawn by their cost, (runs, rows, count) in steps, and weights."""
        (slices, length, width), runs = self.slices.shape, int(self.numbers[-1]) + 1
        values = sampling * max(
            tuning.LEAST_RUN_SAMPLE, self.stored.size // tuning.VALUES_PER_RUN_SAMPLE
        )
        count = int(
            np.clip(values // (runs * length), tuning.FEWEST_RUN_FIBRES, tuning.MOST_RUN_FIBRES)
        )
        stride = min(slices * width // tuning.MOST_FIBRES_WEIGHED + 1, max(width // (4 * count), 1))
        while math.gcd(stride, width) > 1:
            stride += 1
        everything = slice(0, len(self.numbers))
        thinned = self.slices.to_matrices(self.stored[:, :, ::stride], everything)
        energies = np.einsum("kij,kij->kj", thinned, thinned.conj()).real / step**2
        by_run = np.argsort(self.numbers, kind="stable")
        worth = np.log1p(energies[by_run].reshape(-1)) + 1e-6
        running = np.cumsum(worth, dtype=np.float64)
        ends = running[np.cumsum(np.bincount(self.numbers)) * thinned.shape[2] - 1]
        totals = np.diff(ends, prepend=0)[:, None]
        drawn = np.searchsorted(running, ends[:, None] - totals * (np.arange(count) + 0.5) / count)
        matrix, column = np.divmod(drawn, thinned.shape[2])
        weights = totals / count / worth[drawn] * (width / thinned.shape[2])
        return np.multiply(
            thinned[by_run[matrix], :, column].swapaxes(1, 2), 1 / step, order="C"
        ), weights


@dataclass(frozen=True)
class Directions:
    """Each run's leading left singular vectors as rows, their σ², and the σ² after them."""

    vectors: Array
    energies: Array
    rest: Array

    @classmethod
    def find(cls, runs: Runs, method: Method, squared_error: float, most: int) -> Directions:
        """At the fixed precision, up to rank `most`; that many if no error is allowed."""
        matrices = runs.stand_ins()
        most, budget = min(most, *matrices.shape[1:]), tuning.COMPONENT_BUDGET * squared_error
        is_free = method == Method() and squared_error  # any option, even a seed, means a sketch
        is_small = matrices.shape[1] <= min(tuning.MOST_ROWS_UNSKETCHED, 2 * matrices.shape[2])
        if is_free and is_small and runs.stored.itemsize == 4:
            return cls._by_eigenvectors(matrices, budget, most)
        batches = (
            [Batch(matrices[part]) for part in batch_spans(matrices)]
            if matrices.size > 1 << 16
            else [Batch(matrices)]
        )
        svds, _ = decompose(batches, method, budget, most)
        energies = np.concatenate([svd.s for svd in svds]).astype(np.float64) ** 2
        rest = np.maximum([energy(matrix) for matrix in matrices] - energies.sum(axis=1), 0)
        return cls(np.concatenate([svd.U for svd in svds]).swapaxes(1, 2), energies, rest)

    @classmethod
    def _by_eigenvectors(cls, matrices: Array, budget: float, most: int) -> Directions:
        """Several times as quick on small matrices, but too coarse for double precision."""
        found = thread_map(
            lambda part: np.linalg.eigh(gram(in_double(matrices[part]))),
            spans(len(matrices), min(-(-len(matrices) // 2), CHUNK // matrices[0].size)),
        )
        energies, vectors = (np.concatenate(parts)[..., ::-1] for parts in zip(*found, strict=True))
        energies = np.maximum(energies, 0)
        count = min(least_rank(energies.sum(axis=0), budget) + tuning.SPARE_DIRECTIONS, most)
        rest = energies[:, count:].sum(axis=1)
        return cls(vectors[:, :, :count].swapaxes(1, 2), energies[:, :count], rest)

    def step_for_error(self, runs: Runs, squared_error: float) -> float:
        """The step that the factors would need if they had no structure."""
        numbers = (runs.widths + runs.slices.shape[1] * (1 + runs.slices.is_complex))[:, None]
        others = runs.widths * runs.slices.shape[1]

        def error(step: float) -> float:
            loss = tuning.FINE_LOSS * step**2
            left = np.minimum(self.rest, others * loss)
            return float(np.minimum(self.energies, numbers * loss).sum() + left.sum())

        return rates.solve_step(
            error, min(squared_error, 0.5 * (self.energies.sum() + self.rest.sum()))
        )

    def reflectors(self, runs: Runs, step: float, is_cut: bool) -> Reflectors:
        """All that there are. Under `is_cut` the rows after them are dropped, so leaks are lost."""
        _, count, length = self.vectors.shape
        middle = (np.arange(count) + length) // 2
        later = np.where(
            middle < count,
            self.energies[:, np.minimum(middle, count - 1)],
            self.rest[:, None] / max(length - count, 1),
        )
        typical = 0.0 if is_cut else later / runs.widths[:, None] / step**2
        precision = precision_of(self.energies / step**2, typical)
        precision[:, 0] = np.maximum(precision[:, 0], 1 / np.abs(self.vectors[:, 0]).max(axis=1))
        return Reflectors.nearest(self.vectors[:, : length - 1], precision)


def keep_paying(found: Reflectors, runs: Runs, step: float, least: int, sampling: float) -> Array:
    """The reflectors, with zeros from the count on that leaves each run's cost lowest."""
    fibres, weights = runs.sample(step, sampling)

    def count(part: slice) -> list[int]:
        numbers = range(part.start, part.stop)
        return [found.paying(k, fibres[k], weights[k], least)[0] for k in numbers]

    best = np.concatenate(thread_map(count, spans(len(fibres), len(fibres) // 4)))
    kept = found.whole * (np.arange(found.whole.shape[1]) < best[:, None])[:, :, None]
    return np.asarray(kept[:, : np.flatnonzero(kept.any(axis=(0, 2))).max(initial=-1) + 1])


def reflect(runs: Runs, reflectors: Array) -> None:
    """Turn each slice X into B = Qᴴ·X, in place."""
    stored = runs.stored
    dtype = np.result_type(stored, np.complex64) if runs.slices.is_complex else stored.dtype
    A, U = (part.astype(dtype) for part in compact_form(mirrors(reflectors)))
    counts = (reflectors.any(axis=2) * np.arange(1, reflectors.shape[1] + 1)).max(axis=1, initial=0)

    def turn(part: slice) -> None:
        numbers = runs.numbers[part]
        if count := counts[numbers].max():
            matrices = runs.matrices(part)
            left, right = A[numbers, :, :count], U[numbers, :count]
            if 3 * count < A.shape[1]:
                matrices -= left @ (right @ matrices)
            else:
                matrices[:] = (np.eye(A.shape[1], dtype=dtype) - left @ right) @ matrices
            if runs.slices.is_complex:
                runs.slices.put(stored, part, matrices)

    thread_map(turn, runs.slices.parts())


def refitted(directions: Directions, runs: Runs, step: float, rounds: int) -> Directions:
    """Turns each run's Q within its span, so that fewer values of B survive quantisation.

    Singular vectors pack energy best, but bytes are spent on the count of large values. So B is
    thresholded, the Q that fits that B best is found by orthogonal Procrustes, and so on in turn.
    """
    if not rounds or runs.slices.is_complex:
        return directions

    def refit(run: int) -> tuple[Array, Array]:
        vectors = directions.vectors[run]
        projection, busy = (vectors / step).astype(runs.stored.dtype), []
        members = np.flatnonzero(runs.numbers == run)
        for part in np.array_split(
            members, len(members) * runs.stored[0].size // tuning.MOST_REFITTED_VALUES + 1
        ):
            B = projection @ runs.stored[part]
            busy.append(B.swapaxes(1, 2)[np.einsum("kij,kij->kj", B, B) > WORTH_CODING**2])
        X = np.concatenate(busy)
        X, turn = X[:: X.size // tuning.MOST_REFITTED_VALUES + 1], np.eye(len(vectors))
        for _ in range(rounds):
            B = X @ turn.T.astype(X.dtype)
            B *= np.abs(B) > WORTH_CODING
            left, _, right = np.linalg.svd(B.T @ X + tuning.REFIT_INERTIA * turn)
            turn = left @ right
        energies = turn**2 @ directions.energies[run]
        order = np.argsort(-energies, kind="stable")
        return turn[order] @ vectors, energies[order]

    vectors, energies = zip(*thread_map(refit, range(len(directions.vectors))), strict=True)
    return replace(directions, vectors=np.array(vectors), energies=np.array(energies))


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

    def factors(self, ranks: Array) -> LeftFactors:
        """What a decoder will make of `write`."""
        return LeftFactors(self.slices, ranks, self._runs.numbers, self._reflectors)

    def write(self, ranks: Array) -> bytes:
        """What `LeftFactors` reads."""
        out = Writer().blob(encode_differences(ranks.reshape(self.slices.grid)))
        for data in self._along:
            out.blob(data)
        needed = self._reflectors * (np.bincount(self._runs.numbers, ranks) > 0)[:, None, None]
        whole = np.stack([needed.real, needed.imag], 2) if self.slices.is_complex else needed
        return out.count(needed.shape[1]).raw(encode_integers(whole.astype(np.int64))).finish()
