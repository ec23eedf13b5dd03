# An adaptive binary range coder, which is compiled into each kernel that uses it.
#
# Each routine serves both directions, so the encoder and the decoder cannot drift apart: when
# writing it takes the value and returns it, and when reading it ignores the one that is passed.

from libc.stdint cimport int32_t, int64_t, uint16_t, uint32_t

from tsvdcli.core.native cimport Index

cdef extern from *:
    """
    #define TSVD_RATES_4(n) 65536 / (n + 2), 65536 / (n + 3), 65536 / (n + 4), 65536 / (n + 5)
    #define TSVD_RATES_16(n) \
        TSVD_RATES_4(n), TSVD_RATES_4(n + 4), TSVD_RATES_4(n + 8), TSVD_RATES_4(n + 12)
    #define TSVD_RATES_64(n) \
        TSVD_RATES_16(n), TSVD_RATES_16(n + 16), TSVD_RATES_16(n + 32), TSVD_RATES_16(n + 48)
    static const uint16_t TSVD_RATES[256] = {
        TSVD_RATES_64(0), TSVD_RATES_64(64), TSVD_RATES_64(128), TSVD_RATES_64(192)};
    """
    # A model is `probability << 8 | count`, and learns at the rate 65536 / (count + 2).
    const uint16_t* RATES "TSVD_RATES"
    const int64_t TOP "(1LL << 62)"
    const int64_t BOTTOM "(1LL << 30)"

cdef struct Coder:
    int64_t low  # when reading, the offset of the coded number within the span
    int64_t span
    Index position
    Index size
    uint32_t* words


cdef inline Coder begin(uint32_t* words, Index size, bint writing) noexcept nogil:
    """A reader's `words` start with the first 62 bits, split 30 and 32."""
    if writing:
        return Coder(0, TOP, 0, size, words)
    return Coder(<int64_t>words[0] << 32 | words[1], TOP, 2, size, words)


cdef inline void _carry(uint32_t* words, Index position) noexcept nogil:
    while position > 0:
        position -= 1
        words[position] += 1
        if words[position] != 0:
            break


cdef inline void _renormalise(Coder* coder, bint writing) noexcept nogil:
    if coder.span > BOTTOM:
        return
    if writing:
        if coder.low >= TOP:
            coder.low -= TOP
            _carry(coder.words, min(coder.position, coder.size))
        if coder.position < coder.size:
            coder.words[coder.position] = coder.low >> 30
    coder.low = (coder.low & (BOTTOM - 1)) << 32
    if not writing and coder.position < coder.size:
        coder.low |= coder.words[coder.position]
    coder.span <<= 32
    coder.position += 1


cdef inline bint code_bit(Coder* coder, bint writing, int32_t* model, bint bit) noexcept nogil:
    """One bit under a model, which holds the chance of a 1 in 22 bits, and learns from the bit."""
    cdef int64_t chance = model[0] >> 8, count = model[0] & 255
    cdef int64_t split = (coder.span >> 16) * ((chance >> 6) | 1)
    if not writing:
        bit = coder.low < split
    if bit:
        coder.span = split
        chance += ((4194303 - chance) * RATES[count]) >> 16
    else:
        coder.low += split if writing else -split
        coder.span -= split
        chance -= (chance * RATES[count]) >> 16
    model[0] = chance << 8 | (count + (count < 255))
    _renormalise(coder, writing)
    return bit


cdef inline int64_t code_raw(Coder* coder, bint writing, int width, int64_t value) noexcept nogil:
    """The low `width` bits of `value`, all equally likely, at most 16 at a time."""
    cdef int64_t result = 0, piece
    cdef int taken
    while width > 0:
        taken = min(width, 16)
        width -= taken
        coder.span >>= taken
        if writing:
            piece = (value >> width) & ((1 << taken) - 1)
            coder.low += piece * coder.span
        else:
            piece = (coder.low // coder.span) & ((1 << taken) - 1)
            coder.low -= piece * coder.span
        result = result << taken | piece
        _renormalise(coder, writing)
    return result


cdef inline Index end(Coder* coder) noexcept nogil:
    """Write the shortest number inside the span, and return the count of words."""
    coder.low += BOTTOM - 1
    coder.span = BOTTOM
    _renormalise(coder, True)
    return coder.position
