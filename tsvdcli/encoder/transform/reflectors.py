"""Finds each run's Q by the paper's decomposition, and rounds it to the reflectors that pay."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tsvdcli.algebra.decompose import decompose
from tsvdcli.algebra.slice_svd import gram
from tsvdcli.algebra.transforms import Batch, batch_spans
from tsvdcli.bitstream.bases.matrices import compact_form, mirrors
from tsvdcli.bitstream.factors import Slices
from tsvdcli.core.arrays import Array, energy
from tsvdcli.core.options import Method
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder import rates, tuning
from tsvdcli.encoder.planning.learned import Reflectors, precision_of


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
        """By the fixed-precision algorithm, up to rank `most`; that many if no error is allowed."""
        matrices = runs.stand_ins()
        most = min(most, *matrices.shape[1:])
        batches = (
            [Batch(matrices[part]) for part in batch_spans(matrices)]
            if matrices.size > 1 << 16
            else [Batch(matrices)]
        )
        svds, _ = decompose(batches, method, tuning.COMPONENT_BUDGET * squared_error, most)
        energies = np.concatenate([svd.s for svd in svds]).astype(np.float64) ** 2
        rest = np.maximum([energy(matrix) for matrix in matrices] - energies.sum(axis=1), 0)
        return cls(np.concatenate([svd.U for svd in svds]).swapaxes(1, 2), energies, rest)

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
    best = np.array([found.paying(k, fibres[k], weights[k], least)[0] for k in range(len(fibres))])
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
