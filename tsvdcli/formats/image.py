"""Single images: PNG, PGM/PPM, BMP and JPEG, at their true values.

An image is taken apart into its values and a style. One that could not be written again as it
was is kept byte for byte.
"""

from __future__ import annotations

import io
import math
import re
import struct
import zlib
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.analysis.exactness import PALETTE
from tsvdcli.core.arrays import Array, part_of
from tsvdcli.core.errors import InputError, OutputError
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import UNNAMED, Contents, Source
from tsvdcli.formats.registry import IMAGE_SIGNATURE
from tsvdcli.formats.storage.skeleton import file_pieces, whole_file, write_attachment

Style = dict[str, Any]
"""JSON from which an image is written again around new values."""

CHANGES = {
    "jpeg": "JPEG, and will come back as PNG, since saving as JPEG again would break the bound",
    "palette": "paletted, and will come back in full colour",
}

# PNG
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_AFTER_HEADER, _BEFORE_END = len(_PNG_SIGNATURE) + 25, -12
_DEPTH, _COLOUR_TYPE, _PALETTED = 24, 25, 3
_OF_PIXELS = {"IHDR", "IDAT", "IEND"}
_OF_PALETTE = {"PLTE", "tRNS", "bKGD", "hIST", "sBIT"}
_STILL_TRUE = {
    "PLTE", "bKGD", "cHRM", "cICP", "cLLI", "gAMA", "hIST", "iCCP", "mDCV", "sBIT", "sCAL", "sPLT",
    "sRGB", "sTER", "tIME",
}  # fmt: skip
"""Chunks that hold after the values change a little, though PNG marks them as unsafe to copy."""

# JPEG
_EXIF_RESOLUTIONS, _MOST_DPI = (282, 283), 1e8
_CARRIED = (b"JFIF\0", b"Exif\0\0", b"http://ns.adobe.com/xap/1.0/\0", b"Adobe", b"ICC_PROFILE\0")
_NEXT_MARKER = re.compile(rb"\xff([^\0\xff\xd0-\xd7])")
_END_MARKER = b"\xd9"

# BMP
_BMP_HEADER = struct.Struct("<10xIIiiHHI")
_INFO_AT, _MASKS_AT, _INFO_SIZES = 14, 54, (40, 52, 56, 108, 124)
_PLAIN, _BIT_FIELDS = 0, 3
_USUAL_MASKS = struct.pack("<III", 0xFF0000, 0xFF00, 0xFF)
_GREYS = np.arange(256, dtype=np.uint8).repeat(3).reshape(256, 3)
_SWAPPED = [2, 1, 0, 3]

# PGM and PPM
_PNM_BLANKS = rb"(?:\s|#[^\r\n]*[\r\n])+"
_PNM_HEADER = re.compile(rb"P([2356])" + (_PNM_BLANKS + rb"(\d+)") * 3 + rb"\s")


@dataclass(frozen=True)
class Picture:
    """Rows from the top, and colours in the order red, green, blue. Alpha is the last channel."""

    values: Array
    style: Style
    has_alpha: bool = False


class UnprovenError(Exception):
    """The image could not be written again as it was. The message says what it has."""


def _decode(data: bytes, as_colours: bool) -> Picture:
    if not re.match(IMAGE_SIGNATURE, data, re.DOTALL):
        raise InputError("it is no longer an image; try again when it has been written")
    if data.startswith(b"\x89PNG"):
        return _decode_png(data, as_colours)
    return {b"P": _decode_pnm, b"B": _decode_bmp, b"\xff": _decode_jpeg}[data[:1]](data)


def _as_shown(data: bytes) -> Array | None:
    """The values of an image that is kept as it is, if tsvd or else Pillow reads them."""
    from PIL import Image

    with suppress(UnprovenError, InputError):
        return _decode(data, as_colours=False).values
    try:
        with Image.open(io.BytesIO(data)) as image:
            return np.asarray(image)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        return None


def _kept_whole(path: Path, data: bytes, reason: str) -> Source:
    values = _as_shown(data)
    shape, dtype = ((len(data),), "uint8") if values is None else (values.shape, values.dtype.name)
    return Source(
        "image", [], {"kind": "kept"}, [partial(file_pieces, path, 0, len(data))],
        [f"the image has {reason}, so it is kept byte for byte"],
        kept=[Variable.in_side_data(UNNAMED, shape, dtype, reason)], is_picture=True,
    )  # fmt: skip


