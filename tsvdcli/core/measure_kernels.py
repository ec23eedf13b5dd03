# mypy: disable-error-code="valid-type, untyped-decorator"
"""The loops of `measures`. Floats may not be added in another order, so sums run in lanes."""

import cython
from cython.cimports.libc.math import INFINITY, fabs, isfinite
from cython.cimports.libc.stdint import int16_t, uint8_t, uint16_t
from cython.cimports.tsvdcli.core.measure_kernels import LANES
from cython.cimports.tsvdcli.core.native import Index

number = cython.fused_type(uint8_t, int16_t, uint16_t, cython.float, cython.double)


@cython.cfunc
@cython.nogil
def _first_finite(
    values: cython.pointer[cython.const[number]], count: Index, stride: Index
) -> cython.double:
    for k in range(count):
        if isfinite(cython.cast(cython.double, values[k * stride])):
            return values[k * stride]
    return 0


@cython.cfunc
@cython.nogil
@cython.inline
def _add(
    values: cython.pointer[cython.const[number]],
    count: Index,
    rows: cython.int,
    stride: Index,
    lanes: cython.pointer[cython.double],
) -> cython.void:
    """The rows of `lanes` are: origin, count, sum, squares, least, greatest and magnitudes.

    Several `rows` of values go in at once, which spares reading and writing the lanes for each.
    """
    value: cython.double
    offset: cython.double
    counts: cython.bint
    k: Index
    row: cython.int
    for k in range(count):
        found, total, squares = lanes[LANES + k], lanes[2 * LANES + k], lanes[3 * LANES + k]
        least, greatest, sizes = lanes[4 * LANES + k], lanes[5 * LANES + k], lanes[6 * LANES + k]
        for row in range(rows):
            value = values[row * stride + k]
            if number is cython.float or number is cython.double:
                counts = fabs(value) < INFINITY
            else:
                counts = True
            offset = value - lanes[k]
            offset = offset if counts else 0.0
            found += 1.0 if counts else 0.0
            total += offset
            squares += offset * offset
            low: cython.double = value if counts else INFINITY
            high: cython.double = value if counts else -INFINITY
            least = low if low < least else least
            greatest = high if high > greatest else greatest
            sizes += fabs(value if counts else 0.0)
        lanes[LANES + k], lanes[2 * LANES + k], lanes[3 * LANES + k] = found, total, squares
        lanes[4 * LANES + k], lanes[5 * LANES + k], lanes[6 * LANES + k] = least, greatest, sizes


@cython.cfunc
@cython.nogil
def _clear(lanes: cython.pointer[cython.double], count: Index) -> cython.void:
    for k in range(count):
        lanes[LANES + k] = lanes[2 * LANES + k] = lanes[3 * LANES + k] = lanes[6 * LANES + k] = 0
        lanes[4 * LANES + k], lanes[5 * LANES + k] = INFINITY, -INFINITY


@cython.cfunc
@cython.nogil
def _fold(
    lanes: cython.pointer[cython.double],
    count: Index,
    out: cython.pointer[cython.double],
    stride: Index,
) -> cython.void:
    """Write the summary of `count` lanes that share an origin."""
    found = total = squares = magnitudes = 0.0
    low, high = lanes[4 * LANES], lanes[5 * LANES]
    for k in range(count):
        found += lanes[LANES + k]
        total += lanes[2 * LANES + k]
        squares += lanes[3 * LANES + k]
        low, high = min(low, lanes[4 * LANES + k]), max(high, lanes[5 * LANES + k])
        magnitudes += lanes[6 * LANES + k]
    shift = total / max(found, 1.0)
    out[0], out[stride], out[2 * stride] = (
        found,
        lanes[0] + shift,
        max(squares - shift * total, 0.0),
    )
    out[3 * stride], out[4 * stride], out[5 * stride] = low, high, magnitudes


