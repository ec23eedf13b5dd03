"""Tiles stored without loss."""

from __future__ import annotations

import enum
import math
import zlib

import numpy as np

from tsvdcli.arrays import Array, DType, Shape, spans
from tsvdcli.coding import differences
from tsvdcli.coding.labels import MOST_LABELS
from tsvdcli.coding.wire import Reader, Writer
from tsvdcli.errors import damaged, require
from tsvdcli.packing.palette import (
    bit_patterns,
    decode_palette,
    encode_palette,
    find_palette,
    stored_type,
    to_bytes,
)
from tsvdcli.threads import thread_map

_RUN_BYTES = 1 << 22


class _Way(enum.IntEnum):
    RAW = 0
    DEFLATED = 1
    INTEGERS = 2
    REPEATED = 3
    PALETTE = 4


def _deflate(rows: Array) -> bytes:
    """Like bytes of neighbouring values resemble each other, so they go together."""
    return zlib.compress(rows.T.tobytes(), 5)


def _is_narrow(values: Array) -> bool:
    if values.dtype.kind not in "iu":
        return False
    return int(values.max()) - int(values.min()) < differences.LARGEST_INTEGER


def _above(values: Array, low: Array) -> Array:
    return np.asarray((values - low).view(f"u{values.itemsize}"))


def _flatness(boxes: Array) -> float:
    """The share of values that repeat their neighbour; 0 if few do, or there are many kinds."""
    patterns = bit_patterns(boxes)
    changed = patterns[1:][patterns[1:] != patterns[:-1]]
    few = 2 * len(changed) < len(patterns) and len(np.unique(changed)) < MOST_LABELS
    return 1 - len(changed) / len(patterns) if few else 0.0


def estimate(values: Array) -> float:
    """About how many bytes `encode` would take, erring low."""
    boxes = differences.sample_boxes(values)
    size = len(_deflate(to_bytes(boxes[::4]))) / boxes[::4].size
    if _is_narrow(boxes):
        size = min(size, differences.choose_axes(_above(boxes, boxes.min()).astype("i8"))[1] / 8)
    if (flatness := _flatness(boxes)) > 0.8:
        size = min(size, (1 - flatness) / 8)
    return 0.8 * size * values.size


def encode(values: Array) -> bytes:
    rows = to_bytes(values)
    if all((rows[part] == rows[0]).all() for part in spans(len(rows), 1 << 14)):
        return bytes([_Way.REPEATED]) + rows[0].tobytes()
    choices = []
    if _is_narrow(values):
        low = values.min(keepdims=True)
        out = Writer().count(_Way.INTEGERS).raw(to_bytes(low).tobytes())
        choices.append(out.raw(differences.encode(_above(values, low))).finish())
    is_flat = _flatness(differences.sample_boxes(values)) > 0
    if is_flat and (found := find_palette(bit_patterns(values), MOST_LABELS - 1)):
        labels = found[1].reshape(values.shape)
        choices.append(bytes([_Way.PALETTE]) + encode_palette(found[0], labels))
    glimpse = rows[len(rows) // 2 :][: 1 << 16]
    deflated = len(_deflate(glimpse)) / len(glimpse) * len(rows)
    if not choices or deflated < 1.1 * min(map(len, choices)):
        out = Writer().count(_Way.DEFLATED)
        runs = spans(len(rows), _RUN_BYTES // values.itemsize)
        for run in thread_map(lambda part: _deflate(rows[part]), runs):
            out.blob(run)
        choices.append(out.finish())
    best: bytes = min(choices, key=len)
    return best if len(best) <= rows.size else bytes([_Way.RAW]) + rows.tobytes()


def _inflate(data: bytes, rows: Array) -> None:
    stream = zlib.decompressobj()
    try:
        planes = stream.decompress(data, rows.size + 1)
    except zlib.error:
        raise damaged("exact values do not inflate") from None
    require(stream.eof and len(planes) == rows.size, "exact values have the wrong length")
    rows[:] = np.frombuffer(planes, np.uint8).reshape(rows.shape[::-1]).T


def decode(data: bytes, shape: Shape, dtype: DType) -> Array:
    source, stored, count = Reader(data), stored_type(dtype), math.prod(shape)
    way = source.count(max(_Way))
    if way == _Way.INTEGERS:
        require(dtype.kind in "iu", "integers are coded for another type")
        low = np.frombuffer(source.raw(dtype.itemsize), stored).astype(dtype)
        values = differences.decode(source.rest(), shape).astype(dtype)
        values += low
        return values
    if way == _Way.PALETTE:
        palette, labels = decode_palette(source.rest(), shape, dtype)
        require(labels.max() < len(palette), "a label has no value")
        return np.asarray(palette.view(f"V{dtype.itemsize}")[labels].view(dtype))
    if way == _Way.REPEATED:
        rows = np.tile(np.frombuffer(source.raw(dtype.itemsize), np.uint8), count)
    elif way == _Way.RAW:
        rows = np.frombuffer(source.raw(count * dtype.itemsize), np.uint8).copy()
    else:
        runs = [(source.blob(), part) for part in spans(count, _RUN_BYTES // dtype.itemsize)]
        rows = np.empty((count, dtype.itemsize), np.uint8)
        thread_map(lambda run: _inflate(run[0], rows[run[1]]), runs)
    return rows.reshape(-1).view(stored).reshape(shape).astype(dtype, copy=False)
