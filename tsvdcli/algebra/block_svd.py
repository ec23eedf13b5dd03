"""The t-SVD of a tensor that does not fit in memory, whose V is made a block at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tsvdcli.algebra.blocks import Blocks, Spill, project
from tsvdcli.algebra.decompose import leading_basis
from tsvdcli.algebra.few_passes import FEW_PASSES
from tsvdcli.algebra.slice_svd import in_double, sign_weights, turns
from tsvdcli.core.arrays import Array, adjoint
from tsvdcli.core.options import Method
from tsvdcli.core.threads import thread_map


class _WideSvd:
    """The SVD of one batch's B, whose columns come in blocks and whose V lies in a spill file.

    Each block extends a QR decomposition of Bᴴ, so V is orthonormal even where B lacks full rank.
    """

    def __init__(self, spill: Spill, index: int) -> None:
        self._spill, self._index = spill, index
        self._R: Array | None = None

    def extend(self, columns: slice, B: Array) -> None:
        tall = adjoint(in_double(B))
        Z, self._R = np.linalg.qr(tall if self._R is None else np.concatenate([self._R, tall], 1))
        self._spill["Z", self._index, columns.start] = Z.astype(B.dtype)

    def finish(self, spans: list[slice], rank: int) -> tuple[Array, Array, Array]:
        """Returns U, s, and the sums by which V's signs can be fixed."""
        assert self._R is not None
        carried, s, Uh = np.linalg.svd(self._R, full_matrices=False)
        carried, sums = carried[:, :, :rank], 0.0
        for columns in reversed(spans):
            Z = self._spill["Z", self._index, columns.start]
            carried, V = np.split(Z @ carried, [Z.shape[1] - columns.stop + columns.start], axis=1)
            self._spill["V", self._index, columns.start] = V.astype(Z.dtype)
            sums += sign_weights(columns) @ V
        return adjoint(Uh[:, :rank]), s[:, :rank], np.asarray(sums)


@dataclass(frozen=True)
class BlockSvd:
    """X ≈ U·s·Vᴴ in every slice. `missed` is the weighted energy left out, where it is known."""

    U: Array
    s: Array
    missed: float | None
    _spans: list[slice]
    _turns: list[Array]
    _spill: Spill

    def blocks_of_v(self) -> Iterator[Array]:
        for columns in self._spans:
            yield np.concatenate(
                [self._spill["V", k, columns.start] * turn for k, turn in enumerate(self._turns)]
            )


def decompose_in_passes(
    X: Blocks,
    method: Method,
    budget: float,
    rank: int | None,
    spill: Spill,
    is_transposed: bool,
) -> BlockSvd:
    """Like `decompose`. If X `is_transposed`, the signs follow the rule for the conjugate of V."""
    svds = [_WideSvd(spill, index) for index in range(len(X.batches))]

    def take(index: int, columns: slice, B: Array) -> None:
        svds[index].extend(columns, B)

    if rank and method.method in FEW_PASSES:
        Q, missed = FEW_PASSES[method.method](X, rank, method, take, spill), None
    else:
        Q, missed, _ = leading_basis(X, method, budget, rank)
        X.sweep(project, take, Q)

    def finish(index: int) -> tuple[Array, Array, Array]:
        inner, s, sums = svds[index].finish(X.spans, rank or X.rows)
        U, dtype = Q[index] @ inner, Q[index].dtype
        turn = turns(sums if is_transposed else sign_weights(slice(0, X.rows)) @ U)[:, None]
        return (U * turn).astype(dtype), s, turn.astype(dtype)

    U, s, turned = zip(*thread_map(finish, range(len(svds))), strict=True)
    return BlockSvd(np.concatenate(U), np.concatenate(s), missed, X.spans, list(turned), spill)
