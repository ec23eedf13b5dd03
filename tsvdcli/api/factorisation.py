"""The t-SVD as a Python function."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from tsvdcli.algebra.factors import Factors, factorise
from tsvdcli.algebra.products import as_tensor
from tsvdcli.algebra.transforms import Transform, for_each_axis
from tsvdcli.core.arrays import Array
from tsvdcli.core.options import Method, Options, Target
from tsvdcli.core.threads import using_threads


def _resolved(tensor: Array, axis: int, transform: str | Array | None) -> str | Array | None:
    """The matrix that "wavelet" or "learned" means along this axis; anything else as it is."""
    if not isinstance(transform, str) or transform not in ("wavelet", "learned"):
        return transform
    from tsvdcli.encoder.tube_matrix import resolve_transform  # slow to import

    fibres = np.moveaxis(tensor, axis, -1).reshape(len(tensor), -1, tensor.shape[axis])
    return resolve_transform(transform, fibres.shape, lambda rows, columns: fibres[rows, columns])


def tsvd(
    X: ArrayLike,
    tol: float | None = None,
    rank: int | None = None,
    *,
    transform: Transform = "fft",
    method: str = "adaptive",
    block_size: int | None = None,
    power_iters: int | None = None,
    oversample: int | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Factors:
    """The t-SVD X ≈ Q * S * Vᵀ, at the least rank within a tolerance or at a fixed rank.

    Parameters
    ----------
    X : array_like of shape (I1, I2, I3, ...)
        A real or complex tensor. A matrix is the case I3 = 1. With four or more axes, a tube lies
        along all from the third on, which gives the order-p t-SVD.
    tol : float, optional
        The bound ‖X − Q * S * Vᵀ‖ ≤ tol·‖X‖ in the Frobenius norm. It is 0.01 unless it or
        `rank` is given.
    rank : int, optional
        A fixed tubal rank, instead of `tol`.
    transform : str, ndarray or sequence, default "fft"
        The transform of the tubes: "fft", "dct", "wavelet", "learned" or any invertible (I3, I3)
        matrix. Tubes of several axes take one name, or a name or matrix for each axis.
    method : str, default "adaptive"
        "adaptive" for Algorithms 4 and 5, or "truncated" for a full SVD of each slice. At a fixed
        rank there are also "randomized", "sampled" and "single-pass".
    block_size, power_iters, oversample : int, optional
        The paper's b, q and P. Naming any of them gives the paper's sketch with no refinement, so
        the rank may be above the least. Those not named are then 16 and growing, 1 and 10.
    seed : int, default 0
        The seed of the random vectors.
    threads : int, optional
        How many threads to use. By default, one for each available core.

    Returns
    -------
    Factors
        It unpacks as Q (I1, R, I3), S (R, R, I3) and V (I2, R, I3). They are in single precision
        where `tol` is 1e-4 or more, or at a fixed rank where X is no finer.

    References
    ----------
    S. Ahmadi-Asl, An Efficient Randomized Fixed-Precision Algorithm for Tensor Singular Value
    Decomposition, arXiv:2207.08307.
    """
    options = Options(
        Target(tol=tol, rank=rank),
        Method(method, block_size, power_iters, oversample, seed),
        threads=threads,
    )
    tensor = as_tensor(X)
    with using_threads(threads):
        parts = for_each_axis(transform, tensor.ndim - 2)
        resolved = [_resolved(tensor, axis, part) for axis, part in enumerate(parts, 2)]
        return factorise(tensor, options.method, options.target.tol or 0.0, rank, resolved)
