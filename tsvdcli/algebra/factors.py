"""The t-SVD of a tensor: transform once, decompose the slices, and come back once."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tsvdcli.algebra.decompose import Progress, decompose, ignore_progress
from tsvdcli.algebra.products import float_type
from tsvdcli.algebra.slice_svd import SliceSvd
from tsvdcli.algebra.transforms import Transform, batch_spans, tube_transform
from tsvdcli.arrays import Array, Shape, adjoint, energy, spans
from tsvdcli.errors import InputError
from tsvdcli.options import Method
from tsvdcli.threads import thread_map

SINGLE_PRECISION_TOLERANCE = 1e-4


def parameter_ratio(tensor_shape: Shape, rank: int) -> float:
    """The paper's compression ratio, which counts numbers rather than bytes."""
    rows, columns = tensor_shape[:2]
    return rows * columns / (rank * (rows + columns + rank))


@dataclass(frozen=True, eq=False)
class Factors:
    """X ≈ Q * S * Vᵀ. Unpacks as `Q, S, V`.

    Q is (I1, R, I3) and V is (I2, R, I3), both orthogonal; S is (R, R, I3), f-diagonal and
    ordered. M is the (I3, I3) tube transform, or None for the FFT.

    With more tube axes, I3 stands for them all, and M is None or a tuple with the M of each.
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
        dtype = np.result_type(*self)
        tubes = tube_transform(self.M, self.Q.shape[2:], dtype.kind == "c")
        Q, S, V = (tubes.forward(factor, dtype) for factor in self)
        slices = np.empty((len(Q), *self.tensor_shape[:2]), Q.dtype)
        thread_map(
            lambda part: np.matmul(Q[part] @ S[part], adjoint(V[part]), out=slices[part]),
            batch_spans(slices),
        )
        return tubes.inverse(slices)


def _peak(tensor: Array) -> float:
    def extreme(part: slice) -> float:
        chunk = tensor[part]
        parts = (chunk.real, chunk.imag) if chunk.dtype.kind == "c" else (chunk,)
        return float(np.max([abs(float(end)) for p in parts for end in (p.min(), p.max())]))

    peak = float(np.max(thread_map(extreme, spans(len(tensor), (1 << 20) // tensor[0].size))))
    if not math.isfinite(peak):
        raise InputError("the tensor holds NaN or infinity; fill those values, or use compress()")
    return peak


def _joined(svds: list[SliceSvd]) -> tuple[Array, Array, Array]:
    """U, s and V of all the slices."""
    s = np.concatenate([svd.s for svd in svds])
    dtype = np.result_type(*{svd.U.dtype for svd in svds})
    U = np.empty((len(s), *svds[0].U.shape[1:]), dtype)
    Vt = np.empty((len(s), *svds[0].Vh.shape[1:]), dtype)
    starts = np.cumsum([0, *(len(svd.s) for svd in svds)])

    def fill(index: int) -> None:
        part = slice(starts[index], starts[index + 1])
        U[part] = svds[index].U
        np.conjugate(svds[index].Vh, out=Vt[part])

    thread_map(fill, range(len(svds)))
    return U, s, Vt.swapaxes(1, 2)


def factorise(
    tensor: Array,
    method: Method,
    tol: float = 0.0,
    rank: int | None = None,
    transform: Transform = "fft",
    progress: Progress = ignore_progress,
) -> Factors:
    """The t-SVD of an (I1, I2, I3, ...) tensor at `rank`, or else within relative error `tol`."""
    is_complex = tensor.dtype.kind == "c"
    exponent = math.frexp(_peak(tensor))[1]
    ordinary = abs(exponent) < 24
    scale = 1.0 if ordinary else 2.0 ** -int(np.clip(exponent, -1000, 1000))
    roomy = np.can_cast(tensor.dtype, np.complex64) if rank else tol >= SINGLE_PRECISION_TOLERANCE
    dtype = float_type(is_complex, roomy and abs(exponent) < 80)

    tubes = tube_transform(transform, tensor.shape[2:], is_complex)
    batches = tubes.batches(tubes.forward(tensor, dtype, scale))
    total = sum(thread_map(lambda batch: batch.weight * energy(batch.slices), batches))
    # The transforms there and back round too, and that must fit within the tolerance.
    room = max(tol - 4 * float(np.finfo(dtype).eps), 0.0)
    rank = rank and min(rank, *tensor.shape[:2])
    svds, missed = decompose(batches, method, room**2 * total, rank, progress, total)
    del batches

    U, s, V = _joined(svds)
    del svds
    diagonal = tubes.inverse(s[:, :, None].astype(U.dtype))[:, 0]
    S = np.zeros((len(diagonal), *diagonal.shape), diagonal.dtype)
    with np.errstate(over="ignore"):
        np.einsum("ii...->i...", S)[:] = diagonal / scale
    if not np.isfinite(S).all():
        raise InputError("its singular values overflow float64; write a .tsvd file, or scale it")
    error = math.sqrt(missed / total) if total else 0.0
    return Factors(tubes.inverse(U), S, tubes.inverse(V), tubes.matrix(), error)
