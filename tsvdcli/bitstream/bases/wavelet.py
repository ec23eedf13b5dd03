"""The CDF 9/7 wavelet along one axis, by lifting, with whole-sample symmetric edges."""

from __future__ import annotations

import functools

import numpy as np

from tsvdcli.arrays import CHUNK, Array, spans
from tsvdcli.jit import helper, int32, kernel, unsigned
from tsvdcli.threads import thread_map

_LIFTS = (-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971)
_GAIN = 1.149604398860241
_LANES = 256


def most_levels(length: int) -> int:
    """Levels go on while two samples are left."""
    return (length - 1).bit_length()


@functools.lru_cache(maxsize=64)
def _arrangement(length: int, levels: int) -> tuple[Array, Array]:
    """For each coefficient, coarsest band first: its place after lifting, and its gain."""
    places, gains = [], []
    for level in range(levels + 1):
        stride = 1 << level
        low = level == levels
        band = np.arange(0, length, stride) if low else np.arange(stride, length, 2 * stride)
        places.append(band)
        gains.append(np.full(band.size, _GAIN ** (level if low else level - 1)))
    return np.concatenate(places[::-1]), np.concatenate(gains[::-1])


@helper
def _lift(lanes: Array, stride: int, parity: int, amount: float) -> None:
    length = lanes.shape[0]
    for at in range(parity * stride, length, 2 * stride):
        here = lanes[at]
        before = lanes[abs(at - stride)]
        after = lanes[at + stride if at + stride < length else at - stride]
        for lane in range(here.size):
            here[lane] += amount * (before[lane] + after[lane])


@helper
def _is_zero(values: Array) -> bool:
    count = int32(0)
    for index in range(values.size):
        count = int32(count + int32(values[index] != 0))
    return bool(count == 0)


@helper
def _lift_all(lanes: Array, levels: int, inverse: bool) -> None:
    for count in range(4 * levels):
        order = 4 * levels - 1 - count if inverse else count
        amount = lanes.dtype.type(-_LIFTS[order & 3] if inverse else _LIFTS[order & 3])
        _lift(lanes, 1 << (order >> 2), 1 - (order & 1), amount)


@kernel
def _transform_columns(
    array: Array, start: int, levels: int, inverse: bool, moves: Array, gains: Array, lanes: Array
) -> None:
    """Transform the middle axis, for as many of the last one as there are lanes from `start`.

    Sample i goes times `gains[0, i]` to lane row `moves[0, i]`, and comes back by the second rows.
    """
    for plane in range(array.shape[0]):
        zero = True
        for index in range(array.shape[1]):
            run, lane = array[plane, index, start : start + lanes.shape[1]], lanes[moves[0, index]]
            gain = gains[0, index]
            zero = zero and _is_zero(run)
            for k in range(run.size):
                lane[k] = gain * run[k]
        if zero:
            continue
        _lift_all(lanes, levels, inverse)
        for index in range(array.shape[1]):
            run, lane = array[plane, index, start : start + lanes.shape[1]], lanes[moves[1, index]]
            gain = gains[1, index]
            for k in range(run.size):
                run[k] = gain * lane[k]


@helper
def _lift_halves(even: Array, odd: Array, length: int, inverse: bool) -> None:
    """One level, on a row's even and odd samples. `odd` starts at 1, after a place for the edge."""
    evens, odds, one = unsigned((length + 1) >> 1), unsigned(length >> 1), unsigned(1)
    for count in range(4):
        order = 3 - count if inverse else count
        amount = even.dtype.type(-_LIFTS[order] if inverse else _LIFTS[order])
        if order & 1:
            odd[0], odd[odds + one] = odd[1], odd[odds]
            for k in range(evens):
                even[k] += amount * (odd[k] + odd[k + one])
        else:
            even[evens] = even[evens - one]
            for k in range(odds):
                odd[k + one] += amount * (even[k] + even[k + one])


@kernel
def _transform_rows(rows: Array, levels: int, inverse: bool, even: Array, odd: Array) -> None:
    """Transform each row. Unsigned indices spare a check that would keep the loops scalar."""
    up, down = rows.dtype.type(_GAIN), rows.dtype.type(1 / _GAIN)
    one, two = unsigned(1), unsigned(2)
    for index in range(rows.shape[0]):
        row = rows[index]
        for count in range(0 if _is_zero(row) else levels):
            length = ((row.size - 1) >> (levels - 1 - count if inverse else count)) + 1
            evens, odds = unsigned((length + 1) >> 1), unsigned(length >> 1)
            if inverse:
                for k in range(evens):
                    even[k] = down * row[k]
                for k in range(odds):
                    odd[k + one] = up * row[evens + k]
                _lift_halves(even, odd, length, True)
                row[length - 1] = even[evens - one]
                for k in range(odds):
                    row[two * k], row[two * k + one] = even[k], odd[k + one]
            else:
                even[evens - one] = row[length - 1]
                for k in range(odds):
                    even[k], odd[k + one] = row[two * k], row[two * k + one]
                _lift_halves(even, odd, length, False)
                for k in range(evens):
                    row[k] = up * even[k]
                for k in range(odds):
                    row[evens + k] = down * odd[k + one]


def _apply_to_rows(rows: Array, levels: int, inverse: bool) -> None:
    def run(part: slice) -> None:
        even, odd = np.zeros((2, rows.shape[1] // 2 + 2), rows.dtype)
        _transform_rows(rows[part], levels, inverse, even, odd)

    thread_map(run, spans(len(rows), 2 * CHUNK // rows.shape[1]))


def apply_wavelet(array: Array, levels: int, inverse: bool) -> None:
    """Transform the middle axis of a contiguous (outer, length, inner) array in place."""
    outer, length, inner = array.shape
    if inner == 1:
        _apply_to_rows(array.reshape(outer, length), levels, inverse)
        return
    places, gains = _arrangement(length, levels)
    way = -1 if inverse else 1
    moves = np.array([np.arange(length), places][::way])
    gains = np.array([np.ones(length), gains**way][::way], array.dtype)
    width = min(max(_LANES, 32768 // length), inner, max((1 << 20) // length, 1))

    def run(piece: tuple[slice, slice]) -> None:
        lanes = np.zeros((length, width), array.dtype)
        for start in range(piece[1].start, piece[1].stop, width):
            _transform_columns(array[piece[0]], start, levels, inverse, moves, gains, lanes)

    fibres = width * max(4 * CHUNK // (width * length), 1)
    thread_map(run, [(a, b) for a in spans(outer, fibres // inner) for b in spans(inner, fibres)])


@functools.lru_cache(maxsize=8)
def orthogonal_wavelet(length: int, levels: int) -> Array:
    """The orthogonal matrix nearest to the wavelet's: its polar factor, by Newton-Schulz."""
    matrix = np.eye(length)
    apply_wavelet(matrix[None], levels, False)
    matrix /= 1.25
    for _ in range(50):
        excess = matrix.T @ matrix - np.eye(length)
        matrix -= 0.5 * matrix @ excess
        if np.abs(excess).max() < 1e-9:
            break
    return matrix
