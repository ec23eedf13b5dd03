# mypy: disable-error-code="valid-type, attr-defined, untyped-decorator"
"""Writes one stream of a block with the adaptive coder, and quantises reals on the way."""

import cython
import numpy as np
from cython.cimports.libc.math import exp, sqrt
from cython.cimports.libc.stdint import int32_t, int64_t, uint8_t, uint16_t, uint32_t
from cython.cimports.tsvdcli.bitstream.entropy.models import SEGMENT, SEGMENT_FLAGS, classify
from cython.cimports.tsvdcli.bitstream.entropy.rangecoder import Coder, begin, code_bit, end
from cython.cimports.tsvdcli.bitstream.entropy.rows import Stream, expect_sizes, is_zero, write_row
from cython.cimports.tsvdcli.core.native import Index, real, whole
from cython.cimports.tsvdcli.encoder.entropy.trellis import (
    Prices,
    bits_for,
    quantise_row,
    update_prices,
)

from tsvdcli.encoder import rates

_WORTH_CODING = cython.declare(cython.double, rates.WORTH_CODING)
_FLAG_PRICE = cython.declare(cython.double, 0.7 * rates.BIT_PRICE)
"""A segment in use also helps to predict its neighbours. Fitted to images and fields."""

_GAIN_UNITS = cython.declare(cython.int, 1024)

_PLAIN_ROUNDING = cython.declare(cython.double, 0.36)
"""Without the trellis, a magnitude is rounded up from 1 − 0.36."""

_LEVERAGE = cython.declare(cython.double, 0.6)
"""d loss / d log(price of a bit), in squared steps, for each value near its threshold."""
_MOST_STEERING = cython.declare(cython.double, 0.7)
"""The logarithm of the price moves no further than this, since bytes would be wasted."""
_TRUST = cython.declare(cython.double, 0.5)
"""The forecast's bias so far is half believed after this share of a stream."""

_COLUMNS_BETWEEN_PRICINGS = cython.declare(Index, 2048)


@cython.cfunc
@cython.nogil
def _write_levels(
    coder: cython.pointer[Coder], stream: Stream, block: cython.pointer[whole]
) -> cython.void:
    while stream.next_row():
        levels = block + stream.row * stream.columns
        if code_bit(coder, True, stream.row_model, not is_zero(levels, stream.columns)):
            expect_sizes(stream, levels)
            write_row(coder, stream, levels)


def write_levels(words: uint32_t[::1], stream: Stream) -> int:
    """Write the stream's levels as they are, and count the words."""
    state = begin(cython.address(words[0]), words.shape[0], True)
    coder = cython.address(state)
    with cython.nogil:
        if stream.wide:
            _write_levels(coder, stream, cython.cast(cython.pointer[int64_t], stream.levels))
        else:
            _write_levels(coder, stream, cython.cast(cython.pointer[int32_t], stream.levels))
    return end(coder)


@cython.cfunc
@cython.nogil
def mark_live(
    stream: Stream, values: cython.pointer[real], per_step: real, live: cython.pointer[uint8_t]
) -> cython.bint:
    """Mark the segments whose large values are likely to repay their flag."""
    any_live: cython.bint = False
    free = cython.cast(int32_t, _WORTH_CODING**2 * _GAIN_UNITS)
    units: real = _GAIN_UNITS
    plenty: real = 1 << 20
    for segment in range(stream.segments):
        part = values + segment * SEGMENT
        gain: int32_t = 0  # whole numbers may be added in any order, and so in vectors
        for column in range(min(SEGMENT, stream.columns - segment * SEGMENT)):
            size: real = part[column] * per_step
            square: real = size * size * units
            gain += max(cython.cast(int32_t, square if square < plenty else plenty) - free, 0)
        live[segment] = False
        if not gain:
            continue
        kind = classify(stream.class_of, stream.segment_means[segment])
        model = stream.models[SEGMENT_FLAGS + 3 * kind + (live[segment - 1] if segment else 2)]
        bits = bits_for(model, True) - bits_for(model, False) + 1
        live[segment] = gain > _GAIN_UNITS * _FLAG_PRICE * bits
        any_live |= live[segment]
    return any_live


