"""Tensor completion: the missing values of X are those that leave it closest to low rank.

Let Ω be the known places, and C the DCT of X along every axis. A round is

    Y = X + β·(X − the X of the round before)
    X = the known values on Ω, and elsewhere DCT⁻¹(a mean of shrinkages of C = DCT(Y))

A shrinkage multiplies each component of energy e by e / (e + τ²), which keeps the strong ones and
damps the weak. The components of one shrinkage are the coefficients of C. Those of each other are
the singular triplets of the slices of C, which is the t-SVD under the DCT for one choice of tubes.
The DCT along a slice's own rows and columns changes no singular value, so one C serves them all.

τ falls from round to round: the gaps get the coarse shape first, and then the detail. Some known
values are hidden at the start. Their error says when to stop, and how good the filling is.

That mean suits fields and pictures, whose neighbours are alike. Where they are not, a tensor may
still have a low tubal rank. So there each single t-SVD is tried too, under the FFT and the DCT and
for each choice of tubes, and the hidden values choose among them all.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

from tsvdcli.algebra.decompose import decompose
from tsvdcli.algebra.transforms import Batch, batch_spans
from tsvdcli.core.arrays import Array, Shape, adjoint
from tsvdcli.core.options import Method
from tsvdcli.core.threads import thread_count, thread_map

WORKING_ARRAYS = 21
"""The most memory that completion takes, in arrays of the tensor's size in single precision."""

_FIRST_LEVEL, _FALL = 2.0, 0.86
"""τ follows a level of noise, in standard deviations of the data, that falls by this factor."""

_MOMENTUM = 0.85
_FEWEST_ROUNDS, _MOST_ROUNDS, _LAST_ROUNDS = 20, 65, 10
_ROUNDS_PER_BASIS = 5
"""Singular vectors change slowly, and finding them costs more than all the rest of a round."""

_NEIGHBOURS = 5
"""The energy of a coefficient is the mean over a box of this side, which steadies it."""

_COEFFICIENTS_WEIGHT = 2
_SHORTEST_SKETCHED_SIDE = 256


def _settings() -> dict[str, Any]:
    return {"norm": "ortho", "overwrite_x": True, "workers": thread_count()}


def _gain(energies: Array, threshold: float) -> Array:
    return np.asarray(energies / (energies + threshold**2))


def _slice_axes(shape: Shape) -> list[tuple[int, int]]:
    """The rows and columns of each t-SVD: all pairs among the three longest axes."""
    longest = sorted(range(len(shape)), key=lambda axis: shape[axis])[-3:]
    return list(itertools.combinations(longest, 2))


def _left_vectors(slices: Array, level: float) -> Array:
    """U of wide slices. Large ones get it from the fixed-precision method, down to the noise."""
    if slices.shape[1] < _SHORTEST_SKETCHED_SIDE:
        return np.asarray(np.linalg.eigh(slices @ adjoint(slices))[1])
    (svd,), _ = decompose([Batch(slices, 1.0)], Method(), budget=(level / 4) ** 2 * slices.size)
    return svd.U


