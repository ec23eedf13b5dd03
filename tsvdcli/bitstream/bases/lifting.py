# mypy: disable-error-code="valid-type, untyped-decorator"
"""The lifting steps of the CDF 9/7 wavelet."""

import cython
import numpy as np
from cython.cimports.libc.stdint import int64_t
from cython.cimports.tsvdcli.core.native import Index, real

GAIN = 1.149604398860241
_GAIN = cython.declare(cython.double, GAIN)
_LIFTS = cython.declare(
    cython.double[4], [-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971]
)


@cython.cfunc
@cython.inline
@cython.nogil
def _is_zero(values: cython.pointer[real], count: Index) -> cython.bint:
    if values[0] != 0:
        return False
    others: cython.int = 0
    for index in range(count):
        others |= values[index] != 0
    return not others


@cython.cfunc
@cython.inline
@cython.nogil
def _lift(
    here: cython.pointer[real],
    before: cython.pointer[real],
    after: cython.pointer[real],
    amount: real,
    count: Index,
) -> cython.void:
    for k in range(count):
        here[k] += amount * (before[k] + after[k])


@cython.cfunc
@cython.inline
@cython.nogil
def _copy(
    target: cython.pointer[real], source: cython.pointer[real], gain: real, count: Index
) -> cython.void:
    for k in range(count):
        target[k] = gain * source[k]


@cython.cfunc
@cython.nogil
def _lift_lanes(
    lanes: cython.pointer[real], length: Index, width: Index, levels: Index, inverse: cython.bint
) -> cython.void:
    for count in range(4 * levels):
        order: Index = 4 * levels - 1 - count if inverse else count
        amount: real = -_LIFTS[order & 3] if inverse else _LIFTS[order & 3]
        stride: Index = cython.cast(Index, 1) << (order >> 2)
        at: Index = 0 if order & 1 else stride
        while at < length:
            before: Index = at - stride if at else stride
            after: Index = at + stride if at + stride < length else at - stride
            _lift(lanes + at * width, lanes + before * width, lanes + after * width, amount, width)
            at += 2 * stride


def transform_columns(
    array: real[:, :, ::1],
    start: Index,
    levels: Index,
    inverse: cython.bint,
    moves: int64_t[:, ::1],
    gains: real[:, ::1],
    lanes: real[:, ::1],
) -> None:
    """Transform the middle axis, for as many of the last one as there are lanes from `start`.

    Sample i goes times `gains[0, i]` to lane row `moves[0, i]`, and comes back by the second rows.
    """
    length, width = array.shape[1], min(lanes.shape[1], array.shape[2] - start)
    memory = cython.address(lanes[0, 0])
    with cython.nogil:
        for plane in range(array.shape[0]):
            zero: cython.bint = True
            for index in range(length):
                zero = zero and _is_zero(cython.address(array[plane, index, start]), width)
            if zero:
                continue
            for index in range(length):
                run = cython.address(array[plane, index, start])
                _copy(memory + moves[0, index] * width, run, gains[0, index], width)
            _lift_lanes(memory, length, width, levels, inverse)
            for index in range(length):
                run = cython.address(array[plane, index, start])
                _copy(run, memory + moves[1, index] * width, gains[1, index], width)


@cython.cfunc
@cython.inline
@cython.nogil
def _lift_halves(
    even: cython.pointer[real],
    odd: cython.pointer[real],
    rows: Index,
    pitch: Index,
    length: Index,
    inverse: cython.bint,
) -> cython.void:
    """One level, on the even and odd samples of rows that lie `pitch` apart.

    A step is one loop over all the rows, and over the room between them for the mirrored edges.
    """
    evens, odds = (length + 1) >> 1, length >> 1
    for count in range(4):
        order = 3 - count if inverse else count
        amount: real = -_LIFTS[order] if inverse else _LIFTS[order]
        for row in range(rows):
            first, second = even + row * pitch, odd + row * pitch
            if order & 1:
                (second - 1)[0], second[odds] = second[0], second[odds - 1]
            else:
                first[evens] = first[evens - 1]
        if order & 1:
            _lift(even, odd - 1, odd, amount, rows * pitch)
        else:
            _lift(odd, even, even + 1, amount, rows * pitch)


@cython.cfunc
@cython.nogil
def _transform_batch(
    block: cython.pointer[real],
    starts: cython.pointer[Index],
    count: Index,
    length: Index,
    inverse: cython.bint,
    memory: cython.pointer[real],
) -> cython.void:
    """One level, on the first `length` values of `count` rows, which have these `starts`."""
    up: real = _GAIN
    down: real = 1 / _GAIN
    evens, odds = (length + 1) >> 1, length >> 1
    pitch: Index = (evens + 9) & ~7
    all_even, all_odd = memory, memory + count * pitch + 8
    for index in range(count):
        row, even, odd = block + starts[index], all_even + index * pitch, all_odd + index * pitch
        for k in range(pitch - 16 if pitch > 8 else 0, pitch):  # no denormal may linger there
            even[k] = odd[k] = 0
        if inverse:
            _copy(even, row, down, evens)
            _copy(odd, row + evens, up, odds)
        else:
            even[evens - 1] = row[length - 1]
            for k in range(odds):
                even[k], odd[k] = row[2 * k], row[2 * k + 1]
    _lift_halves(all_even, all_odd, count, pitch, length, inverse)
    for index in range(count):
        row, even, odd = block + starts[index], all_even + index * pitch, all_odd + index * pitch
        if inverse:
            row[length - 1] = even[evens - 1]
            for k in range(odds):
                row[2 * k], row[2 * k + 1] = even[k], odd[k]
        else:
            _copy(row, even, up, evens)
            _copy(row + evens, odd, down, odds)


def transform_rows(rows: real[:, ::1], levels: Index, inverse: cython.bint) -> None:
    """Transform each row. Short ones go in batches, since a loop over one would be too short."""
    size = rows.shape[1]
    most: Index = min(max(3072 // size, 1), 32)
    memory: real[::1] = np.zeros(most * (size + 20) + 8, f"f{rows.itemsize}")
    starts = cython.declare(Index[32])
    block = cython.address(rows[0, 0])
    index: Index = 0
    with cython.nogil:
        while index < rows.shape[0]:
            count: Index = 0
            while count < most and index < rows.shape[0]:
                starts[count] = index * size
                count += not _is_zero(block + index * size, size)
                index += 1
            for level in range(levels):
                length: Index = ((size - 1) >> (levels - 1 - level if inverse else level)) + 1
                _transform_batch(block, starts, count, length, inverse, cython.address(memory[0]))
