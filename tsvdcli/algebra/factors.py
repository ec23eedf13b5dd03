"""The t-SVD of a tensor: transform once, decompose the slices, and come back once."""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tsvdcli.algebra.block_svd import BlockSvd
from tsvdcli.algebra.decompose import decompose
from tsvdcli.algebra.slice_svd import SliceSvd
from tsvdcli.algebra.transforms import (
    Transform,
    TubeTransform,
    float_type,
    has_complex_matrix,
    tube_transform,
)
from tsvdcli.core.arrays import CHUNK, Array, DType, Region, Shape, adjoint, energy, grid, spans
from tsvdcli.core.errors import InputError
from tsvdcli.core.options import Method
from tsvdcli.core.progress import Progress, ignore_progress
from tsvdcli.core.threads import thread_map

SINGLE_PRECISION_TOLERANCE = 1e-4
"""From here up, single precision's rounding is under a hundredth of the error that is allowed."""

_LEAST_PRODUCT = 1024
"""Entries of a slice that are multiplied out at once. BLAS is slow on fewer."""


@dataclass(frozen=True, eq=False)
class Factors:
    """A t-SVD X ≈ Q * S * Vᵀ, as `tsvd` returns it. It unpacks as ``Q, S, V``.

    With more than one tube axis, I3 below stands for them all.

    Parameters
    ----------
    Q : ndarray of shape (I1, R, I3)
        The left singular tensor, which is orthogonal.
    S : ndarray of shape (R, R, I3)
        The singular tubes, largest first, on the diagonal.
    V : ndarray of shape (I2, R, I3)
        The right singular tensor, which is orthogonal.
    M : ndarray of shape (I3, I3), str, tuple or None
        The tube transform, to be passed to `tprod` and the like. None is the FFT, and a tuple has
        the transform of each tube axis. Beyond 4,096 slices no matrix is built: M is then "dct",
        or an object that stands for an archive's own transform.
    relative_error : float or None
        ‖X − Q * S * Vᵀ‖ / ‖X‖ in the Frobenius norm, where it is known.

    References
    ----------
    S. Ahmadi-Asl, An Efficient Randomized Fixed-Precision Algorithm for Tensor Singular Value
    Decomposition, arXiv:2207.08307, section III.
    """

    Q: Array
    S: Array
    V: Array
    M: Any = None
    relative_error: float | None = None

    def __iter__(self) -> Iterator[Array]:
        return iter((self.Q, self.S, self.V))

    @property
    def tubal_rank(self) -> int:
        return int(self.S.shape[0])

    @property
    def tensor_shape(self) -> Shape:
        return self.Q.shape[0], self.V.shape[0], *self.Q.shape[2:]

    def to_tensor(self) -> Array:
        """Q * S * Vᵀ, of shape (I1, I2, I3, ...)."""
        return multiplied_out(self, np.result_type(*self))


