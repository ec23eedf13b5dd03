"""Encodes an attachment: arrays as exact tiles, equal pieces once, and the rest as strings."""

from __future__ import annotations

import hashlib
import lzma
import math
import zlib
from collections import Counter
from collections.abc import Iterator

import numpy as np

from tsvdcli.archive.side_data import MARK, MOST_PIECE_BYTES, TYPES, PieceKind
from tsvdcli.bitstream.strings import Compressor
from tsvdcli.bitstream.wire import Writer
from tsvdcli.core.arrays import Array, spans
from tsvdcli.core.errors import InputError
from tsvdcli.core.tiling import MOST_AXES
from tsvdcli.encoder.efforts import EFFORTS
from tsvdcli.encoder.exact.strings import (
    encode_string,
    estimate_string,
    landmarks,
    lzma_stream,
    new_share,
    zstd_string,
)
from tsvdcli.encoder.exact.tiles import encode_modelled
from tsvdcli.formats.protocol import ArrayBytes, Attachment, guarded

_PIECE = 1 << 20
_SECTION_BYTES = 1 << 25
"""A section ends when so much of it waits in memory."""
_SHORT_TEXT = 1 << 16
"""Up to this size, every compressor is tried."""
_LEAST_REPEAT, _LEAST_ARRAY, _LEAST_OPAQUE = 256, 512, 1 << 14
_AS_TEXT = 0.95
"""Among other text, an array takes about this share of what it takes alone."""
_OPAQUE_GAIN = 0.02
"""A piece that zstd shrinks by less is compressed already, and LZMA would only spend time on it."""


def _digest(piece: bytes) -> bytes:
    return hashlib.sha256(piece).digest()


def _values(piece: bytes) -> Array | None:
    """The array that a piece is marked as, in this machine's byte order, if it can be a tile."""
    if not isinstance(piece, ArrayBytes) or not _LEAST_ARRAY <= len(piece) <= MOST_PIECE_BYTES:
        return None
    dtype, shape = piece.dtype, tuple(size for size in piece.shape if size != 1)
    if dtype.kind in "bmM":
        dtype = np.dtype(dtype.str[0] + ("u1" if dtype.kind == "b" else "i8"))
    fits = len(shape) <= MOST_AXES and math.prod(shape) * dtype.itemsize == len(piece)
    if dtype not in TYPES or not fits:
        return None
    values = np.frombuffer(piece, dtype.newbyteorder("=")).reshape(shape)
    return values if dtype.isnative else values.byteswap()


def _pieces(attachment: Attachment) -> Iterator[bytes]:
    """The attachment's own pieces, with none that is empty or too long."""
    for piece in attachment():
        if 0 < len(piece) <= MOST_PIECE_BYTES:
            yield piece if isinstance(piece, bytes) else bytes(piece)
        else:
            yield from (bytes(piece[part]) for part in spans(len(piece), _PIECE))


class _Section:
    """Records and text, which go through one compressor, and bytes that are stored as they are."""

    def __init__(self, preset: int | None, most: int) -> None:
        self._preset, self._most = preset, most
        self._text, self._string, self._stored = bytearray(), bytearray(), bytearray()
        self._stream: lzma.LZMACompressor | None = None
        self._size = self._pieces = 0

    @property
    def held(self) -> int:
        return len(self._text) + len(self._string) + len(self._stored)

    def add(self, text: bytes, stored: bytes) -> None:
        self._pieces += 1
        self._size += len(text)
        self._text += text
        self._stored += stored
        if self._preset is not None and self._size > _SHORT_TEXT:
            self._stream = self._stream or lzma_stream(self._preset, self._most)
            self._string += self._stream.compress(self._text)
            self._text.clear()

    def finish(self) -> bytes:
        if self._stream:
            string = bytes([Compressor.LZMA]) + self._string + self._stream.flush()
        else:
            string = encode_string(bytes(self._text), self._preset)
        return Writer().count(self._pieces, self._size).blob(string).finish() + self._stored