@cython.cfunc
@cython.nogil
def round_row(
    values: cython.pointer[real],
    columns: Index,
    per_level: real,
    live: cython.pointer[uint8_t],
    levels: cython.pointer[whole],
) -> cython.void:
    rounding: real = _PLAIN_ROUNDING
    start: Index = 0
    while start < columns:
        stop = start
        while stop < columns and live[stop // SEGMENT]:
            stop += SEGMENT
        for column in range(start, min(stop, columns)):
            value: real = values[column] * per_level
            value += -rounding if value < 0 else rounding
            if whole is int32_t:
                levels[column] = cython.cast(int32_t, value)
            else:
                levels[column] = cython.cast(int64_t, value)
        start = stop + SEGMENT


Steering = cython.struct(
    losses=cython.p_double,
    leverage=cython.p_double,
    total=cython.double,
    done=cython.double,
    excess=cython.double,
    steered=cython.double,
    turn=cython.double,
)
"""Of a stream's `total` leverage, some is `done`. Those rows lost an `excess` over the forecast,
of which the prices brought about `steered`. `turn` is the logarithm of the price's factor."""

Quantiser = cython.struct(
    step=cython.double,
    plain_step=cython.double,
    prices=Prices,
    steering=Steering,
    live=cython.pointer[uint8_t],
    trail=cython.pointer[uint16_t],
)


@cython.cfunc
@cython.nogil
def _loss(
    values: cython.pointer[real], levels: cython.pointer[whole], columns: Index, per_step: real
) -> cython.double:
    """A row's squared error, in squared steps."""
    units: real = 1 << 12
    most: real = 1 << 16
    least: real = 1.125
    total: int64_t = 0
    for column in range(columns):
        level: real = levels[column]
        error: real = values[column] * per_step - (level * least if abs(level) == 1 else level)
        total += cython.cast(int32_t, (error * error if error * error < most else most) * units)
    return total / units


@cython.cfunc
@cython.nogil
def _steer(steering: cython.pointer[Steering], row: Index, loss: cython.double) -> cython.void:
    """Record a row's loss, and set the price at which the other rows should make up for it."""
    steering.excess += loss - steering.losses[row]
    steering.losses[row] = loss
    steering.done += steering.leverage[row]
    steering.steered += _LEVERAGE * steering.leverage[row] * steering.turn
    bias = (steering.excess - steering.steered) / (steering.done + _TRUST * steering.total + 1)
    # The last few rows are not made to answer for all the others.
    left = steering.total - steering.done + 0.01 * steering.total + 10
    turn = -(steering.excess / left + bias) / _LEVERAGE
    steering.turn = min(max(turn, -_MOST_STEERING), _MOST_STEERING) if steering.total else 0


@cython.cfunc
@cython.nogil
def _write_reals(
    coder: cython.pointer[Coder],
    stream: Stream,
    reals: cython.pointer[real],
    peaks: cython.pointer[real],
    quantiser: cython.pointer[Quantiser],
    block: cython.pointer[whole],
) -> cython.void:
    per_step: real = 1 / quantiser.step
    per_level: real = per_step / quantiser.plain_step
    prices, live = cython.address(quantiser.prices), quantiser.live
    steering = cython.address(quantiser.steering)
    least: real = _WORTH_CODING * quantiser.step
    since_pricing: Index = 1 << 30
    while stream.next_row():
        values, levels = reals + stream.row * stream.columns, block + stream.row * stream.columns
        is_busy: cython.bint = peaks[stream.row] > least
        used: cython.bint = is_busy
        if used:
            expect_sizes(stream, levels)
            weighted: real = per_step * sqrt(prices.square)
            used = mark_live(stream, values, weighted, live)
        if used and stream.trellis:
            if since_pricing > _COLUMNS_BETWEEN_PRICINGS:
                update_prices(prices, stream.models)
                since_pricing = 0
            since_pricing += stream.columns
            quantise_row(stream, prices, values, per_step, live, quantiser.trail, levels)
        elif used:
            round_row(values, stream.columns, per_level, live, levels)
        if code_bit(coder, True, stream.row_model, used and not is_zero(levels, stream.columns)):
            write_row(coder, stream, levels)
        if is_busy and steering.losses:
            _steer(steering, stream.row, _loss(values, levels, stream.columns, per_step))
            prices.square = exp(-steering.turn)


def write_reals(
    words: uint32_t[::1],
    stream: Stream,
    values: real[:, ::1],
    peaks: real[::1],
    step: float,
    plain_step: float,
    losses: cython.double[::1] = None,
    leverage: cython.double[::1] = None,
    total_leverage: float = 0.0,
) -> int:
    """Quantise the stream's rows of `values`, write their levels, and count the words.

    `peaks` is the largest magnitude in each row. Doubles go with wide levels, floats with narrow.
    Given a forecast, the price of a bit is steered so that the stream's rows together have its
    `losses`, which are then replaced by the real ones.
    """
    assert stream.wide == (values.itemsize == 8) and values.shape[1] == stream.columns
    state = begin(cython.address(words[0]), words.shape[0], True)
    coder = cython.address(state)
    live: uint8_t[::1] = np.empty(stream.segments, np.uint8)
    trail: uint16_t[::1] = np.empty(stream.columns, np.uint16)
    quantiser = cython.declare(Quantiser)
    quantiser.step, quantiser.plain_step, quantiser.prices.bit = step, plain_step, rates.BIT_PRICE
    quantiser.live, quantiser.trail = cython.address(live[0]), cython.address(trail[0])
    quantiser.prices.square = 1
    quantiser.steering = Steering(cython.NULL, cython.NULL, total_leverage, 0, 0, 0, 0)
    if losses is not None:
        quantiser.steering.losses = cython.address(losses[0])
        quantiser.steering.leverage = cython.address(leverage[0])
    reals, largest = cython.address(values[0, 0]), cython.address(peaks[0])
    with cython.nogil:
        if real is cython.double:
            wide = cython.cast(cython.pointer[int64_t], stream.levels)
            _write_reals(coder, stream, reals, largest, cython.address(quantiser), wide)
        else:
            narrow = cython.cast(cython.pointer[int32_t], stream.levels)
            _write_reals(coder, stream, reals, largest, cython.address(quantiser), narrow)
    return end(coder)