def read(path: Path, selection: Selection) -> Source:
    data = path.read_bytes()
    try:
        picture = _decode(data, bool(selection.compresses(UNNAMED)))
    except UnprovenError as error:
        return _kept_whole(path, data, str(error))
    values = picture.values
    if reason := selection.as_is.get(UNNAMED):
        kept = Variable.in_side_data(UNNAMED, values.shape, values.dtype.name, reason)
        return Source("image", [], {"kind": "kept"}, [whole_file(path)], kept=[kept])
    alpha = (2, (values.shape[2] - 1,)) if picture.has_alpha else None
    has_colours = values.ndim == 3 and values.shape[2] - picture.has_alpha > 1
    variable = Variable(
        UNNAMED, values.shape, values.dtype, partial(part_of, values),
        channel_axis=2 if has_colours else None, alpha=alpha,
    )  # fmt: skip
    source = Source("image", [variable], picture.style, size=len(data), imagery=[UNNAMED])
    source.is_picture = not (picture.style["kind"] == "pnm" and "trailer" in picture.style)
    if was := picture.style.get("was"):
        source.warnings.append(f"the image is {CHANGES[was]}")
        source.suffix = ".png" if was == "jpeg" else None
    return source


def outline(path: Path, contents: Contents) -> list[Variable]:
    values = None if contents.arrays else _as_shown(b"".join(contents.attachments[0]()))
    if values is None:
        return []
    return [Variable(UNNAMED, values.shape, values.dtype, partial(part_of, values))]


def write(path: Path, contents: Contents) -> None:
    style = contents.structure or {"kind": "png", "chunks": []}
    if style["kind"] == "kept":
        return write_attachment(path, contents.attachments[0])
    array = contents.only_array()
    fits = len(array.shape) == 2 or (len(array.shape) == 3 and array.shape[2] <= 4)
    if not (contents.structure or (fits and array.dtype.str[1:] in ("u1", "u2"))):
        raise OutputError("PNG takes one frame of uint8 or uint16; use --slice, or write .tif")
    values = array.read().astype(array.dtype.newbyteorder("="), copy=False)
    encoders = {"png": _encode_png, "pnm": _encode_pnm, "bitmap": _encode_bmp}
    if style["kind"] in encoders:
        path.write_bytes(encoders[style["kind"]](values, style))
    else:
        from tsvdcli.formats.version1 import write_image

        write_image(path, values, style)


def _framed(chunks: list[str]) -> bytes:
    return b"".join(
        struct.pack(">I", len(data) - 4) + data + struct.pack(">I", zlib.crc32(data))
        for data in (chunk.encode("latin-1") for chunk in chunks)
    )


def _png_chunks(data: bytes) -> list[str]:
    """Each chunk's type and data. As text without lengths and checksums, they deflate well."""
    chunks, at = [""], len(_PNG_SIGNATURE)
    while not chunks[-1].startswith("IEND"):
        stop = at + 8 + int.from_bytes(data[at : at + 4])
        if stop + 4 > len(data):
            raise InputError("it is a PNG file that is cut short; copy it again in full")
        chunks.append(data[at + 4 : stop].decode("latin-1"))
        at = stop + 4
    return chunks[1:]


def png_pixels(data: bytes, is_bare: bool = False) -> Array:
    """The decoder sees only the chunks that it needs, so it applies no gamma and logs nothing."""
    import imagecodecs  # Pillow would cut 16-bit colour to 8 bits

    if is_bare:
        return imagecodecs.png_decode(data)
    shown = _OF_PIXELS | ({"PLTE", "tRNS"} if data[_COLOUR_TYPE] == _PALETTED else set())
    return imagecodecs.png_decode(
        _PNG_SIGNATURE + _framed([c for c in _png_chunks(data) if c[:4] in shown])
    )


def _check_png(chunks: list[str], depth: int) -> None:
    for kind, data in ((chunk[:4], chunk[4:]) for chunk in chunks):
        if kind in ("acTL", "tRNS"):
            raise UnprovenError("animation" if kind == "acTL" else "a transparent colour")
        if kind == "sBIT" and any(ord(bits) < depth for bits in data):
            raise UnprovenError("bits that are not significant")
        if not (kind in _OF_PIXELS | _STILL_TRUE or (kind[0].islower() and kind[3].islower())):
            raise UnprovenError(f"a chunk {kind!a} that refers to its pixels")


