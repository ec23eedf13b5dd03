"""The least tubal rank within a budget, where the factors themselves are not wanted."""

from __future__ import annotations

import contextlib

import numpy as np

from tsvdcli.algebra.adaptive import least_rank
from tsvdcli.algebra.blocks import Blocks, TooLarge
from tsvdcli.algebra.decompose import by_refined_sketch
from tsvdcli.algebra.slice_svd import squared_singular_values
from tsvdcli.algebra.spectrum import GRAM_RESOLUTION, SliceSource, drawn_by_worth, tube_energies
from tsvdcli.core.arrays import Array, energy
from tsvdcli.core.threads import thread_map

_NEGLIGIBLE_SHARE = 0.03
"""Slices that together hold this share of the budget seldom change the rank."""

_DOUBT, _DOUBT_OF_AN_ESTIMATE = 1e-3, 1e-2
"""A first try resolves the energies to this share of the budget."""

_SINGLE_RESOLUTION = 1e-6
"""The share of a slice's energy that X·Xᴴ resolves in single precision."""

_FEW_VALUES = 1 << 13
"""Up to here, sorting the slices costs more than taking them all in double precision."""

_MOST_ROWS_UNSKETCHED = 256
"""Up to here, the eigenvalues of X·Xᴴ are cheaper than a sketch at almost any rank."""


def _estimated_energies(slices: SliceSource, budget: float, count: int) -> Array:
    drawn, stand_for = drawn_by_worth(slices.sizes, count)

    def squares(matrix: Array) -> Array:
        resolution = (
            _DOUBT_OF_AN_ESTIMATE * budget / slices.weights.sum() / (energy(matrix) + 1e-300)
        )
        return np.asarray(
            squared_singular_values(matrix[None], max(resolution, GRAM_RESOLUTION))[0]
        )

    return np.asarray(stand_for * slices.weights[drawn] @ thread_map(squares, slices.take(drawn)))


def _of_slices(slices: SliceSource, budget: float) -> int:
    """The weakest slices are left out, and the weak ones are taken in single precision, unless
    that leaves the rank in doubt.
    """
    sizes = slices.sizes
    finest = min(_DOUBT * budget / (sizes.sum() + 1e-300), _SINGLE_RESOLUTION * _DOUBT)
    if slices.value_count <= _FEW_VALUES:
        return least_rank(np.asarray(slices.energies(finest)), budget)
    order, with_weaker = np.argsort(sizes, kind="stable"), np.empty(len(sizes))
    with_weaker[order] = np.cumsum(sizes[order])
    is_strong = _SINGLE_RESOLUTION * with_weaker > _DOUBT * budget
    is_negligible = with_weaker <= _NEGLIGIBLE_SHARE * budget
    strong = slices.energies(finest, is_strong)
    weak = slices.energies(_SINGLE_RESOLUTION, ~is_strong & ~is_negligible)

    def rank(others: Array | float, within: float) -> int:
        return least_rank(np.atleast_1d(strong + others), within)

    low, high = (1 - _DOUBT) * budget, (1 + _DOUBT) * budget
    if rank(weak, high) == rank(weak, low - sizes[is_negligible].sum()):
        return rank(weak, high)
    weak += slices.energies(_SINGLE_RESOLUTION, is_negligible)
    if rank(weak, high) == rank(weak, low):
        return rank(weak, high)
    return rank(slices.energies(finest, ~is_strong), budget)


def least_tubal_rank(
    X: SliceSource | Blocks, budget: float, total: float = 0.0, estimate_from: int | None = None
) -> int:
    """The least rank, at least 1, at which the t-SVD loses no more than `budget` of the energy.

    A tensor in `Blocks` may be of any size, and needs its `total` energy, or about that. Of
    `SliceSource`, the rank can also be an estimate from so many of them.
    """
    if isinstance(X, SliceSource) and estimate_from:
        return least_rank(_estimated_energies(X, budget, estimate_from), budget)
    if isinstance(X, SliceSource):
        return _of_slices(X, budget)
    if min(X.rows, X.columns) > _MOST_ROWS_UNSKETCHED or not (X.is_held or X.roots_fit):
        with contextlib.suppress(TooLarge):
            if basis := by_refined_sketch(X, budget, total, needs_vectors=False):
                return int(basis.U[0].shape[2])
    if X.is_held:
        return _of_slices(SliceSource.held(X.load(0)), budget)
    return least_rank(tube_energies(X, _DOUBT * budget / (total + 1e-300)), budget)
