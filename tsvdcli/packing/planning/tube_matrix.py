"""The matrices that "wavelet" and "learned" mean as tube transforms of plain factors."""

from __future__ import annotations

import numpy as np

from tsvdcli.arrays import Array, real_parts
from tsvdcli.bitstream.bases.basis import LONGEST_MATRIX
from tsvdcli.bitstream.bases.wavelet import orthogonal_wavelet
from tsvdcli.errors import OptionError
from tsvdcli.packing.field import Field
from tsvdcli.packing.planning.axis_bases import default_basis
from tsvdcli.packing.planning.learned import axis_gram, eigenbasis

LONGEST_TUBES = 4 * LONGEST_MATRIX


def resolve_transform(tensor: Array, transform: str | Array) -> str | Array:
    """The matrix that "wavelet" or "learned" means for this tensor; anything else as it is."""
    if not isinstance(transform, str) or transform not in ("wavelet", "learned"):
        return transform
    rows, _, length = tensor.shape
    if length > LONGEST_TUBES:
        raise OptionError(f"tubes of {length} are too long for --transform {transform}; use dct")
    if length == 1:
        return np.eye(1)
    if transform == "wavelet":
        return orthogonal_wavelet(length, max(default_basis(length).levels, 1))
    sample = real_parts(tensor[:: max(min(tensor.size >> 22, rows // 8), 1)]).astype(np.float64)
    sample /= max(float(np.abs(sample).max()), 1e-300)
    return eigenbasis(axis_gram(Field(sample, sample.dtype), 2, sample.size))[1]
