"""The t-SVD as a Python function."""

from __future__ import annotations

from numpy.typing import ArrayLike

from tsvdcli.algebra.factors import Factors, factorise
from tsvdcli.algebra.products import as_tensor
from tsvdcli.arrays import Array
from tsvdcli.options import Method, Options, Target
from tsvdcli.threads import using_threads


def tsvd(
    X: ArrayLike,
    tol: float | None = None,
    rank: int | None = None,
    *,
    transform: str | Array = "fft",
    method: str = "adaptive",
    block_size: int | None = None,
    power_iters: int = 1,
    oversample: int = 10,
    seed: int = 0,
    threads: int | None = None,
) -> Factors:
    """The t-SVD X ≈ Q * S * Vᵀ of a real or complex (I1, I2, I3) tensor, or of a matrix.

    Give `tol`, for ‖X − X̂‖F ≤ tol·‖X‖F at a rank found on the way (0.01 by default), or
    `rank`. `transform` is "fft", "dct", "wavelet", "learned" or a real orthogonal (I3, I3)
    matrix. The result unpacks as Q (I1, R, I3), S (R, R, I3) and V (I2, R, I3). They are in
    single precision where `tol` is 1e-4 or more, or at a fixed rank where X is no finer.
    """
    options = Options(
        Target(tol=tol, rank=rank),
        Method(method, block_size, power_iters, oversample, seed),
        threads=threads,
    )
    tensor = as_tensor(X)
    with using_threads(threads):
        if isinstance(transform, str) and transform in ("wavelet", "learned"):
            from tsvdcli.pipeline.plain_layout import resolve_transform  # slow to import

            transform = resolve_transform(tensor, transform)
        return factorise(tensor, options.method, options.target.tol or 0.0, rank, transform)
