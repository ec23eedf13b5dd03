"""Chooses the basis of each axis, by trials on fibres of the tile as it stands transformed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tsvdcli.bitstream.bases.basis import Basis, Kind, apply_bases
from tsvdcli.bitstream.bases.matrices import apply_matrix
from tsvdcli.bitstream.bases.wavelet import most_levels
from tsvdcli.core.arrays import Array, around_axis
from tsvdcli.core.layout import Axes
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder import tuning
from tsvdcli.encoder.efforts import Effort
from tsvdcli.encoder.field import Field
from tsvdcli.encoder.planning.learned import (
    axis_gram,
    can_learn,
    eigenbasis,
    learned_basis,
)
from tsvdcli.encoder.planning.sample import Places, Sample
from tsvdcli.encoder.planning.trials import Trial
from tsvdcli.encoder.rate_control import RateControl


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
        field: Field,
        order: Axes,
        rate: RateControl,
        effort: Effort,
        first: Sequence[Basis | None],
    ) -> None:
        """`first` has the basis to start each axis with, where one is known."""
        self.field, self.order, self._rate, self._effort = field, order, rate, effort
        self.work = field.load(order)
        self.learnability: dict[int, float] = {}
        self._places = Places.within(self.work.shape, effort.sampling)
        self._spectra: dict[int, tuple[Array, Array] | None] = {}
        guesses = [
            basis or (default_basis(n) if n > tuning.SHORT_AXIS else Basis(Kind.IDENTITY, n))
            for basis, n in zip(first, field.shape, strict=True)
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
        length, trial = self.field.shape[axis], self.trial(axis)
        count = self._effort.sampling * tuning.GRAM_FIBRES * max(length, tuning.GRAM_FIBRES)
        spectrum = eigenbasis(axis_gram(self.field, axis, int(count)))
        fibres, weights = trial.fibres.copy(), trial.weights * trial.cost
        return learned_basis(spectrum, trial.count, self.sample.step, fibres, weights)

    def trial(self, axis: int) -> Trial:
        """Fibres of an axis, with the other axes as they stand."""
        if axis not in self._trials:
            length, size, sample = self.field.shape[axis], self.work.size, self.sample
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
            length, self._spectra[axis] = self.field.shape[axis], None
            is_cheap = (
                length <= tuning.SHORT_AXIS
                or length**3 <= tuning.CHEAP_EIGEN_WORK * self._effort.sampling * self.work.size
            )
            if can_learn(self.field.shape, axis) and (
                is_cheap or self.trial(axis).has_own_directions()
            ):
                count = max(tuning.LEAST_GRAM_FIBRES, tuning.TRIAL_GRAM_FIBRES * length)
                self._spectra[axis] = eigenbasis(axis_gram(self.field, axis, count))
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
        looks = {axis: 1 + self._effort.second_looks for axis in axes if self.field.shape[axis] > 1}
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
