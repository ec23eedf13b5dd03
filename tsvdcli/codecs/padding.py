"""Zarr pads a chunk at an array's edge with the fill value, and does not tell the codec.

Padding must not count towards a mean error, so the constant planes at a chunk's far ends are
cut off, and come back exactly. If they were real values, that does no harm.
"""

from __future__ import annotations

import struct
import zlib

import numpy as np

from tsvdcli.core.arrays import Array
from tsvdcli.core.errors import require

_MAGIC = b"TSVP"
_START = struct.Struct("<4sIH")
"""The magic, and the CRC-32 and length of what follows: the whole shape, then the padding value."""


def split(chunk: Array) -> tuple[bytes, Array]:
    """A header that describes the padding, empty if there is none, and the values within."""
    if chunk.dtype.kind not in "iufc" or chunk.size < 2:
        return b"", chunk
    items = chunk.view(f"V{chunk.itemsize}")  # as bytes, since NaN differs from itself
    corner = items[(-1,) * chunk.ndim]
    if not any((np.moveaxis(items, axis, 0)[-1] == corner).all() for axis in range(chunk.ndim)):
        return b"", chunk
    differs = items != corner
    if not differs.any():
        return b"", chunk
    used = (
        np.moveaxis(differs, axis, 0).reshape(size, -1) for axis, size in enumerate(chunk.shape)
    )
    box = tuple(slice(np.flatnonzero(planes.any(axis=1))[-1] + 1) for planes in used)
    body = np.array(chunk.shape, "<u8").tobytes() + corner.tobytes()
    return _START.pack(_MAGIC, zlib.crc32(body), len(body)) + body, chunk[box]


def take_header(data: bytes) -> tuple[bytes, bytes]:
    """The shape and padding value that `data` starts with, if any, and the archive after them."""
    if not data.startswith(_MAGIC):
        return b"", data
    require(len(data) > _START.size, "a chunk is cut short")
    _, checksum, length = _START.unpack_from(data)
    body = data[_START.size : _START.size + length]
    require(body and zlib.crc32(body) == checksum, "a chunk's padding fails its checksum")
    return body, data[_START.size + length :]


def padded(values: Array, body: bytes) -> Array:
    require(len(body) == 8 * values.ndim + values.itemsize, "a chunk's padding does not fit it")
    shape = np.frombuffer(body, "<u8", values.ndim)
    require((shape >= values.shape).all(), "a chunk's padding does not fit it")
    chunk = np.full(
        shape.tolist(), np.frombuffer(body[shape.nbytes :], values.dtype)[0], values.dtype
    )
    chunk[tuple(map(slice, values.shape))] = values
    return chunk
