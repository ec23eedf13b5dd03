# mypy: disable-error-code="valid-type, attr-defined, untyped-decorator"
"""The rows of a block under the adaptive coder. One routine writes and reads them."""

import math
from typing import NamedTuple

import cython
import numpy as np
from cython.cimports.libc.stdint import int32_t, int64_t, uint8_t, uint32_t
from cython.cimports.libc.string import memcpy, memset
from cython.cimports.tsvdcli.bitstream.entropy.models import (
    CLASSES,
    FIRST,
    MODELS,
    PER_CLASS,
    PLAIN_CLASSES,
    ROW_FLAGS,
    SEGMENT,
    SEGMENT_FLAGS,
    SIGNS,
    UNARY,
    classify,
    next_state,
    raw_bits,
)
from cython.cimports.tsvdcli.bitstream.entropy.rangecoder import Coder, begin, code_bit, code_raw
from cython.cimports.tsvdcli.bitstream.entropy.rows import MOST_TAPS, Tap, is_zero
from cython.cimports.tsvdcli.core.native import (
    Index,
    address_of,
    magnitude,
    real,
    typed_like,
    whole,
)

from tsvdcli.core.arrays import Array, Shape


def _class_of(mean: int) -> int:
    """Classes are a quarter of an octave wide."""
    bits = (mean + 2).bit_length()
    quarters = mean + 2 if bits < 3 else 4 * (bits - 2) + ((mean + 2) >> (bits - 3) & 3)
    return min(quarters - 2, PLAIN_CLASSES - 1)


_CLASS_OF = np.array([_class_of(mean) for mean in range(1024)], np.uint8)


def _initial_models() -> Array:
    plain = np.searchsorted(_CLASS_OF, np.arange(PLAIN_CLASSES))
    means = np.concatenate([plain, [512, 640, 768, 896] * 2]).astype(np.int64)
    chances = np.full(MODELS, 1 << 21)
    more = ((means + 8) << 22) // (means + 264)
    chances[:ROW_FLAGS] = np.tile(np.repeat(more, PER_CLASS), 2)
    counts = np.full(MODELS, 4)
    counts[ROW_FLAGS:SIGNS] = 0
    counts[SIGNS:] = 30
    return (chances << 8 | counts).astype(np.int32)


_INITIAL_MODELS = _initial_models()


class Rows(NamedTuple):
    """A block as (rows, columns), with what its coder keeps about each row.

    Rows that are not `coded` are zero. `mass` is the sum of a row's magnitudes, and the row is
    all zero from its extent on.
    """

    levels: Array
    coded: Array
    mass: Array
    extents: Array


@cython.final
@cython.cclass
class Stream:
    """A box of rows that is coded by itself, with the coder's working memory."""

    def __init__(
        self,
        rows: Rows,
        dims: Shape,
        axis: int,
        span: tuple[int, int],
        taps: Array,
        in_row: tuple[int, ...],
        sign_axes: tuple[int, int],
        trellis: bool,
    ) -> None:
        """The box covers `span` of one `axis`, and all of the others."""
        count = math.prod(dims[:4])
        assert rows.levels.shape == (count, dims[4]) and len(taps) <= MOST_TAPS
        assert len(rows.coded) == len(rows.mass) == len(rows.extents) == count
        self.wide, self.trellis = rows.levels.itemsize == 8, trellis
        self.columns, self.segments = dims[4], (dims[4] + SEGMENT - 1) // SEGMENT
        self.size = self.columns
        self.corner, self.sizes, self.place = [0] * 4, list(dims[:4]), [0, 0, 0, -1]
        self.corner[axis], self.sizes[axis] = span[0], span[1] - span[0]
        self.strides = [math.prod(dims[other + 1 : 4]) for other in range(4)]
        for other in range(4):
            self.size *= self.sizes[other]
        self.in_row, self.sign_axes, self.tap_count = in_row, sign_axes, len(taps)
        memcpy(self.taps, address_of(taps), taps.nbytes)
        memcpy(self.models, address_of(_INITIAL_MODELS), _INITIAL_MODELS.nbytes)
        sums, sides, zeros = [np.zeros(dims[4] + 2, rows.levels.dtype) for _ in range(3)]
        means = np.zeros(self.segments, np.int64)
        self._memory = rows, sums, sides, zeros, means
        self.levels = address_of(rows.levels)
        self.coded = cython.cast(cython.pointer[uint8_t], address_of(rows.coded))
        self.mass = cython.cast(cython.pointer[int32_t], address_of(rows.mass))
        self.extents = cython.cast(cython.pointer[int32_t], address_of(rows.extents))
        self.class_of = cython.cast(cython.pointer[uint8_t], address_of(_CLASS_OF))
        self.sums, self.sides = address_of(sums), address_of(sides)
        self.zeros = address_of(zeros)
        self.segment_means = cython.cast(cython.pointer[int64_t], address_of(means))

    @cython.cfunc
    @cython.nogil
    def next_row(self) -> cython.bint:
        """Move on to the next coded row, if there is one, and look at its neighbours."""
        while True:
            axis: cython.int = 3
            while axis >= 0 and self.place[axis] + 1 == self.sizes[axis]:
                self.place[axis] = 0
                axis -= 1
            if axis < 0:
                return False
            self.place[axis] += 1
            self.row = 0
            for axis in range(4):
                self.row += (self.corner[axis] + self.place[axis]) * self.strides[axis]
            if self.coded[self.row]:
                self._look_around()
                return True

    @cython.cfunc
    @cython.nogil
    def _look_around(self) -> cython.void:
        """Find the neighbours that are not zero, the scale of means, and the row flag's model."""
        weight: int64_t = self.in_row[0] + self.in_row[1] + 2 * self.in_row[2] + self.in_row[3]
        weighted: int64_t = 0
        count: cython.int = 0
        rows_left = self.sizes[3] - 1 - self.place[3]
        for index in range(self.tap_count):
            tap: cython.pointer[Tap] = self.taps + index
            axis = tap.parent_axis
            if axis >= 0:
                tap.back[axis] = max((self.corner[axis] + self.place[axis] + 1) >> 1, 1)
                tap.rows = tap.back[axis] * self.strides[axis]
            room = (self.place[0] - tap.back[0]) | (self.place[1] - tap.back[1])
            room |= (self.place[2] - tap.back[2]) | (self.place[3] - tap.back[3])
            if room | (rows_left + tap.back[3]) >= 0:  # the tap lies inside the stream
                mass = self.mass[self.row - tap.rows]
                weight += tap.centre + 2 * tap.side
                weighted += (tap.centre + 2 * tap.side) * mass
                self.found[count] = tap
                count += mass != 0
        self.found_count = count
        self.scale = (1 << (20 - self.trellis)) // max(weight, 1)
        kind = classify(self.class_of, (weighted * self.scale) >> 15)
        self.row_model = self.models + ROW_FLAGS + kind


