# mypy: disable-error-code="valid-type, attr-defined, untyped-decorator"
"""The rows of a block under the table coder, which takes a whole value in each step.

Flags for empty rows and segments still go through the adaptive coder. Each other value is a token
for its magnitude, which is coded by tabled asymmetric numeral systems (tANS), and some raw bits.
A token's context comes from earlier rows only, so a whole row's contexts are found at once.
"""

import cython
import numpy as np
from cython.cimports.libc.stdint import int32_t, int64_t, uint8_t, uint32_t, uint64_t
from cython.cimports.libc.string import memcpy, memset
from cython.cimports.tsvdcli.bitstream.entropy.models import SEGMENT, SEGMENT_FLAGS, classify
from cython.cimports.tsvdcli.bitstream.entropy.rangecoder import Coder, begin, code_bit
from cython.cimports.tsvdcli.bitstream.entropy.rows import Stream, Tap
from cython.cimports.tsvdcli.bitstream.entropy.table_rows import (
    CONTEXTS,
    STATE_BITS,
    STATES,
    TOKENS,
    half_octaves,
    little_endian,
    low_bits,
)
from cython.cimports.tsvdcli.core.native import Index, address_of, magnitude

from tsvdcli.core.arrays import Array

TABLE_SHAPE = CONTEXTS, TOKENS
TABLE_TOTAL = STATES
"""What the frequencies of the tokens add up to, in each context that is used."""


def spread_tokens(frequencies: int32_t[:, ::1]) -> Array:
    """The token of each state in each context. A token's states lie evenly among the others."""
    spread = np.zeros((CONTEXTS, STATES), np.uint8)
    tokens: uint8_t[:, ::1] = spread
    starts = cython.declare(cython.int[STATES])
    with cython.nogil:
        for context in range(CONTEXTS):
            memset(starts, 0, cython.sizeof(starts))
            for placing in range(2):  # a counting sort, which first counts and then places
                for token in range(TOKENS):
                    frequency: cython.int = frequencies[context, token]
                    gap: cython.int = (1 << 25) // max(frequency, 1)
                    for turn in range(frequency):
                        place: cython.int = (2 * turn + 1) * gap >> 16
                        if placing:
                            tokens[context, starts[place]] = token
                        starts[place] += 1
                total: cython.int = 0
                for place in range(0 if placing else STATES):
                    starts[place], total = total, total + starts[place]
    return spread


def reading_tables(frequencies: int32_t[:, ::1]) -> Array:
    """For each context and state: the next state's base, all bits to read, token, state bits.

    They start at bits 22, 16, 8 and 0 of one word.
    """
    tokens: uint8_t[:, ::1] = spread_tokens(frequencies)
    tables = np.zeros((CONTEXTS, STATES), np.uint32)
    entries: uint32_t[:, ::1] = tables
    counters = cython.declare(int32_t[TOKENS])
    with cython.nogil:
        for context in range(CONTEXTS):
            memcpy(counters, cython.address(frequencies[context, 0]), cython.sizeof(counters))
            for state in range(STATES if counters[tokens[context, 0]] else 0):
                token: uint32_t = tokens[context, state]
                count: uint32_t = counters[token]
                counters[token] += 1
                width: uint32_t = STATE_BITS - (half_octaves(count) >> 1)
                total: uint32_t = width + (token > 0) + low_bits(token)
                base: uint32_t = (count << width) - STATES
                entries[context, state] = base << 22 | total << 16 | token << 8 | width
    return tables


