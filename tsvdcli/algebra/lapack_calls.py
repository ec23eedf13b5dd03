# mypy: disable-error-code="valid-type, attr-defined, index, untyped-decorator"
"""Calls into SciPy's BLAS and LAPACK, without the interpreter lock. Importing this loads SciPy.

Each function has the name of its complex routine, and picks the one for its arrays' type. Arrays
are C-contiguous, and LAPACK reads them as their transposes.
"""

import cython
import numpy as np
from cython.cimports.scipy.linalg import cython_blas as blas
from cython.cimports.scipy.linalg import cython_lapack as lapack
from cython.cimports.tsvdcli.core.native import address_of, real

from tsvdcli.core.arrays import Array
from tsvdcli.core.threads import notice_new_blas

notice_new_blas()

scalar = cython.fused_type(cython.float, cython.double, cython.floatcomplex, cython.doublecomplex)

_BLOCK = 32
"""Columns of workspace that let the reduction and its reflections work in blocks."""


def _check(status: int, name: str) -> None:
    if status:
        raise np.linalg.LinAlgError(f"LAPACK's {name} failed")


def herk(matrix: cython.const[scalar][:, ::1], gram: scalar[:, ::1]) -> None:
    """Set the upper triangle of `gram` to that of X·Xᴴ."""
    sizes = cython.declare(cython.int[2], [matrix.shape[0], matrix.shape[1]])
    singles = cython.declare(cython.float[2], [1, 0])
    doubles = cython.declare(cython.double[2], [1, 0])
    n, k, G = cython.address(sizes[0]), cython.address(sizes[1]), cython.address(gram[0, 0])
    # BLAS only reads it, but SciPy declares no argument as constant.
    X = cython.cast("scalar *", cython.address(matrix[0, 0]))
    with cython.nogil:
        if scalar is cython.float:
            blas.ssyrk(b"L", b"C", n, k, singles, X, k, singles + 1, G, n)
        elif scalar is cython.double:
            blas.dsyrk(b"L", b"C", n, k, doubles, X, k, doubles + 1, G, n)
        elif scalar is cython.floatcomplex:
            blas.cherk(b"L", b"C", n, k, singles, X, k, singles + 1, G, n)
        else:
            blas.zherk(b"L", b"C", n, k, doubles, X, k, doubles + 1, G, n)


def potrf(matrix: scalar[:, ::1]) -> None:
    """Replace a positive definite matrix by the lower triangular L that gives it as L·Lᴴ."""
    numbers = cython.declare(cython.int[2], [matrix.shape[0], 0])
    n, status = cython.address(numbers[0]), cython.address(numbers[1])
    A = cython.address(matrix[0, 0])
    with cython.nogil:
        if scalar is cython.float:
            lapack.spotrf(b"U", n, A, n, status)
        elif scalar is cython.double:
            lapack.dpotrf(b"U", n, A, n, status)
        elif scalar is cython.floatcomplex:
            lapack.cpotrf(b"U", n, A, n, status)
        else:
            lapack.zpotrf(b"U", n, A, n, status)
        for row in range(matrix.shape[0]):
            for column in range(row + 1, matrix.shape[1]):
                matrix[row, column] = 0
    _check(status[0], "potrf")