class Model:
    """One way to shrink a tensor, and the iteration with it, on values of mean 0 and deviation 1.

    `error` is the least that it has had on the hidden values.
    """

    rounds_per_basis, most_rounds = _ROUNDS_PER_BASIS, _MOST_ROUNDS

    def __init__(self, values: Array, known: Array) -> None:
        self._values = values
        self.X = self._before = np.where(known, values, 0)
        self._bases: dict[tuple[tuple[int, int], int], Array] = {}
        self.done, self.error = 0, math.inf

    def _shrink_slices(self, slices: Array, axes: tuple[int, int], level: float, at: slice) -> None:
        """In place. Noise of this level has singular values of about τ in a slice."""
        if (key := (axes, at.start)) not in self._bases:
            self._bases[key] = _left_vectors(slices[at], level)
        U = self._bases[key]
        B = adjoint(U) @ slices[at]  # S·Vᴴ, so the energy of each row is σ²
        threshold = level * sum(map(math.sqrt, slices.shape[1:])) / 2
        B *= _gain(np.vecdot(B, B).real, threshold)[..., None]
        np.matmul(U, B, out=slices[at])

    def _shrunk_by(self, C: Array, level: float, axes: tuple[int, int] | None) -> Array:
        """By the singular values of the slices over these axes, or else by the coefficients."""
        if axes is None:
            energies = scipy.ndimage.uniform_filter(np.abs(C) ** 2, _NEIGHBOURS).clip(0)
            return np.asarray(C * (_COEFFICIENTS_WEIGHT * _gain(energies, level)))
        moved = np.moveaxis(C, axes, (-2, -1)).copy()
        slices = moved.reshape(-1, *moved.shape[-2:])
        thread_map(partial(self._shrink_slices, slices, axes, level), batch_spans(slices))
        return np.moveaxis(moved, (-2, -1), axes)

    def _shrunk(self, Y: Array, level: float) -> Array:
        """The mean of all the shrinkages under the DCT."""
        C, ways = scipy.fft.dctn(Y, **_settings()), [None, *_slice_axes(Y.shape)]
        total, *others = thread_map(partial(self._shrunk_by, C, level), ways)
        for other in others:
            total += other
        total /= _COEFFICIENTS_WEIGHT + len(others)
        return np.asarray(scipy.fft.idctn(total, **_settings()))

    def run(self, known: Array, rounds: range) -> None:
        np.copyto(self.X, self._values, where=known)
        for number in rounds:
            if number % self.rounds_per_basis == 0:
                self._bases.clear()
            Y = self.X + _MOMENTUM * (self.X - self._before)
            self._before, self.X = self.X, self._shrunk(Y, _FIRST_LEVEL * _FALL**number)
            np.copyto(self.X, self._values, where=known)

    def improves(self, known: Array, hidden: Array) -> bool:
        """Runs a few more rounds without the hidden values, and says whether those gained."""
        rounds = range(self.done, max(self.done + _ROUNDS_PER_BASIS, _FEWEST_ROUNDS))
        self.run(known & ~hidden, rounds)
        self.done, least = rounds.stop, self.error
        error = float(np.linalg.norm(self.X[hidden] - self._values[hidden]))
        self.error = min(least, error if hidden.any() else 1 / min(self.done, 30))
        return self.error < 0.96 * least and self.done < self.most_rounds

    @property
    def share_done(self) -> float:
        return self.done / (self.done + 2 * _LAST_ROUNDS)

    def finish(self, values: Array, known: Array) -> None:
        """Goes through the last rounds again, from `values` that have all the known ones."""
        self._values, self.X, self._before = values, values.copy(), values
        self.run(known, range(self.done - _LAST_ROUNDS, self.done))


class _LowRank(Model):
    """A single t-SVD, with slices over these `axes`. It can find an exactly low rank."""

    rounds_per_basis, most_rounds = 1, 2 * _MOST_ROUNDS

    def __init__(self, values: Array, known: Array, axes: tuple[int, int], is_fft: bool) -> None:
        super().__init__(values, known)
        self._axes, self._is_fft = axes, is_fft

    def _shrunk(self, Y: Array, level: float) -> Array:
        tubes, fft = [axis for axis in range(Y.ndim) if axis not in self._axes], scipy.fft
        forth, back = (fft.fftn, fft.ifftn) if self._is_fft else (fft.dctn, fft.idctn)
        C = self._shrunk_by(forth(Y, axes=tubes, **_settings()), level, self._axes)
        X = back(C, axes=tubes, **_settings())
        return np.ascontiguousarray(X if Y.dtype.kind == "c" else X.real)


def _is_smooth(values: Array, known: Array) -> bool:
    """Whether neighbours are alike along two axes or more."""

    def is_alike(axis: int) -> bool:
        X, there = np.moveaxis(values, axis, 0), np.moveaxis(known, axis, 0)
        steps = (X[1:] - X[:-1])[there[1:] & there[:-1]]
        return bool(steps.size and np.mean(np.abs(steps) ** 2) < 1)  # it is 2 for unrelated ones

    return sum(map(is_alike, range(values.ndim))) >= 2


def _models(values: Array, known: Array) -> Iterator[Model]:
    yield Model(values, known)
    is_settled = values.ndim > 2 and _is_smooth(values, known)  # a matrix is cheap to try
    for axes in () if is_settled else _slice_axes(values.shape):
        for is_fft in (False, True)[: values.ndim - 1]:
            yield _LowRank(values, known, axes, is_fft)


def best_model(values: Array, known: Array, hidden: Array) -> Model:
    """The model that has guessed the `hidden` values best, after the first rounds of each.

    The `values` are in single precision, with a mean of 0 and a standard deviation of 1.
    """
    best = None
    for model in _models(values, known & ~hidden):
        model.improves(known, hidden)
        best = model if best is None or model.error < best.error else best
    assert best
    return best