def segment_sums(rows: int, columns: int) -> Array:
    """The memory that the streams of one block share."""
    return np.zeros((rows, (columns + SEGMENT - 1) // SEGMENT), np.uint8)


@cython.cfunc
@cython.inline
@cython.nogil
def _share(tap: cython.pointer[Tap], scale: int64_t) -> int32_t:
    """A neighbour's weight, out of about 64 for all of them."""
    return (tap.centre + 2 * tap.side) * scale >> 14


@cython.final
@cython.cclass
class TableRows:
    """A stream of narrow levels, with the working memory of the table coder."""

    def __init__(self, stream: Stream, sums: Array) -> None:
        assert not stream.wide and not stream.trellis and sums.shape[1] == stream.segments
        live, runs = np.zeros(stream.segments, np.uint8), np.zeros(stream.segments + 1, np.intp)
        near, contexts = np.zeros(stream.columns + 2, np.int32), np.zeros(stream.columns, np.uint32)
        self._memory, self.stream = (sums, live, runs, near, contexts), stream
        self.segment_sums = cython.cast(cython.pointer[uint8_t], address_of(sums))
        self.live = cython.cast(cython.pointer[uint8_t], address_of(live))
        self.runs = cython.cast(cython.pointer[Index], address_of(runs))
        self.near = cython.cast(cython.pointer[int32_t], address_of(near)) + 1
        self.contexts = cython.cast(cython.pointer[uint32_t], address_of(contexts))

    @cython.cfunc
    @cython.nogil
    def expect_segments(self) -> cython.void:
        """Set the stream's `segment_means` from the same segments of the row's neighbours."""
        segments, means = self.stream.segments, self.stream.segment_means
        for segment in range(segments):
            mean: int32_t = 0
            for index in range(self.stream.found_count):
                tap = self.stream.found[index]
                other = (self.stream.row - tap.rows) * segments
                mean += _share(tap, self.stream.scale) * self.segment_sums[other + segment]
            means[segment] = mean

    @cython.cfunc
    @cython.nogil
    def code_segments(self, coder: cython.pointer[Coder], writing: cython.bint) -> cython.void:
        """Write or read which segments are live, and list their `runs`."""
        before: cython.int = 2
        count: Index = 0
        for segment in range(self.stream.segments):
            kind = classify(self.stream.class_of, self.stream.segment_means[segment])
            model: cython.pointer[int32_t] = self.stream.models + SEGMENT_FLAGS + 3 * kind + before
            before = code_bit(coder, writing, model, self.live[segment])
            self.runs[count] = segment * SEGMENT
            count += before != count & 1
        self.runs[count] = self.stream.columns
        self.run_count = (count + 1) >> 1

    @cython.cfunc
    @cython.nogil
    def find_contexts(self, levels: cython.pointer[int32_t]) -> cython.void:
        """Set the context of each column in the `runs` of the row at `levels`."""
        for run in range(self.run_count):
            start, count = self.runs[2 * run], self.runs[2 * run + 1] - self.runs[2 * run]
            near, contexts = self.near + start, self.contexts + start
            memset(near - 1, 0, 4 * (count + 2))
            for index in range(self.stream.found_count):
                tap = self.stream.found[index]
                other = levels - tap.rows * self.stream.columns + start
                share = _share(tap, self.stream.scale)
                for x in range(min(count, self.stream.extents[self.stream.row - tap.rows] - start)):
                    near[x] += share * magnitude(other[x])
            for x in range(count):
                mean: int32_t = ((near[x - 1] + 2 * near[x] + near[x + 1]) >> 3) + 2
                contexts[x] = half_octaves(min(mean, (1 << 21) - 1)) - 2

    @cython.cfunc
    @cython.nogil
    def finish_row(self, levels: cython.pointer[int32_t]) -> cython.void:
        """Record what later rows need to know about this one."""
        sums = self.segment_sums + self.stream.row * self.stream.segments
        mass: int32_t = 0
        stop: Index = 0
        for run in range(self.run_count):
            start, stop = self.runs[2 * run], self.runs[2 * run + 1]
            while start < stop:
                total: int32_t = 0
                for x in range(min(SEGMENT, stop - start)):
                    total += magnitude(levels[start + x])
                sums[start // SEGMENT], mass = min(total, 255), min(mass + total, 1 << 20)
                start += SEGMENT
        self.stream.mass[self.stream.row], self.stream.extents[self.stream.row] = mass, stop


@cython.cfunc
@cython.inline
@cython.nogil
def _bits_at(data: cython.pointer[cython.const[uint8_t]], position: uint64_t) -> uint64_t:
    """At least 57 bits, from this one on."""
    word: uint64_t = 0
    memcpy(cython.address(word), data + (position >> 3), 8)
    return little_endian(word) >> (position & 7)


@cython.cfunc
@cython.nogil
def _read_run(
    data: cython.pointer[cython.const[uint8_t]],
    position: uint64_t,
    states: cython.pointer[uint32_t],
    tables: cython.pointer[uint32_t],
    contexts: cython.pointer[uint32_t],
    levels: cython.pointer[int32_t],
    count: Index,
) -> uint64_t:
    """Four states take turns, so that the processor can look up several values at a time."""
    first, second, third, fourth = states[0], states[1], states[2], states[3]
    one: uint64_t = 1
    for x in range(count):
        entry: uint32_t = tables[(contexts[x] << STATE_BITS) + first]
        bits = _bits_at(data, position)
        position += entry >> 16 & 63
        first, second, third = second, third, fourth
        fourth = (entry >> 22) + (bits & ((one << (entry & 63)) - 1))
        contexts[x], levels[x] = entry, bits >> (entry & 63)
    states[0], states[1], states[2], states[3] = first, second, third, fourth
    for x in range(count):  # what is left to do is the same for each value, and so vectorises
        token: int32_t = contexts[x] >> 8 & 63
        raw, width = levels[x], low_bits(token)
        rest: int32_t = raw >> 1
        high: int32_t = 2 + (token & 1) if token >= 8 else token
        size: int32_t = ((high - (rest >> width)) << width) + rest
        levels[x] = -size if raw & 1 else size
    return position


def read_table_stream(
    flags: uint32_t[::1], data: bytes, rows: TableRows, tables: uint32_t[:, ::1]
) -> bool:
    """Fill the stream's box of rows. Returns whether that took exactly the bits of `data`."""
    stream: Stream = rows.stream
    if not data or not data[0]:
        return False
    # A value takes less than four bytes, so no row can run over this padding.
    padded: cython.const[uint8_t][::1] = data + bytes(4 * stream.columns + 16)
    source, limit = cython.address(padded[0]), cython.cast(uint64_t, 8 * len(data))
    position: uint64_t = int(data[0] & -data[0]).bit_length()
    states = cython.declare(uint32_t[4])
    for turn in range(4):
        states[turn] = _bits_at(source, position) & (STATES - 1)
        position += STATE_BITS
    state = begin(cython.address(flags[0]), flags.shape[0], False)
    coder, entries = cython.address(state), cython.address(tables[0, 0])
    block = cython.cast(cython.pointer[int32_t], stream.levels)
    with cython.nogil:
        while position <= limit and stream.next_row():
            if not code_bit(coder, False, stream.row_model, False):
                continue
            levels = block + stream.row * stream.columns
            rows.expect_segments()
            rows.code_segments(coder, False)
            rows.find_contexts(levels)
            for run in range(rows.run_count):
                start, count = rows.runs[2 * run], rows.runs[2 * run + 1] - rows.runs[2 * run]
                contexts = rows.contexts + start
                position = _read_run(
                    source, position, states, entries, contexts, levels + start, count
                )
            rows.finish_row(levels)
    return position == limit