class AttachmentEncoder:
    """Iterating gives the stored bytes. `size` counts the bytes that they stand for."""

    def __init__(self, attachment: Attachment, effort: str) -> None:
        self._attachment, self._effort = guarded(attachment), EFFORTS[effort]
        self._cached: list[bytes] = []
        # A first reading finds the pieces that recur, and the landmarks that pieces share.
        self._counts: Counter[bytes] = Counter()
        self.size, marks = 0, [np.empty(0, np.uint64)]
        for piece in _pieces(self._attachment):
            self.size += len(piece)
            if len(piece) >= _LEAST_REPEAT:
                self._counts[digest := _digest(piece)] += 1
                if self._counts[digest] == 1 and len(found := landmarks(piece)):
                    marks.append(np.unique(found))
        ordered = np.sort(np.concatenate(marks))
        self._shared = ordered[1:][ordered[1:] == ordered[:-1]]

    def _own_share(self, piece: bytes) -> float:
        """About how much of a piece is found in no other one."""
        marks = landmarks(piece)
        before, after = (self._shared.searchsorted(marks, side) for side in ("left", "right"))
        # A stretch that k pieces share is paid for once.
        return float((1 / (1 + after - before)).mean()) if len(marks) else 1.0

    def _new_piece(self, piece: bytes) -> tuple[PieceKind, bytes, bytes]:
        """Its kind, the rest of its record, and its stored bytes."""
        values = _values(piece)
        if values is not None and (tile := encode_modelled(values, self._effort)):
            assert isinstance(piece, ArrayBytes)
            needed = (len(tile) + 8) / self._own_share(piece)
            if needed < _AS_TEXT * estimate_string(piece, self._effort.lzma_preset, 2 * needed):
                number = TYPES.index(values.dtype.newbyteorder(piece.dtype.byteorder))
                record = Writer().count(number, values.ndim, *values.shape, len(tile))
                return PieceKind.ARRAY, record.finish(), tile
        length = Writer().count(len(piece)).finish()
        if len(piece) >= _LEAST_OPAQUE:
            is_dense = len(zstd_string(piece)) > (1 - _OPAQUE_GAIN) * len(piece)
            if is_dense and self._own_share(piece) * new_share(piece) > 1 - _OPAQUE_GAIN:
                return PieceKind.OPAQUE, length, piece
        return PieceKind.TEXT, length + piece, b""

    def _records(self) -> Iterator[tuple[bytes, bytes]]:
        """The text and the stored bytes of each piece. Short stretches of text are joined."""
        numbers: dict[bytes, int] = {}
        waiting, size = bytearray(), 0
        self._checksum = 0

        def joined() -> Iterator[tuple[bytes, bytes]]:
            if waiting:
                yield Writer().count(PieceKind.TEXT).blob(bytes(waiting)).finish(), b""
                waiting.clear()

        for piece in _pieces(self._attachment):
            self._checksum, size = zlib.crc32(piece, self._checksum), size + len(piece)
            digest = _digest(piece) if len(piece) >= _LEAST_REPEAT else b""
            recurs = self._counts[digest] > 1 and digest not in numbers
            if digest in numbers:
                kind, record, stored = (
                    PieceKind.REPEAT,
                    Writer().count(numbers[digest]).finish(),
                    b"",
                )
            else:
                kind, record, stored = self._new_piece(piece)
            if recurs:
                numbers[digest] = len(numbers)
            if kind == PieceKind.TEXT and not recurs and len(waiting) + len(piece) <= _PIECE:
                waiting += piece
            else:
                yield from joined()
                yield bytes([kind + len(PieceKind) * recurs]) + record, stored
        yield from joined()
        if size != self.size:
            raise InputError("it changed while it was being read; try again")

    def _sections(self) -> Iterator[bytes]:
        section = None
        for text, stored in self._records():
            section = section or _Section(self._effort.lzma_preset, 2 * self.size)
            section.add(text, stored)
            if section.held >= _SECTION_BYTES:
                yield section.finish()
                section = None
        last = section.finish() if section else b""
        yield last + b"\0" + self._checksum.to_bytes(4, "little")

    def __iter__(self) -> Iterator[bytes]:
        """What fits in one section is encoded only once, though --ratio takes several attempts."""
        yield MARK
        for number, section in enumerate(self._cached or self._sections()):
            yield section
            is_only = not number
        self._cached = [section] * is_only
