"""JPEG, which comes back as PNG. It is taken apart only if PNG has a place for all it holds."""

from __future__ import annotations

import io
import re
import struct
import zlib
from contextlib import suppress
from typing import Any

import numpy as np
from PIL.JpegImagePlugin import JpegImageFile

from tsvdcli.formats.image.picture import Picture, UnprovenError

_EXIF_RESOLUTIONS, _MOST_DPI = (282, 283), 1e8
_CARRIED = (b"JFIF\0", b"Exif\0\0", b"http://ns.adobe.com/xap/1.0/\0", b"Adobe", b"ICC_PROFILE\0")
_NEXT_MARKER = re.compile(rb"\xff([^\0\xff\xd0-\xd7])")
_END = b"\xd9"


def _length(data: bytes) -> int:
    """Of the first picture in the file."""
    at = 2
    while (found := _NEXT_MARKER.search(data, at)) and found[1] != _END:
        at = found.end() + int.from_bytes(data[found.end() : found.end() + 2])
    return found.end() if found else len(data)


def _check(image: Any, data: bytes) -> None:
    if image.mode not in ("L", "RGB"):
        raise UnprovenError(f"{image.mode} colours")
    if data[_length(data) :].strip(b"\0"):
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


def _chunks(about: dict[Any, Any]) -> list[str]:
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


def decode(data: bytes, as_colours: bool) -> Picture:
    try:
        image = JpegImageFile(io.BytesIO(data))
    except SyntaxError as error:
        raise UnprovenError("a coding that Pillow does not read") from error
    with image:
        _check(image, data)
        style = {"kind": "png", "chunks": _chunks(_with_own_resolutions(image)), "was": "jpeg"}
        return Picture(np.asarray(image), style)
