# What the writer of blocks calls in `rows.py`.

from libc.stdint cimport int32_t, int64_t, uint8_t

from tsvdcli.bitstream.entropy.models cimport MODELS
from tsvdcli.bitstream.entropy.rangecoder cimport Coder
from tsvdcli.core.native cimport Index, whole

cdef enum:
    MOST_TAPS = 44

cdef struct Tap:  # a row of `contexts.active_taps`
    int64_t back[4]
    int64_t rows
    int64_t centre
    int64_t side
    int64_t parent_axis


cdef class Stream:
    cdef object _memory
    cdef readonly bint wide, trellis
    cdef readonly Index size
    cdef Index columns, segments
    cdef void* levels
    cdef const uint8_t* coded
    cdef int32_t* mass
    cdef int32_t* extents
    cdef Index corner[4]
    cdef Index sizes[4]
    cdef Index strides[4]
    cdef int64_t in_row[4]
    cdef int sign_axes[2]
    cdef Tap taps[MOST_TAPS]
    cdef int tap_count
    cdef const uint8_t* class_of
    cdef int32_t models[MODELS]
    # The row in hand, and what its neighbours say about it.
    cdef Index place[4]
    cdef Index row
    cdef Tap* found[MOST_TAPS]
    cdef int found_count
    cdef int64_t scale
    cdef int32_t* row_model
    cdef void* sums
    cdef void* sides
    cdef void* zeros
    cdef int64_t* segment_means

    cdef bint next_row(self) noexcept nogil
    cdef void _look_around(self) noexcept nogil


cdef void expect_sizes(Stream stream, whole* levels) noexcept nogil
cdef void write_row(Coder* coder, Stream stream, whole* levels) noexcept nogil


cdef inline bint is_zero(const whole* levels, Index count) noexcept nogil:
    cdef whole bits = 0
    cdef Index column
    for column in range(count):
        bits |= levels[column]
    return bits == 0
