"""Strings: bytes that went through a general-purpose compressor, or through none."""

from __future__ import annotations

import enum
import lzma
from collections.abc import Iterator

from tsvdcli.bitstream.wire import Reader
from tsvdcli.core.errors import damaged, require

LONGEST_REACH = 1 << 26
"""No match of LZMA lies further back than this."""
_PIECE = 1 << 20


class Compressor(enum.IntEnum):
    NONE = 0
    ZSTD = 1
    LZMA = 2


def _lzma_pieces(data: bytes, size: int) -> Iterator[bytes]:
    reach = min(max(size, 4096), LONGEST_REACH)
    filters = [{"id": lzma.FILTER_LZMA2, "dict_size": reach}]
    stream = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=filters)
    while not stream.eof:
        piece, data = stream.decompress(data, _PIECE), b""
        require(piece or stream.eof, "compressed bytes end early")
        yield piece


def _zstd_pieces(data: bytes, size: int) -> Iterator[bytes]:
    from imagecodecs import zstd_decode

    require(0 < size <= len(data) << 15, "compressed bytes are too few")  # zstd's highest ratio
    yield bytes(zstd_decode(data, out=size))


def read_string(data: bytes, size: int) -> Iterator[bytes]:
    """The `size` bytes of a string, in pieces that are not empty."""
    source = Reader(data)
    compressor, body = Compressor(source.count(max(Compressor))), source.rest()
    expand = {Compressor.ZSTD: _zstd_pieces, Compressor.LZMA: _lzma_pieces}.get(compressor)
    try:
        for piece in filter(None, expand(body, size) if expand else [body]):
            size -= len(piece)
            require(size >= 0, "compressed bytes are longer than declared")
            yield piece
    except (lzma.LZMAError, RuntimeError) as error:  # imagecodecs raises the second
        raise damaged("compressed bytes do not decode") from error
    require(not size, "compressed bytes end early")
