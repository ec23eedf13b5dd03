"""Slice sampling: Q spans a few lateral slices of X, drawn by their norms.

p(j) = ‖X(:, j, :)‖² / ‖X‖²      C = X(:, J, :) for 2R + P indices J drawn from p
Q = orth(C)                      B = Qᵀ * X
"""

from __future__ import annotations

import numpy as np

from tsvdcli.algebra.blocks import Blocks, Shelf, Take, project
from tsvdcli.core.arrays import Array
from tsvdcli.core.options import Method
from tsvdcli.core.threads import thread_map


def _squared_norms(X: Array, columns: slice, weight: float) -> Array:
    return np.asarray(weight * np.einsum("kij,kij->j", X, X.conj()).real, np.float64)


def _drawn_columns(X: Array, columns: slice, J: Array) -> Array:
    return X[:, :, J[(columns.start <= J) & (columns.stop > J)] - columns.start]


def _side_by_side(left: Array, right: Array) -> Array:
    return np.concatenate([left, right], axis=-1)


def sampled_qb(
    X: Blocks, rank: int, method: Method, take: Take[Array], shelf: Shelf
) -> list[Array]:
    """Returns Q, and hands the blocks of B to `take`. It makes three passes."""
    count = min(2 * rank + method.oversample, X.columns)
    X.reserve(2 * count * X.column_bytes)
    p = np.sum(X.fold(_squared_norms, _side_by_side, [b.weight for b in X.batches]), axis=0)
    # The largest of these keys are a draw from p without replacement.
    keys = p / np.random.default_rng(method.seed).exponential(size=X.columns)
    J = np.sort(np.argsort(-keys, kind="stable")[:count])
    C = X.fold(_drawn_columns, _side_by_side, [J] * len(X.batches))
    Q = thread_map(lambda slices: np.linalg.qr(slices).Q, C)
    X.sweep(project, take, Q)
    return Q
