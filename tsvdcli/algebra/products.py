"""The t-product and what is built directly on it."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from tsvdcli.algebra.factors import factorise
from tsvdcli.algebra.least_rank import least_tubal_rank
from tsvdcli.algebra.spectrum import SliceSource
from tsvdcli.algebra.transforms import (
    Transform,
    TubeTransform,
    float_type,
    for_each_axis,
    has_complex_matrix,
    mirrored,
    tube_transform,
)
from tsvdcli.core.arrays import Array, DType, Shape, adjoint
from tsvdcli.core.errors import InputError
from tsvdcli.core.options import Method
from tsvdcli.core.threads import using_threads


def as_tensor(values: ArrayLike) -> Array:
    """An (I1, I2, I3, ...) array, whose tubes lie along all axes from the third on.

    A matrix is the case I3 = 1.
    """
    if np.ma.is_masked(values):
        raise InputError(
            "the array has masked values, and a t-SVD needs every value; fill them first, "
            "for example with tsvdcli.complete()"
        )
    tensor = np.asarray(values)
    if tensor.ndim == 2:
        tensor = tensor[:, :, None]
    if tensor.ndim < 3 or tensor.dtype.kind not in "biufc" or not tensor.size:
        raise InputError(
            f"expected a non-empty numeric tensor of two or more axes, not {tensor.dtype} "
            f"of shape {tensor.shape}; reshape it first"
        )
    return tensor


def _setting(transform: Transform, *tensors: Array) -> tuple[TubeTransform, DType]:
    common, tube_shape = np.result_type(*tensors), tensors[0].shape[2:]
    is_complex = common.kind == "c" or has_complex_matrix(transform, len(tube_shape))
    dtype = float_type(is_complex, common in (np.float32, np.complex64))
    return tube_transform(transform, tube_shape, is_complex), dtype


def tprod(A: ArrayLike, B: ArrayLike, transform: Transform = "fft") -> Array:
    """The t-product of A (I1, I2, I3, ...) and B (I2, J, I3, ...), of shape (I1, J, I3, ...).

    `transform` is "fft", "dct" or any invertible (I3, I3) matrix. Tubes of several axes take
    one name, or a name or matrix for each axis.
    """
    left, right = as_tensor(A), as_tensor(B)
    if left.shape[1:] != (right.shape[0], *right.shape[2:]):
        raise InputError(
            f"shapes {left.shape} and {right.shape} do not match; "
            "the t-product takes (I1, I2, I3, ...) and (I2, J, I3, ...)"
        )
    tubes, dtype = _setting(transform, left, right)
    with using_threads(None):
        left, right = tubes.forward(left, dtype), tubes.forward(right, dtype)
    product = left @ right
    with using_threads(None):
        return tubes.inverse(product)


def ttranspose(A: ArrayLike, transform: Transform = "fft") -> Array:
    """The (conjugate) transpose of A (I1, I2, I3, ...), of shape (I2, I1, I3, ...)."""
    tensor = as_tensor(A)
    tubes, dtype = _setting(transform, tensor)
    if has_complex_matrix(transform, tensor.ndim - 2):
        return tubes.inverse(adjoint(tubes.forward(tensor, dtype)))
    return np.array(mirrored(tensor.conj().swapaxes(0, 1), tubes.fourier_axes))


def teye(n: int, n3: int | Shape, transform: Transform = "fft") -> Array:
    """The identity of the t-product, of shape (n, n, n3). A tuple `n3` gives several tube axes."""
    shape = tuple(np.atleast_1d(n3).tolist())
    identity = np.eye(n)
    for length, part in zip(shape, for_each_axis(transform, len(shape)), strict=True):
        tubes, ones = tube_transform(part, length, False), np.ones((length, 1, 1))
        tube = np.eye(1, length)[0] if tubes.fourier_axes else tubes.inverse(ones)[0, 0]
        identity = identity[..., None] * tube
    return identity


def tqr(A: ArrayLike, transform: Transform = "fft") -> tuple[Array, Array]:
    """The economy t-QR of A (I1, I2, ...): Q (I1, K, ...) and R (K, I2, ...), K = min(I1, I2)."""
    tensor = as_tensor(A)
    tubes, dtype = _setting(transform, tensor)
    pairs = [np.linalg.qr(batch.slices) for batch in tubes.batches(tubes.forward(tensor, dtype))]
    Q, R = (tubes.inverse(np.concatenate(factor)) for factor in zip(*pairs, strict=True))
    return Q, R


def tubal_rank(A: ArrayLike, tol: float | None = None, transform: Transform = "fft") -> int:
    """The number of non-zero singular tubes of A (I1, I2, I3, ...).

    With `tol`, the least rank whose relative Frobenius error is at most `tol`.
    """
    tensor = as_tensor(A)
    tubes, dtype = _setting(transform, tensor)
    peak = float(np.abs(tensor.astype(dtype, copy=False)).max())
    if not np.isfinite(peak):
        raise InputError("the tensor holds NaN or infinity; fill those values first")
    if peak == 0:
        return 0
    if tol is not None and not tubes.keeps_norms:
        return factorise(tensor, Method(), tol, None, transform).tubal_rank
    slices = SliceSource.held(
        tubes.batches(tubes.forward(tensor / np.float64(peak), np.result_type(dtype, float)))
    )
    if tol is None:
        tol = max(tensor.shape[:2]) * float(np.finfo(dtype).eps)
    with using_threads(None):
        return least_tubal_rank(slices, tol**2 * slices.sizes.sum()) if tol < 1 else 0
