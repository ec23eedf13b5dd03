"""The BLAS and LAPACK routines that pay on large slices, and that NumPy lacks.

NumPy's solvers work in double precision whatever they are given, and SciPy's Python wrappers
hold the interpreter lock. So `lapack_calls` uses the routines that SciPy offers to compiled code.
It is imported on first use, because SciPy is slow to load.

Fortran reads a C-ordered matrix as its transpose, which for a Hermitian one is its conjugate.
Its eigenvectors, read back in C order, are therefore the rows of Uᴴ.
"""

from __future__ import annotations

import numpy as np

from tsvdcli.core.arrays import Array


def worth_loading(side: int, values: int) -> bool:
    """Whether slices with this shorter side, and so many values in all, repay SciPy's import."""
    return side >= 128 and side * values >= 1 << 29


def cholesky(hermitian: Array) -> Array:
    """L with L·Lᴴ equal to each positive definite slice, in its own precision."""
    from tsvdcli.algebra.lapack_calls import potrf

    roots = np.array(hermitian, order="C")
    for L in roots:
        potrf(L)
    return roots


def _tridiagonal(G: Array) -> tuple[Array, Array, Array]:
    """The diagonal, the off-diagonal and the scales of the reflectors, which overwrite G."""
    from tsvdcli.algebra.lapack_calls import hetrd

    diagonal, beside = np.zeros((2, len(G)), G.real.dtype)
    scales = np.empty(len(G), G.dtype)
    hetrd(G, diagonal, beside, scales)
    return diagonal, beside, scales


def eigenvalues(hermitian: Array) -> Array:
    """The eigenvalues of each slice, smallest first, as good as its own precision."""
    from tsvdcli.algebra.lapack_calls import sterf

    values = np.empty(hermitian.shape[:2])
    for row, matrix in zip(values, hermitian, strict=True):
        row[:], beside, _ = _tridiagonal(np.array(matrix, order="C"))
        sterf(row, beside.astype(row.dtype))
    return values


class GramEigenproblem:
    """σ² of a wide matrix, largest first, and on demand its leading left singular vectors.

    Only the vectors asked for are carried back from the tridiagonal form.
    """

    def __init__(self, matrix: Array) -> None:
        from tsvdcli.algebra.lapack_calls import herk, stedc

        n = len(matrix)
        self._reflectors = np.zeros((n, n), matrix.dtype)
        herk(np.ascontiguousarray(matrix), self._reflectors)
        values, beside, self._scales = _tridiagonal(self._reflectors)
        self._vectors = np.empty((n, n), values.dtype)
        stedc(values, beside, self._vectors)
        self.squares = values[::-1]

    def leading_vectors(self, rank: int) -> Array:
        from tsvdcli.algebra.lapack_calls import unmtr

        Uh = np.array(self._vectors[::-1][:rank], self._reflectors.dtype, order="C")
        if rank:
            unmtr(self._reflectors, self._scales, Uh)
        return Uh.conj().T
