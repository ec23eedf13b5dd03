"""Tiles stored without loss."""

from __future__ import annotations

import enum
import math
import zlib
from functools import partial

import numpy as np

from tsvdcli.bitstream.entropy.blocks import decode_differences
from tsvdcli.bitstream.entropy.labels import MOST_LABELS, decode_labels
from tsvdcli.bitstream.numbers import decode_numbers, number_type
from tsvdcli.bitstream.strings import read_string
from tsvdcli.bitstream.wire import Reader
from tsvdcli.core.arrays import Array, DType, Shape, is_numeric, spans
from tsvdcli.core.errors import damaged, require
from tsvdcli.core.threads import thread_map

MOST_NESTING = 3
"""A predicted tile holds other exact tiles. One that lies this deep may not be predicted itself."""
_RUN_BYTES = 1 << 22


class Way(enum.IntEnum):
    RAW = 0
    DEFLATED = 1  # written by formats 1 and 2 alone
    DIFFERENCES = 2  # likewise
    REPEATED = 3
    PALETTE = 4
    STRING = 5
    PLANES = 6
    PREDICTED = 7


def stored_type(dtype: DType) -> DType:
    return dtype.newbyteorder("<") if is_numeric(dtype) else dtype


def decode_palette(data: bytes, shape: Shape, dtype: DType) -> tuple[Array, Array]:
    """A list of values, and labels from 0 to the length of that list."""
    source = Reader(data)
    count = source.count(len(data), 1)
    palette = np.frombuffer(source.raw(count * dtype.itemsize), stored_type(dtype))
    labels = (decode_labels if count < MOST_LABELS else decode_differences)(source.rest(), shape)
    require(labels.min() >= 0 and labels.max() <= count, "a label has no value")
    return palette.astype(dtype, copy=False), labels


def _inflate(data: bytes, rows: Array) -> None:
    stream = zlib.decompressobj()
    try:
        planes = stream.decompress(data, rows.size + 1)
    except zlib.error:
        raise damaged("exact values do not inflate") from None
    require(stream.eof and len(planes) == rows.size, "exact values have the wrong length")
    rows[:] = np.frombuffer(planes, np.uint8).reshape(rows.shape[::-1]).T


def _decode_bytes(way: int, source: Reader, count: int, width: int) -> Array:
    """The bytes of `count` values, by one of the ways that know nothing of their type."""
    if way == Way.REPEATED:
        return np.tile(np.frombuffer(source.raw(width), np.uint8), count)
    if way == Way.RAW:
        return np.frombuffer(source.raw(count * width), np.uint8).copy()
    if way == Way.DEFLATED:
        runs = [(source.blob(), part) for part in spans(count, _RUN_BYTES // width)]
        rows = np.empty((count, width), np.uint8)
        thread_map(lambda run: _inflate(run[0], rows[run[1]]), runs)
        return rows
    flat = np.frombuffer(bytearray().join(read_string(source.rest(), count * width)), np.uint8)
    return flat if way == Way.STRING else np.ascontiguousarray(flat.reshape(width, count).T)


def decode_exact(data: bytes, shape: Shape, dtype: DType, depth: int = 0) -> Array:
    """`depth` counts the exact tiles around this one."""
    source, stored = Reader(data), stored_type(dtype)
    way = source.count(max(Way))
    if way == Way.DIFFERENCES:
        require(dtype.kind in "iu", "integers are coded for another type")
        low = np.frombuffer(source.raw(dtype.itemsize), stored).astype(dtype)
        values = decode_differences(source.rest(), shape).astype(dtype)
        values += low
        return values
    if way == Way.PALETTE:
        palette, labels = decode_palette(source.rest(), shape, dtype)
        require(labels.max() < len(palette), "a label has no value")
        return np.asarray(palette.view(f"V{dtype.itemsize}")[labels].view(dtype))
    if way == Way.PREDICTED:
        real = number_type(dtype)
        if real is None or depth >= MOST_NESTING:
            raise damaged("a tile may not be predicted")
        parts = (*shape, dtype.itemsize // real.itemsize)
        numbers = decode_numbers(source.rest(), parts, real, partial(decode_exact, depth=depth + 1))
        values = numbers.astype(stored_type(real), copy=False)
    else:
        values = _decode_bytes(way, source, math.prod(shape), dtype.itemsize)
    return values.reshape(-1).view(stored).reshape(shape).astype(dtype, copy=False)
