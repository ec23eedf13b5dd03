"""NaN, infinities and fill values: kept exactly, and smoothed over for the transform."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tsvdcli.arrays import Array, DType, Shape
from tsvdcli.coding import differences
from tsvdcli.coding.wire import Reader, Writer
from tsvdcli.errors import require
from tsvdcli.packing.exact import stored_type, to_bytes


@dataclass(frozen=True)
class Gaps:
    """`labels` is 0 at a valid value, and k where the value is `palette[k - 1]`."""

    labels: Array
    palette: Array

    @staticmethod
    def encode(values: Array, mask: Array) -> bytes:
        rows = to_bytes(values[mask])
        labels = mask.astype(np.int32)
        if (rows != rows[0]).any():
            width = values.itemsize
            keys = rows.view(f"u{width}" if width <= 8 else f"V{width}")[:, 0]
            _, first, which = np.unique(keys, return_index=True, return_inverse=True)
            rows, labels[mask] = rows[first], which + 1
        else:
            rows = rows[:1]
        return Writer().count(len(rows)).raw(rows.tobytes() + differences.encode(labels)).finish()

    @classmethod
    def decode(cls, data: bytes, shape: Shape, dtype: DType) -> Gaps:
        source = Reader(data)
        count = source.count(len(data), 1)
        palette = np.frombuffer(source.raw(count * dtype.itemsize), stored_type(dtype))
        labels = differences.decode(source.rest(), shape)
        require(labels.min() >= 0 and labels.max() <= count, "a gap has no value")
        return cls(labels.astype(np.min_scalar_type(count)), palette.astype(dtype))

    def put_back(self, values: Array, at: tuple[slice, ...]) -> None:
        """Restore the gaps of region `at` in `values`, which holds that region."""
        labels = self.labels[at]
        mask = labels != 0
        values[mask] = self.palette[labels[mask] - 1]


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


def _fill(values: Array, valid: Array) -> None:
    """Fill from a halved copy, then relax. Only axes that cross the gaps' edges take part."""
    if valid.all() or not valid.any():
        return
    crossings = [np.count_nonzero(np.diff(valid, axis=axis)) for axis in range(valid.ndim)]
    axes = [axis for axis, count in enumerate(crossings) if count > max(crossings) / 8]
    counts = _halve(valid.astype(values.dtype), axes)
    coarse = _halve(values * valid, axes) / np.maximum(counts, 1)
    _fill(coarse, counts > 0)
    for axis in axes:
        coarse = coarse.take(np.arange(values.shape[axis]) // 2, axis)
    missing = ~valid
    np.copyto(values, coarse, where=missing)
    del coarse
    for _ in range(3):
        np.copyto(values, _blur(values, axes), where=missing)


def fill_smoothly(working: Array, mask: Array) -> None:
    """Replace the masked working values, in place, by a smooth continuation of the others."""
    working[mask] = 0
    _fill(working, ~mask)
