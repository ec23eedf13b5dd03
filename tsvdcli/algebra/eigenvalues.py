# mypy: disable-error-code="valid-type, index, untyped-decorator"
"""The eigenvalues of small Hermitian matrices in single precision, three times as fast as LAPACK.

At these sizes LAPACK spends its time in short calls and in a serial iteration, and NumPy offers it
in double precision alone. Here Householder's reduction takes one sweep over the matrix for each
column, and all eigenvalues are bisected side by side. Both are plain loops that vectorise.
"""

import cython
from cython.cimports.libc.math import hypot, sqrt
from cython.cimports.tsvdcli.core.native import Index

LONGEST = 512
"""The most rows. The vectors live on the stack, so that the compiler knows them to be apart."""

_BITS = cython.declare(Index, 22)
"""Of the square root of each eigenvalue. More would only resolve the reduction's rounding."""


@cython.cfunc
@cython.nogil
def _reduce(
    re: cython.p_float,
    im: cython.p_float,
    n: Index,
    width: Index,
    diagonal: cython.p_float,
    beside: cython.p_float,
) -> cython.void:
    """The diagonal of the tridiagonal form, and the squares beside it. The matrix is used up.

    The last reflection takes u·wᴴ + w·uᴴ from a row just as the next one, v, adds it to p = A·v.
    """
    ur = cython.declare(cython.float[512])
    ui = cython.declare(cython.float[512])
    wr = cython.declare(cython.float[512])
    wi = cython.declare(cython.float[512])
    vr = cython.declare(cython.float[512])
    vi = cython.declare(cython.float[512])
    pr = cython.declare(cython.float[512])
    pi = cython.declare(cython.float[512])
    for i in range(width):
        ur[i] = ui[i] = wr[i] = wi[i] = 0
    for k in range(n):
        first: Index = k & ~15
        a, b = re + k * width, im + k * width
        for i in range(first, width):
            vr[i] = a[i] - (ur[k] * wr[i] + ui[k] * wi[i] + wr[k] * ur[i] + wi[k] * ui[i])
            vi[i] = (ui[k] * wr[i] - ur[k] * wi[i] + wi[k] * ur[i] - wr[k] * ui[i]) - b[i]
            pr[i] = pi[i] = 0
        diagonal[k] = vr[k]
        if k + 1 == n:
            break
        square: cython.double = 0
        for i in range(first, k + 1):
            vr[i] = vi[i] = 0
        for i in range(k + 1, n):
            square += cython.cast(cython.double, vr[i]) * vr[i]
            square += cython.cast(cython.double, vi[i]) * vi[i]
        beside[k + 1] = square + 1e-36
        length, lead = sqrt(square), hypot(vr[k + 1], vi[k + 1])
        if lead > 1e-18 * length:
            vr[k + 1] *= 1 + length / lead
            vi[k + 1] *= 1 + length / lead
        else:
            vr[k + 1] = length
        scale: cython.float = 1 / sqrt(length * (length + lead)) if length > 1e-18 else 0
        for i in range(first, width):
            vr[i] *= scale
            vi[i] *= scale
        for j in range(k + 1, n):
            a, b = re + j * width, im + j * width
            u0, u1, w0, w1, v0, v1 = ur[j], ui[j], wr[j], wi[j], vr[j], vi[j]
            for i in range(first, width):
                x: cython.float = a[i] - ((u0 * wr[i] + u1 * wi[i]) + (w0 * ur[i] + w1 * ui[i]))
                y: cython.float = b[i] - ((u1 * wr[i] - u0 * wi[i]) + (w1 * ur[i] - w0 * ui[i]))
                a[i], b[i] = x, y
                pr[i] += x * v0 + y * v1
                pi[i] += x * v1 - y * v0
        along: cython.double = 0
        for i in range(k + 1, n):
            along += vr[i] * pr[i] + vi[i] * pi[i]
        half: cython.float = along / 2
        for i in range(first, width):
            ur[i], ui[i] = vr[i], vi[i]
            wr[i] = pr[i] - half * vr[i] if i > k else 0
            wi[i] = pi[i] - half * vi[i] if i > k else 0


@cython.cfunc
@cython.nogil
def _bisect(
    diagonal: cython.p_float,
    beside: cython.p_float,
    n: Index,
    out: cython.p_double,
) -> cython.void:
    """Bisects the square roots, so that small eigenvalues come out the finer. None exceeds 1."""
    roots = cython.declare(cython.float[512])
    shifts = cython.declare(cython.float[512])
    pivots = cython.declare(cython.float[512])
    below = cython.declare(cython.float[512])
    width: Index = (n + 15) & ~15
    move: cython.float = 0.5
    one: cython.float = 1
    for k in range(width):
        roots[k] = move
    for _ in range(_BITS):
        for k in range(width):
            shifts[k], pivots[k], below[k] = roots[k] * roots[k], 1, 0
        for i in range(n):  # Sturm: as many pivots are negative as eigenvalues lie below the shift
            entry, square = diagonal[i], beside[i]
            for k in range(width):
                pivots[k] = entry - shifts[k] - square / pivots[k]
                below[k] += one if pivots[k] < 0 else 0
        move /= 2
        for k in range(n):
            roots[k] += -move if below[k] >= n - k else move
    for k in range(n):
        out[k] = cython.cast(cython.double, roots[k]) * roots[k]


def eigenvalues_into(parts: cython.float[:, :, :, ::1], out: cython.double[:, ::1]) -> None:
    """The eigenvalues of semidefinite matrices whose trace is at most 1, largest first.

    `parts` is (matrix, real or imaginary, row, column), with columns of zeros up to a multiple of
    16. It is used up.
    """
    n, width = parts.shape[2], parts.shape[3]
    assert n <= width <= LONGEST and width % 16 == 0
    diagonal = cython.declare(cython.float[512])
    beside = cython.declare(cython.float[512])
    beside[0] = 0
    with cython.nogil:
        for k in range(parts.shape[0]):
            re, im = cython.address(parts[k, 0, 0, 0]), cython.address(parts[k, 1, 0, 0])
            _reduce(re, im, n, width, diagonal, beside)
            _bisect(diagonal, beside, n, cython.address(out[k, 0]))
