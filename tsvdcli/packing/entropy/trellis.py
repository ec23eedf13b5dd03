"""Trellis-coded quantisation of one row.

Two quantisers alternate under an eight-state machine that the parity of each index drives:
even states offer 0, ±2, ±4, ... steps and odd states 0, ±1, ±3, ... A Viterbi search finds
the path with the least squared error plus priced bits.
"""

from __future__ import annotations

import numpy as np

from tsvdcli.arrays import Array
from tsvdcli.bitstream.entropy.contexts import CLASSES, SEGMENT, classify
from tsvdcli.bitstream.entropy.models import PER_CLASS, UNARY
from tsvdcli.bitstream.entropy.rows import NEXT_STATE
from tsvdcli.jit import float32, helper, int64, unsigned

_CAME_FROM = np.argsort(NEXT_STATE, axis=0)
"""The state before this one, for each parity."""

_NEVER = float32(1e30)
_BITS = (-np.log2((np.arange(1024) + 0.5) / 1024)).astype(np.float32)


@helper
def bit_costs(model: int) -> tuple[float, float]:
    """About how many bits a 0 and a 1 take under a model."""
    chance = unsigned(model >> 20)
    return _BITS[unsigned(1023) - chance], _BITS[chance]


@helper
def price_magnitudes(models: Array, bit_price: float, prices: Array) -> None:
    """Fill `prices[quantiser * CLASSES + class, magnitude]`, in squared steps."""
    for table in range(2 * CLASSES):
        spent = 0.0
        for magnitude in range(UNARY):
            stop, more = bit_costs(models[table * PER_CLASS + magnitude])
            prices[table, magnitude] = bit_price * (spent + stop)
            spent += more
        prices[table, UNARY] = bit_price * (spent + 3)


@helper
def _best_indices(
    size: float, odd: int, prices: Array, table: int, shift: int, sign_price: float
) -> tuple[float, float]:
    """The costs of the best even and the best odd index in one quantiser."""
    lower = int64((size + odd) * 0.5)
    gap = float32(size - max(2 * lower - odd, 0))
    next_gap = float32(2 * lower + 2 - odd - size)
    row = unsigned(table)
    cost = gap * gap + prices[row, unsigned(min(lower >> shift, UNARY))]
    cost += sign_price if lower else float32(0)
    next_price = prices[row, unsigned(min((lower + 1) >> shift, UNARY))]
    next_cost = next_gap * next_gap + next_price + sign_price
    return (next_cost, cost) if lower & 1 else (cost, next_cost)


@helper
def _rounded(size: float) -> int:
    return int64(size + 0.5) if size > 1 else 0


@helper
def _pick(even: float, odd: float, choices: int, state: int) -> tuple[float, int]:
    return min(even, odd), choices | int64(odd < even) << state


@helper
def quantise_row(
    values: Array,
    per_step: float,
    live: Array,
    sums: Array,
    in_row: tuple[int, int, int, int],
    scale: int,
    prices: Array,
    sign_price: float,
    trail: Array,
    levels: Array,
) -> None:
    """Set `levels` to `values` in steps, over the segments marked `live`.

    The row's own earlier levels are still open during the search, so contexts take rounded
    values in their place.
    """
    columns = values.size
    c0, c1, c2, c3 = float32(0), _NEVER, _NEVER, _NEVER
    c4 = c5 = c6 = c7 = _NEVER
    left1 = left2 = left3 = left4 = 0
    for segment in range(live.size):
        if not live[segment]:
            left1 = left2 = left3 = left4 = 0
            continue
        for column in range(segment * SEGMENT, min(segment * SEGMENT + SEGMENT, columns)):
            at = unsigned(column)
            size = abs(values[at]) * per_step
            near = in_row[0] * left1 + in_row[1] * left2 + in_row[2] * (left3 + left4)
            near += (
                in_row[3] * _rounded(abs(values[unsigned(column >> 1)]) * per_step) * (column > 0)
            )
            kind, shift = classify(((sums[at] + near) * scale) >> 12)
            e0, o0 = _best_indices(size, 0, prices, kind, shift, sign_price)
            e1, o1 = _best_indices(size, 1, prices, kind + CLASSES, shift, sign_price)
            # Index 0 is even in both quantisers, and often the cheapest even one by far.
            zero = float32(size * size) + prices[unsigned(kind + CLASSES), 0]
            choices = int64(zero < e1) << 8
            e1 = min(e1, zero)
            n0, choices = _pick(c0 + e0, c4 + o0, choices, 0)
            n1, choices = _pick(c2 + e0, c6 + o0, choices, 1)
            n2, choices = _pick(c4 + e0, c0 + o0, choices, 2)
            n3, choices = _pick(c6 + e0, c2 + o0, choices, 3)
            n4, choices = _pick(c5 + e1, c3 + o1, choices, 4)
            n5, choices = _pick(c1 + e1, c7 + o1, choices, 5)
            n6, choices = _pick(c3 + e1, c5 + o1, choices, 6)
            n7, choices = _pick(c7 + e1, c1 + o1, choices, 7)
            c0, c1, c2, c3, c4, c5, c6, c7 = n0, n1, n2, n3, n4, n5, n6, n7
            trail[at] = choices
            left1, left2, left3, left4 = _rounded(size), left1, left2, left3
        least = min(min(min(c0, c1), min(c2, c3)), min(min(c4, c5), min(c6, c7)))
        c0, c1, c2, c3 = c0 - least, c1 - least, c2 - least, c3 - least
        c4, c5, c6, c7 = c4 - least, c5 - least, c6 - least, c7 - least

    state = 0
    final = (c0, c1, c2, c3, c4, c5, c6, c7)
    while state < 7 and final[state] > 0:
        state += 1
    for segment in range(live.size - 1, -1, -1):
        if not live[segment]:
            continue
        last = min(segment * SEGMENT + SEGMENT, columns) - 1
        for column in range(last, segment * SEGMENT - 1, -1):
            at = unsigned(column)
            parity = (trail[at] >> state) & 1
            state = _CAME_FROM[unsigned(state), unsigned(parity)]
            odd = state & 1
            index = int64((abs(values[at]) * per_step + odd) * 0.5)
            index += (index ^ parity) & 1
            if odd & ~parity & (trail[at] >> 8):
                index = 0
            level = max(2 * index - odd, 0)
            levels[at] = -level if values[at] < 0 else level
