"""Singular values and vectors of a batch of slices, by the cheapest way that is accurate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tsvdcli.algebra.transforms import adjoint
from tsvdcli.arrays import Array


class SliceSvd(NamedTuple):
    """U (k, I1, R), s (k, R) and Vh (k, R, I2)."""

    U: Array
    s: Array
    Vh: Array

    def truncated(self, rank: int) -> SliceSvd:
        return SliceSvd(self.U[:, :, :rank], self.s[:, :rank], self.Vh[:, :rank])

    def transposed(self) -> SliceSvd:
        return SliceSvd(self.Vh.swapaxes(1, 2), self.s, self.U.swapaxes(1, 2))


def gram(slices: Array) -> Array:
    """X·Xᴴ of each slice."""
    rows, columns = slices.shape[-2:]
    if slices.dtype.kind != "c" or columns < 2 * rows:
        return slices @ adjoint(slices)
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
        squares, U = np.linalg.eigh(gram(slices.astype(np.result_type(slices, np.float64))))
        if (squares[:, 0] > 1e-7 * squares[:, -1]).all():
            s = np.sqrt(squares[:, ::-1])
            U = U[:, :, ::-1]
            Vh = (adjoint(U) / s[:, :, None]).astype(slices.dtype) @ slices
            return SliceSvd(U.astype(slices.dtype), s.astype(np.float32), Vh)
    return full_svd(slices)


def square_root(slices: Array) -> Array:
    """Square slices L with L·Lᴴ = X·Xᴴ, so with the left singular vectors and values of X."""
    squared = gram(slices)
    diagonal = np.einsum("kii->ki", squared)
    lift = 2 * np.finfo(slices.dtype).eps * diagonal.real.max(axis=1, keepdims=True)
    diagonal += lift
    try:
        return np.linalg.cholesky(squared)
    except np.linalg.LinAlgError:
        squares, vectors = np.linalg.eigh(squared)
        return np.asarray(vectors * np.sqrt(np.maximum(squares - lift, 0))[:, None, :])


def squared_singular_values(slices: Array, resolution: float, lifts: Array | float = 0.0) -> Array:
    """σ² of each slice plus a constant, largest first.

    They are good to `resolution` times the slice's energy. The constants `lifts` (k, 1, 1)
    are kept apart from the slices, since a large one would take all their digits.
    """
    wide = slices if slices.shape[1] <= slices.shape[2] else slices.swapaxes(1, 2)
    double = np.result_type(slices, np.float64)
    if resolution < 1e-13:
        return np.linalg.svd(wide.astype(double) + lifts, compute_uv=False) ** 2
    if resolution < 1e-6:
        wide = wide.astype(double, copy=False)
    squared = gram(wide).astype(double, copy=False)
    if np.any(lifts):
        sums = (wide @ np.ones((wide.shape[2], 1), wide.dtype)).astype(double)
        squared += lifts * (sums + adjoint(sums) + lifts * wide.shape[2])
    return np.asarray(np.maximum(np.linalg.eigvalsh(squared)[:, ::-1], 0))
