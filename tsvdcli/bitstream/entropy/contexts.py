"""The expected size of a number, judged from the decoded numbers around it.

A block has five axes: three outer ones, rows and columns. The expectation is a weighted
mean of neighbouring magnitudes, in integers only. The weights travel with the block.
"""

from __future__ import annotations

import functools

import numpy as np

from tsvdcli.arrays import Array, Shape
from tsvdcli.jit import helper, unsigned

SEGMENT = 16
"""Columns that share one all-zero flag. A multiple of 4, so zeros leave the trellis as it was."""


def _taps() -> Array:
    taps = [(0, 0, 0, back, min(back, 3) - 1) for back in (1, 2, 3, 4)]
    for axis in (2, 1, 0):
        first = 3 + 5 * (2 - axis)
        steps = [(1, 0, 0), (1, 1, 1), (1, -1, 1), (2, 0, 2), (3, 0, 3), (4, 0, 3)]
        steps += [(back, 0, 4) for back in range(5, 11)]
        for back, rows, group in steps:
            outer = [back * (other == axis) for other in range(3)]
            taps.append((outer[0], outer[1], outer[2], rows, first + group))
    taps += [
        (int(axis == 0), int(axis == 1), int(axis == 2), int(axis == 3), 18 + axis)
        for axis in range(4)
    ]
    return np.array(taps, np.int64)


TAPS = _taps()
"""Earlier rows that count: the distance back along the first four axes, and a weight group.

The last four are *parents*. Their distance varies, as they lie at half the index along an axis,
which in a wavelet is the same place in the next coarser band.
"""

PARENTS = 4
GROUPS = 18 + PARENTS
IN_ROW = 3
"""Weights 0 to 2 are for the columns 1, 2, and 3 with 4, to the left in the same row. Then
each group has two: one for the same column, and one for the column on either side. The last
is for the parent within the row."""

WEIGHTS = IN_ROW + 2 * GROUPS + 1
FIRST_PARENT_WEIGHT = WEIGHTS - 2 * PARENTS - 1
MOST_WEIGHT = 1023
DEFAULT_WEIGHTS = np.zeros(WEIGHTS, np.int64)
DEFAULT_WEIGHTS[:FIRST_PARENT_WEIGHT] = [12, 5, 2, 12, 5, 5, 1, 1, 0] + [
    10,
    2,
    2,
    0,
    5,
    0,
    2,
    0,
    0,
    0,
] * 3

USES = np.array([1, 1, 2] + [n * k for n in np.bincount(TAPS[:, 4]) for k in (1, 2)] + [1])
"""How many neighbours each weight multiplies."""

PLAIN_CLASSES = 34
CLASSES = PLAIN_CLASSES + 8


def _quarter_octaves(value: int) -> int:
    bits = value.bit_length()
    return value if bits < 3 else 4 * (bits - 2) + (value >> (bits - 3) & 3)


CLASS_OF = np.array([max(_quarter_octaves(mean + 2) - 2, 0) for mean in range(1024)], np.int64)
CLASS_OF = np.minimum(CLASS_OF, PLAIN_CLASSES - 1)


def stored_weights(dims: Shape, with_parents: bool = True) -> Array:
    """Which weights can matter for a block of these five sizes."""
    used = np.zeros(WEIGHTS, bool)
    used[:IN_ROW] = True
    groups = TAPS[(np.abs(TAPS[:, :4]) < dims[:4]).all(axis=1), 4]
    used[IN_ROW + 2 * groups] = used[IN_ROW + 2 * groups + 1] = used[-1] = True
    used[FIRST_PARENT_WEIGHT:] &= with_parents
    return used


@functools.lru_cache(maxsize=32)
def active_taps(weights: tuple[int, ...], dims: Shape) -> Array:
    """Rows of (four distances, distance in rows, centre and side weight, a parent's axis or -1)."""
    pairs = np.reshape(weights[IN_ROW:-1], (GROUPS, 2))[TAPS[:, 4]]
    strides = [dims[1] * dims[2] * dims[3], dims[2] * dims[3], dims[3], 1]
    parents = np.maximum(TAPS[:, 4] - (GROUPS - PARENTS), -1)
    taps = np.column_stack([TAPS[:, :4], TAPS[:, :4] @ strides, pairs, parents])
    return taps[pairs.any(axis=1) & (np.abs(TAPS[:, :4]) < dims[:4]).all(axis=1)].astype(np.int64)


@helper
def classify(mean: int) -> tuple[int, int]:
    """The model class for a mean (128 is one step), and how many low bits go uncoded."""
    if mean < 1024:
        return CLASS_OF[unsigned(max(mean, 0))], 0
    shift = 1
    while mean >> shift >= 1024:
        shift += 1
    return PLAIN_CLASSES + 4 * min(shift - 1, 1) + ((mean >> (shift + 7)) & 3), shift


@helper
def find_neighbours(
    taps: Array, place: tuple[int, int, int, int], rows_left: int, row: int, mass: Array, out: Array
) -> tuple[int, int, int]:
    """List the taps that fall on non-zero rows; `place` is counted from the stream's corner.

    Returns their count, the weight of all taps inside the stream, and their weighted mass.
    """
    count = total = weighted = 0
    for tap in range(taps.shape[0]):
        inside = (
            (taps[tap, 0] <= place[0])
            & (taps[tap, 1] <= place[1])
            & (taps[tap, 2] <= place[2])
            & (taps[tap, 3] <= place[3])
            & (-taps[tap, 3] <= rows_left)
        )
        if inside:
            weight = taps[tap, 5] + 2 * taps[tap, 6]
            total += weight
            row_mass = mass[unsigned(row - taps[tap, 4])]
            weighted += weight * row_mass
            out[unsigned(count)] = tap
            count += row_mass != 0
    return count, total, weighted


@helper
def sum_neighbours(
    levels: Array, extents: Array, row: int, taps: Array, found: Array, sums: Array, sides: Array
) -> int:
    """Set `sums` to each column's weighted sum of magnitudes over the taps `found`.

    A row is all zero from its extent on. Returns the extent of `sums`.
    """
    columns = levels.shape[1]
    narrow = levels.dtype.type
    for column in range(columns):
        sums[column] = 0
    for column in range(columns + 2):
        sides[column] = 0
    widest = 0
    for tap in found:
        other, extent = levels[row - taps[tap, 4]], extents[row - taps[tap, 4]]
        centre, side = narrow(taps[tap, 5]), narrow(taps[tap, 6])
        widest = max(widest, min(extent + SEGMENT, columns))
        if centre:
            for column in range(extent):
                sums[column] += centre * narrow(abs(other[column]))
        if side:
            for column in range(extent):
                sides[column + 1] += side * narrow(abs(other[column]))
    for column in range(widest):
        sums[column] += sides[column] + sides[column + 2]
    return widest
