# The sizes of the table coder, and what its writer calls in `table_rows.py`.

from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from tsvdcli.bitstream.entropy.rangecoder cimport Coder
from tsvdcli.bitstream.entropy.rows cimport Stream
from tsvdcli.core.native cimport Index

cdef extern from *:
    """
    #if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    #define TSVD_LITTLE_ENDIAN(word) __builtin_bswap64(word)
    #else
    #define TSVD_LITTLE_ENDIAN(word) (word)
    #endif
    """
    uint64_t little_endian "TSVD_LITTLE_ENDIAN"(uint64_t) nogil

cdef enum:
    STATE_BITS = 10
    STATES = 1 << STATE_BITS
    CONTEXTS = 40
    TOKENS = 42


cdef class TableRows:
    cdef object _memory
    cdef Stream stream
    cdef uint8_t* segment_sums  # of every row in the block, up to 255
    # The row in hand.
    cdef uint8_t* live  # the segments that are not all zero
    cdef Index* runs  # the first and the last column, plus one, of each run of such segments
    cdef Index run_count
    cdef int32_t* near
    cdef uint32_t* contexts

    cdef void expect_segments(self) noexcept nogil
    cdef void code_segments(self, Coder* coder, bint writing) noexcept nogil
    cdef void find_contexts(self, int32_t* levels) noexcept nogil
    cdef void finish_row(self, int32_t* levels) noexcept nogil


cdef inline int32_t half_octaves(int32_t number) noexcept nogil:
    """Twice the place of the highest bit, plus the bit below it, for a number below 2²⁴.

    Such a number is exact as a float, whose bits give the result in a form that vectorises.
    """
    cdef float real = number
    cdef int32_t bits
    memcpy(&bits, &real, 4)
    return (bits >> 22) - 254


cdef inline int32_t low_bits(int32_t token) noexcept nogil:
    """How many low bits of a magnitude its token leaves open."""
    return (token >> 1) - 2 if token >= 8 else 0
