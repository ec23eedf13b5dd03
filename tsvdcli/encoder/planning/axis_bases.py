"""Chooses the basis of each axis, by trials on fibres of the tile as it stands transformed.

A `Trial` says what one axis would cost under each basis, or split in two.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tsvdcli.bitstream.bases.basis import Basis, Kind, apply_bases
from tsvdcli.bitstream.bases.matrices import apply_matrix
from tsvdcli.bitstream.bases.wavelet import most_levels
from tsvdcli.core.arrays import Array, around_axis, energy
from tsvdcli.core.layout import Axes, Split
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder import rates, trial_kernels, tuning
from tsvdcli.encoder.efforts import Effort
from tsvdcli.encoder.planning.learned import (
    axis_gram,
    budget_vectors,
    can_learn,
    eigenbasis,
    learned_basis,
)
from tsvdcli.encoder.planning.sample import Places, Sample
from tsvdcli.encoder.rate_control import RateControl
from tsvdcli.encoder.working import WorkingTile


def leading_vectors(gram: Array, count: int) -> Array:
    """The first eigenvectors as rows, well enough for an estimate."""
    vectors = np.zeros((count, len(gram)))
    trial_kernels.leading_vectors(gram.astype(np.float64), vectors, np.empty(len(gram)))
    return vectors


@dataclass(frozen=True)
class Trial:
    """Fibres of one axis as columns, in steps, with no basis along that axis.

    The sum of their costs times their `weights` is a *share* of the tile's present `cost`.
    `count` is the number of all the axis's fibres.
    """

    fibres: Array
    weights: Array
    count: int
    cost: float
    sparsity: float

    def _share(self, coefficients: Array) -> float:
        return float(rates.costs(coefficients) @ self.weights)

    def _handicap(self, kind: Kind) -> float:
        return 1 + tuning.BASIS_HANDICAPS[kind] * self.sparsity

    @functools.cached_property
    def _cosines(self) -> Array:
        cosines = self.fibres.copy()
        Basis(Kind.DCT, len(cosines)).apply(cosines, 0)
        return cosines

    @functools.cached_property
    def shares(self) -> dict[Basis, float]:
        """Under each basis that needs no learning."""
        length, total, waves = len(self.fibres), self._share(self.fibres), self.fibres.copy()
        shares = {Basis(Kind.IDENTITY, length): total}
        shares[Basis(Kind.DCT, length)] = self._share(self._cosines)
        for levels in range(1, most_levels(length) - 1):
            before = total if levels == 1 else self._share(waves)
            Basis(Kind.WAVELET, len(waves), 1).apply(waves, 0)
            gain = before - self._share(waves)
            if gain < 0 and levels > 1:
                break
            shares[Basis(Kind.WAVELET, length, levels)] = total = total - gain
            waves = waves[: -(-len(waves) // 2)]
        return {basis: share * self._handicap(basis.kind) for basis, share in shares.items()}

    def price(self, bits: float) -> float:
        """The share that a learned basis of so many bits adds."""
        return tuning.BASIS_PRICE_FACTOR * (bits + tuning.BASIS_HEADER_BITS) / self.cost

    def learned_share(self, energies: Array, vectors: Array) -> tuple[float, bool]:
        """Under these eigenvectors, and whether any of them repays its storage."""
        precision, bits = budget_vectors(energies, self.count)
        share = self._share(vectors.astype(self.fibres.dtype) @ self.fibres)
        return self._handicap(Kind.LEARNED) * share + self.price(bits), bool(len(precision))

    def has_own_directions(self) -> bool:
        """Whether a few directions learned from half the fibres beat any few cosines elsewhere."""
        fibres = self._cosines / (np.sqrt(np.einsum("ij,ij->j", *[self._cosines] * 2)) + 1e-9)
        fitted, unseen = fibres[:, ::2].copy(), fibres[:, 1::2].copy()
        rank = min(tuning.SCREEN_RANK, fitted.shape[1] // 4)
        mixes = leading_vectors(fitted.T @ fitted, rank).astype(fibres.dtype)
        learned = energy(np.linalg.qr(fitted @ mixes.T)[0].T @ unseen)
        cosines = np.sort(np.einsum("ij,ij->i", unseen, unseen))[::-1]
        return bool(cosines.sum() - learned < tuning.SCREEN_GAIN * cosines[rank:].sum())

    def period(self) -> int | None:
        """The distance at which the changes along the axis repeat best, if they do repeat."""
        length, every = len(self.fibres), -(-len(self.weights) // tuning.FIBRES_FOR_A_PERIOD)
        longest = min(length // tuning.FEWEST_PERIODS, tuning.LONGEST_PERIOD)
        if longest < 3:
            return None
        changes = np.diff(self.fibres[:, ::every].T)
        changes -= changes.mean(axis=1, keepdims=True)
        size = 1 << (length + longest).bit_length()
        powers = np.square(np.abs(np.fft.rfft(changes, size)), dtype=np.float64)
        echoes = np.fft.irfft(1 / (powers.sum(axis=1) + 1e-30) @ powers)[: longest + 2]
        is_peak = (echoes[3:-1] > echoes[2:-2]) & (echoes[3:-1] > echoes[4:])
        best = 3 + int(np.argmax(echoes[3:-1] * is_peak))
        return best if is_peak[best - 3] and echoes[best] > tuning.LEAST_ECHO * echoes[0] else None

    def split_share(self, width: int) -> tuple[float, Basis]:
        """With a learned basis within stretches of `width`, and the best basis across them."""
        stretches = Split(0, len(self.fibres), width).apply(self.fibres)
        grams = (stretches * self.weights.astype(stretches.dtype)) @ stretches.swapaxes(1, 2)
        energies, vectors = eigenbasis(grams.sum(axis=0, dtype=np.float64) * self.cost)
        turned = (vectors.astype(stretches.dtype) @ stretches).reshape(len(stretches), -1)
        across = replace(self, fibres=turned, weights=np.tile(self.weights, width)).shares
        best = min(across, key=across.__getitem__)
        bits = budget_vectors(energies, self.count * len(stretches))[1]
        return across[best] + self.price(bits), best


def default_basis(length: int) -> Basis:
    """A fair guess for data that nothing is known about."""
    if length <= 8:
        return Basis(Kind.DCT if length > 1 else Kind.IDENTITY, length)
    return Basis(Kind.WAVELET, length, min(most_levels(length) - 3, 5))


class _Verdict(NamedTuple):
    """The best basis for an axis, and the tile's cost under it as a share of the present one."""

    share: float
    axis: int
    basis: Basis


