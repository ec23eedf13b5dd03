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
    """The t-product A * B: transform the tubes, multiply slice by slice, and transform back.

    Parameters
    ----------
    A : array_like of shape (I1, I2, I3, ...)
        A real or complex tensor. A matrix is the case I3 = 1.
    B : array_like of shape (I2, J, I3, ...)
        A tensor with the same tubes.
    transform : str, ndarray or sequence, default "fft"
        "fft", "dct", any invertible (I3, I3) matrix, or the `M` of some `Factors`. Tubes of
        several axes take one name, or a name or matrix for each axis.

    Returns
    -------
    ndarray of shape (I1, J, I3, ...)

    References
    ----------
    S. Ahmadi-Asl, arXiv:2207.08307, section II.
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
    """The transpose under the t-product, which conjugates and transposes each transformed slice.

    Parameters
    ----------
    A : array_like of shape (I1, I2, I3, ...)
        A real or complex tensor.
    transform : str, ndarray or sequence, default "fft"
        The transform of the tubes, as for `tprod`.

    Returns
    -------
    ndarray of shape (I2, I1, I3, ...)

    References
    ----------
    S. Ahmadi-Asl, arXiv:2207.08307, section II.
    """
    tensor = as_tensor(A)
    tubes, dtype = _setting(transform, tensor)
    if has_complex_matrix(transform, tensor.ndim - 2):
        return tubes.inverse(adjoint(tubes.forward(tensor, dtype)))
    return np.array(mirrored(tensor.conj().swapaxes(0, 1), tubes.fourier_axes))


def teye(n: int, n3: int | Shape, transform: Transform = "fft") -> Array:
    """The identity of the t-product.

    Parameters
    ----------
    n : int
        The number of rows and of columns.
    n3 : int or tuple of int
        The length of the tubes, or the length of each of several tube axes.
    transform : str, ndarray or sequence, default "fft"
        The transform of the tubes, as for `tprod`.

    Returns
    -------
    ndarray of shape (n, n, n3)

    References
    ----------
    S. Ahmadi-Asl, arXiv:2207.08307, section II.
    """
    shape = tuple(np.atleast_1d(n3).tolist())
    identity = np.eye(n)
    for length, part in zip(shape, for_each_axis(transform, len(shape)), strict=True):
        tubes, ones = tube_transform(part, length, False), np.ones((length, 1, 1))
        tube = np.eye(1, length)[0] if tubes.fourier_axes else tubes.inverse(ones)[0, 0]
        identity = identity[..., None] * tube
    return identity


def tqr(A: ArrayLike, transform: Transform = "fft") -> tuple[Array, Array]:
    """The economy QR decomposition under the t-product, A = Q * R.

    Parameters
    ----------
    A : array_like of shape (I1, I2, I3, ...)
        A real or complex tensor.
    transform : str, ndarray or sequence, default "fft"
        The transform of the tubes, as for `tprod`.

    Returns
    -------
    Q : ndarray of shape (I1, K, I3, ...)
        An orthogonal tensor, with K = min(I1, I2).
    R : ndarray of shape (K, I2, I3, ...)
        A tensor whose frontal slices are upper triangular.

    References
    ----------
    S. Ahmadi-Asl, arXiv:2207.08307, section III.
    """
    tensor = as_tensor(A)
    tubes, dtype = _setting(transform, tensor)
    pairs = [np.linalg.qr(batch.slices) for batch in tubes.batches(tubes.forward(tensor, dtype))]
    Q, R = (tubes.inverse(np.concatenate(factor)) for factor in zip(*pairs, strict=True))
    return Q, R


def tubal_rank(A: ArrayLike, tol: float | None = None, transform: Transform = "fft") -> int:
    """The number of singular tubes that are not zero, or that a tolerance needs.

    Parameters
    ----------
    A : array_like of shape (I1, I2, I3, ...)
        A real or complex tensor.
    tol : float, optional
        The relative error allowed, in the Frobenius norm. By default it is that of rounding:
        max(I1, I2) times the precision of A.
    transform : str, ndarray or sequence, default "fft"
        The transform of the tubes, as for `tprod`.

    Returns
    -------
    int
        The least rank whose truncated t-SVD is within `tol`. It is 0 for a tensor of zeros.

    References
    ----------
    S. Ahmadi-Asl, arXiv:2207.08307, section III.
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
