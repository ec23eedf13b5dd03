# The plain quantiser, which `table_writer.py` shares with `stream_writer.py`.

from libc.stdint cimport uint8_t

from tsvdcli.bitstream.entropy.rows cimport Stream
from tsvdcli.core.native cimport Index, real, whole

cdef bint mark_live(Stream stream, real* values, real per_step, uint8_t* live) noexcept nogil
cdef void round_row(
    real* values, Index columns, real per_level, uint8_t* live, whole* levels
) noexcept nogil
