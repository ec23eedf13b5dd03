"""The BLAS and LAPACK routines that pay on large slices, and that NumPy lacks.

NumPy's solvers work in double precision whatever they are given, and SciPy's Python wrappers
hold the interpreter lock. So this calls the pointers that SciPy publishes for compiled code.

Fortran reads a C-ordered matrix as its transpose, which for a Hermitian one is its conjugate.
Its eigenvectors, read back in C order, are therefore the rows of Uᴴ.
"""

from __future__ import annotations

import ctypes
import functools
import sys
from typing import Any

import numpy as np

from tsvdcli.arrays import Array, DType
from tsvdcli.threads import notice_new_blas

_BLOCK = 32
"""Columns of workspace that let the reduction and its reflections work in blocks."""

_REAL_NAMES = {"herk": "syrk", "hetrd": "sytrd", "unmtr": "ormtr"}


def worth_loading(side: int, values: int) -> bool:
    """Whether slices with this shorter side, and so many values in all, repay SciPy's import."""
    # Integers go out as 64 bits, which a 32-bit LAPACK reads rightly in this byte order alone.
    return side >= 128 and side * values >= 1 << 29 and sys.byteorder == "little"


@functools.cache
def _capsules() -> dict[str, Any]:
    from scipy.linalg import cython_blas, cython_lapack

    notice_new_blas()
    return {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}


@functools.cache
def _routine(name: str, dtype: DType, count: int) -> Any:
    prefix = {"f": "s", "d": "d", "F": "c", "D": "z"}[dtype.char]
    capsule = _capsules()[prefix + (name if dtype.kind == "c" else _REAL_NAMES.get(name, name))]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = address_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(address)


def _call(name: str, dtype: DType, *arguments: Array | int | bytes) -> None:
    """Call the routine of this type, with every argument by reference."""

    def pointer(argument: Array | int | bytes) -> Any:
        if isinstance(argument, int):
            return ctypes.byref(ctypes.c_int64(argument))
        return argument if isinstance(argument, bytes) else argument.ctypes.data

    _routine(name, dtype, len(arguments))(*map(pointer, arguments))


def _solve(name: str, dtype: DType, *arguments: Array | int | bytes) -> None:
    status = np.zeros(1, np.int64)
    _call(name, dtype, *arguments, status)
    if status[0]:
        raise np.linalg.LinAlgError(f"LAPACK's {name} failed")


def _upper_gram(matrix: Array) -> Array:
    """The upper triangle of X·Xᴴ, with zeros below."""
    rows, columns = matrix.shape
    X, G = np.ascontiguousarray(matrix), np.zeros((rows, rows), matrix.dtype)
    one, zero = np.ones(1, X.real.dtype), np.zeros(1, X.real.dtype)
    _call("herk", X.dtype, b"L", b"C", rows, columns, one, X, columns, zero, G, rows)
    return G


def cholesky(hermitian: Array) -> Array:
    """L with L·Lᴴ equal to each positive definite slice, in its own precision."""
    roots, zero = np.array(hermitian, order="C"), np.zeros(1, hermitian.dtype)
    n = roots.shape[1]
    for L in roots:
        _solve("potrf", L.dtype, b"U", n, L, n)
        _call("laset", L.dtype, b"L", n - 1, n - 1, zero, zero, L[0, 1:], n)  # the other triangle
    return roots


def _tridiagonal(G: Array) -> tuple[Array, Array, Array]:
    """The diagonal, the off-diagonal and the scales of the reflectors, which overwrite G."""
    n = len(G)
    diagonal, beside = np.empty((2, n), G.real.dtype)
    scales, work = np.empty(n, G.dtype), np.empty(n * _BLOCK, G.dtype)
    _solve("hetrd", G.dtype, b"L", n, G, n, diagonal, beside, scales, work, len(work))
    return diagonal, beside, scales


def eigenvalues(hermitian: Array) -> Array:
    """The eigenvalues of each slice, smallest first, as good as its own precision."""
    values = np.empty(hermitian.shape[:2])
    for row, matrix in zip(values, hermitian, strict=True):
        row[:], beside, _ = _tridiagonal(np.array(matrix, order="C"))
        _solve("sterf", row.dtype, len(row), row, beside.astype(row.dtype))
    return values


class GramEigenproblem:
    """σ² of a wide matrix, largest first, and on demand its leading left singular vectors.

    Only the vectors asked for are carried back from the tridiagonal form.
    """

    def __init__(self, matrix: Array) -> None:
        n = len(matrix)
        self._reflectors = _upper_gram(matrix)
        values, beside, self._scales = _tridiagonal(self._reflectors)
        self._vectors = np.empty((n, n), values.dtype)
        work, indices = np.empty(n * n + 4 * n + 1, values.dtype), np.empty(5 * n + 3, np.int64)
        space = work, len(work), indices, len(indices)
        _solve("stedc", values.dtype, b"I", n, values, beside, self._vectors, n, *space)
        self.squares = values[::-1]

    def leading_vectors(self, rank: int) -> Array:
        n, dtype = len(self.squares), self._reflectors.dtype
        Uh = np.array(self._vectors[::-1][:rank], dtype, order="C")
        work = np.empty(rank * _BLOCK + 65 * 64, dtype)  # LAPACK adds a triangle of fixed size
        reflections = self._reflectors, n, self._scales
        _solve("unmtr", dtype, b"L", b"L", b"N", n, rank, *reflections, Uh, n, work, len(work))
        return Uh.conj().T
