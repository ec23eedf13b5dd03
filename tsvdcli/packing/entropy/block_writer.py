"""Writes blocks: integers as they are, or reals, which are quantised on the way."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tsvdcli.arrays import Array, peak_of
from tsvdcli.bitstream.entropy import rangecoder
from tsvdcli.bitstream.entropy.blocks import NARROW_LEVEL, BlockHeader, Modelling, five_axes
from tsvdcli.bitstream.entropy.contexts import CLASSES, SEGMENT, classify
from tsvdcli.bitstream.entropy.models import SEGMENT_FLAGS, UNARY
from tsvdcli.bitstream.entropy.rangecoder import begin, code_bit, end
from tsvdcli.bitstream.entropy.rows import (
    Rows,
    Stream,
    code_row,
    expect_sizes,
    look_around,
    mass_of,
    next_row,
)
from tsvdcli.jit import float32, helper, int32, int64, kernel
from tsvdcli.packing.entropy.modelling import fit_modelling
from tsvdcli.packing.entropy.trellis import bit_costs, price_magnitudes, quantise_row
from tsvdcli.packing.rates import BIT_PRICE, WORTH_CODING
from tsvdcli.threads import thread_map

_FLAG_DISCOUNT = 0.7
"""A segment in use also helps to predict its neighbours. Fitted to images and fields."""

PLAIN_STEP, _PLAIN_ROUNDING = 1.68, 0.36
"""Without the trellis, levels this many steps apart lose as much, if rounded up from 1 − 0.36."""

_COLUMNS_BETWEEN_PRICINGS = 2048


class _Reals(NamedTuple):
    """Values in rows with each row's largest magnitude, and one stream's working memory."""

    values: Array
    peaks: Array
    step: float
    prices: Array
    live: Array
    trail: Array


@helper
def _count_above(values: Array, least: float) -> int:
    count = int32(0)
    for column in range(values.size):
        count = int32(count + int32(abs(values[column]) > least))
    return count


@helper
def _mark_live(values: Array, per_step: float, least: float, stream: Stream, live: Array) -> bool:
    """Mark the segments whose large values are likely to repay their flag."""
    any_live = False
    for segment in range(live.size):
        part = values[segment * SEGMENT : segment * SEGMENT + SEGMENT]
        live[segment] = False
        if not _count_above(part, least):
            continue
        gain = 0.0
        for column in range(part.size):
            size = abs(part[column]) * per_step
            gain += max(size * size - WORTH_CODING**2, 0.0)
        before = 2 if segment == 0 else int64(live[segment - 1])
        kind, _ = classify(stream.segment_means[segment])
        empty, used = bit_costs(stream.models[SEGMENT_FLAGS + 3 * kind + before])
        live[segment] = gain > max(_FLAG_DISCOUNT * BIT_PRICE * (used - empty + 1), 0.0)
        any_live |= live[segment]
    return any_live


@helper
def _round_row(values: Array, per_level: float, live: Array, levels: Array) -> None:
    for segment in range(live.size):
        part, out = (
            values[segment * SEGMENT : segment * SEGMENT + SEGMENT],
            levels[segment * SEGMENT :],
        )
        for column in range(part.size if live[segment] else 0):
            value = part[column] * per_level
            out[column] = value + (-_PLAIN_ROUNDING if value < 0 else _PLAIN_ROUNDING)


@kernel
def _write_stream(words: Array, rows: Rows, stream: Stream, reals: _Reals) -> int:
    """Each row's levels are first found from `reals`, if there are any. Counts the words."""
    state = begin(words, True)
    per_step = reals.values.dtype.type(1 / reals.step)
    least = reals.values.dtype.type(WORTH_CODING * reals.step)
    since_pricing, has_reals = 1 << 30, reals.values.size > 0
    while True:
        row = next_row(rows, stream)
        if row < 0:
            return end(state, words)
        count, scale, flag = look_around(rows, stream, row)
        used = reals.peaks[row] > least if has_reals else mass_of(rows.levels[row]) > 0
        if used:
            expect_sizes(rows, stream, row, count, scale)
        if used and has_reals:
            used = _mark_live(reals.values[row], per_step, least, stream, reals.live)
        if used and rows.trellis:
            if since_pricing > _COLUMNS_BETWEEN_PRICINGS:
                price_magnitudes(stream.models, BIT_PRICE, reals.prices)
                since_pricing = 0
            since_pricing += rows.levels.shape[1]
            quantise_row(
                reals.values[row], per_step, reals.live, stream.sums, rows.in_row, scale,
                reals.prices, float32(BIT_PRICE), reals.trail, rows.levels[row],
            )  # fmt: skip
        elif used and has_reals:
            _round_row(reals.values[row], per_step / PLAIN_STEP, reals.live, rows.levels[row])
        used = used and mass_of(rows.levels[row]) > 0
        state, used = code_bit(state, words, True, stream.models, flag, used)
        if used:
            state = code_row(state, words, True, rows, stream, row, scale)


def _write(header: BlockHeader, rows: Rows, values: Array, peaks: Array, step: float) -> bytes:
    columns, real = header.dims[4], np.float64 if header.wide else np.float32
    values, peaks = (np.ascontiguousarray(array, real) for array in (values, peaks))

    def write(stream: Stream) -> bytes:
        # Pages that are never written take no memory, so room for the worst case is free.
        words = np.empty(4 * int(stream.sizes.prod()) * columns + 16, np.uint32)
        reals = _Reals(
            values.reshape(-1, columns),
            peaks.reshape(-1),
            float(step),
            np.zeros((2 * CLASSES, UNARY + 1), np.float32),
            np.zeros(len(stream.segment_means), np.bool_),
            np.zeros(columns, np.int16),
        )
        return rangecoder.to_bytes(words[: _write_stream(words, rows, stream, reals)])

    out = header.write()
    *parts, last = thread_map(write, header.streams(rows))
    for part in parts:
        out.blob(part)
    return out.raw(last).finish()


def encode_integers(levels: Array, sampling: float = 1.0) -> bytes:
    """Code integers smaller than `LARGEST_LEVEL` exactly."""
    if not levels.size:
        return b""
    block = levels.reshape(five_axes(levels.shape))
    modelling = fit_modelling(block, 0.5, 0, sampling)
    header = BlockHeader(block.shape, False, peak_of(block) >= NARROW_LEVEL, modelling)
    return _write(header, header.rows(block), np.empty(0), np.empty(0), 1.0)


def encode_reals(
    block: Array,
    peaks: Array,
    step: float,
    modelling: Modelling,
    coded: Array | None = None,
    trellis: bool = True,
) -> tuple[bytes, Rows]:
    """Quantise and code a block of five axes, whose rows have these largest magnitudes.

    Without the `trellis`, a level is `PLAIN_STEP` steps.
    """
    wide = float(peaks.max()) / step + 2 >= NARROW_LEVEL
    header = BlockHeader(block.shape, trellis, wide, modelling)
    rows = header.rows(coded=coded)
    return _write(header, rows, block, peaks, step), rows