def _decode_png(data: bytes, as_colours: bool) -> Picture:
    """PNG of 8 or 16 bits. All chunks but those of the pixels are kept, before or after them.

    With `as_colours`, a paletted image is taken for the colours that it shows.
    """
    chunks = _png_chunks(data)
    depth, is_paletted = data[_DEPTH], data[_COLOUR_TYPE] == _PALETTED
    if _PNG_SIGNATURE + _framed(chunks) != data:
        raise UnprovenError("other data after its end, or a wrong checksum")
    if is_paletted and not as_colours:
        raise UnprovenError(PALETTE)
    if depth < 8 and not is_paletted:
        raise UnprovenError(f"{depth}-bit samples")
    kept = [chunk for chunk in chunks if not (is_paletted and chunk[:4] in _OF_PALETTE)]
    _check_png(kept, depth)
    is_bare = all(chunk[:4] in _OF_PIXELS for chunk in chunks)
    values, first = png_pixels(data, is_bare), [chunk[:4] for chunk in kept].index("IDAT")
    before = [chunk for chunk in kept[:first] if chunk[:4] not in _OF_PIXELS]
    after = [chunk for chunk in kept[first:] if chunk[:4] not in _OF_PIXELS]
    optional = {"after": after, "was": "palette" * is_paletted}
    style = {"kind": "png", "chunks": before} | {k: v for k, v in optional.items() if v}
    return Picture(values, style, values.ndim == 3 and values.shape[2] in (2, 4))


def _encode_png(values: Array, style: Style) -> bytes:
    import imagecodecs

    room = (values.nbytes + len(values)) * 9 // 8 + 1024  # its own guess forgets each row's byte
    # On photographs and masks alike, this is smaller than a search for filters and repeats, and
    # three times as fast.
    how = {
        "level": 3,
        "strategy": imagecodecs.PNG.STRATEGY.RLE,
        "filter": imagecodecs.PNG.FILTER.PAETH,
    }
    data = bytes(imagecodecs.png_encode(np.ascontiguousarray(values), **how, out=room))
    before, after = _framed(style["chunks"]), _framed(style.get("after", []))
    return (
        data[:_AFTER_HEADER] + before + data[_AFTER_HEADER:_BEFORE_END] + after + data[_BEFORE_END:]
    )


def _jpeg_length(data: bytes) -> int:
    """Of the first picture in the file."""
    at = 2
    while (found := _NEXT_MARKER.search(data, at)) and found[1] != _END_MARKER:
        at = found.end() + int.from_bytes(data[found.end() : found.end() + 2])
    return found.end() if found else len(data)


def _check_jpeg(image: Any, data: bytes) -> None:
    if image.mode not in ("L", "RGB"):
        raise UnprovenError(f"{image.mode} colours")
    if data[_jpeg_length(data) :].strip(b"\0"):
        raise UnprovenError("further pictures, or other data after its end")
    kinds = [
        name if name == "COM" else next(filter(segment.startswith, _CARRIED), None)
        for name, segment in image.applist
    ]
    once = [kind for kind in kinds if kind != _CARRIED[-1]]
    if None in kinds or len(set(once)) < len(once):
        raise UnprovenError("metadata that PNG has no place for")


def _with_own_resolutions(image: Any) -> dict[Any, Any]:
    """Where the resolution comes from Exif, Pillow gives the horizontal one for both axes."""
    about = dict(image.info)
    if "dpi" in about and about.get("jfif_unit") not in (1, 2):
        with suppress(KeyError, TypeError, ValueError, ZeroDivisionError):
            across, down = (float(image.getexif()[tag]) for tag in _EXIF_RESOLUTIONS)
            if 0 < (dpi := float(about["dpi"][0]) * down / across) < _MOST_DPI:
                about["dpi"] = about["dpi"][0], dpi
    return about


def _as_png_chunks(about: dict[Any, Any]) -> list[str]:
    chunks = []
    if profile := about.get("icc_profile"):
        chunks.append(b"iCCPicc\0\0" + zlib.compress(profile))
    if dpi := about.get("dpi"):
        per_metre = (round(float(density) / 0.0254) for density in dpi)
        chunks.append(b"pHYs" + struct.pack(">IIB", *per_metre, 1))
    elif len(set(aspect := about.get("jfif_density", ()))) == 2:
        chunks.append(b"pHYs" + struct.pack(">IIB", *aspect, 0))
    if exif := about.get("exif"):
        chunks.append(b"eXIf" + exif.removeprefix(b"Exif\0\0"))
    for key, label in (("comment", b"Comment"), ("xmp", b"XML:com.adobe.xmp")):
        if text := about.get(key):
            is_utf8 = text.decode(errors="ignore").encode() == text
            chunks.append(
                b"iTXt" + label + bytes(5) + text if is_utf8 else b"tEXt%b\0%b" % (label, text)
            )
    return [chunk.decode("latin-1") for chunk in chunks]


