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
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.fft
import scipy.ndimage

from tsvdcli.algebra.decompose import Progress, decompose, ignore_progress
from tsvdcli.algebra.transforms import Batch, batch_spans
from tsvdcli.arrays import Array, Shape, adjoint
from tsvdcli.options import Method
from tsvdcli.threads import thread_count, thread_map

WORKING_ARRAYS = 14
"""The most memory that completion takes, in arrays of the tensor's size in single precision."""

_FIRST_LEVEL, _FALL = 2.0, 0.86
"""τ follows a level of noise, in standard deviations of the data, that falls by this factor."""

_MOMENTUM = 0.85
_FEWEST_ROUNDS, _MOST_ROUNDS, _LAST_ROUNDS = 20, 65, 9
_ROUNDS_PER_BASIS = 5
"""Singular vectors change slowly, and finding them costs more than all the rest of a round."""

_NEIGHBOURS = 5
"""The energy of a coefficient is the mean over a box of this side, which steadies it."""

_COEFFICIENTS_WEIGHT = 2
_SHORTEST_SKETCHED_SIDE = 256

_HIDDEN_SHARE = 0.1
"""Of the known values. More would make the task harder than the real one."""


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


class _Rounds:
    """The state of the iteration, on values of mean 0 and standard deviation 1."""

    def __init__(self, values: Array, known: Array) -> None:
        self._values = values
        self.X = self._before = np.where(known, values, 0)
        self._bases: dict[tuple[tuple[int, int], int], Array] = {}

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
        for at in batch_spans(slices):
            self._shrink_slices(slices, axes, level, at)
        return np.moveaxis(moved, (-2, -1), axes)

    def _shrunk(self, C: Array, level: float) -> Array:
        ways = [None, *_slice_axes(C.shape)]
        total, *others = thread_map(partial(self._shrunk_by, C, level), ways)
        for other in others:
            total += other
        total /= _COEFFICIENTS_WEIGHT + len(others)
        return total

    def run(self, known: Array, rounds: range) -> Iterator[int]:
        """Yields the number of each round when it is done."""
        self.X = self._before = np.where(known, self._values, self.X)
        settings = {"norm": "ortho", "overwrite_x": True, "workers": thread_count()}
        for number in rounds:
            if number % _ROUNDS_PER_BASIS == 0:
                self._bases.clear()
            Y = self.X + _MOMENTUM * (self.X - self._before)
            C = scipy.fft.dctn(Y, **settings)
            C = self._shrunk(C, _FIRST_LEVEL * _FALL**number)
            self._before, self.X = self.X, scipy.fft.idctn(C, **settings)
            np.copyto(self.X, self._values, where=known)
            yield number


def _runs_along(gaps: Array, counted: Array, axis: int) -> bool:
    """Whether a gap makes it much likelier that its neighbour along this axis is one too."""
    gaps, counted = np.moveaxis(gaps, axis, 0), np.moveaxis(counted, axis, 0)
    pairs = np.count_nonzero(gaps[:-1] & counted[1:])
    chance = np.count_nonzero(gaps) / np.count_nonzero(counted)
    return bool(np.count_nonzero(gaps[:-1] & gaps[1:]) > pairs * (chance + 0.3 * (1 - chance)))


def values_to_hide(known: Array, gaps: Array, frame_axis: int) -> Array:
    """Known places in the pattern of the gaps: the gaps of other frames, moved onto known values.

    The pattern is thinned by whole patches, so that a cloud stays a cloud and a speck a speck.
    """
    rng, hidden = np.random.default_rng(0), np.zeros(known.shape, bool)
    touching = np.zeros((3,) * known.ndim, bool)
    for axis in range(known.ndim):
        line = tuple(slice(None) if other == axis else 1 for other in range(known.ndim))
        touching[line] |= _runs_along(gaps, known | gaps, axis)
    wanted = _HIDDEN_SHARE * np.count_nonzero(known)
    for shift in rng.permutation(known.shape[frame_axis] - 1)[:16] + 1:
        moved = np.roll(gaps, shift, frame_axis) & known & ~hidden
        patches, count = scipy.ndimage.label(moved, touching)
        order = rng.permutation(count) + 1
        sizes = np.bincount(patches.ravel())[order]
        before = np.count_nonzero(hidden) + np.cumsum(sizes) - sizes
        is_chosen = np.zeros(count + 1, bool)
        is_chosen[order[before < wanted]] = True
        hidden |= is_chosen[patches]
        if np.count_nonzero(hidden) >= wanted:
            break
    return hidden if (known & ~hidden).any() else np.zeros_like(hidden)


def fill(
    values: Array, known: Array, hidden: Array, progress: Progress = ignore_progress
) -> tuple[Array, Array]:
    """The completed tensor, and what the `hidden` places were given while they were not known.

    The known `values` are in single precision, with a mean of 0 and a standard deviation of 1.
    """
    rounds, truth = _Rounds(values, known & ~hidden), values[hidden]
    least, guesses, done = math.inf, truth, 0
    for number in rounds.run(known & ~hidden, range(_MOST_ROUNDS)):
        done = number + 1
        progress(done / (done + 2 * _LAST_ROUNDS))
        if done >= _FEWEST_ROUNDS and done % _ROUNDS_PER_BASIS == 0:
            guesses = rounds.X[hidden]
            error = float(np.linalg.norm(guesses - truth)) if truth.size else 1 / min(done, 30)
            if error >= 0.96 * least:
                break
            least = error
    for number in rounds.run(known, range(done - _LAST_ROUNDS, done)):
        progress((number + 1 + 2 * _LAST_ROUNDS) / (done + 2 * _LAST_ROUNDS))
    return rounds.X, guesses
