# mypy: disable-error-code="valid-type, untyped-decorator"
"""A stand-in for the trellis quantiser, which loses about as much in a twentieth of the time.

Like the real one, it drops a value below a blurred threshold, and pulls the others towards zero,
both the more among quiet neighbours. Noise stands in for the rounding. It needs no contexts and
writes no bytes. Amounts are in steps.

Its numbers were fitted to what the trellis does to each magnitude at each loudness, which is much
the same in faces, videos, scans, and hyperspectral, turbulence and climate arrays.
"""

import cython
import numpy as np
from cython.cimports.libc.math import fabsf
from cython.cimports.libc.stdint import int32_t, int64_t, uint8_t, uint32_t
from cython.cimports.tsvdcli.bitstream.entropy.models import SEGMENT
from cython.cimports.tsvdcli.core.native import Index, real

_UNITS = cython.declare(cython.float, 1 << 12)
"""Sums are taken in whole numbers, which may be added in any order, and so in vectors."""
_LOUDEST = cython.declare(cython.float, 9)
"""A larger square makes its neighbours no cheaper."""
_HALF_QUIET = cython.declare(cython.float, 2.4)
"""The loudness of a neighbourhood at which its quietness, from 0 to 1, is a half."""
_WITHIN_REACH = cython.declare(cython.float, 0.4)
"""A change in the price of a bit decides on values that are this near to their threshold."""


@cython.cfunc
@cython.inline
@cython.nogil
def _loudness(values: cython.pointer[real], count: Index, per_step: real) -> cython.float:
    total: int32_t = 0
    most, units = _LOUDEST, _UNITS
    for k in range(count):
        size: cython.float = values[k] * per_step
        total += cython.cast(int32_t, (size * size if size * size < most else most) * units)
    return total / (units * SEGMENT)


@cython.cfunc
@cython.inline
@cython.nogil
def _round(
    values: cython.pointer[real],
    count: Index,
    per_step: real,
    seed: uint32_t,
    quietness: cython.p_float,
    errors: cython.p_float,
) -> int64_t:
    """Set the `errors` of a row, and count the values that are near their threshold."""
    lowest: cython.float = 0.39  # the threshold among loud values,
    rise: cython.float = 1.34  # and how much higher it is among silent ones
    blur: cython.float = 0.78
    sharpening: cython.float = 0.45
    pull: cython.float = 0.48
    noise: cython.float = 0.88
    least: cython.float = 1.125  # what the lowest level stands for
    unit: cython.float = 2.0**-15
    scatter: uint32_t = 0x2C1B3C6D
    reach = _WITHIN_REACH
    near: int32_t = 0
    for k in range(cython.cast(int32_t, count)):
        bits: uint32_t = (seed + k) * scatter
        bits = (bits ^ bits >> 15) * scatter
        first: cython.float = (cython.cast(int32_t, bits) >> 16) * unit  # both within ±1
        second: cython.float = (cython.cast(int32_t, bits << 16) >> 16) * unit
        value: cython.float = values[k] * per_step
        size, quiet = fabsf(value), quietness[k]
        beyond: cython.float = size - lowest - rise * quiet
        error: cython.float = noise * second - pull * quiet
        error = error if error > least - size else least - size
        error = error if beyond > (blur - sharpening * quiet) * first else -size
        errors[k] = error if value > 0 else -error
        near += fabsf(beyond) < reach
    return near


def forecast_rows(
    values: real[:, ::1],
    is_busy: uint8_t[::1],
    step: float,
    losses: cython.double[::1],
    leverage: cython.double[::1],
    rounded: real[:, ::1] = None,
) -> None:
    """For each busy row, set its squared error, and its count of values near their threshold.

    If `rounded` is given, it gets the values of the busy rows.
    """
    columns: Index = values.shape[1]
    segments: Index = (columns + SEGMENT - 1) // SEGMENT
    # How loud each segment is, in this row and the last, with a silent one at either end.
    loud: cython.float[:, ::1] = np.zeros((2, segments + 2), np.float32)
    memory: cython.float[:, ::1] = np.zeros((2, segments * SEGMENT), np.float32)
    quietness, errors = cython.address(memory[0, 0]), cython.address(memory[1, 0])
    unit: real = step
    is_kept: cython.bint = rounded is not None
    units = _UNITS
    with cython.nogil:
        for row in range(values.shape[0]):
            if not is_busy[row]:
                continue
            line = cython.address(values[row, 0])
            here, above = cython.address(loud[row & 1, 1]), cython.address(loud[~row & 1, 1])
            has_above: cython.bint = row > 0 and is_busy[row - 1]
            for segment in range(segments):
                count: Index = min(SEGMENT, columns - segment * SEGMENT)
                here[segment] = _loudness(line + segment * SEGMENT, count, 1 / unit)
            for segment in range(segments):
                around: cython.float = here[segment] + above[segment] * has_above
                around += (here[segment - 1] + here[segment + 1]) / 4
                quiet: cython.float = _HALF_QUIET / (_HALF_QUIET + around)
                for k in range(SEGMENT):
                    quietness[segment * SEGMENT + k] = quiet
            leverage[row] = _round(line, columns, 1 / unit, row * columns, quietness, errors)
            total: int64_t = 0
            for k in range(columns):
                total += cython.cast(int32_t, errors[k] * errors[k] * units)
            losses[row] = total / units
            if is_kept:
                out = cython.address(rounded[row, 0])
                for k in range(columns):
                    out[k] = line[k] + errors[k] * unit
