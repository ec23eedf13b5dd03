"""The orthogonal matrices that "wavelet" and "learned" stand for along a tensor's tubes."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from tsvdcli.algebra.slice_svd import sign_weights, turns
from tsvdcli.algebra.transforms import LONGEST_DENSE
from tsvdcli.bitstream.bases.wavelet import orthogonal_wavelet
from tsvdcli.core.arrays import Array, Shape
from tsvdcli.core.errors import OptionError
from tsvdcli.encoder.planning.axis_bases import default_basis

_SAMPLE_VALUES = 1 << 22
"""A learned matrix is fitted to so many, and to at least twice as many tubes as slices."""


def resolve_transform(
    transform: str, shape: Shape, tubes_at: Callable[[Array, Array], Array]
) -> str | Array:
    """The matrix of "wavelet" or "learned" for a tensor of this shape, or else the name.

    `tubes_at(rows, columns)` reads the tubes at these pairs of indices.
    """
    rows, columns, length = shape
    if transform not in ("wavelet", "learned"):
        return transform
    if length > LONGEST_DENSE:
        raise OptionError(f"tubes of {length} are too long for --transform {transform}; use dct")
    if length == 1:
        return np.eye(1)
    if transform == "wavelet":
        return orthogonal_wavelet(length, max(default_basis(length).levels, 1))
    stride = max(rows * columns // max(_SAMPLE_VALUES // length, 2 * length), 1)
    while math.gcd(stride, columns) > 1:
        stride += 1
    tubes = tubes_at(*np.divmod(np.arange(0, rows * columns, stride), columns))
    sample = np.concatenate([tubes.real, tubes.imag]) if tubes.dtype.kind == "c" else tubes
    sample = sample.astype(np.float64)
    sample /= max(float(np.abs(sample).max()), 1e-300)
    vectors = np.linalg.eigh(sample.T @ sample)[1][:, ::-1]
    return np.asarray((vectors * turns(sign_weights(slice(0, length)) @ vectors)).T)
