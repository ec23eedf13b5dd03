"""Single images: PNG, PGM/PPM, BMP, JPEG and one-page TIFF, at their true values.

An image is taken apart into its values and a style: JSON from which it is written again.
"""

from __future__ import annotations

import io
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.arrays import Array
from tsvdcli.errors import InputError, OutputError
from tsvdcli.formats.protocol import Contents, Selection, Source, Variable

Style = dict[str, Any]

SUFFIXES = {".png", ".pgm", ".ppm", ".pnm", ".bmp", ".jpg", ".jpeg", ".jpe", ".tif", ".tiff"}
_PNG = b"\x89PNG\r\n\x1a\n"
_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_PNM_HEADER = re.compile(rb"P([2356])" + (_GAP + rb"(\d+)") * 3 + rb"\s")
_PIXEL_CHUNKS = {b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND"}
_PALETTE_CHUNKS = {b"bKGD", b"hIST", b"sBIT"}

CHANGES = {
    "jpeg": "JPEG, and will come back as PNG, since saving as JPEG again would break the bound",
    "palette": "paletted, and will come back in full colour",
}


class NotCompressibleError(InputError):
    """A sound image that could not be written again as it was."""

    def __init__(self, why: str) -> None:
        super().__init__(f"it is an image {why}; convert it to plain PNG or TIFF first")


def _png_chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def _png_chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    at, kind = len(_PNG), b""
    while kind != b"IEND":
        length, kind = struct.unpack_from(">I4s", data, at)
        yield kind, data[at : at + 12 + length]
        at += 12 + length
    if at != len(data):
        raise NotCompressibleError("with other data after its end")


def _png_style(chunks: list[bytes], was: str | None) -> Style:
    # Text without lengths and checksums deflates far better, and every frame may have its own.
    return {"kind": "png", "chunks": [c[4:-4].decode("latin-1") for c in chunks], "was": was}


def _decode_png(data: bytes) -> tuple[Array, Style]:
    import imagecodecs  # Pillow would cut 16-bit colour to 8 bits

    chunks = list(_png_chunks(data))
    kinds = {kind for kind, _ in chunks}
    depth, paletted = data[24], data[25] == 3
    if b"acTL" in kinds or (not paletted and (depth < 8 or b"tRNS" in kinds)):
        raise NotCompressibleError("with animation, a transparent colour, or fewer than 8 bits")
    dropped = _PIXEL_CHUNKS | (_PALETTE_CHUNKS if paletted else set())
    # The decoder sees only the pixel chunks, so that it applies no gamma and logs nothing.
    values = imagecodecs.png_decode(
        _PNG + b"".join(c for kind, c in chunks if kind in _PIXEL_CHUNKS)
    )
    kept = [chunk for kind, chunk in chunks if kind not in dropped]
    return values, _png_style(kept, "palette" if paletted else None)


def _decode_pnm(data: bytes) -> tuple[Array, Style]:
    """Pillow would stretch the values when the maximum is neither 255 nor 65535."""
    header = _PNM_HEADER.match(data)
    if not header:
        raise NotCompressibleError("of one bit, or with a broken header")
    variant, width, height, maximum = map(int, header.groups())
    shape = (height, width, 3) if variant in (3, 6) else (height, width)
    dtype, body = np.dtype(">u2" if maximum > 255 else "u1"), data[header.end() :]
    values = np.frombuffer(body, dtype) if variant > 3 else np.array(body.split(), np.int64)
    if not 0 <= values.min() <= values.max() <= maximum < 65536:
        raise NotCompressibleError("with values beyond its own maximum")
    style = {"kind": "pnm", "header": header[0].decode("latin-1"), "maximum": maximum}
    return values.reshape(shape).astype(dtype.newbyteorder("=")), style


def _decode_with_pillow(data: bytes) -> tuple[Array, Style]:
    import imageio.v3 as iio

    with iio.imopen(data, "r", plugin="pillow") as file:
        about = file.metadata(index=0, exclude_applied=False)
        if about["mode"] not in ("L", "P", "RGB", "RGBA") or "mp" in about:
            raise NotCompressibleError("in CMYK, of one bit, or with several pictures")
        values = np.asarray(file.read(index=0))
    if data.startswith(b"BM"):
        return values, {"kind": "bmp", "was": "palette" if about["mode"] == "P" else None}
    chunks = []
    if profile := about.get("icc_profile"):
        chunks.append(_png_chunk(b"iCCP", b"icc\0\0" + zlib.compress(profile)))
    if dpi := about.get("dpi"):
        per_metre = (round(float(density) / 0.0254) for density in dpi)
        chunks.append(_png_chunk(b"pHYs", struct.pack(">IIB", *per_metre, 1)))
    if exif := about.get("exif"):
        chunks.append(_png_chunk(b"eXIf", exif.removeprefix(b"Exif\0\0")))
    for key, label in (("comment", b"Comment"), ("xmp", b"XML:com.adobe.xmp")):
        if text := about.get(key):
            chunks.append(_png_chunk(b"iTXt", label + bytes(5) + text))
    return values, _png_style(chunks, "jpeg")


def _decode_tiff(data: bytes) -> tuple[Array, Style]:
    import tifffile

    from tsvdcli.formats import tiff

    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page = file.pages.first
        style = tiff.page_style(page)
        several = len(file.pages) > 1 or file.series[0].size != page.size
        if several or "colormap" in style or tiff.linked_data(page) or page.bitspersample < 8:
            raise NotCompressibleError("with several pages, a palette or linked data")
        return page.asarray(maxworkers=1), style | {
            "kind": "tiff",
            "order": file.byteorder,
            "nodata": tiff.nodata(page),
        }


def decode(data: bytes) -> tuple[Array, Style]:
    """The values and style of an image, going by its content."""
    if data.startswith(_PNG):
        return _decode_png(data)
    if data.startswith((b"II", b"MM")):
        return _decode_tiff(data)
    if data.startswith(b"P"):
        return _decode_pnm(data)
    if data.startswith((b"BM", b"\xff\xd8\xff")):
        return _decode_with_pillow(data)
    raise NotCompressibleError("in an unknown format")


def encode(values: Array, style: Style) -> bytes:
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    if style["kind"] == "png":
        import imagecodecs

        data = bytes(imagecodecs.png_encode(values, level=3))
        after_header = len(_PNG) + 25
        chunks = (chunk.encode("latin-1") for chunk in style["chunks"])
        kept = b"".join(_png_chunk(chunk[:4], chunk[4:]) for chunk in chunks)
        return data[:after_header] + kept + data[after_header:]
    if style["kind"] == "pnm":
        header: bytes = style["header"].encode("latin-1")
        if header[1:2] in b"56":
            return header + values.astype(values.dtype.newbyteorder(">")).tobytes()
        return header + "".join(f"{value}\n" for value in values.ravel().tolist()).encode()
    if style["kind"] == "bmp":
        import imageio.v3 as iio

        return iio.imwrite("<bytes>", values, plugin="pillow", extension=".bmp")
    import tifffile

    from tsvdcli.formats import tiff

    buffer = io.BytesIO()
    with tifffile.TiffWriter(buffer, byteorder=style["order"]) as writer:
        tiff.write_page(writer, values, style)
    return buffer.getvalue()


def read(path: Path, selection: Selection) -> Source:
    values, style = decode(path.read_bytes())
    source = Source("image", [Variable.in_memory("data", values)], style)
    if was := style.get("was"):
        source.warnings.append(f"the image is {CHANGES[was]}")
        source.suffix = ".png" if was == "jpeg" else None
    return source


def write(path: Path, contents: Contents) -> None:
    array = contents.only_array()
    fits = len(array.shape) == 2 or (len(array.shape) == 3 and array.shape[2] <= 4)
    if not (fits and array.dtype.str[1:] in ("u1", "u2")):
        raise OutputError("PNG takes one frame of uint8 or uint16; use --slice, or write .tif")
    path.write_bytes(encode(array.read(), contents.structure or _png_style([], None)))
