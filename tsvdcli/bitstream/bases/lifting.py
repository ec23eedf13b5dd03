# mypy: disable-error-code="valid-type, untyped-decorator"
"""The lifting steps of the CDF 9/7 wavelet."""

import cython
from cython.cimports.libc.stdint import int64_t
from cython.cimports.tsvdcli.core.native import Index, real

GAIN = 1.149604398860241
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
    even: cython.pointer[real], odd: cython.pointer[real], length: Index, inverse: cython.bint
) -> cython.void:
    """One level, on a row's even and odd samples. Both have room for the mirrored edges."""
    evens, odds = (length + 1) >> 1, length >> 1
    for count in range(4):
        order = 3 - count if inverse else count
        amount: real = -_LIFTS[order] if inverse else _LIFTS[order]
        if order & 1:
            (odd - 1)[0], odd[odds] = odd[0], odd[odds - 1]
            _lift(even, odd - 1, odd, amount, evens)
        else:
            even[evens] = even[evens - 1]
            _lift(odd, even, even + 1, amount, odds)


def transform_rows(
    rows: real[:, ::1], levels: Index, inverse: cython.bint, memory: real[::1]
) -> None:
    """Transform each row. `memory` is four values longer than a row."""
    up: real = GAIN
    down: real = 1 / GAIN
    size = rows.shape[1]
    even, odd = cython.address(memory[0]), cython.address(memory[(size + 1) // 2 + 2])
    with cython.nogil:
        for index in range(rows.shape[0]):
            row = cython.address(rows[index, 0])
            for count in range(0 if _is_zero(row, size) else levels):
                length: Index = ((size - 1) >> (levels - 1 - count if inverse else count)) + 1
                evens, odds = (length + 1) >> 1, length >> 1
                if inverse:
                    _copy(even, row, down, evens)
                    _copy(odd, row + evens, up, odds)
                    _lift_halves(even, odd, length, True)
                    row[length - 1] = even[evens - 1]
                    for k in range(odds):
                        row[2 * k], row[2 * k + 1] = even[k], odd[k]
                else:
                    even[evens - 1] = row[length - 1]
                    for k in range(odds):
                        even[k], odd[k] = row[2 * k], row[2 * k + 1]
                    _lift_halves(even, odd, length, False)
                    _copy(row, even, up, evens)
                    _copy(row + evens, odd, down, odds)
