"""Chooses a basis for each axis by trial on a sample of the tile."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tsvdcli.arrays import Array, Region, Shape, around_axis
from tsvdcli.bases.basis import LONGEST_MATRIX, Basis, Kind
from tsvdcli.bases.learned import axis_gram, budget_vectors, eigenbasis
from tsvdcli.bases.wavelet import most_levels
from tsvdcli.packing import rates
from tsvdcli.packing.field import Field
from tsvdcli.threads import thread_map

StepRule = Callable[[rates.Histogram, float], float]
"""The step that meets the target, from a histogram and the share of the tile that it covers."""

_SAMPLE_VALUES = 12_000_000
_TRIAL_VALUES = 40_000
_SHORT_AXIS = 64
_LONGEST_TRIAL = 4096
_OVERFIT = 1.02
"""A learned basis is tried on the data it was fitted to, and leaves contexts less to find."""


def _choose_sample(values: Array, spared: int | None) -> Region:
    """A box of the array that is small enough for trials, from where the data varies most.

    The axis `spared` is not shortened to make it fit.
    """
    box = [min(size, _LONGEST_TRIAL) for size in values.shape]
    while math.prod(box) > _SAMPLE_VALUES:
        longest = max(range(len(box)), key=lambda axis: box[axis] * (axis != spared))
        box[longest] = box[longest] * 3 // 4

    def at(share: float) -> Region:
        starts = [int((size - side) * share) for size, side in zip(values.shape, box, strict=True)]
        return tuple(slice(start, start + side) for start, side in zip(starts, box, strict=True))

    def variety(region: Region) -> int:
        spread = tuple(slice(None, None, max(side // 8, 1)) for side in box)
        glimpse = values[region][spread]
        return int(np.count_nonzero(glimpse != glimpse.flat[0])) * 4 // glimpse.size

    return max(map(at, (0.5, 0.25, 0.75, 0.0, 1.0)), key=variety)


def default_basis(length: int) -> Basis:
    """A fair guess for data that nothing is known about."""
    if length <= 8:
        return Basis(Kind.DCT if length > 1 else Kind.IDENTITY, length)
    return Basis(Kind.WAVELET, length, min(most_levels(length) - 3, 5))


def can_learn(shape: Shape, axis: int) -> bool:
    """Whether the eigenvectors of an axis are cheap to find, next to coding the tile."""
    return 1 < shape[axis] <= LONGEST_MATRIX and shape[axis] ** 3 <= 30 * math.prod(shape)


def _draw_fibres(view: Array, step: float) -> tuple[Array, Array]:
    """Fibres as columns, drawn by how many bits they hold, and how many each stands for."""
    energies = np.einsum("ijk,ijk->ik", view, view).reshape(-1)
    worth = np.log1p(energies * np.float32(4 / (view.shape[1] * step**2))) + 1e-9
    wanted = max(max(_TRIAL_VALUES, view.size // 100) // view.shape[1], 48)
    if wanted >= worth.size:
        drawn, weights = np.arange(worth.size), np.ones(worth.size)
    else:
        running = np.cumsum(worth, dtype=np.float64)
        marks = (np.arange(wanted) + np.random.default_rng(0).random(wanted)) / wanted
        drawn = np.searchsorted(running, marks * running[-1])
        weights = running[-1] / wanted / worth[drawn]
    outer, inner = np.divmod(drawn, view.shape[2])
    return np.ascontiguousarray(view[outer, :, inner].T), weights


class Planner:
    """Holds a sample under a first guess of bases, and reconsiders one axis at a time."""

    def __init__(self, field: Field, step_rule: StepRule, spared: int | None = None) -> None:
        self._field, self._step_rule = field, step_rule
        # Transforms are slow across a short last axis, such as colour, so those go first.
        self._order = tuple(sorted(range(len(field.shape)), key=lambda a: field.shape[a] > 8))
        self._shape = tuple(field.shape[axis] for axis in self._order)
        sample = replace(field, values=field.values[_choose_sample(field.values, spared)])
        self._sample = sample.load(self._order)
        self._guesses = [self._first_guess(axis) for axis in range(len(self._shape))]
        self.share = self._sample.size / field.values.size
        self.histogram = rates.Histogram.of(self._sample, 1 << 17)
        self.step = step_rule(self.histogram, self.share)

    def _first_guess(self, axis: int) -> Basis:
        length = self._sample.shape[axis]
        guess = default_basis(length)
        if self._shape[axis] <= _SHORT_AXIS and can_learn(self._shape, axis):
            gram = axis_gram(around_axis(self._sample, axis), 8000)
            guess = Basis.of_matrix(eigenbasis(gram)[1])
        guess.apply(self._sample, axis)
        return guess

    def _best_basis(self, axis: int) -> Basis:
        view = around_axis(self._sample, axis)
        length, full_length = view.shape[1], self._shape[axis]
        if length == 1:
            return Basis(Kind.IDENTITY, full_length)
        fibres, weights = _draw_fibres(view, self.step)
        fibres /= self.step
        guess = self._guesses[axis]
        guess.apply(fibres, 0, inverse=True)

        def cost(basis: Basis) -> float:
            trial = fibres.copy()
            basis.apply(trial, 0)
            return float(rates.cost(trial).sum(axis=0) @ weights)

        costs = {(kind, 0): cost(Basis(kind, length)) for kind in (Kind.IDENTITY, Kind.DCT)}
        for levels in range(1, most_levels(length) - 1):
            costs[Kind.WAVELET, levels] = cost(Basis(Kind.WAVELET, length, levels))
            if costs[Kind.WAVELET, levels] > costs.get((Kind.WAVELET, levels - 1), math.inf):
                break
        if can_learn(self._shape, axis):
            gram = axis_gram(view, max(8000, 40 * length))
            for _ in range(2):
                gram = np.ascontiguousarray(gram.T)
                guess.apply(gram, 0, inverse=True)
            energies, vectors = eigenbasis(gram / self.share * length / full_length)
            _, stored = budget_vectors(energies, math.prod(self._shape) // full_length, self.step)
            price = 1.2 * (stored * (full_length / length) ** 2 + 100) * self.share
            costs[Kind.LEARNED, 0] = _OVERFIT * cost(Basis.of_matrix(vectors)) + price
        kind, levels = min(costs, key=costs.__getitem__)
        return Basis(kind, full_length, levels)

    def bases(self) -> list[Basis]:
        """The choice for each axis. A learned basis has yet to be fitted to the whole tile."""
        places = np.argsort(self._order).tolist()
        bases = thread_map(self._best_basis, places)
        for axis, place in enumerate(places):
            # A crop leaves out the edges and empty margins, where bases that span an axis do worst.
            is_cropped = self._sample.shape[place] < min(self._shape[place], _LONGEST_TRIAL)
            if is_cropped and bases[axis].kind in (Kind.DCT, Kind.LEARNED):
                bases[axis] = Planner(self._field, self._step_rule, axis)._best_basis(place)
        return bases
