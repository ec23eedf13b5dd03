"""Singular values and vectors of a batch of slices, by the cheapest way that is accurate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tsvdcli.algebra import eigenvalues, lapack
from tsvdcli.core.arrays import CHUNK, Array, adjoint, padded_zeros, spans

_FEW_ROWS = 8
"""Up to here, dot products are several times as fast as a matrix product."""

_COSINE_EPSILONS = 500
"""Singular vectors count as orthogonal where their cosines are within so many roundings."""


class SliceSvd(NamedTuple):
    """U (k, I1, R), s (k, R) and Vh (k, R, I2)."""

    U: Array
    s: Array
    Vh: Array

    def truncated(self, rank: int) -> SliceSvd:
        return SliceSvd(self.U[:, :, :rank], self.s[:, :rank], self.Vh[:, :rank])

    def transposed(self) -> SliceSvd:
        return SliceSvd(self.Vh.swapaxes(1, 2), self.s, self.U.swapaxes(1, 2))

    def with_fixed_signs(self) -> SliceSvd:
        """The same product, with the weighted sum of each column of U real and positive."""
        turn = turns(sign_weights(slice(0, self.U.shape[1])) @ self.U).astype(self.U.dtype)
        return SliceSvd(self.U * turn[:, None], self.s, self.Vh * turn.conj()[:, :, None])


def in_double(slices: Array) -> Array:
    return slices.astype(np.result_type(slices, np.float64), copy=False)


def sign_weights(part: slice) -> Array:
    """w(i) = 1 + sin(i²) for these entries of a singular vector, counted from 1.

    They are positive and follow no pattern, so the weighted sum of a real vector is seldom near 0.
    """
    return np.asarray(1 + np.sin(np.arange(part.start + 1.0, part.stop + 1) ** 2))


def turns(sums: Array) -> Array:
    """The signs or phases that make the weighted sums of singular vectors real and positive."""
    return np.where(sums == 0, 1, np.sign(sums).conj())


def gram(slices: Array) -> Array:
    """X·Xᴴ of each slice."""
    rows, columns = slices.shape[-2:]
    if rows <= _FEW_ROWS:
        return np.asarray(np.vecdot(slices[..., None, :, :], slices[..., :, None, :]))
    if slices.dtype.kind != "c" or columns < 2 * rows:
        return slices @ adjoint(slices)
    if slices.ndim == 3 and len(slices) > 1 and rows * columns > CHUNK:  # keep to the cache
        return np.stack([gram(matrix) for matrix in slices])
    # NumPy halves the work of a symmetric product only if it is real. With X = A + iB, one such
    # product of A + B and the general product B·Aᵀ give both parts.
    A, B = slices.real.copy(), slices.imag.copy()
    mixed = B @ adjoint(A)
    A += B
    squared = np.empty(mixed.shape, slices.dtype)
    squared.real, squared.imag = gram(A) - (mixed + adjoint(mixed)), mixed - adjoint(mixed)
    return squared


def full_svd(slices: Array) -> SliceSvd:
    return SliceSvd(*np.linalg.svd(slices, full_matrices=False))


def wide_svd(slices: Array) -> SliceSvd:
    """The SVD of wide slices; single precision goes through a double-precision Gram matrix."""
    if np.finfo(slices.dtype).bits == 32:
        squares, U = np.linalg.eigh(gram(in_double(slices)))
        if (squares[:, 0] > 1e-7 * squares[:, -1]).all():
            s = np.sqrt(squares[:, ::-1])
            U = U[:, :, ::-1]
            Vh = (adjoint(U) / s[:, :, None]).astype(slices.dtype) @ slices
            return SliceSvd(U.astype(slices.dtype), s.astype(np.float32), Vh)
    return full_svd(slices)


def projected_svd(U: Array, slices: Array) -> SliceSvd:
    """The SVD of U·Uᴴ·X, where U came from X·Xᴴ and is right up to that product's rounding.

    The rows of Uᴴ·X are then σ·Vᴴ already, except in slices whose σ span a wide range.
    """
    B = np.ascontiguousarray(adjoint(U) @ slices)
    products = np.abs(gram(B))
    s = np.sqrt(np.einsum("kii->ki", products))
    np.einsum("kii->ki", products)[:] = 0
    limits = np.finfo(B.dtype)
    orthogonal = products <= _COSINE_EPSILONS * limits.eps * s[:, :, None] * s[:, None, :]
    ordered = (s[:, :-1] >= s[:, 1:]).all(axis=1) & (s[:, -1] ** 2 > limits.tiny / limits.eps)
    settled = orthogonal.all(axis=(1, 2)) & ordered
    reals = B.view(s.dtype)
    reals *= 1 / np.where(settled[:, None], s, 1)[:, :, None]
    if not settled.all():
        U = U.copy()
        turn, s[~settled], B[~settled] = wide_svd(B[~settled])
        U[~settled] @= turn
    return SliceSvd(U, s, B)


def square_root(slices: Array, large: bool = False) -> Array:
    """Square slices L with L·Lᴴ = X·Xᴴ, so with the left singular vectors and values of X.

    `large` says that they are part of a tensor that is `lapack.worth_loading`.
    """
    return root_of_gram(gram(slices), large)


def precise_root(slices: Array) -> Array:
    """Like `square_root`, but by a QR decomposition, which keeps the smallest singular values."""
    return adjoint(np.asarray(np.linalg.qr(adjoint(in_double(slices)), mode="r")))


def root_of_gram(squared: Array, large: bool = False) -> Array:
    """L with L·Lᴴ equal to each of these Gram matrices, which it may change."""
    diagonal = np.einsum("kii->ki", squared)
    lift = 2 * np.finfo(squared.dtype).eps * diagonal.real.max(axis=1, keepdims=True)
    diagonal += lift
    try:
        return lapack.cholesky(squared) if large else np.linalg.cholesky(squared)
    except np.linalg.LinAlgError:
        squares, vectors = np.linalg.eigh(squared)
        return np.asarray(vectors * np.sqrt(np.maximum(squares - lift, 0))[:, None, :])


def _small_eigenvalues(squared: Array) -> Array:
    """Of each Gram matrix in single precision, largest first."""
    count, side, _ = squared.shape
    real = squared.real.dtype
    traces = np.einsum("kii->k", squared.real, dtype=np.float64)
    units = np.maximum(1.001 * traces, np.finfo(real).tiny).astype(real)[:, None, None]
    squares = np.empty((count, side))
    for at in spans(count, CHUNK // side**2):
        parts = padded_zeros((at.stop - at.start, 2, side, side), real)
        np.divide(squared[at].real, units[at], out=parts[:, 0, :, :side])
        if squared.dtype.kind == "c":
            np.divide(squared[at].imag, units[at], out=parts[:, 1, :, :side])
        eigenvalues.eigenvalues_into(parts, squares[at])
    return np.asarray(squares * units[:, 0] * (traces > 0)[:, None])


def squared_singular_values(
    slices: Array, resolution: float, lifts: Array | float = 0.0, among: int = 0
) -> Array:
    """σ² of each slice plus a constant, largest first.

    They are good to `resolution` times the slice's energy. The constants `lifts` (k, 1, 1)
    are kept apart from the slices, since a large one would take all their digits. `among` is the
    number of slices in the whole tensor, which share the cost of loading a quicker solver.
    """
    wide = slices if slices.shape[1] <= slices.shape[2] else slices.swapaxes(1, 2)
    double = np.result_type(slices, np.float64)
    if resolution < 1e-13:
        return np.linalg.svd(wide.astype(double) + lifts, compute_uv=False) ** 2
    if resolution < 1e-6:
        wide = wide.astype(double, copy=False)
    squared = gram(wide)
    is_small = squared.shape[1] <= eigenvalues.LONGEST
    # Single precision halves the time, but is too coarse once a lift outweighs its slice.
    single = (
        squared.dtype != double
        and (
            is_small
            or lapack.worth_loading(
                squared.shape[1], max(squared.size, among * squared[0].size // 2)
            )
        )
        and (np.ravel(lifts) ** 2 * wide[0].size <= np.einsum("kii->k", squared).real).all()
    )
    if not single:
        squared = squared.astype(double, copy=False)
    if np.any(lifts):
        sums = (wide @ np.ones((wide.shape[2], 1), wide.dtype)).astype(double)
        squared += lifts * (sums + adjoint(sums) + lifts * wide.shape[2])
    if single and is_small:
        return _small_eigenvalues(squared)
    squares = lapack.eigenvalues(squared) if single else np.linalg.eigvalsh(squared)
    return np.asarray(np.maximum(squares[:, ::-1], 0))


class Eigenproblems:
    """X·Xᴴ of a batch. `squares` has its eigenvalues, largest first, summed over the slices.

    `large` says that the slices are part of a tensor that is `lapack.worth_loading`.
    """

    def __init__(self, slices: Array, large: bool) -> None:
        self._problems = [lapack.GramEigenproblem(one) for one in slices] if large else []
        if large:
            squares, self._vectors = np.array([one.squares for one in self._problems]), slices[:0]
        else:
            squares, self._vectors = (part[..., ::-1] for part in np.linalg.eigh(gram(slices)))
        self.squares: Array = squares.sum(axis=0, dtype=np.float64)

    def take_leading_vectors(self, rank: int) -> Array:
        """This frees the memory of all the others."""
        problems, vectors = self._problems, self._vectors
        del self._problems, self._vectors
        if problems:
            return np.stack([one.leading_vectors(rank) for one in problems])
        return vectors[:, :, :rank].copy()
