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
    """The t-SVD X ≈ Q * S * Vᵀ of a real or complex (I1, I2, I3) tensor, or of a matrix.

    Give `tol`, for ‖X − X̂‖F ≤ tol·‖X‖F at a rank found on the way (0.01 by default), or
    `rank`. `transform` is "fft", "dct", "wavelet", "learned" or any invertible (I3, I3)
    matrix. The result unpacks as Q (I1, R, I3), S (R, R, I3) and V (I2, R, I3). They are in
    single precision where `tol` is 1e-4 or more, or at a fixed rank where X is no finer.

    X of shape (I1, I2, I3, ..., Ip) gets the order-p t-SVD, whose tubes have the axes I3 to Ip.
    `transform` is then one name, or holds a name or matrix for each of those axes.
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
