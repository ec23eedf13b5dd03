"""Writes blocks: reals, which are quantised on the way, integers, their differences, and labels."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tsvdcli.bitstream.entropy import rangecoder
from tsvdcli.bitstream.entropy.blocks import (
    LARGEST_LEVEL,
    NARROW_LEVEL,
    BlockHeader,
    Modelling,
    five_axes,
)
from tsvdcli.bitstream.entropy.label_kernels import code_planes
from tsvdcli.bitstream.entropy.labels import bordered
from tsvdcli.bitstream.entropy.rows import Rows, Stream
from tsvdcli.bitstream.entropy.table_rows import TABLE_TOTAL
from tsvdcli.bitstream.wire import Writer
from tsvdcli.core.arrays import Array, peak_of
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder import tuning
from tsvdcli.encoder.entropy.modelling import NEAREST_WEIGHTS, fit_modelling
from tsvdcli.encoder.entropy.stream_writer import write_levels, write_reals
from tsvdcli.encoder.entropy.table_writer import list_symbols, write_symbols, writing_tables

PLAIN_STEP = 1.68
"""Without the trellis, levels that are this many steps apart lose as much as with it."""

LARGEST_INTEGER = LARGEST_LEVEL >> 6
"""Five rounds of differences still fit in a block."""


class Forecast(NamedTuple):
    """For each row, the squared error in squared steps, and how far a price can change that."""

    losses: Array
    leverage: Array


class _Reals(NamedTuple):
    """Values in rows that are still to be quantised, with each row's largest magnitude."""

    values: Array
    peaks: Array
    step: float
    plain_step: float = PLAIN_STEP


def _header(block: Array, trellis: bool, peak: float, modelling: Modelling) -> BlockHeader:
    wide = peak >= NARROW_LEVEL
    if modelling.tables and (wide or trellis):  # the table coder takes neither
        modelling = replace(modelling, weights=NEAREST_WEIGHTS, tables=False)
    return BlockHeader(block.shape, trellis, wide, modelling)


def _adaptive_streams(
    header: BlockHeader, rows: Rows, reals: _Reals | None, forecast: Forecast | None
) -> list[bytes]:
    axis = header.modelling.axis

    def write(job: tuple[Stream, tuple[int, int]]) -> bytes:
        stream, (start, stop) = job
        # Pages that are never written take no memory, so room for the worst case is free.
        words = np.empty(4 * stream.size + 16, np.uint32)
        if reals and forecast:
            own = forecast.leverage.reshape(header.dims[:4]).swapaxes(0, axis)[start:stop]
            count = write_reals(words, stream, *reals, *forecast, float(own.sum()))
        else:
            count = write_reals(words, stream, *reals) if reals else write_levels(words, stream)
        return rangecoder.to_bytes(words[:count])

    ends = itertools.pairwise([0, *header.modelling.cuts, header.dims[axis]])
    return thread_map(write, zip(header.streams(rows), ends, strict=True))


def _frequencies(counts: Array) -> Array:
    """Each context's counts as shares of `TABLE_TOTAL`, in which no token that occurs has 0."""
    is_used = counts > 0
    rare = is_used & (counts * TABLE_TOTAL < counts.sum(axis=1, keepdims=True))
    common = np.where(rare, 0, counts)
    room = TABLE_TOTAL - rare.sum(axis=1, keepdims=True)
    shares = np.rint(common * room / np.maximum(common.sum(axis=1, keepdims=True), 1))
    shares = np.maximum(shares, is_used).astype(np.int32)
    missing = (TABLE_TOTAL - shares.sum(axis=1)) * is_used.any(axis=1)
    shares[np.arange(len(shares)), shares.argmax(axis=1)] += missing
    return shares


def _write(
    header: BlockHeader, rows: Rows, reals: _Reals | None = None, forecast: Forecast | None = None
) -> bytes:
    out = header.write()
    if header.modelling.tables:
        streams = header.table_streams(rows)
        listed = thread_map(lambda stream: list_symbols(stream, *(reals or ())), streams)
        frequencies = _frequencies(np.sum([counts for _, _, counts in listed], axis=0))
        out.blob(encode_integers(frequencies))
        tables = writing_tables(frequencies)

        def write(stream: tuple[Array, Array, Array]) -> bytes:
            flags = rangecoder.to_bytes(stream[0])
            return Writer().blob(flags).raw(write_symbols(stream[1], *tables)).finish()

        *parts, last = thread_map(write, listed)
    else:
        *parts, last = _adaptive_streams(header, rows, reals, forecast)
    for part in parts:
        out.blob(part)
    return out.raw(last).finish()


def encode_integers(levels: Array, sampling: float = 1.0) -> bytes:
    """Code integers smaller than `LARGEST_LEVEL` exactly. `sampling` is as in `fit_modelling`."""
    if not levels.size:
        return b""
    block = levels.reshape(five_axes(levels.shape))
    header = _header(block, False, peak_of(block), fit_modelling(block, 0.5, 0, sampling))
    return _write(header, header.rows(block))


def encode_reals(
    block: Array,
    peaks: Array,
    step: float,
    modelling: Modelling,
    coded: Array | None = None,
    trellis: bool = True,
    forecast: Forecast | None = None,
) -> tuple[bytes, Rows]:
    """Quantise and code a block of five axes, whose rows have these largest magnitudes.

    Without the `trellis`, a level is `PLAIN_STEP` steps. With it, the error is steered to that
    of any `forecast`, whose losses become the real ones.
    """
    header = _header(block, trellis, float(peaks.max()) / step + 2, modelling)
    rows, real = header.rows(coded=coded), np.float64 if header.wide else np.float32
    values = np.ascontiguousarray(block, real).reshape(rows.levels.shape)
    reals = _Reals(values, np.ascontiguousarray(peaks, real).reshape(-1), step)
    return _write(header, rows, reals, forecast), rows


def sample_boxes(values: Array, share: float = 1.0) -> Array:
    """Small boxes from all over an array, as (box, five axes)."""
    dims = five_axes(values.shape)
    sides = tuple(map(min, tuning.SAMPLE_BOX, dims))
    count = min(
        max(min(values.size, int(share * tuning.VALUES_IN_BOXES)) // math.prod(sides), 1), 1000
    )
    room = [size - side + 1 for size, side in zip(dims, sides, strict=True)]
    corners = np.random.default_rng(0).integers(0, room, (count, 5))
    offsets = np.ravel_multi_index(tuple(np.indices(sides)), dims)
    starts = np.ravel_multi_index(tuple(corners.T), dims).reshape(-1, 1, 1, 1, 1, 1)
    return np.asarray(values.squeeze().flat[starts + offsets])  # `flat` takes 32 axes at most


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


def encode_labels(labels: Array) -> bytes:
    """Code integers from 0 to 255 exactly."""
    planes, inside = bordered(labels.shape)
    inside[:] = labels.reshape(inside.shape)
    _, second, third, _, _ = five_axes(labels.shape)
    glimpse = inside[:, :: max(inside.shape[1] // 8, 1)]
    lags = [lag for lag in (1, third, second * third) if lag < len(inside)] or [1]
    lag = min(
        lags, key=lambda k: np.count_nonzero(glimpse[k:] != glimpse[:-k]) / max(len(inside) - k, 1)
    )
    words = np.empty(6 * labels.size + 16, np.uint32)
    written = code_planes(words, True, planes, lag)
    return Writer().count(lag).raw(rangecoder.to_bytes(words[:written])).finish()
