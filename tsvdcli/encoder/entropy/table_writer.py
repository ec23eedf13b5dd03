# mypy: disable-error-code="valid-type, attr-defined, untyped-decorator"
"""Writes the streams of a block with the table coder.

The tables follow from the counts of all streams, and tANS is written backwards. So a first pass
lists each stream's symbols, and a second one codes them. A symbol is one word, with the raw bits
from bit 12 on, the context from bit 6, and the token below that.
"""

import cython
import numpy as np
from cython.cimports.libc.stdint import int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from cython.cimports.libc.string import memcpy
from cython.cimports.tsvdcli.bitstream.entropy.models import SEGMENT
from cython.cimports.tsvdcli.bitstream.entropy.rangecoder import Coder, begin, code_bit, end
from cython.cimports.tsvdcli.bitstream.entropy.rows import Stream, is_zero
from cython.cimports.tsvdcli.bitstream.entropy.table_rows import (
    CONTEXTS,
    STATE_BITS,
    STATES,
    TOKENS,
    TableRows,
    half_octaves,
    little_endian,
    low_bits,
)
from cython.cimports.tsvdcli.core.native import Index, magnitude
from cython.cimports.tsvdcli.encoder.entropy.stream_writer import mark_live, round_row

from tsvdcli.bitstream.entropy.table_rows import spread_tokens
from tsvdcli.core.arrays import Array
from tsvdcli.encoder import rates


@cython.cfunc
@cython.nogil
def _list_row(
    coder: cython.pointer[Coder],
    rows: TableRows,
    levels: cython.pointer[int32_t],
    symbols: cython.pointer[uint32_t],
) -> Index:
    """Write the flags of a row's segments, list the symbols of the live ones, and count those."""
    for segment in range(rows.stream.segments):
        width: Index = min(SEGMENT, rows.stream.columns - segment * SEGMENT)
        rows.live[segment] = rows.live[segment] and not is_zero(levels + segment * SEGMENT, width)
    rows.code_segments(coder, True)
    rows.find_contexts(levels)
    listed: Index = 0
    for run in range(rows.run_count):
        start, count = rows.runs[2 * run], rows.runs[2 * run + 1] - rows.runs[2 * run]
        part, contexts, out = levels + start, rows.contexts + start, symbols + listed
        for x in range(count):
            size: int32_t = magnitude(part[x])
            token: int32_t = half_octaves(size) + 2 if size >= 8 else size
            shift = low_bits(token)
            raw: uint32_t = (size - (size >> shift << shift)) << 1 | (part[x] < 0)
            out[x] = raw << 12 | contexts[x] << 6 | token
        listed += count
    rows.finish_row(levels)
    return listed


def list_symbols(
    rows: TableRows,
    values: cython.float[:, ::1] = None,
    peaks: cython.float[::1] = None,
    step: float = 1.0,
    plain_step: float = 1.0,
) -> tuple[Array, Array, Array]:
    """A stream's flags as words, its symbols, and the count of each token in each context.

    If there are `values`, the levels are first rounded from them, as in `write_reals`.
    """
    stream: Stream = rows.stream
    # Pages that are never written take no memory, so room for the worst case is free.
    words, listed = np.empty(stream.size + 16, np.uint32), np.empty(stream.size, np.uint32)
    tally = np.zeros((CONTEXTS, 64), np.int64)
    flags: uint32_t[::1] = words
    symbols: uint32_t[::1] = listed
    counts: int64_t[::1] = tally.reshape(-1)
    state = begin(cython.address(flags[0]), flags.shape[0], True)
    coder, block = cython.address(state), cython.cast(cython.pointer[int32_t], stream.levels)
    per_step: cython.float = 1 / step
    per_level: cython.float = per_step / plain_step
    least: cython.double = rates.WORTH_CODING * step
    has_values: cython.bint = values is not None
    total: Index = 0
    used: cython.bint
    with cython.nogil:
        while stream.next_row():
            levels = block + stream.row * stream.columns
            used = peaks[stream.row] > least if has_values else not is_zero(levels, stream.columns)
            if used:
                rows.expect_segments()
            if used and has_values:
                reals = cython.address(values[stream.row, 0])
                used = mark_live(stream, reals, per_step, rows.live)
                round_row(reals, stream.columns, per_level, rows.live, levels)
            elif used:
                for segment in range(stream.segments):
                    rows.live[segment] = True
            if code_bit(coder, True, stream.row_model, used):
                out = cython.address(symbols[total])
                count = _list_row(coder, rows, levels, out)
                for x in range(count):
                    counts[out[x] & 4095] += 1
                total += count
    return words[: end(coder)], listed[:total], tally[:, :TOKENS]