class Transformed:
    """A tile under one basis for each axis, any of which can be changed.

    `work` has the axes in `order`. `learnability` has, for the axes where it was tried, the cost
    under a learned basis over that under the best other one.
    """

    def __init__(
        self,
        working: WorkingTile,
        order: Axes,
        rate: RateControl,
        effort: Effort,
        first: Sequence[Basis | None],
    ) -> None:
        """`first` has the basis to start each axis with, where one is known."""
        self.working, self.order, self._rate, self._effort = working, order, rate, effort
        self.work = working.load(order)
        self.learnability: dict[int, float] = {}
        self._places = Places.within(self.work.shape, effort.sampling)
        self._spectra: dict[int, tuple[Array, Array] | None] = {}
        guesses = [
            basis or (default_basis(n) if n > tuning.SHORT_AXIS else Basis(Kind.IDENTITY, n))
            for basis, n in zip(first, working.shape, strict=True)
        ]
        self.bases = [
            Basis(Kind.IDENTITY, b.length) if b.kind == Kind.LEARNED else b for b in guesses
        ]
        apply_bases(self.work, 0, [self.bases[axis] for axis in order])
        self._resample()
        for axis, basis in enumerate(guesses):
            self.change(axis, basis)

    def release(self) -> None:
        """Let go of the coefficients, so that their last user decides when they are freed."""
        del self.work, self.sample, self._trials

    def _resample(self) -> None:
        self.sample = Sample(self.work, self._places, self._rate)
        self._trials: dict[int, Trial] = {}

    def change(self, axis: int, basis: Basis) -> None:
        """Put an axis under another basis. A learned one is fitted here."""
        old, place, length = self.bases[axis], self.order.index(axis), basis.length
        if (old.kind, old.levels) == (basis.kind, basis.levels):
            return
        view = around_axis(self.work, place)
        if basis.kind == Kind.LEARNED:
            basis = self._learned(axis)
        if old.kind == basis.kind == Kind.WAVELET:  # the finer levels stay as they are
            common = min(old.levels, basis.levels)
            coarse = view[:, : -(-length // 2**common)].copy()
            deeper = Basis(Kind.WAVELET, coarse.shape[1], abs(old.levels - basis.levels))
            deeper.apply(coarse, 1, inverse=old.levels > basis.levels)
            view[:, : coarse.shape[1]] = coarse
        elif basis.is_applied_as_matrix(view.size):
            undone = np.eye(length)
            old.apply(undone, 0, inverse=True)
            apply_matrix(view, basis.matrix @ undone)
        else:
            old.apply(self.work, place, inverse=True)
            basis.apply(self.work, place)
        self.bases[axis] = basis
        self._resample()

    def _learned(self, axis: int) -> Basis:
        length, trial = self.working.shape[axis], self.trial(axis)
        count = self._effort.sampling * tuning.GRAM_FIBRES * max(length, tuning.GRAM_FIBRES)
        spectrum = eigenbasis(axis_gram(self.working, axis, int(count)))
        fibres, weights = trial.fibres.copy(), trial.weights * trial.cost
        return learned_basis(spectrum, trial.count, self.sample.step, fibres, weights)

    def trial(self, axis: int) -> Trial:
        """Fibres of an axis, with the other axes as they stand."""
        if axis not in self._trials:
            length, size, sample = self.working.shape[axis], self.work.size, self.sample
            values = self._effort.sampling * max(
                tuning.TRIAL_VALUES, size // tuning.VALUES_PER_TRIAL_VALUE
            )
            count = max(
                int(values) // length,
                min(tuning.FEWEST_TRIAL_FIBRES, 16 * int(values) // length),
                1,
            )
            fibres, weights, _ = sample.fibres(self.order.index(axis), count)
            self.bases[axis].apply(fibres, 0, inverse=True)
            self._trials[axis] = Trial(
                fibres, weights, size // length, sample.cost, 1 - sample.busy_share
            )
        return self._trials[axis]

    def _spectrum(self, axis: int) -> tuple[Array, Array] | None:
        """The energies and eigenvectors of an axis, if they are worth finding."""
        if axis not in self._spectra:
            length, self._spectra[axis] = self.working.shape[axis], None
            is_cheap = (
                length <= tuning.SHORT_AXIS
                or length**3 <= tuning.CHEAP_EIGEN_WORK * self._effort.sampling * self.work.size
            )
            if can_learn(self.working.shape, axis) and (
                is_cheap or self.trial(axis).has_own_directions()
            ):
                count = max(tuning.LEAST_GRAM_FIBRES, tuning.TRIAL_GRAM_FIBRES * length)
                self._spectra[axis] = eigenbasis(axis_gram(self.working, axis, count))
        return self._spectra[axis]

    def _judge(self, axis: int) -> _Verdict:
        present, trial = self.bases[axis], self.trial(axis)
        shares = dict(trial.shares)
        if spectrum := self._spectrum(axis):
            share, pays = trial.learned_share(spectrum[0] / self.sample.step**2, spectrum[1])
            self.learnability[axis] = share / min(shares.values())
            if pays:
                shares[Basis(Kind.LEARNED, present.length)] = share
        best = min(shares, key=shares.__getitem__)
        now = shares.get(Basis(present.kind, present.length, present.levels), np.inf)
        return _Verdict(shares[best] / (now + 1e-12), axis, best)

    def improve(self, axes: Sequence[int]) -> None:
        """Change the axis that gains most, and judge the others again, until none gains."""
        looks = {
            axis: 1 + self._effort.second_looks for axis in axes if self.working.shape[axis] > 1
        }
        waiting = list(looks)
        while waiting:
            gaining = sorted(
                v for v in thread_map(self._judge, waiting) if v.share < tuning.WORTH_A_CHANGE
            )
            of_kind = [v for v in gaining if v.basis.kind != self.bases[v.axis].kind]
            for verdict in of_kind[:1] or gaining:
                self.change(verdict.axis, verdict.basis)
            if not of_kind:
                return
            for axis in waiting:  # one that is about to change keeps its turn
                looks[axis] -= axis == of_kind[0].axis or all(v.axis != axis for v in gaining)
            waiting = [axis for axis, left in looks.items() if left > 0 and axis != of_kind[0].axis]
