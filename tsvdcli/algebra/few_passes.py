"""The methods of the paper's section III that trade error for fewer passes over the tensor.

Each returns Q, and hands the blocks of B to `take`.
"""

from __future__ import annotations

import numpy as np

from tsvdcli.algebra.blocks import Blocks, Spill, Take, project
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
    X: Blocks, rank: int, method: Method, take: Take[Array], spill: Spill
) -> list[Array]:
    """Slice sampling, in three passes: Q spans a few lateral slices of X, drawn by their norms.

    p(j) = ‖X(:, j, :)‖² / ‖X‖²      C = X(:, J, :) for 2R + P indices J drawn from p
    Q = orth(C)                      B = Qᵀ * X
    """
    count = min(2 * rank + method.p, X.columns)
    X.reserve(2 * count * X.column_bytes)
    p = np.sum(X.fold(_squared_norms, _side_by_side, [b.weight for b in X.batches]), axis=0)
    # The largest of these keys are a draw from p without replacement.
    keys = p / np.random.default_rng(method.seed).exponential(size=X.columns)
    J = np.sort(np.argsort(-keys, kind="stable")[:count])
    C = X.fold(_drawn_columns, _side_by_side, [J] * len(X.batches))
    Q = thread_map(lambda slices: np.linalg.qr(slices).Q, C)
    X.sweep(project, take, Q)
    return Q


def _sketches(
    X: Array, columns: slice, given: tuple[tuple[int, int], Array]
) -> tuple[Array, Array]:
    """A random tensor has one non-zero frontal slice, so all its FFT slices are the same."""
    (seed, width), psi = given
    omega = np.random.default_rng([seed, columns.start]).standard_normal(
        (X.shape[2], width), np.float32
    )
    return X @ omega.astype(X.dtype), psi.astype(X.dtype) @ X


def single_pass_qb(
    X: Blocks, rank: int, method: Method, take: Take[Array], spill: Spill
) -> list[Array]:
    """A single pass: two random sketches of X are enough to give both Q and B.

    Y = X * Ω, with K = 2R + 1 columns      W = Ψ * X, with L = 2K + 1 rows
    Q = orth(Y)                             B = (Ψ * Q)† * W

    Since W ≈ Ψ * Q * B, that B is the least-squares estimate of Qᵀ * X. W waits in the `spill` file
    until Q is known.
    """
    K = min(2 * rank + 1, X.rows, X.columns)
    X.reserve(2 * K * X.column_bytes)
    psi = np.random.default_rng([method.seed, 0, 1]).standard_normal((2 * K + 1, X.rows))
    Y = [np.zeros((len(batch.slices), X.rows, K), batch.slices.dtype) for batch in X.batches]

    def keep(index: int, columns: slice, sketches: tuple[Array, Array]) -> None:
        Y[index] += sketches[0]
        spill["W", index, columns.start] = sketches[1]

    X.sweep(_sketches, keep, [((method.seed, K), psi)] * len(X.batches))

    def solve(index: int) -> Array:
        Q = np.linalg.qr(Y[index]).Q
        inverse = np.linalg.pinv(psi @ Q).astype(Q.dtype)
        for columns in X.spans:
            take(index, columns, inverse @ spill["W", index, columns.start])
        return Q

    return thread_map(solve, range(len(Y)))


FEW_PASSES = {"sampled": sampled_qb, "single-pass": single_pass_qb}
