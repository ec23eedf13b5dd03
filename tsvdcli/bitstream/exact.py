"""Tiles stored without loss."""

from __future__ import annotations

import enum
import math
import zlib

import numpy as np

from tsvdcli.arrays import Array, DType, Shape, spans
from tsvdcli.bitstream.entropy.differences import decode_differences
from tsvdcli.bitstream.palette import decode_palette, stored_type
from tsvdcli.bitstream.wire import Reader
from tsvdcli.errors import damaged, require
from tsvdcli.threads import thread_map

RUN_BYTES = 1 << 22


class Way(enum.IntEnum):
    RAW = 0
    DEFLATED = 1
    INTEGERS = 2
    REPEATED = 3
    PALETTE = 4


def _inflate(data: bytes, rows: Array) -> None:
    stream = zlib.decompressobj()
    try:
        planes = stream.decompress(data, rows.size + 1)
    except zlib.error:
        raise damaged("exact values do not inflate") from None
    require(stream.eof and len(planes) == rows.size, "exact values have the wrong length")
    rows[:] = np.frombuffer(planes, np.uint8).reshape(rows.shape[::-1]).T


def decode_exact(data: bytes, shape: Shape, dtype: DType) -> Array:
    source, stored, count = Reader(data), stored_type(dtype), math.prod(shape)
    way = source.count(max(Way))
    if way == Way.INTEGERS:
        require(dtype.kind in "iu", "integers are coded for another type")
        low = np.frombuffer(source.raw(dtype.itemsize), stored).astype(dtype)
        values = decode_differences(source.rest(), shape).astype(dtype)
        values += low
        return values
    if way == Way.PALETTE:
        palette, labels = decode_palette(source.rest(), shape, dtype)
        require(labels.max() < len(palette), "a label has no value")
        return np.asarray(palette.view(f"V{dtype.itemsize}")[labels].view(dtype))
    if way == Way.REPEATED:
        rows = np.tile(np.frombuffer(source.raw(dtype.itemsize), np.uint8), count)
    elif way == Way.RAW:
        rows = np.frombuffer(source.raw(count * dtype.itemsize), np.uint8).copy()
    else:
        runs = [(source.blob(), part) for part in spans(count, RUN_BYTES // dtype.itemsize)]
        rows = np.empty((count, dtype.itemsize), np.uint8)
        thread_map(lambda run: _inflate(run[0], rows[run[1]]), runs)
    return rows.reshape(-1).view(stored).reshape(shape).astype(dtype, copy=False)
