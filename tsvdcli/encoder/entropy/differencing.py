"""Integers coded exactly, after differencing along the axes where that helps."""

from __future__ import annotations

import math

import numpy as np

from tsvdcli.bitstream.entropy.blocks import LARGEST_LEVEL, five_axes
from tsvdcli.bitstream.wire import Writer
from tsvdcli.core.arrays import Array, peak_of
from tsvdcli.encoder import tuning
from tsvdcli.encoder.entropy.block_writer import encode_integers

LARGEST_INTEGER = LARGEST_LEVEL >> 6
"""Five rounds of differences still fit in a block."""


def sample_boxes(values: Array) -> Array:
    """Small boxes from all over an array, as (box, five axes)."""
    dims = five_axes(values.shape)
    sides = tuple(map(min, tuning.SAMPLE_BOX, dims))
    count = min(max(min(values.size, tuning.VALUES_IN_BOXES) // math.prod(sides), 1), 1000)
    room = [size - side + 1 for size, side in zip(dims, sides, strict=True)]
    corners = np.random.default_rng(0).integers(0, room, (count, 5))
    offsets = np.ravel_multi_index(tuple(np.indices(sides)), dims)
    starts = np.ravel_multi_index(tuple(corners.T), dims).reshape(-1, 1, 1, 1, 1, 1)
    return np.asarray(values.flat[starts + offsets])


def _bits_each(residuals: Array) -> float:
    """The entropy of a residual, given the size of its neighbours on either side."""
    widths = np.frexp(np.abs(residuals).astype(np.float64))[1]
    around = (np.roll(widths, 1, -1) + np.roll(widths, 1, -2)).ravel()
    counts = np.bincount(around * 64 + widths.ravel(), minlength=64 * (around.max() + 1))
    table = counts.reshape(-1, 64) + 1e-9
    entropy = -(table * np.log2(table / table.sum(axis=1, keepdims=True))).sum()
    signs = np.count_nonzero(widths) * (residuals.min() < 0)
    return float(entropy + np.maximum(widths - 1, 0).sum() + signs) / widths.size


def choose_axes(boxes: Array) -> tuple[list[int], float]:
    """The axes to difference along, and the bits for each value that this should take."""
    chosen: list[int] = []
    least = _bits_each(boxes)
    for axis in range(4, -1, -1):
        if boxes.shape[axis + 1] > 1:
            trial = np.diff(boxes, axis=axis + 1)
            if (bits := _bits_each(trial)) <= tuning.DIFFERENCES_CLEARLY_WIN * least + 1e-6:
                boxes, least = trial, bits
                chosen.append(axis)
    return chosen, least


def encode_differences(levels: Array, sampling: float = 1.0) -> bytes:
    """Code integers smaller than `LARGEST_INTEGER`. `sampling` is that of `fit_modelling`."""
    whole = np.int32 if peak_of(levels) < 1 << 25 else np.int64
    residuals = levels.astype(whole, order="C").reshape(five_axes(levels.shape))
    axes, _ = choose_axes(sample_boxes(residuals))
    for axis in axes:
        along: Array = np.moveaxis(residuals, axis, 0)
        along[1:] -= along[:-1]
    block = encode_integers(residuals, sampling)
    return Writer().count(sum(1 << axis for axis in axes)).raw(block).finish()
