"""X ≈ Q·B for a tensor in blocks of columns, and the products that Algorithm 4 asks of it.

Each product is one pass over the blocks. A tensor in memory is one block, whose B is kept. Of any
other tensor only Q stays in memory, and a pass makes each block's part of B anew.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tsvdcli.algebra.blocks import Blocks, Part
from tsvdcli.algebra.slice_svd import SliceSvd, full_svd, wide_svd
from tsvdcli.core.arrays import Array, adjoint, energy
from tsvdcli.core.threads import thread_map

_LEAST_SINE = 0.03
"""A column this far from the span of those before it keeps its digits in a Cholesky QR."""

_COPIES_OF_Q = 3
"""Q itself, the sum that a pass adds up, and one block's share of that sum."""


def _householder(slices: Array) -> Array:
    return np.asarray(np.linalg.qr(slices)[0])


def orth(slices: Array) -> Array:
    """Nearly orthonormal columns with the same span: by a Cholesky QR where that is safe."""
    products = adjoint(slices) @ slices
    try:
        L = np.linalg.cholesky(products)
    except np.linalg.LinAlgError:
        return _householder(slices)
    if (L.diagonal(0, 1, 2).real ** 2 > _LEAST_SINE**2 * products.diagonal(0, 1, 2).real).all():
        return slices @ adjoint(np.linalg.inv(L))
    return _householder(slices)


def _orth_against(Q: Array, block: Array) -> Array:
    """orth(block − Q·Qᴴ·block), orthonormal to the working precision."""
    if Q.size:
        block = block - Q @ adjoint(adjoint(block) @ Q)
    block = orth(block)
    joined, rank = np.concatenate([Q, block], axis=2), Q.shape[2]
    cosines = adjoint(block) @ joined
    np.einsum("kii->ki", cosines[:, :, rank:])[:] -= 1
    if np.abs(cosines).max() < 30 * np.finfo(block.dtype).eps:
        return block
    # The block was rank-deficient, so QR made up columns, and these may lie within Q.
    return _householder(joined)[:, :, rank:]


class _Residual:
    """X − Q·B of one batch within one block, and its energy E.

    E = ‖X‖² − ‖B‖² cancels once it nears the working precision. An `explicit` residual is
    therefore kept as a matrix, as Algorithm 3 does.
    """

    def __init__(self, X: Array, Q: Array, explicit: bool, E: float | None = None) -> None:
        self._X, self._explicit = X.copy() if explicit else X, explicit
        self.Q, self.B = X[:, :, :0], X[:, :0]
        self.whole = self.E = energy(self._X) if E is None else E
        if Q.size:
            self.append(Q)

    def append(self, Qi: Array) -> None:
        Bi = adjoint(Qi) @ self._X
        self.Q = np.concatenate([self.Q, Qi], axis=2) if self.Q.size else Qi
        self.B = np.concatenate([self.B, Bi], axis=1) if self.B.size else Bi
        if self._explicit:
            self._X -= Qi @ Bi
            self.E = energy(self._X)
        else:
            self.E -= energy(Bi)

    def times(self, right: Array) -> Array:
        product: Array = self._X @ right
        if self.Q.size and not self._explicit:
            product -= self.Q @ (self.B @ right)
        return product

    def adjoint_times(self, right: Array) -> Array:
        left = adjoint(right)
        product = left @ self._X
        if self.Q.size and not self._explicit:
            product -= (left @ self.Q) @ self.B
        return adjoint(product)


class Projection(NamedTuple):
    """Of one batch: the `svd` of B, `lacking` = (X − Q·B)·V, and E = ‖X − Q·B‖².

    Of a tensor in several blocks V is not at hand, and `svd.Vh` has no columns.
    """

    svd: SliceSvd
    lacking: Array
    E: float


class _Share(NamedTuple):
    """Some blocks of a wide matrix T·Zᴴ with orthonormal Z: their T, (X − Q·B)·Z and E."""

    T: Array
    times_z: Array
    E: float = 0.0

    def merged(self, other: _Share) -> _Share:
        """Both Z are orthonormal, so one small QR decomposition turns them into the pair's."""
        turn, R = np.linalg.qr(adjoint(np.concatenate([self.T, other.T], axis=2)))
        times_z = np.concatenate([self.times_z, other.times_z], axis=2) @ turn
        return _Share(adjoint(R), times_z, self.E + other.E)

    def as_projection(self) -> Projection:
        U, s, turn = full_svd(self.T)
        return Projection(SliceSvd(U, s, turn[:, :, :0]), self.times_z @ adjoint(turn), self.E)


def _projection(residual: _Residual, with_lacking: bool) -> Projection:
    svd = wide_svd(residual.B)
    lacking = residual.times(adjoint(svd.Vh if with_lacking else svd.Vh[:, :0]))
    return Projection(svd, lacking, residual.E)


def _share_of_b(residual: _Residual, columns: slice, _: None) -> _Share:
    Z, R = np.linalg.qr(adjoint(residual.B))
    return _Share(adjoint(R), residual.times(Z), residual.E)


