"""Uncompressed BMP in grey or full colour. All bytes around the pixels are kept."""

from __future__ import annotations

import struct

import numpy as np

from tsvdcli.analysis.exactness import PALETTE
from tsvdcli.core.arrays import Array
from tsvdcli.core.errors import InputError
from tsvdcli.formats.image.picture import Picture, Style, UnprovenError

_HEADER = struct.Struct("<10xIIiiHHI")
_INFO_AT, _MASKS_AT, _INFO_SIZES = 14, 54, (40, 52, 56, 108, 124)
_PLAIN, _BIT_FIELDS = 0, 3
_USUAL_MASKS = struct.pack("<III", 0xFF0000, 0xFF00, 0xFF)
_GREYS = np.arange(256, dtype=np.uint8).repeat(3).reshape(256, 3)
_SWAPPED = [2, 1, 0, 3]


def _stride(width: int, channels: int) -> int:
    return -(-width * channels // 4) * 4


def decode(data: bytes, as_colours: bool) -> Picture:
    if int.from_bytes(data[_INFO_AT : _INFO_AT + 4], "little") not in _INFO_SIZES:
        raise UnprovenError("an unusual header")
    start, info, width, height, _, bits, coding = _HEADER.unpack_from(data)
    palette = np.frombuffer(data[_INFO_AT + info : start][:1024].ljust(1024), np.uint8)
    if bits < 8 or (bits == 8 and not np.array_equal(palette.reshape(256, 4)[:, :3], _GREYS)):
        raise UnprovenError(PALETTE)
    has_masks = coding == _BIT_FIELDS and bits == 32 and data.startswith(_USUAL_MASKS, _MASKS_AT)
    if bits not in (8, 24, 32) or not (coding == _PLAIN or has_masks):
        raise UnprovenError("packed or compressed pixels")
    if width <= 0 or not height or start < _INFO_AT + info:
        raise UnprovenError("an unusual header")
    channels, stride = bits // 8, _stride(width, bits // 8)
    stop = start + stride * abs(height)
    if stop - (stride - width * channels) > len(data):
        raise InputError("it is a BMP file that is cut short; copy it again in full")
    if stop > len(data):
        raise UnprovenError("a last row without its padding")
    rows = np.frombuffer(data[start:stop], np.uint8).reshape(-1, stride)[:: -1 if height > 0 else 1]
    values = rows[:, : width * channels].reshape(-1, width, channels)
    style: Style = {
        "kind": "bitmap",
        "header": data[:start].decode("latin-1"),
        "trailer": data[stop:].decode("latin-1"),
    }
    if channels == 1:
        return Picture(values[..., 0].copy(), style)
    # A fourth byte is alpha to some readers and padding to others.
    if channels == 4 and not has_masks and (values[..., 3] == values[0, 0, 3]).all():
        style["padding"], channels = int(values[0, 0, 3]), 3
    return Picture(values[..., _SWAPPED[:channels]], style, channels == 4)


def encode(values: Array, style: Style) -> bytes:
    header, trailer = (style[part].encode("latin-1") for part in ("header", "trailer"))
    _, _, width, height, _, bits, _ = _HEADER.unpack_from(header)
    pixels = np.full((*values.shape[:2], min(bits // 8, 4)), style.get("padding", 0), np.uint8)
    if values.ndim == 2:
        pixels[..., 0] = values
    else:
        pixels[..., _SWAPPED[: values.shape[2]]] = values
    rows = pixels.reshape(abs(height), width * bits // 8)[:: -1 if height > 0 else 1]
    padded = np.pad(rows, ((0, 0), (0, _stride(width, bits // 8) - rows.shape[1])))
    return bytes(header + padded.tobytes() + trailer)
