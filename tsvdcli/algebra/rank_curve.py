"""The least error at every tubal rank."""

from __future__ import annotations

import numpy as np

from tsvdcli.algebra.products import float_type
from tsvdcli.algebra.slice_svd import squared_singular_values
from tsvdcli.algebra.transforms import tube_transform
from tsvdcli.arrays import Array
from tsvdcli.threads import thread_map


def error_by_rank(tensor: Array, transform: str | Array | None) -> Array:
    """The relative error of the truncated t-SVD at rank 0, 1, ..., good down to about 1e-7."""
    is_complex = tensor.dtype.kind == "c"
    tubes = tube_transform(transform, tensor.shape[2], is_complex)
    peak = float(np.abs(tensor.astype(float_type(is_complex, False), copy=False)).max())
    scale = 1 / max(peak, 1e-300)
    batches = tubes.batches(tubes.forward(tensor, float_type(is_complex, False), scale))
    parts = thread_map(
        lambda b: b.weight * squared_singular_values(b.slices, 1e-12).sum(0), batches
    )
    tails = np.append(np.cumsum(np.sum(parts, axis=0)[::-1])[::-1], 0)
    return np.asarray(np.sqrt(tails / (tails[0] or 1)))