def summarise(values: cython.const[number][:, :, ::1], out: cython.double[:, :, ::1]) -> None:
    """Summarise the finite values along the middle axis.

    `out[:, a, b]` gets the count of line (a, b), its mean, its sum of squares about that mean,
    its least and greatest value, and its sum of magnitudes.
    """
    lanes = cython.declare(cython.double[896])
    length: Index = values.shape[1]
    width: Index = values.shape[2]
    stride: Index = values.shape[0] * width
    used: Index
    start: Index
    with cython.nogil:
        for a in range(values.shape[0]):
            start = 0
            if width == 1:
                used = LANES if length >= 8 * LANES else min(length, 8)
                origin = _first_finite(cython.address(values[a, 0, 0]), length, 1)
                for k in range(used):
                    lanes[k] = origin
                _clear(lanes, used)
                while start + 4 * used <= length:
                    _add(cython.address(values[a, start, 0]), used, 4, used, lanes)
                    start += 4 * used
                while start < length:
                    run = cython.address(values[a, start, 0])
                    _add(run, min(used, length - start), 1, 0, lanes)
                    start += used
                _fold(lanes, used, cython.address(out[0, a, 0]), stride)
                continue
            while start < width:
                used = min(LANES, width - start)
                for k in range(used):
                    lanes[k] = _first_finite(cython.address(values[a, 0, start + k]), length, width)
                _clear(lanes, used)
                for row in range(0, length - 3, 4):
                    _add(cython.address(values[a, row, start]), used, 4, width, lanes)
                for row in range(length & ~3, length):
                    _add(cython.address(values[a, row, start]), used, 1, 0, lanes)
                for k in range(used):
                    _fold(cython.address(lanes[k]), 1, cython.address(out[0, a, start + k]), stride)
                start += used


@cython.cfunc
@cython.nogil
@cython.inline
def _add_errors(
    before: cython.pointer[cython.const[number]],
    after: cython.pointer[cython.const[number]],
    count: Index,
    lanes: cython.pointer[cython.double],
) -> cython.void:
    error: cython.double
    for k in range(count):
        error = cython.cast(cython.double, after[k]) - cython.cast(cython.double, before[k])
        lanes[k] += error
        lanes[LANES + k] += error * error
        lanes[2 * LANES + k] = (
            fabs(error) if fabs(error) > lanes[2 * LANES + k] else lanes[2 * LANES + k]
        )


def sum_errors(
    before: cython.const[number][:, :, ::1],
    after: cython.const[number][:, :, ::1],
    out: cython.double[:, ::1],
) -> None:
    """`out[:, i]` gets the sum, sum of squares and largest magnitude of the errors at [:, i, :].

    It must be zero before.
    """
    lanes = cython.declare(cython.double[384])
    length: Index = before.shape[1]
    width: Index = before.shape[2]
    start: Index = 0
    used: Index
    index: Index
    at: Index
    with cython.nogil:
        if width >= LANES:  # All lanes belong to one index.
            for index in range(length):
                for k in range(3 * LANES):
                    lanes[k] = 0
                for a in range(before.shape[0]):
                    start = 0
                    while start < width:
                        _add_errors(
                            cython.address(before[a, index, start]),
                            cython.address(after[a, index, start]),
                            min(LANES, width - start),
                            lanes,
                        )
                        start += LANES
                for k in range(LANES):
                    _gather(lanes, k, cython.address(out[0, index]), length)
        else:  # Each lane keeps to one place in a period of the array.
            period: Index = length * width * max(LANES // (length * width), 1)
            size: Index = before.shape[0] * length * width
            first, second = cython.address(before[0, 0, 0]), cython.address(after[0, 0, 0])
            while start < period:
                used = min(LANES, period - start)
                for k in range(3 * LANES):
                    lanes[k] = 0
                at = start
                while at < size:
                    _add_errors(first + at, second + at, min(used, size - at), lanes)
                    at += period
                for k in range(used):
                    _gather(lanes, k, cython.address(out[0, (start + k) // width % length]), length)
                start += used


@cython.cfunc
@cython.nogil
def _gather(
    lanes: cython.pointer[cython.double],
    lane: Index,
    out: cython.pointer[cython.double],
    stride: Index,
) -> cython.void:
    out[0] += lanes[lane]
    out[stride] += lanes[LANES + lane]
    out[2 * stride] = max(out[2 * stride], lanes[2 * LANES + lane])
