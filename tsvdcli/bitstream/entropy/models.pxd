# Where each adaptive probability of a block lives.

from libc.stdint cimport int64_t, uint8_t

cdef extern from *:
    int __builtin_clzll(unsigned long long) nogil

cdef enum:
    # Columns that share one all-zero flag. A multiple of 4, so zeros leave the trellis as it was.
    SEGMENT = 16
    PLAIN_CLASSES = 34
    CLASSES = PLAIN_CLASSES + 8
    # Magnitudes are counted out bit by bit up to here, and larger ones escape.
    UNARY = 14
    # Four more models stand in for the first bit until a flagged segment shows a non-zero.
    FIRST = UNARY
    PER_CLASS = UNARY + 4
    ROW_FLAGS = 2 * CLASSES * PER_CLASS
    SEGMENT_FLAGS = ROW_FLAGS + CLASSES
    SIGNS = SEGMENT_FLAGS + 3 * CLASSES
    MODELS = SIGNS + 27


cdef inline int raw_bits(int64_t mean) noexcept nogil:
    """How many low bits of a magnitude go uncoded under this mean, where 128 is one step."""
    return 0 if mean < 1024 else 54 - __builtin_clzll(mean)


cdef inline int classify(const uint8_t* class_of, int64_t mean) noexcept nogil:
    """The class of models for a mean. `class_of` lists those of the means below 1024."""
    if mean < 1024:
        return class_of[max(mean, 0)]
    return PLAIN_CLASSES + 4 * (mean >= 2048) + ((mean >> (raw_bits(mean) + 7)) & 3)


cdef inline int next_state(int state, int parity) noexcept nogil:
    """The trellis: each index's parity drives it, and odd states add a half step to magnitudes."""
    return (<unsigned>0x51604372 if parity else <unsigned>0x73426150) >> (4 * state) & 7


cdef inline int state_before(int state, int parity) noexcept nogil:
    """The inverse of `next_state`. Like it, this reads a table of eight hexadecimal digits."""
    return (<unsigned>0x15732064 if parity else <unsigned>0x73156420) >> (4 * state) & 7
