"""One row of a block. The same routines write and read it, so the two cannot drift apart."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tsvdcli.arrays import Array
from tsvdcli.bitstream.entropy.contexts import (
    CLASSES,
    SEGMENT,
    TAPS,
    classify,
    find_neighbours,
    sum_neighbours,
)
from tsvdcli.bitstream.entropy.models import (
    FIRST,
    INITIAL_MODELS,
    PER_CLASS,
    ROW_FLAGS,
    SEGMENT_FLAGS,
    SIGNS,
    UNARY,
)
from tsvdcli.bitstream.entropy.rangecoder import State, code_bit, code_raw
from tsvdcli.jit import helper, int64, unsigned

NEXT_STATE = np.array([[0, 2], [5, 7], [1, 3], [6, 4], [2, 0], [4, 6], [3, 1], [7, 5]], np.int64)
"""The trellis: the parity of each index drives it, and odd states add a half step to magnitudes."""

_MOST_MASS = 1 << 20


class Rows(NamedTuple):
    """A block as (rows, columns), with what its coder keeps about each row.

    Rows that are not `coded` are zero. `mass` is the sum of a row's magnitudes, which end at its
    extent. `strides` are in rows, and `sign_axes` say where the two rows lie that predict signs.
    """

    levels: Array
    coded: Array
    mass: Array
    extents: Array
    strides: Array
    in_row: tuple[int, int, int, int]
    sign_axes: tuple[int, int]
    trellis: int


class Stream(NamedTuple):
    """A box of rows that is coded by itself: its corner, its sizes, and its working memory."""

    corner: Array
    sizes: Array
    place: Array
    taps: Array
    models: Array
    found: Array
    sums: Array
    sides: Array
    segment_means: Array
    zeros: Array

    @classmethod
    def of_box(cls, rows: Rows, taps: Array, corner: Array, sizes: Array) -> Stream:
        columns, dtype = rows.levels.shape[1], rows.levels.dtype
        return cls(
            corner,
            sizes,
            np.array([0, 0, 0, -1]),
            taps.copy(),
            INITIAL_MODELS.copy(),
            np.zeros(len(TAPS), np.int64),
            np.zeros(columns, dtype),
            np.zeros(columns + 2, dtype),
            np.zeros(-(-columns // SEGMENT), np.int64),
            np.zeros(columns, dtype),
        )


@helper
def next_row(rows: Rows, stream: Stream) -> int:
    """Move `stream.place` on to the next coded row, and give its number; -1 after the last."""
    place = stream.place
    while True:
        axis = 3
        while axis >= 0 and place[axis] + 1 == stream.sizes[axis]:
            place[axis] = 0
            axis -= 1
        if axis < 0:
            return -1
        place[axis] += 1
        row = 0
        for axis in range(4):
            row += (stream.corner[axis] + place[axis]) * rows.strides[axis]
        if rows.coded[row]:
            return row


@helper
def look_around(rows: Rows, stream: Stream, row: int) -> tuple[int, int, int]:
    """The count of a row's non-zero neighbours, the scale of its means, and its flag's model."""
    place = stream.place[0], stream.place[1], stream.place[2], stream.place[3]
    taps, tap = stream.taps, len(stream.taps) - 1
    while tap >= 0 and taps[tap, 7] >= 0:
        axis = taps[tap, 7]
        taps[tap, axis] = max((stream.corner[axis] + stream.place[axis] + 1) >> 1, 1)
        taps[tap, 4] = taps[tap, axis] * rows.strides[axis]
        tap -= 1
    rows_left = stream.sizes[3] - 1 - place[3]
    count, weight, weighted = find_neighbours(
        stream.taps, place, rows_left, row, rows.mass, stream.found
    )
    weight += rows.in_row[0] + rows.in_row[1] + 2 * rows.in_row[2] + rows.in_row[3]
    scale = (1 << (20 - rows.trellis)) // max(weight, 1)
    return count, scale, ROW_FLAGS + classify((weighted * scale) >> 15)[0]


@helper
def mass_of(levels: Array) -> int:
    total = 0
    for column in range(levels.size):
        total += abs(levels[column])
    return min(total, _MOST_MASS)


@helper
def expect_sizes(rows: Rows, stream: Stream, row: int, count: int, scale: int) -> None:
    """Set the stream's `sums` and `segment_means` from the neighbours that `look_around` found."""
    found = stream.found[:count]
    extent = sum_neighbours(
        rows.levels, rows.extents, row, stream.taps, found, stream.sums, stream.sides
    )
    for segment in range(stream.segment_means.size):
        part = stream.sums[segment * SEGMENT : min(segment * SEGMENT + SEGMENT, extent)]
        total = 0
        for column in range(part.size):
            total += part[column]
        stream.segment_means[segment] = (min(total, 1 << 36) * scale) >> 14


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
def code_row(
    state: State, words: Array, writing: bool, rows: Rows, stream: Stream, row: int, scale: int
) -> State:
    levels, in_row, trellis = rows.levels[row], rows.in_row, rows.trellis
    first, second = rows.sign_axes
    above = rows.levels[row - rows.strides[first]] if stream.place[first] else stream.zeros
    behind = rows.levels[row - rows.strides[second]] if stream.place[second] else stream.zeros
    models, sums = stream.models, stream.sums
    extent = machine = left1 = left2 = left3 = left4 = left_sign = 0
    before = 2
    for segment in range(stream.segment_means.size):
        start = segment * SEGMENT
        stop = min(start + SEGMENT, levels.size)
        kind, _ = classify(stream.segment_means[segment])
        used = writing and mass_of(levels[start:stop]) > 0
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
            near += in_row[3] * abs(levels[unsigned(column >> 1)]) * (column > 0)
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
    rows.mass[row], rows.extents[row] = mass_of(levels[:extent]), extent
    return state
