"""The smallest way to store a tile without loss."""

from __future__ import annotations

import zlib

import numpy as np

from tsvdcli.arrays import Array, spans
from tsvdcli.bitstream.entropy.labels import MOST_LABELS
from tsvdcli.bitstream.exact import RUN_BYTES, Way
from tsvdcli.bitstream.wire import Writer
from tsvdcli.packing.direct.palette import bit_patterns, encode_palette, find_palette, to_bytes
from tsvdcli.packing.entropy.differencing import (
    LARGEST_INTEGER,
    choose_axes,
    encode_differences,
    sample_boxes,
)
from tsvdcli.threads import thread_map

_DEFLATE_LEVEL = 5
_ESTIMATE_DISCOUNT = 0.8
"""Small boxes see less context than the coder does. Fitted to CT and label volumes."""
_MOSTLY_FLAT, _BITS_PER_CHANGE = 0.8, 3.8
"""A value that differs from its neighbour takes about so many bits, or in flat regions one."""
_DEFLATE_DOUBT = 1.1
"""A glimpse may overstate the deflated size by this factor."""


def _deflate(rows: Array) -> bytes:
    """Like bytes of neighbouring values resemble each other, so they go together."""
    return zlib.compress(rows.T.tobytes(), _DEFLATE_LEVEL)


def _is_narrow(values: Array) -> bool:
    if values.dtype.kind not in "iu":
        return False
    return int(values.max()) - int(values.min()) < LARGEST_INTEGER


def _above(values: Array, low: Array) -> Array:
    return np.asarray((values - low).view(f"u{values.itemsize}"))


def _flatness(boxes: Array) -> float:
    """The share of values that repeat their neighbour; 0 if few do, or there are many kinds."""
    patterns = bit_patterns(boxes)
    changed = patterns[1:][patterns[1:] != patterns[:-1]]
    few = 2 * len(changed) < len(patterns) and len(np.unique(changed)) < MOST_LABELS
    return 1 - len(changed) / len(patterns) if few else 0.0


def estimate_exact(values: Array) -> float:
    """About how many bytes `encode_exact` would take, erring low."""
    boxes = sample_boxes(values)
    size = len(_deflate(to_bytes(boxes[::4]))) / boxes[::4].size
    if _is_narrow(boxes):
        size = min(size, choose_axes(_above(boxes, boxes.min()).astype("i8"))[1] / 8)
    if flatness := _flatness(boxes):
        bits = 1 if flatness > _MOSTLY_FLAT else _BITS_PER_CHANGE
        size = min(size, bits * (1 - flatness) / 8)
    return _ESTIMATE_DISCOUNT * size * values.size


def encode_exact(values: Array) -> bytes:
    rows = to_bytes(values)
    if all((rows[part] == rows[0]).all() for part in spans(len(rows), 1 << 14)):
        return bytes([Way.REPEATED]) + rows[0].tobytes()
    choices = []
    if _is_narrow(values):
        low = values.min(keepdims=True)
        out = Writer().count(Way.INTEGERS).raw(to_bytes(low).tobytes())
        choices.append(out.raw(encode_differences(_above(values, low))).finish())
    is_flat = _flatness(sample_boxes(values)) > 0
    if is_flat and (found := find_palette(bit_patterns(values), MOST_LABELS - 1)):
        labels = found[1].reshape(values.shape)
        choices.append(bytes([Way.PALETTE]) + encode_palette(found[0], labels))
    glimpse = rows[len(rows) // 2 :][: 1 << 16]
    deflated = len(_deflate(glimpse)) / len(glimpse) * len(rows)
    if not choices or deflated < _DEFLATE_DOUBT * min(map(len, choices)):
        out = Writer().count(Way.DEFLATED)
        runs = spans(len(rows), RUN_BYTES // values.itemsize)
        for run in thread_map(lambda part: _deflate(rows[part]), runs):
            out.blob(run)
        choices.append(out.finish())
    best: bytes = min(choices, key=len)
    return best if len(best) <= rows.size else bytes([Way.RAW]) + rows.tobytes()