def hetrd(matrix: scalar[:, ::1], diagonal: Array, beside: Array, scales: scalar[::1]) -> None:
    """Reduce a matrix to the two real diagonals. Its reflectors overwrite it, and have `scales`."""
    memory: scalar[::1] = np.empty(len(scales) * _BLOCK, np.asarray(scales).dtype)
    numbers = cython.declare(cython.int[3], [matrix.shape[0], memory.shape[0], 0])
    n, room = cython.address(numbers[0]), cython.address(numbers[1])
    A, tau = cython.address(matrix[0, 0]), cython.address(scales[0])
    work, status = cython.address(memory[0]), cython.address(numbers[2])
    if scalar is cython.float or scalar is cython.floatcomplex:
        singles: cython.float[::1] = diagonal
        d, e = cython.address(singles[0]), cython.cast(cython.p_float, address_of(beside))
    else:
        doubles: cython.double[::1] = diagonal
        d, e = cython.address(doubles[0]), cython.cast(cython.p_double, address_of(beside))
    with cython.nogil:
        if scalar is cython.float:
            lapack.ssytrd(b"L", n, A, n, d, e, tau, work, room, status)
        elif scalar is cython.double:
            lapack.dsytrd(b"L", n, A, n, d, e, tau, work, room, status)
        elif scalar is cython.floatcomplex:
            lapack.chetrd(b"L", n, A, n, d, e, tau, work, room, status)
        else:
            lapack.zhetrd(b"L", n, A, n, d, e, tau, work, room, status)
    _check(status[0], "hetrd")


def sterf(diagonal: cython.double[::1], beside: cython.double[::1]) -> None:
    """Replace the diagonal of a tridiagonal matrix by its eigenvalues, smallest first."""
    numbers = cython.declare(cython.int[2], [diagonal.shape[0], 0])
    with cython.nogil:
        lapack.dsterf(numbers, cython.address(diagonal[0]), cython.address(beside[0]), numbers + 1)
    _check(numbers[1], "sterf")


def stedc(diagonal: real[::1], beside: real[::1], vectors: real[:, ::1]) -> None:
    """Like `sterf`, and set the rows of `vectors` to the eigenvectors."""
    side = len(diagonal)
    memory: real[::1] = np.empty(side * side + 4 * side + 1, np.asarray(diagonal).dtype)
    indices: cython.int[::1] = np.empty(5 * side + 3, np.intc)
    numbers = cython.declare(cython.int[4], [side, memory.shape[0], indices.shape[0], 0])
    n, room = cython.address(numbers[0]), cython.address(numbers[1])
    d, e, Z = cython.address(diagonal[0]), cython.address(beside[0]), cython.address(vectors[0, 0])
    work, spare = cython.address(memory[0]), cython.address(indices[0])
    with cython.nogil:
        if real is cython.float:
            lapack.sstedc(b"I", n, d, e, Z, n, work, room, spare, numbers + 2, numbers + 3)
        else:
            lapack.dstedc(b"I", n, d, e, Z, n, work, room, spare, numbers + 2, numbers + 3)
    _check(numbers[3], "stedc")


def unmtr(reflectors: scalar[:, ::1], scales: scalar[::1], vectors: scalar[:, ::1]) -> None:
    """Carry the rows of `vectors` back through the reflectors that `hetrd` left."""
    size = len(vectors) * _BLOCK + 65 * 64  # LAPACK adds a triangle of fixed size
    memory: scalar[::1] = np.empty(size, np.asarray(scales).dtype)
    numbers = cython.declare(cython.int[4], [vectors.shape[1], vectors.shape[0], size, 0])
    n, k, room = cython.address(numbers[0]), cython.address(numbers[1]), cython.address(numbers[2])
    A, tau = cython.address(reflectors[0, 0]), cython.address(scales[0])
    C, work = cython.address(vectors[0, 0]), cython.address(memory[0])
    with cython.nogil:
        if scalar is cython.float:
            lapack.sormtr(b"L", b"L", b"N", n, k, A, n, tau, C, n, work, room, numbers + 3)
        elif scalar is cython.double:
            lapack.dormtr(b"L", b"L", b"N", n, k, A, n, tau, C, n, work, room, numbers + 3)
        elif scalar is cython.floatcomplex:
            lapack.cunmtr(b"L", b"L", b"N", n, k, A, n, tau, C, n, work, room, numbers + 3)
        else:
            lapack.zunmtr(b"L", b"L", b"N", n, k, A, n, tau, C, n, work, room, numbers + 3)
    _check(numbers[3], "unmtr")
