# mypy: disable-error-code="valid-type, attr-defined, untyped-decorator"
"""Trellis-coded quantisation of one row.

Two quantisers alternate under an eight-state machine that the parity of each index drives:
even states offer 0, ±2, ±4, ... steps and odd states 0, ±1, ±3, ... A Viterbi search finds
the path with the least squared error plus priced bits.
"""

import cython
import numpy as np
from cython.cimports.libc.stdint import int32_t, int64_t, uint8_t, uint16_t
from cython.cimports.tsvdcli.bitstream.entropy.models import (
    CLASSES,
    PER_CLASS,
    SEGMENT,
    UNARY,
    classify,
    raw_bits,
    state_before,
)
from cython.cimports.tsvdcli.bitstream.entropy.rows import Stream
from cython.cimports.tsvdcli.core.native import Index, real, typed_like, whole
from cython.cimports.tsvdcli.encoder.entropy.trellis import Prices

_BITS = cython.declare(cython.float[1024], (-np.log2((np.arange(1024) + 0.5) / 1024)).tolist())

Costs = cython.struct(even=cython.float, odd=cython.float)


@cython.cfunc
@cython.nogil
def bits_for(model: int32_t, bit: cython.bint) -> cython.float:
    """About how many bits it takes to code this one under a model."""
    return _BITS[model >> 20 if bit else 1023 - (model >> 20)]


@cython.cfunc
@cython.nogil
def update_prices(prices: cython.pointer[Prices], models: cython.pointer[int32_t]) -> cython.void:
    for table in range(2 * CLASSES):
        spent: cython.float = 0
        for magnitude in range(UNARY):
            model = models[table * PER_CLASS + magnitude]
            prices.magnitudes[table][magnitude] = prices.bit * (spent + bits_for(model, False))
            spent += bits_for(model, True)
        prices.magnitudes[table][UNARY] = prices.bit * (spent + 3)


@cython.cfunc
@cython.inline
@cython.nogil
def _best_indices(
    size: real,
    odd: cython.int,
    prices: cython.p_float,
    shift: cython.int,
    sign: cython.float,
    square: cython.float,
) -> Costs:
    """The costs of the best even and the best odd index in one quantiser."""
    lower = cython.cast(int64_t, (size + odd) / 2)
    gap: cython.float = size - max(2 * lower - odd, 0)
    next_gap: cython.float = 2 * lower + 2 - odd - size
    costs = cython.declare(cython.float[2])
    costs[lower & 1] = square * gap * gap + prices[min(lower >> shift, UNARY)] + sign * (lower != 0)
    costs[~lower & 1] = (
        square * next_gap * next_gap + prices[min((lower + 1) >> shift, UNARY)] + sign
    )
    return Costs(costs[0], costs[1])


@cython.cfunc
@cython.inline
@cython.nogil
def _rounded(size: real) -> int64_t:
    return cython.cast(int64_t, size + 0.5) * (size > 1)


@cython.cfunc
@cython.inline
@cython.nogil
def _advance(costs: cython.p_float, in_even: Costs, in_odd: Costs) -> cython.int:
    """Extend each state's best path by a column. Bit n is the parity that leads to state n."""
    before = cython.declare(cython.float[8])
    choices: cython.int = 0
    state: cython.int
    for state in range(8):
        before[state] = costs[state]
    for state in range(8):
        by_even = before[state_before(state, 0)] + (in_even.even if state < 4 else in_odd.even)
        by_odd = before[state_before(state, 1)] + (in_even.odd if state < 4 else in_odd.odd)
        costs[state] = min(by_even, by_odd)
        choices |= (by_odd < by_even) << state
    return choices


@cython.cfunc
@cython.nogil
def quantise_row(
    stream: Stream,
    prices: cython.pointer[Prices],
    values: cython.pointer[real],
    per_step: real,
    live: cython.pointer[uint8_t],
    trail: cython.pointer[uint16_t],
    levels: cython.pointer[whole],
) -> cython.void:
    """Set `levels` to `values` in steps, over the segments marked `live`.

    The row's own earlier levels are still open during the search, so contexts take rounded
    values in their place.
    """
    sums: cython.pointer[whole] = typed_like(stream.sums, levels)
    w1, w2, w3, parent = stream.in_row[0], stream.in_row[1], stream.in_row[2], stream.in_row[3]
    left1 = left2 = left3 = left4 = cython.cast(int64_t, 0)
    sign, square = prices.bit, prices.square
    costs = cython.declare(cython.float[8])
    state: cython.int
    size: real
    for state in range(8):
        costs[state] = 1e30 if state else 0
    for segment in range(stream.segments):
        if not live[segment]:
            left1 = left2 = left3 = left4 = 0
            continue
        for column in range(segment * SEGMENT, min(segment * SEGMENT + SEGMENT, stream.columns)):
            near: int64_t = sums[column] + w1 * left1 + w2 * left2 + w3 * (left3 + left4)
            size = abs(values[column >> 1]) * per_step
            near += parent * _rounded(size) if column else 0
            size = abs(values[column]) * per_step
            mean: int64_t = (near * stream.scale) >> 12
            kind, shift = classify(stream.class_of, mean), raw_bits(mean)
            in_even: Costs = _best_indices(size, 0, prices.magnitudes[kind], shift, sign, square)
            kind += CLASSES
            in_odd: Costs = _best_indices(size, 1, prices.magnitudes[kind], shift, sign, square)
            # Index 0 is even in both quantisers, and often the cheapest even one by far.
            zero: cython.float = square * size * size + prices.magnitudes[kind][0]
            takes_zero: cython.int = zero < in_odd.even
            in_odd.even = min(in_odd.even, zero)
            trail[column] = takes_zero << 8 | _advance(costs, in_even, in_odd)
            left1, left2, left3, left4 = _rounded(size), left1, left2, left3
        least: cython.float = costs[0]
        for state in range(1, 8):
            least = min(least, costs[state])
        for state in range(8):
            costs[state] -= least

    state = 0
    while state < 7 and costs[state] > 0:
        state += 1
    for segment in range(stream.segments - 1, -1, -1):
        if not live[segment]:
            continue
        last: Index = min(segment * SEGMENT + SEGMENT, stream.columns) - 1
        for column in range(last, segment * SEGMENT - 1, -1):
            parity: cython.int = (trail[column] >> state) & 1
            state = state_before(state, parity)
            odd = state & 1
            index = cython.cast(int64_t, (abs(values[column]) * per_step + odd) / 2)
            index += (index ^ parity) & 1
            index *= not odd & ~parity & (trail[column] >> 8)
            level: int64_t = max(2 * index - odd, 0)
            levels[column] = level * (1 - 2 * (values[column] < 0))