def multiplied_out(factors: Factors, dtype: DType) -> Array:
    """Q * S * Vᵀ, computed in `dtype`."""
    tubes = tube_transform(factors.M, factors.Q.shape[2:], dtype.kind == "c")
    Q, S, V = (tubes.forward(factor, dtype) for factor in factors)
    SVh, (rows, columns, *_) = S @ adjoint(V), factors.tensor_shape
    tensor = np.empty(factors.tensor_shape, dtype)

    def fill(at: Region) -> None:
        tensor[at] = tubes.inverse(Q[:, at[0]] @ SVh[:, :, at[1]])

    count = max(CHUNK // tubes.length, _LEAST_PRODUCT)
    width = min(max(2 * math.isqrt(count), count // rows), columns)
    thread_map(fill, grid((rows, columns), (count // width, width)))
    return tensor


def truncated(factors: Factors, rank: int) -> Factors:
    Q, S, V = factors
    return Factors(Q[:, :rank], S[:rank, :rank], V[:, :rank], factors.M)


def _peak(tensor: Array) -> float:
    def extreme(part: slice) -> float:
        chunk = tensor[part]
        parts = (chunk.real, chunk.imag) if chunk.dtype.kind == "c" else (chunk,)
        return float(np.max([abs(float(end)) for p in parts for end in (p.min(), p.max())]))

    peak = float(np.max(thread_map(extreme, spans(len(tensor), (1 << 20) // tensor[0].size))))
    if not math.isfinite(peak):
        raise InputError("the tensor holds NaN or infinity; fill those values, or use compress()")
    return peak


def working_units(dtype: DType, peak: float, tol: float | None) -> tuple[DType, float]:
    """The type in which to work on such values, and a scale that keeps their squares in range.

    `tol` is the relative error to be met, or None at a fixed rank.
    """
    exponent = math.frexp(peak)[1]
    scale = 1.0 if abs(exponent) < 24 else 2.0 ** -min(max(exponent, -1000), 1000)
    is_single = (
        np.can_cast(dtype, np.complex64) if tol is None else tol >= SINGLE_PRECISION_TOLERANCE
    )
    return float_type(dtype.kind == "c", is_single and abs(exponent) < 80), scale


def share_to_leave_out(tol: float, dtype: DType, size: int) -> float:
    """The share of the energy of `size` values that may be cut off, beside what rounding adds.

    Rounding errors are nearly orthogonal to what is cut off, the more so the more values there are.
    """
    rounding = 4 * float(np.finfo(dtype).eps)
    cosine = min(8 / math.sqrt(size), 1)
    return max(tol**2 * (1 - rounding) - rounding**2 - 2 * cosine * rounding * tol, 0.0)


def _joined(svds: list[SliceSvd]) -> tuple[Array, Array, Array]:
    """U, s and V of all the slices, with their signs fixed."""
    s = np.concatenate([svd.s for svd in svds])
    dtype = np.result_type(*{svd.U.dtype for svd in svds})
    U = np.empty((len(s), *svds[0].U.shape[1:]), dtype)
    Vt = np.empty((len(s), *svds[0].Vh.shape[1:]), dtype)
    starts = np.cumsum([0, *(len(svd.s) for svd in svds)])

    def fill(index: int) -> None:
        part, svd = slice(starts[index], starts[index + 1]), svds[index].with_fixed_signs()
        U[part] = svd.U
        np.conjugate(svd.Vh, out=Vt[part])

    thread_map(fill, range(len(svds)))
    return U, s, Vt.swapaxes(1, 2)


def _f_diagonal(s: Array, tubes: TubeTransform, dtype: DType, scale: float) -> Array:
    diagonal = tubes.inverse(s[:, :, None].astype(dtype))[:, 0]
    S = np.zeros((len(diagonal), *diagonal.shape), diagonal.dtype)
    with np.errstate(over="ignore"):
        np.einsum("ii...->i...", S)[:] = diagonal / scale
    if not np.isfinite(S).all():
        raise InputError("its singular values overflow float64; write a .tsvd file, or scale it")
    return S


def _by_measured_error(tensor: Array, factors: Factors, tol: float, rank: int | None) -> Factors:
    """Under a transform that changes norms, only multiplying out tells the error of a rank."""
    unit = _peak(tensor) or 1.0
    total = energy(tensor / np.float64(unit)) or 1.0

    def error(rank: int) -> float:
        return math.sqrt(energy((truncated(factors, rank).to_tensor() - tensor) / unit) / total)

    lower = range(1, factors.tubal_rank)
    rank = rank or 1 + bisect.bisect_left(lower, True, key=lambda rank: error(rank) <= tol)
    return replace(truncated(factors, rank), relative_error=error(rank))


def factorise(
    tensor: Array,
    method: Method,
    tol: float = 0.0,
    rank: int | None = None,
    transform: Transform = "fft",
    progress: Progress = ignore_progress,
) -> Factors:
    """The t-SVD of an (I1, I2, I3, ...) tensor at `rank`, or else within relative error `tol`."""
    dtype, scale = working_units(tensor.dtype, _peak(tensor), None if rank else tol)
    is_complex = dtype.kind == "c" or has_complex_matrix(transform, tensor.ndim - 2)
    tubes = tube_transform(transform, tensor.shape[2:], is_complex)
    dtype = float_type(is_complex, np.finfo(dtype).bits == 32 and tubes.keeps_norms)
    rank = rank and min(rank, *tensor.shape[:2])

    batches = tubes.batches(tubes.forward(tensor, dtype, scale))
    total = sum(thread_map(lambda batch: batch.weight * energy(batch.slices), batches))
    if rank or tubes.keeps_norms:
        budget = share_to_leave_out(tol, dtype, tensor.size) * total
        svds, missed = decompose(batches, method, budget, rank, progress, total)
    else:
        svds, missed = decompose(batches, Method("truncated"))
    del batches

    U, s, V = _joined(svds)
    del svds
    S, error = _f_diagonal(s, tubes, U.dtype, scale), math.sqrt(missed / total) if total else 0.0
    factors = Factors(tubes.inverse(U), S, tubes.inverse(V), tubes.matrix(), error)
    return factors if tubes.keeps_norms else _by_measured_error(tensor, factors, tol, rank)


def factors_of_blocks(
    svd: BlockSvd, tubes: TubeTransform, scale: float, is_transposed: bool
) -> Iterator[Factors]:
    """The factors of each block of a tensor's columns, which share Q and S.

    If the SVD `is_transposed`, they are of each block of its rows, and share S and V.
    """
    S, M = _f_diagonal(svd.s, tubes, svd.U.dtype, scale), tubes.matrix()
    shared = tubes.inverse(svd.U.conj() if is_transposed else svd.U)
    for V in svd.blocks_of_v():
        if is_transposed:
            yield Factors(tubes.inverse(V.conj()), S, shared, M)
        else:
            yield Factors(shared, S, tubes.inverse(V), M)
