# What `stream_writer.py` calls in `trellis.py`.

from libc.stdint cimport int32_t, uint8_t, uint16_t

from tsvdcli.bitstream.entropy.models cimport CLASSES, UNARY
from tsvdcli.bitstream.entropy.rows cimport Stream
from tsvdcli.core.native cimport real, whole

cdef struct Prices:  # in squared steps
    float bit
    float square  # what a squared step of error counts for, which steering changes
    float magnitudes[2 * CLASSES][UNARY + 1]  # for each quantiser and class

cdef float bits_for(int32_t model, bint bit) noexcept nogil
cdef void update_prices(Prices* prices, int32_t* models) noexcept nogil
cdef void quantise_row(
    Stream stream, Prices* prices, real* values, real per_step, uint8_t* live, uint16_t* trail,
    whole* levels,
) noexcept nogil
