"""PNG of 8 or 16 bits. All chunks but those of the pixels are kept, on their side of these."""

from __future__ import annotations

import struct
import zlib

import imagecodecs  # Pillow would cut 16-bit colour to 8 bits
import numpy as np

from tsvdcli.analysis.exactness import PALETTE
from tsvdcli.core.arrays import Array
from tsvdcli.core.errors import InputError
from tsvdcli.formats.image.picture import Picture, Style, UnprovenError

SIGNATURE = b"\x89PNG\r\n\x1a\n"
_AFTER_HEADER, _END = len(SIGNATURE) + 25, -12
_DEPTH, _COLOUR_TYPE, _PALETTED = 24, 25, 3
_OF_PIXELS = {"IHDR", "IDAT", "IEND"}
_OF_PALETTE = {"PLTE", "tRNS", "bKGD", "hIST", "sBIT"}
_STILL_TRUE = {
    "PLTE", "bKGD", "cHRM", "cICP", "cLLI", "gAMA", "hIST", "iCCP", "mDCV", "sBIT", "sCAL", "sPLT",
    "sRGB", "sTER", "tIME",
}  # fmt: skip
"""Chunks that hold after the values change a little, though PNG marks them as unsafe to copy."""


def _framed(chunks: list[str]) -> bytes:
    return b"".join(
        struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))
        for data in (chunk.encode("latin-1") for chunk in chunks)
    )


def _chunks(data: bytes) -> list[str]:
    """Each chunk's type and data. As text without lengths and checksums, they deflate well."""
    chunks, at = [""], len(SIGNATURE)
    while not chunks[-1].startswith("IEND"):
        stop = at + 8 + int.from_bytes(data[at : at + 4])
        if stop + 4 > len(data):
            raise InputError("it is a PNG file that is cut short; copy it again in full")
        chunks.append(data[at + 4 : stop].decode("latin-1"))
        at = stop + 4
    return chunks[1:]


def pixels(data: bytes) -> Array:
    """The decoder sees only the chunks that it needs, so it applies no gamma and logs nothing."""
    shown = _OF_PIXELS | ({"PLTE", "tRNS"} if data[_COLOUR_TYPE] == _PALETTED else set())
    return imagecodecs.png_decode(SIGNATURE + _framed([c for c in _chunks(data) if c[:4] in shown]))


def _check(chunks: list[str], depth: int) -> None:
    for kind, data in ((chunk[:4], chunk[4:]) for chunk in chunks):
        if kind in ("acTL", "tRNS"):
            raise UnprovenError("animation" if kind == "acTL" else "a transparent colour")
        if kind == "sBIT" and any(ord(bits) < depth for bits in data):
            raise UnprovenError("bits that are not significant")
        if not (kind in _OF_PIXELS | _STILL_TRUE or (kind[0].islower() and kind[3].islower())):
            raise UnprovenError(f"a chunk {kind!a} that refers to its pixels")


def decode(data: bytes, as_colours: bool) -> Picture:
    """With `as_colours`, a paletted image is taken for the colours that it shows."""
    chunks = _chunks(data)
    depth, is_paletted = data[_DEPTH], data[_COLOUR_TYPE] == _PALETTED
    if SIGNATURE + _framed(chunks) != data:
        raise UnprovenError("other data after its end, or a wrong checksum")
    if is_paletted and not as_colours:
        raise UnprovenError(PALETTE)
    if depth < 8 and not is_paletted:
        raise UnprovenError(f"{depth}-bit samples")
    kept = [chunk for chunk in chunks if not (is_paletted and chunk[:4] in _OF_PALETTE)]
    _check(kept, depth)
    values, first = pixels(data), [chunk[:4] for chunk in kept].index("IDAT")
    before = [chunk for chunk in kept[:first] if chunk[:4] not in _OF_PIXELS]
    after = [chunk for chunk in kept[first:] if chunk[:4] not in _OF_PIXELS]
    optional = {"after": after, "was": "palette" * is_paletted}
    style = {"kind": "png", "chunks": before} | {k: v for k, v in optional.items() if v}
    return Picture(values, style, values.ndim == 3 and values.shape[2] in (2, 4))


def encode(values: Array, style: Style) -> bytes:
    room = (values.nbytes + len(values)) * 9 // 8 + 1024  # its own guess forgets each row's byte
    data = bytes(imagecodecs.png_encode(np.ascontiguousarray(values), level=3, out=room))
    before, after = _framed(style["chunks"]), _framed(style.get("after", []))
    return data[:_AFTER_HEADER] + before + data[_AFTER_HEADER:_END] + after + data[_END:]
