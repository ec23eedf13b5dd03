"""The expected size of a number, judged from the decoded numbers around it.

A block has five axes: three outer ones, rows and columns. The expectation is a weighted
mean of neighbouring magnitudes, in integers only. The weights travel with the block.
"""

from __future__ import annotations

import functools

import numpy as np

from tsvdcli.core.arrays import Array, Shape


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
    active = pairs.any(axis=1) & (np.abs(TAPS[:, :4]) < dims[:4]).all(axis=1)
    return taps[active].astype(np.int64, order="C")
