"""One independently coded box of a block, row by row, in either direction."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tsvdcli.arrays import Array
from tsvdcli.coding.contexts import (
    CLASSES,
    SEGMENT,
    TAPS,
    classify,
    find_neighbours,
    sum_neighbours,
)
from tsvdcli.coding.models import (
    FIRST,
    INITIAL_MODELS,
    PER_CLASS,
    ROW_FLAGS,
    SEGMENT_FLAGS,
    SIGNS,
    UNARY,
    bit_costs,
    price_magnitudes,
)
from tsvdcli.coding.rangecoder import State, begin, code_bit, code_raw, end
from tsvdcli.coding.trellis import NEXT_STATE, quantise_row
from tsvdcli.jit import float32, helper, int32, int64, kernel, unsigned

BIT_PRICE = 0.35
"""The squared error, in squared steps, that is worth one bit."""

WORTH_CODING = 1.3
"""A segment with no value above this many steps is left at zero without a search."""

_MOST_MASS = 1 << 20


class Scratch(NamedTuple):
    """A stream's working memory."""

    models: Array
    prices: Array
    found: Array
    sums: Array
    sides: Array
    segment_means: Array
    live: Array
    trail: Array
    zeros: Array

    @classmethod
    def for_rows(cls, levels: Array) -> Scratch:
        columns = levels.shape[1]
        segments = -(-columns // SEGMENT)
        return cls(
            INITIAL_MODELS.copy(),
            np.zeros((2 * CLASSES, UNARY + 1), np.float32),
            np.zeros(len(TAPS), np.int64),
            np.zeros(columns, levels.dtype),
            np.zeros(columns + 2, levels.dtype),
            np.zeros(segments, np.int64),
            np.zeros(segments, np.bool_),
            np.zeros(columns, np.int16),
            np.zeros(columns, levels.dtype),
        )


@helper
def _count_above(values: Array, least: float) -> int:
    count = int32(0)
    for column in range(values.size):
        count = int32(count + int32(abs(values[column]) > least))
    return count


@helper
def _mass(levels: Array) -> int:
    total = 0
    for column in range(levels.size):
        total += abs(levels[column])
    return min(total, _MOST_MASS)


@helper
def _prepare_row(
    levels: Array, extents: Array, row: int, taps: Array, found: Array, scale: int, scratch: Scratch
) -> None:
    extent = sum_neighbours(levels, extents, row, taps, found, scratch.sums, scratch.sides)
    for segment in range(scratch.live.size):
        part = scratch.sums[segment * SEGMENT : min(segment * SEGMENT + SEGMENT, extent)]
        total = 0
        for column in range(part.size):
            total += part[column]
        scratch.segment_means[segment] = (min(total, 1 << 36) * scale) >> 14


@helper
def _mark_live(values: Array, per_step: float, least: float, scratch: Scratch) -> bool:
    """Mark the segments whose large values are likely to repay their flag."""
    any_live = False
    for segment in range(scratch.live.size):
        part = values[segment * SEGMENT : segment * SEGMENT + SEGMENT]
        scratch.live[segment] = False
        if not _count_above(part, least):
            continue
        gain = 0.0
        for column in range(part.size):
            size = abs(part[column]) * per_step
            gain += max(size * size - WORTH_CODING**2, 0.0)
        before = 2 if segment == 0 else int64(scratch.live[segment - 1])
        kind, _ = classify(scratch.segment_means[segment])
        empty, used = bit_costs(scratch.models[SEGMENT_FLAGS + 3 * kind + before])
        scratch.live[segment] = gain > max(0.7 * BIT_PRICE * (used - empty + 1), 0.0)
        any_live |= scratch.live[segment]
    return any_live


@helper
def _code_index(
    state: State, words: Array, writing: bool, models: Array, first: int, table: int, top: int
) -> tuple[State, int]:
    """A count in unary, with an Exp-Golomb escape; `first` is the model of its first bit."""
    count = 0
    while count < UNARY:
        model = table + count if count else first
        state, more = code_bit(state, words, writing, models, model, top > count)
        if not more:
            return state, count
        count += 1
    excess = top - UNARY + 1
    width = 0
    while width < 48:
        state, longer = code_raw(state, words, writing, 1, int64(excess >> (width + 1) > 0))
        if not longer:
            break
        width += 1
    state, low_bits = code_raw(state, words, writing, width, excess)
    return state, (1 << width | low_bits) + UNARY - 1


@helper
def _sign(level: int) -> int:
    return int64(level > 0) + 2 * int64(level < 0)


@helper
def _code_row(
    state: State,
    words: Array,
    writing: bool,
    trellis: int,
    levels: Array,
    above: Array,
    behind: Array,
    in_row: tuple[int, int, int],
    scale: int,
    scratch: Scratch,
) -> tuple[State, int]:
    """Also returns the extent of the row: where its last segment in use ends."""
    models, sums = scratch.models, scratch.sums
    extent = machine = left1 = left2 = left3 = left4 = left_sign = 0
    before = 2
    for segment in range(scratch.live.size):
        start = segment * SEGMENT
        stop = min(start + SEGMENT, levels.size)
        kind, _ = classify(scratch.segment_means[segment])
        used = writing and _mass(levels[start:stop]) > 0
        flag = SEGMENT_FLAGS + 3 * kind + before
        state, used = code_bit(state, words, writing, models, flag, used)
        before = int64(used)
        if not used:
            left1 = left2 = left3 = left4 = left_sign = 0
            continue
        seen, extent = False, stop
        for column in range(start, stop):
            at = unsigned(column)
            near = in_row[0] * left1 + in_row[1] * left2 + in_row[2] * (left3 + left4)
            kind, shift = classify(((sums[at] + near) * scale) >> 12)
            odd = machine & 1
            table = (odd * CLASSES + kind) * PER_CLASS
            first = table
            if not seen and kind < 20:
                to_go = stop - column
                first += FIRST + (to_go > 1) + (to_go > 4) + (to_go > 9)
            level = int64(levels[at])
            index = (abs(level) + odd) >> trellis
            state, top = _code_index(state, words, writing, models, first, table, index >> shift)
            state, low_bits = code_raw(state, words, writing, shift, index)
            index = top << shift | low_bits
            size = 0
            if index:
                seen = True
                size = (index << trellis) - odd
                model = SIGNS + 9 * left_sign + 3 * _sign(above[at]) + _sign(behind[at])
                state, negative = code_bit(state, words, writing, models, model, level < 0)
                levels[at] = -size if negative else size
                left_sign = 1 + int64(negative)
            else:
                left_sign = 0
            machine = NEXT_STATE[unsigned(machine), unsigned(index & trellis)]
            left1, left2, left3, left4 = size, left1, left2, left3
    return state, extent


@kernel
def code_stream(
    words: Array,
    writing: bool,
    trellis: int,
    values: Array,
    step: float,
    levels: Array,
    mass: Array,
    extents: Array,
    dims: Array,
    box: Array,
    taps: Array,
    in_row: tuple[int, int, int],
    scratch: Scratch,
) -> int:
    """Write or read the rows of `levels` inside `box`; returns the count of words written.

    With `trellis` 1 a writer first quantises `values` into `levels`. `box` holds the first
    and the past-the-last index of the four axes that number the rows. `mass` and `extents`
    are working memory, one zero for each row.
    """
    state = begin(words, writing)
    quantising = writing and trellis == 1
    per_step = values.dtype.type(1 / step)
    least = values.dtype.type(WORTH_CODING * step)
    columns = levels.shape[1]
    since_pricing = 1 << 30
    for i in range(box[0, 0], box[1, 0]):
        for j in range(box[0, 1], box[1, 1]):
            for k in range(box[0, 2], box[1, 2]):
                for m in range(box[0, 3], box[1, 3]):
                    row = ((i * dims[1] + j) * dims[2] + k) * dims[3] + m
                    place = i - box[0, 0], j - box[0, 1], k - box[0, 2], m - box[0, 3]
                    count, weight, weighted = find_neighbours(
                        taps, place, box[1, 3] - 1 - m, row, mass, scratch.found
                    )
                    weight += in_row[0] + in_row[1] + 2 * in_row[2]
                    scale = (1 << (20 - trellis)) // max(weight, 1)
                    found = scratch.found[:count]
                    used = False
                    if quantising and _count_above(values[row], least):
                        _prepare_row(levels, extents, row, taps, found, scale, scratch)
                        if _mark_live(values[row], per_step, least, scratch):
                            if since_pricing > 2048:
                                price_magnitudes(scratch.models, BIT_PRICE, scratch.prices)
                                since_pricing = 0
                            since_pricing += columns
                            quantise_row(
                                values[row], per_step, scratch.live, scratch.sums, in_row,
                                scale, scratch.prices, float32(BIT_PRICE), scratch.trail,
                                levels[row],
                            )  # fmt: skip
                            used = _mass(levels[row]) > 0
                    elif writing and not quantising:
                        used = _mass(levels[row]) > 0
                    flag = ROW_FLAGS + classify((weighted * scale) >> 15)[0]
                    state, used = code_bit(state, words, writing, scratch.models, flag, used)
                    if not used:
                        continue
                    if not quantising:
                        _prepare_row(levels, extents, row, taps, found, scale, scratch)
                    above = levels[row - 1] if place[3] else scratch.zeros
                    behind = levels[row - dims[3]] if place[2] else scratch.zeros
                    state, extent = _code_row(
                        state, words, writing, trellis, levels[row], above, behind, in_row,
                        scale, scratch,
                    )  # fmt: skip
                    mass[row], extents[row] = _mass(levels[row, :extent]), extent
    return end(state, words) if writing else 0
