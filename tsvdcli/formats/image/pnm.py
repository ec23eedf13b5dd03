"""PGM and PPM under their own header. Pillow would stretch values to the type's whole range."""

from __future__ import annotations

import math
import re

import numpy as np

from tsvdcli.core.arrays import Array
from tsvdcli.core.errors import InputError
from tsvdcli.formats.image.picture import Picture, Style, UnprovenError

_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_HEADER = re.compile(rb"P([2356])" + (_GAP + rb"(\d+)") * 3 + rb"\s")


def pixels(data: bytes) -> tuple[re.Match[bytes], Array, bytes]:
    """The header, the values, and the blanks that follow them."""
    if not (header := _HEADER.match(data)):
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
    if values.size < count:
        raise InputError("it is an image that is cut short; copy it again in full")
    if rest.strip() or values.size > count:
        raise UnprovenError("further images, or other data after its end")
    if not (count and values.max() <= maximum < 65536):
        raise UnprovenError("values beyond its own maximum" if count else "no pixels")
    return header, values.reshape(shape).astype(dtype.newbyteorder("=")), rest


def decode(data: bytes, as_colours: bool) -> Picture:
    header, values, rest = pixels(data)
    if rest and data.startswith(b"\r\n", header.end() - 1):
        raise UnprovenError("a header that readers end at different places")
    style = {"kind": "pnm", "header": header[0].decode("latin-1"), "maximum": int(header[4])}
    return Picture(values, style | ({"trailer": rest.decode()} if rest else {}))


def encode(values: Array, style: Style) -> bytes:
    header: bytes = style["header"].encode("latin-1")
    if header[1:2] in b"56":
        body = values.astype(values.dtype.newbyteorder(">")).tobytes()
    else:
        body = "".join(f"{value}\n" for value in values.ravel().tolist()).encode()
    return header + body + style.get("trailer", "").encode()