def _decode_jpeg(data: bytes) -> Picture:
    """JPEG comes back as PNG, so it is taken apart only if PNG has a place for all it holds."""
    from PIL.JpegImagePlugin import JpegImageFile

    try:
        image = JpegImageFile(io.BytesIO(data))
    except SyntaxError as error:
        raise UnprovenError("a coding that Pillow does not read") from error
    with image:
        _check_jpeg(image, data)
        style = {
            "kind": "png",
            "chunks": _as_png_chunks(_with_own_resolutions(image)),
            "was": "jpeg",
        }
        return Picture(np.asarray(image), style)


def _bmp_stride(width: int, channels: int) -> int:
    return -(-width * channels // 4) * 4


def _decode_bmp(data: bytes) -> Picture:
    """Uncompressed BMP in grey or full colour. All bytes around the pixels are kept."""
    if int.from_bytes(data[_INFO_AT : _INFO_AT + 4], "little") not in _INFO_SIZES:
        raise UnprovenError("an unusual header")
    start, info, width, height, _, bits, coding = _BMP_HEADER.unpack_from(data)
    palette = np.frombuffer(data[_INFO_AT + info : start][:1024].ljust(1024), np.uint8)
    if bits < 8 or (bits == 8 and not np.array_equal(palette.reshape(256, 4)[:, :3], _GREYS)):
        raise UnprovenError(PALETTE)
    has_masks = coding == _BIT_FIELDS and bits == 32 and data.startswith(_USUAL_MASKS, _MASKS_AT)
    if bits not in (8, 24, 32) or not (coding == _PLAIN or has_masks):
        raise UnprovenError("packed or compressed pixels")
    if width <= 0 or not height or start < _INFO_AT + info:
        raise UnprovenError("an unusual header")
    channels, stride = bits // 8, _bmp_stride(width, bits // 8)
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


def _encode_bmp(values: Array, style: Style) -> bytes:
    header, trailer = (style[part].encode("latin-1") for part in ("header", "trailer"))
    _, _, width, height, _, bits, _ = _BMP_HEADER.unpack_from(header)
    pixels = np.full((*values.shape[:2], min(bits // 8, 4)), style.get("padding", 0), np.uint8)
    if values.ndim == 2:
        pixels[..., 0] = values
    else:
        pixels[..., _SWAPPED[: values.shape[2]]] = values
    rows = pixels.reshape(abs(height), width * bits // 8)[:: -1 if height > 0 else 1]
    padded = np.pad(rows, ((0, 0), (0, _bmp_stride(width, bits // 8) - rows.shape[1])))
    return bytes(header + padded.tobytes() + trailer)


def pnm_pixels(data: bytes) -> tuple[re.Match[bytes], Array, bytes]:
    """The header, the values, and the blanks that follow them."""
    if not (header := _PNM_HEADER.match(data)):
        raise UnprovenError("a header that is not that of PGM or PPM")
    variant, width, height, maximum = map(int, header.groups())
    shape = (height, width, 3) if variant in (3, 6) else (height, width)
    dtype, count = np.dtype(">u2" if maximum > 255 else "u1"), math.prod(shape)
    body, rest = data[header.end() :], b""
    if variant > 3:
        body, rest = body[: count * dtype.itemsize], body[count * dtype.itemsize :]
        values = np.frombuffer(body, dtype, len(body) // dtype.itemsize)
    elif re.search(rb"[^\d\s+]|[1-9]\d{9}", body):
        raise UnprovenError("comments among its values, or further images")
    else:
        values = np.array(body.split(), np.int64)
    is_full = variant > 3 and maximum in (255, 65535)  # no value can lie beyond it
    if values.size < count:
        raise InputError("it is an image that is cut short; copy it again in full")
    if rest.strip() or values.size > count:
        raise UnprovenError("further images, or other data after its end")
    if not (count and maximum < 65536 and (is_full or values.max() <= maximum)):
        raise UnprovenError("values beyond its own maximum" if count else "no pixels")
    return header, values.reshape(shape).astype(dtype.newbyteorder("=")), rest


def _decode_pnm(data: bytes) -> Picture:
    """PGM and PPM under their own header. Pillow would stretch values to the type's range."""
    header, values, rest = pnm_pixels(data)
    if rest and data.startswith(b"\r\n", header.end() - 1):
        raise UnprovenError("a header that readers end at different places")
    style = {"kind": "pnm", "header": header[0].decode("latin-1"), "maximum": int(header[4])}
    return Picture(values, style | ({"trailer": rest.decode()} if rest else {}))


def _encode_pnm(values: Array, style: Style) -> bytes:
    header: bytes = style["header"].encode("latin-1")
    if header[1:2] in b"56":
        body = values.astype(values.dtype.newbyteorder(">")).tobytes()
    else:
        body = "".join(f"{value}\n" for value in values.ravel().tolist()).encode()
    return header + body + style.get("trailer", "").encode()