def writing_tables(frequencies: int32_t[:, ::1]) -> tuple[Array, Array]:
    """Three numbers for each symbol, and the states that the second of them points into.

    A state plus the first has, from bit 16 on, the count of its bits to write. The third is the
    count of raw bits.
    """
    tokens: uint8_t[:, ::1] = spread_tokens(frequencies)
    tables = np.zeros((CONTEXTS * 64, 4), np.int32), np.zeros(CONTEXTS * STATES, np.uint16)
    steps: int32_t[:, ::1] = tables[0]
    states: uint16_t[::1] = tables[1]
    places = cython.declare(cython.int[TOKENS])
    with cython.nogil:
        for context in range(CONTEXTS):
            place: cython.int = context * STATES
            for token in range(TOKENS):
                frequency, symbol = frequencies[context, token], context << 6 | token
                most: int32_t = STATE_BITS - (half_octaves(max(frequency - 1, 1)) >> 1)
                steps[symbol, 0] = (most << 16) - (frequency << most)
                steps[symbol, 1] = place - frequency
                steps[symbol, 2] = (token > 0) + low_bits(token)
                places[token] = place
                place += frequency
            for state in range(place - context * STATES):
                states[places[tokens[context, state]]] = STATES + state
                places[tokens[context, state]] += 1
    return tables


Bits = cython.struct(word=uint64_t, count=uint64_t, start=cython.pointer[uint8_t])


@cython.cfunc
@cython.inline
@cython.nogil
def _put_before(bits: cython.pointer[Bits], value: uint64_t, width: uint64_t) -> cython.void:
    """Put bits before all that were written. Whole bytes are final from `start` on."""
    bits.word = bits.word << width | value
    bits.count += width
    highest: uint64_t = little_endian(bits.word << (-bits.count & 63))
    memcpy(bits.start - 8, cython.address(highest), 8)
    bits.start -= bits.count >> 3
    bits.count &= 7


def write_symbols(symbols: uint32_t[::1], steps: int32_t[:, ::1], states: uint16_t[::1]) -> bytes:
    memory = np.empty(4 * len(symbols) + 16, np.uint8)
    out: uint8_t[::1] = memory
    lowest = cython.address(out[0])
    written: Bits = Bits(0, 0, lowest + out.shape[0])
    bits, table = cython.address(written), cython.address(steps[0, 0])
    first = second = third = fourth = cython.cast(uint32_t, STATES)
    one: uint64_t = 1
    with cython.nogil:
        for index in range(symbols.shape[0] - 1, -1, -1):
            step = table + 4 * (symbols[index] & 4095)
            width: uint32_t = (fourth + step[0]) >> 16
            raw: uint64_t = symbols[index] >> 12
            _put_before(bits, raw << width | (fourth & ((one << width) - 1)), width + step[2])
            before: uint32_t = states[cython.cast(int32_t, fourth >> width) + step[1]]
            first, second, third, fourth = before, first, second, third
        _put_before(bits, fourth - STATES, STATE_BITS)
        _put_before(bits, third - STATES, STATE_BITS)
        _put_before(bits, second - STATES, STATE_BITS)
        _put_before(bits, first - STATES, STATE_BITS)
        _put_before(bits, 1, 1)  # the first byte is filled up with zeros, and this bit ends them
        _put_before(bits, 0, -bits.count & 7)
    return memory[bits.start - lowest :].tobytes()
