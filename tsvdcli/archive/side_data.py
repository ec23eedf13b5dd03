"""The stored form of an attachment, and the way from it back to the bytes of side data."""

from __future__ import annotations

import enum
import itertools
import math
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from tsvdcli.bitstream.exact import decode_exact
from tsvdcli.bitstream.strings import read_string
from tsvdcli.bitstream.wire import Reader
from tsvdcli.core.errors import damaged, require
from tsvdcli.core.scratch import Scratch
from tsvdcli.core.tiling import MOST_AXES
from tsvdcli.formats.storage.skeleton import PieceReader

MARK = b"\3"
"""The first byte of an attachment of format 3. No zlib stream begins with it."""
MOST_PIECE_BYTES = 1 << 26
TYPES = [
    np.dtype(order + name)
    for name in ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8", "c8", "c16")
    for order in "<>"
]
_PIECE = 1 << 20
_LONGEST_RECORD = 256


class PieceKind(enum.IntEnum):
    """How a piece is stored."""

    TEXT = 0
    OPAQUE = 1
    ARRAY = 2
    REPEAT = 3


class _Fields(PieceReader):
    """The fields of a stream that arrives in pieces."""

    def raw(self, size: int) -> bytes:
        return b"".join(self.take(size))

    def count(self, most: int, least: int = 0) -> int:
        data = self.raw(1)
        while data[-1] >= 128 and len(data) < 10:
            data += self.raw(1)
        return Reader(data).count(most, least)


def _inflated(stored: Iterable[bytes]) -> Iterator[bytes]:
    stream = zlib.decompressobj()
    try:
        for data in stored:
            while piece := stream.decompress(data, _PIECE):
                yield piece
                data = stream.unconsumed_tail
    except zlib.error as error:
        raise damaged("side data does not inflate") from error
    require(stream.eof, "side data ends early")


def _array_bytes(text: _Fields, stored: _Fields) -> bytes:
    dtype = TYPES[text.count(len(TYPES) - 1)]
    shape = tuple(text.count(MOST_PIECE_BYTES, 1) for _ in range(text.count(MOST_AXES, 1)))
    require(math.prod(shape) * dtype.itemsize <= MOST_PIECE_BYTES, "a piece is too long")
    tile = stored.raw(text.count(MOST_PIECE_BYTES))
    values = decode_exact(tile, shape, dtype.newbyteorder("="))
    return (values if dtype.isnative else values.byteswap()).tobytes()


def _sections(stored: _Fields, total: int) -> Iterator[bytes]:
    """The pieces of all sections. Those that will be repeated wait in a temporary file."""
    checksum, edges = 0, [0]
    with tempfile.SpooledTemporaryFile(MOST_PIECE_BYTES) as memory:
        while pieces := stored.count(total):
            size = stored.count(total + _LONGEST_RECORD * pieces)
            string = stored.raw(stored.count(1 << 30))
            text = _Fields(partial(read_string, string, size))
            for _ in range(pieces):
                recurs, kind = divmod(text.count(2 * len(PieceKind) - 1), len(PieceKind))
                if kind == PieceKind.ARRAY:
                    piece = _array_bytes(text, stored)
                elif kind == PieceKind.REPEAT:
                    number = text.count(len(edges) - 2)
                    memory.seek(edges[number])
                    piece = memory.read(edges[number + 1] - edges[number])
                else:
                    length = text.count(MOST_PIECE_BYTES, 1)
                    piece = (text if kind == PieceKind.TEXT else stored).raw(length)
                if recurs:
                    with Scratch.writing():
                        memory.seek(edges[-1])
                        edges.append(edges[-1] + memory.write(piece))
                        memory.flush()
                checksum = zlib.crc32(piece, checksum)
                yield piece
            text.finish()
    require(stored.raw(4) == checksum.to_bytes(4, "little"), "side data fails its checksum")
    stored.finish()


def decode_attachment(stored: Iterable[bytes], size: int) -> Iterator[bytes]:
    """The `size` bytes of an attachment of any format, in pieces."""
    rest = iter(stored)
    first = next(rest, b"")
    if first.startswith(MARK):
        fields = _Fields(lambda: filter(None, itertools.chain([first[1:]], rest)))
        pieces = _sections(fields, size)
    else:
        pieces = _inflated(itertools.chain([first], rest))
    for piece in pieces:
        size -= len(piece)
        require(size >= 0, "side data is longer than declared")
        yield piece
    require(not size, "side data ends early")
