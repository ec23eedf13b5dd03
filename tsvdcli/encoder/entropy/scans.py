# mypy: disable-error-code="valid-type, untyped-decorator"
"""Loops that look over a block before it is written."""

import cython
from cython.cimports.libc.stdint import int32_t, int64_t
from cython.cimports.tsvdcli.core.native import Index, real

from tsvdcli.bitstream.entropy import contexts


def largest_in_rows(rows: cython.const[int32_t][:, ::1], out: int32_t[::1]) -> None:
    """The largest magnitude in each row of floats, all given as their bits, which sort alike."""
    with cython.nogil:
        for row in range(rows.shape[0]):
            values = cython.address(rows[row, 0])
            largest: int32_t = 0
            for column in range(rows.shape[1]):
                size: int32_t = values[column] & 0x7FFFFFFF
                largest = max(largest, size)
            out[row] = largest


def sum_neighbourhoods(
    block: cython.const[real][:, :, :, :, ::1],
    per_step: float,
    least: float,
    places: int64_t[:, ::1],
    out: cython.double[:, :, ::1],
) -> None:
    """For each place and context weight, sum the magnitudes under it in `out`, and count them."""
    taps: int64_t[:, ::1] = contexts.TAPS
    first_parent: Index = len(contexts.TAPS) - contexts.PARENTS
    in_row: Index = contexts.IN_ROW
    values, columns = cython.address(block[0, 0, 0, 0, 0]), block.shape[4]
    column: Index
    weight: Index
    with cython.nogil:
        for sample in range(places.shape[0]):
            place = cython.address(places[sample, 0])
            # The row's own parent and its last four values come first.
            for tap in range(-5, taps.shape[0]):
                row: Index = 0
                inside: cython.bint = True
                for axis in range(4):
                    back: Index = taps[tap, axis] if tap >= 0 else 0
                    if back and tap >= first_parent:
                        back = max((place[axis] + 1) >> 1, 1)
                    inside &= 0 <= place[axis] - back < block.shape[axis]
                    row = row * block.shape[axis] + place[axis] - back
                if not inside:
                    continue
                for side in range(-1, 2 if tap >= 0 else 0):
                    if tap >= 0:
                        column, weight = place[4] + side, in_row + 2 * taps[tap, 4] + (side != 0)
                    elif tap == -5:
                        column, weight = (place[4] >> 1) - (place[4] == 0), out.shape[2] - 1
                    else:
                        column, weight = place[4] + tap, min(-tap - 1, 2)
                    out[sample, 1, weight] += 1
                    if 0 <= column < columns:
                        value: cython.double = values[row * columns + column]
                        size = abs(value) * per_step
                        out[sample, 0, weight] += size if size > least else 0
