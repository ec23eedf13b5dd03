"""How much data fits in the memory that is allowed."""

from __future__ import annotations

from tsvdcli.archive.entry import MOST_TILE_BYTES, MOST_TILE_VALUES
from tsvdcli.arrays import DType

_PROGRAM_BYTES = 300 << 20


def room_for_data(memory: int) -> int:
    return max(memory - _PROGRAM_BYTES, memory // 2)


def most_tile_values(dtype: DType, memory: int) -> int:
    """Each real value needs its own bytes twice, and up to 30 more in working arrays."""
    each = 2 * dtype.itemsize + (60 if dtype.kind == "c" else 30)
    by_format = min(MOST_TILE_VALUES, MOST_TILE_BYTES // max(dtype.itemsize, 1))
    return max(min(room_for_data(memory) // each, by_format), 1)
