"""NaN, infinities and fill values: kept exactly, and smoothed over for the transform."""

from __future__ import annotations

import math

import numpy as np

from tsvdcli.bitstream.entropy.labels import MOST_LABELS
from tsvdcli.bitstream.palette import LISTED
from tsvdcli.core.arrays import Array
from tsvdcli.core.measures import Statistics
from tsvdcli.encoder.direct.exact import encode_exact
from tsvdcli.encoder.direct.numbers import encode_gap_values
from tsvdcli.encoder.direct.palette import bit_patterns, encode_palette, find_palette

_FEW_KINDS = 3
"""Up to so many distinct values, a palette is taken without trying a list."""


def encode_gaps(values: Array, mask: Array | None) -> bytes:
    """The places of `mask` and the values there, as a palette or else listed one by one."""
    if mask is None or not mask.any():
        return b""
    choices = []
    if found := find_palette(bit_patterns(values[mask]), MOST_LABELS - 1):
        labels = np.zeros(values.shape, np.uint8)
        labels[mask] = found[1] + 1
        choices.append(encode_palette(found[0], labels))
    if not found or len(found[0]) > _FEW_KINDS:
        choices.append(LISTED + encode_gap_values(values, mask, encode_exact))
    return min(choices, key=len)


def _halve(array: Array, axes: list[int]) -> Array:
    for axis in axes:
        along = np.moveaxis(array, axis, 0)
        sums = along[::2].copy(order="K")
        sums[: len(along) // 2] += along[1::2]
        array = np.moveaxis(sums, 0, axis)
    return array


def _blur(array: Array, axes: list[int]) -> Array:
    for axis in axes:
        along = np.moveaxis(array, axis, 0)
        blurred = along * 2
        blurred[1:] += along[:-1]
        blurred[:-1] += along[1:]
        blurred[0] += along[0]
        blurred[-1] += along[-1]
        blurred *= 0.25
        array = np.moveaxis(blurred, 0, axis)
    return array


def _fill(values: Array, valid: Array, sweeps: int) -> None:
    """Fill from a halved copy, then relax. Only axes that cross the gaps' edges take part."""
    if valid.all() or not valid.any():
        return
    crossings = [np.count_nonzero(np.diff(valid, axis=axis)) for axis in range(valid.ndim)]
    axes = [axis for axis, count in enumerate(crossings) if count > max(crossings) / 8]
    counts = _halve(valid.astype(values.dtype), axes)
    coarse = _halve(values * valid, axes) / np.maximum(counts, 1)
    _fill(coarse, counts > 0, 10)
    for axis in axes:
        coarse = coarse.take(np.arange(values.shape[axis]) // 2, axis)
    missing = ~valid
    np.copyto(values, coarse, where=missing)
    del coarse, counts
    # Least curvature, by descent with momentum. A fill that only met the data's values and
    # not its slope would leave a crease, which costs a smooth field twice its bytes.
    change: Array | float = 0.0
    for _ in range(sweeps):
        bend = values - _blur(values, axes)
        bend -= _blur(bend, axes)
        change = bend[missing] + 0.6 * change
        values[missing] -= change


def fill_smoothly(working: Array, mask: Array) -> None:
    """Replace the masked values, which are zero, by a smooth continuation of the others."""
    _fill(working, ~mask, 4)


def without_gaps(values: Array, mask: Array | None, data: Statistics) -> Array:
    if mask is None:
        return values
    unit = 2.0 ** min(max(math.frexp(max(data.high, -data.low))[1], -1000), 1000)
    filled = np.where(mask, 0, values).astype("c16" if values.dtype.kind == "c" else "f8") / unit
    for part in (filled.real, filled.imag) if values.dtype.kind == "c" else (filled,):
        fill_smoothly(part, mask)
    return np.asarray(filled * unit)
