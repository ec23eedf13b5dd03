"""A single pass: two random sketches of X are enough to give both Q and B.

    Y = X * Ω, with K = 2R + 1 columns      W = Ψ * X, with L = 2K + 1 rows
    Q = orth(Y)                             B = (Ψ * Q)† * W

Since W ≈ Ψ * Q * B, that B is the least-squares estimate of Qᵀ * X.
"""

from __future__ import annotations

import numpy as np

from tsvdcli.algebra.blocks import Blocks, Shelf, Take, times_random
from tsvdcli.core.arrays import Array
from tsvdcli.core.options import Method
from tsvdcli.core.threads import thread_map


def _sketches(
    X: Array, columns: slice, given: tuple[tuple[int, int], Array]
) -> tuple[Array, Array]:
    draw, psi = given
    return times_random(X, columns, draw), psi.astype(X.dtype) @ X


def single_pass_qb(
    X: Blocks, rank: int, method: Method, take: Take[Array], shelf: Shelf
) -> list[Array]:
    """Returns Q, and hands the blocks of B to `take`. W waits on the `shelf` until Q is known."""
    K = min(2 * rank + 1, X.rows, X.columns)
    X.reserve(2 * K * X.column_bytes)
    psi = np.random.default_rng([method.seed, 0, 1]).standard_normal((2 * K + 1, X.rows))
    Y = [np.zeros((len(batch.slices), X.rows, K), batch.slices.dtype) for batch in X.batches]

    def keep(index: int, columns: slice, sketches: tuple[Array, Array]) -> None:
        Y[index] += sketches[0]
        shelf["W", index, columns.start] = sketches[1]

    X.sweep(_sketches, keep, [((method.seed, K), psi)] * len(X.batches))

    def solve(index: int) -> Array:
        Q = np.linalg.qr(Y[index]).Q
        inverse = np.linalg.pinv(psi @ Q).astype(Q.dtype)
        for columns in X.spans:
            take(index, columns, inverse @ shelf["W", index, columns.start])
        return Q

    return thread_map(solve, range(len(Y)))