def _times(residual: _Residual, columns: slice, omega: Array) -> Array:
    return residual.times(omega[columns])


def _power(residual: _Residual, columns: slice, Qi: Array) -> _Share:
    product = residual.adjoint_times(Qi)
    Z = orth(product)
    return _Share(adjoint(product) @ Z, residual.times(Z))


def _on_block(
    work: Callable[[_Residual, slice, Any], Part], X: Array, columns: slice, given: Any
) -> Part:
    Q, argument = given
    return work(_Residual(X, Q, explicit=work is _share_of_b), columns, argument)


class Sketch:
    """Q (k, I1, r) for each batch of X. Every product is with the residual X − Q·B."""

    def __init__(self, X: Blocks, explicit: bool) -> None:
        self.X, self._explicit = X, explicit
        self.Q = [batch.slices[:, :, :0] for batch in X.batches]
        self._weights = [batch.weight for batch in X.batches]
        self._numbers = range(len(X.batches))
        self._held = [batch.slices for batch in X.load(0)] if X.is_held else []
        self._residuals = thread_map(lambda X: _Residual(X, X[:, :, :0], explicit), self._held)
        self._projections: list[Projection] = []

    @property
    def width(self) -> int:
        return int(self.Q[0].shape[2])

    @property
    def most_width(self) -> int:
        """The widest Q that is of any use, and that fits in the memory."""
        side, room = min(self.X.rows, self.X.columns), self.X.room
        return side if self._held else int(min(side, room / self.bytes_at(1)))

    def bytes_at(self, width: int) -> int:
        """Those of Q and of the random block, which is drawn in double precision."""
        return width * (_COPIES_OF_Q * self.X.column_bytes + 8 * self.X.columns)

    def weighted(self, parts: Sequence[Any]) -> Any:
        """The tensor's energy, or energies, from those of each batch."""
        return sum(weight * part for weight, part in zip(self._weights, parts, strict=True))

    @property
    def E(self) -> float:
        """‖X − Q·B‖²"""
        return float(self.weighted([part.E for part in self._residuals or self.projections()]))

    def _pass(
        self,
        work: Callable[[_Residual, slice, Any], Part],
        merge: Callable[[Part, Part], Part],
        given: Sequence[Any],
    ) -> list[Part]:
        if self._residuals:
            return thread_map(
                lambda k: work(self._residuals[k], self.X.spans[0], given[k]), self._numbers
            )
        pairs = list(zip(self.Q, given, strict=True))
        return self.X.fold(functools.partial(_on_block, work), merge, pairs)

    def times(self, omega: Array) -> list[Array]:
        """(X − Q·B)·Ω"""
        return self._pass(_times, operator.iadd, [omega] * len(self.Q))

    def power(self, Qi: list[Array]) -> list[Array]:
        """(X − Q·B)·orth((X − Q·B)ᴴ·Qi)"""
        return [part.times_z for part in self._pass(_power, _Share.merged, Qi)]

    def append(self, Qi: list[Array]) -> None:
        """Makes Qi orthogonal to Q, and adds it to Q and Qiᴴ·X to B."""

        def extend(k: int) -> Array:
            block = _orth_against(self.Q[k], Qi[k])
            if not self._residuals:
                return np.concatenate([self.Q[k], block], axis=2)
            self._residuals[k].append(block)
            return self._residuals[k].Q

        self._projections, self.Q = [], thread_map(extend, self._numbers)

    def projections(self, with_lacking: bool = True) -> list[Projection]:
        """The SVD of each B. It takes a pass, unless Q is the same as at the last call.

        A tensor in memory can spare the product for `lacking`, if no `step` is to follow.
        """
        if not self._projections and self._residuals:
            self._projections = thread_map(lambda r: _projection(r, with_lacking), self._residuals)
        elif not self._projections:
            shares = self._pass(_share_of_b, _Share.merged, [None] * len(self.Q))
            self._projections = thread_map(_Share.as_projection, shares)
        return self._projections

    def step(self, width: int) -> None:
        """One round of subspace iteration, Q = orth(X·V), at this width or as near as it gets.

        Any columns beyond V's are the directions in which the weakest of X·V left the old Q.
        """
        found, extra = self.projections(), min(width, 2 * self.width) - self.width

        def turn(k: int) -> None:
            (U, s, _), lacking, _ = found[k]
            Q = self.Q[k] @ (U * s[:, None])[:, :, :width] + lacking[:, :, :width]
            self.Q[k] = Q = _orth_against(Q[:, :, :0], Q)
            if extra > 0:
                self.Q[k] = np.concatenate([Q, _orth_against(Q, lacking[:, :, -extra:])], axis=2)
            if self._residuals:
                whole = self._residuals[k].whole
                self._residuals[k] = _Residual(self._held[k], self.Q[k], self._explicit, whole)

        self._projections = []
        thread_map(turn, self._numbers)