@cython.cfunc
@cython.nogil
def expect_sizes(stream: Stream, levels: cython.pointer[whole]) -> cython.void:
    """Set the stream's `sums` and `segment_means` from the neighbours of the row at `levels`."""
    sums: cython.pointer[whole] = typed_like(stream.sums, levels)
    sides: cython.pointer[whole] = typed_like(stream.sides, levels)
    columns = stream.columns
    memset(sums, 0, columns * cython.sizeof(levels[0]))
    memset(sides, 0, (columns + 2) * cython.sizeof(levels[0]))
    widest: Index = 0
    most: int64_t = 1 << 36
    for index in range(stream.found_count):
        tap = stream.found[index]
        other: cython.pointer[whole] = levels - tap.rows * columns
        extent: Index = stream.extents[stream.row - tap.rows]
        centre: whole = tap.centre
        side: whole = tap.side
        widest = max(widest, min(extent + SEGMENT, columns))
        if centre:
            for column in range(extent):
                sums[column] += centre * magnitude(other[column])
        if side:
            for column in range(extent):
                sides[column + 1] += side * magnitude(other[column])
    for column in range(widest):
        sums[column] += sides[column] + sides[column + 2]
    for segment in range(stream.segments):
        part: cython.pointer[whole] = sums + segment * SEGMENT
        total: int64_t = 0
        for column in range(min(SEGMENT, widest - segment * SEGMENT)):
            total += part[column]
        stream.segment_means[segment] = (min(total, most) * stream.scale) >> 14


@cython.cfunc
@cython.inline
@cython.nogil
def _code_count(
    coder: cython.pointer[Coder],
    writing: cython.bint,
    first: cython.pointer[int32_t],
    table: cython.pointer[int32_t],
    top: int64_t,
) -> int64_t:
    """A count in unary, with an Exp-Golomb escape. `first` is the model of its first bit."""
    if not code_bit(coder, writing, first, top > 0):
        return 0
    count: int64_t
    for count in range(1, UNARY):
        if not code_bit(coder, writing, table + count, top > count):
            return count
    excess: int64_t = top - UNARY + 1
    width: cython.int = 0
    while width < 48 and code_raw(coder, writing, 1, excess >> (width + 1) > 0):
        width += 1
    low_bits = code_raw(coder, writing, width, excess)
    return (cython.cast(int64_t, 1) << width | low_bits) + UNARY - 1


@cython.cfunc
@cython.inline
@cython.nogil
def _sign(level: int64_t) -> cython.int:
    return (level > 0) + 2 * (level < 0)


@cython.cfunc
@cython.inline
@cython.nogil
def _row_before(
    stream: Stream, levels: cython.pointer[whole], axis: Index
) -> cython.pointer[whole]:
    if stream.place[axis]:
        return levels - stream.strides[axis] * stream.columns
    return typed_like(stream.zeros, levels)


@cython.cfunc
@cython.inline
@cython.nogil
def _code_row(
    outer: cython.pointer[Coder],
    writing: cython.bint,
    stream: Stream,
    levels: cython.pointer[whole],
) -> cython.void:
    state = outer[0]  # a local copy can stay in registers
    coder = cython.address(state)
    above: cython.pointer[whole] = _row_before(stream, levels, stream.sign_axes[0])
    behind: cython.pointer[whole] = _row_before(stream, levels, stream.sign_axes[1])
    models: cython.pointer[int32_t] = stream.models
    sums: cython.pointer[whole] = typed_like(stream.sums, levels)
    class_of = stream.class_of
    scale, trellis = stream.scale, cython.cast(cython.int, stream.trellis)
    w1, w2, w3, parent = stream.in_row[0], stream.in_row[1], stream.in_row[2], stream.in_row[3]
    left1 = left2 = left3 = left4 = cython.cast(int64_t, 0)
    mass: int64_t = 0
    machine = left_sign = cython.cast(cython.int, 0)
    extent: Index = 0
    before: cython.int = 2
    for segment in range(stream.segments):
        start: Index = segment * SEGMENT
        stop: Index = min(start + SEGMENT, stream.columns)
        model = models + SEGMENT_FLAGS + 3 * classify(class_of, stream.segment_means[segment])
        used: cython.bint = writing and not is_zero(levels + start, stop - start)
        before = code_bit(coder, writing, model + before, used)
        if not before:
            left1 = left2 = left3 = left4 = left_sign = 0
            continue
        seen: cython.bint = False
        extent = stop
        for column in range(start, stop):
            near: int64_t = sums[column] + w2 * left2 + w3 * (left3 + left4)
            near += parent * magnitude(levels[column >> 1]) if column else 0
            mean: int64_t = ((near + w1 * left1) * scale) >> 12
            kind, shift, odd = classify(class_of, mean), raw_bits(mean), machine & 1
            table = models + (odd * CLASSES + kind) * PER_CLASS
            first: cython.pointer[int32_t] = table
            if not seen and kind < 20:
                to_go = stop - column
                first += FIRST + (to_go > 1) + (to_go > 4) + (to_go > 9)
            level: int64_t = levels[column]
            index: int64_t = (magnitude(level) + odd) >> trellis
            top = _code_count(coder, writing, first, table, index >> shift)
            index = top << shift | code_raw(coder, writing, shift, index)
            left2, left3, left4 = left1, left2, left3
            if index:
                seen, left1 = True, (index << trellis) - odd
                model = models + SIGNS + 3 * _sign(above[column]) + _sign(behind[column])
                negative = code_bit(coder, writing, model + 9 * left_sign, level < 0)
                if not writing:
                    levels[column] = -left1 if negative else left1
                left_sign = 1 + negative
                mass += magnitude(levels[column])
            else:
                left1 = left_sign = 0
            machine = next_state(machine, index & trellis)
    stream.mass[stream.row], stream.extents[stream.row] = min(mass, 1 << 20), extent
    outer[0] = state


@cython.cfunc
@cython.nogil
def write_row(
    coder: cython.pointer[Coder], stream: Stream, levels: cython.pointer[whole]
) -> cython.void:
    _code_row(coder, True, stream, levels)


@cython.cfunc
@cython.nogil
def _read_rows(
    coder: cython.pointer[Coder], stream: Stream, block: cython.pointer[whole]
) -> cython.void:
    while stream.next_row():
        if code_bit(coder, False, stream.row_model, False):
            levels = block + stream.row * stream.columns
            expect_sizes(stream, levels)
            _code_row(coder, False, stream, levels)


def read_stream(words: uint32_t[::1], stream: Stream) -> None:
    """Fill the stream's box of rows."""
    state = begin(cython.address(words[0]), words.shape[0], False)
    coder = cython.address(state)
    with cython.nogil:
        if stream.wide:
            _read_rows(coder, stream, cython.cast(cython.pointer[int64_t], stream.levels))
        else:
            _read_rows(coder, stream, cython.cast(cython.pointer[int32_t], stream.levels))


def scale_rows(
    levels: whole[:, ::1], extents: int32_t[::1], step: float, least: float, out: real[:, ::1]
) -> None:
    """Levels times `step`, but ±1 becomes ±`least`. `out` may be the memory of `levels`."""
    unit: real = step
    smallest: real = least
    # A loop that reads and writes the same memory would stay scalar, so it writes to this.
    memory: real[::1] = np.empty(256, f"f{out.itemsize}")
    line = cython.address(memory[0])
    with cython.nogil:
        for row in range(levels.shape[0]):
            for start in range(0, extents[row], 256):
                source, count = cython.address(levels[row, start]), min(256, extents[row] - start)
                for column in range(count):
                    level: real = source[column]
                    line[column] = level * (smallest if abs(level) == 1 else unit)
                memcpy(cython.address(out[row, start]), line, count * cython.sizeof(unit))
