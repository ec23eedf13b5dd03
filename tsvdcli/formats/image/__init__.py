"""Single images: PNG, PGM/PPM, BMP and JPEG, at their true values.

An image is taken apart into its values and a style. One that could not be written again as it
was is kept byte for byte.
"""

from __future__ import annotations

import importlib
import io
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.core.arrays import Array, part_of
from tsvdcli.core.errors import InputError, OutputError
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.image.picture import Picture, UnprovenError
from tsvdcli.formats.protocol import Contents, Source
from tsvdcli.formats.storage.skeleton import file_pieces

CHANGES = {
    "jpeg": "JPEG, and will come back as PNG, since saving as JPEG again would break the bound",
    "palette": "paletted, and will come back in full colour",
}
_READERS = {b"\x89PNG": "png", b"P": "pnm", b"BM": "bmp", b"\xff\xd8\xff": "jpeg"}
_WRITERS = {"png": "png", "pnm": "pnm", "bitmap": "bmp"}


def _module(name: str) -> Any:
    return importlib.import_module(f"{__name__}.{name}")


def _decode(data: bytes, as_colours: bool) -> Picture:
    name = next((name for start, name in _READERS.items() if data.startswith(start)), None)
    if not name:
        raise InputError("it is no longer an image; try again when it has been written")
    picture: Picture = _module(name).decode(data, as_colours)
    return picture


def _as_shown(data: bytes) -> Array | None:
    """The values of an image that is kept as it is, if Pillow reads them."""
    from PIL import Image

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
        kept=[Variable.in_side_data("data", shape, dtype, reason)],
    )  # fmt: skip


def read(path: Path, selection: Selection) -> Source:
    data = path.read_bytes()
    try:
        picture = _decode(data, bool(selection.compresses("data")))
    except UnprovenError as error:
        return _kept_whole(path, data, str(error))
    values = picture.values
    alpha = (2, (values.shape[2] - 1,)) if picture.has_alpha else None
    has_colours = values.ndim == 3 and values.shape[2] - picture.has_alpha > 1
    variable = Variable(
        "data", values.shape, values.dtype, partial(part_of, values),
        channel_axis=2 if has_colours else None, alpha=alpha,
    )  # fmt: skip
    source = Source("image", [variable], picture.style)
    if was := picture.style.get("was"):
        source.warnings.append(f"the image is {CHANGES[was]}")
        source.suffix = ".png" if was == "jpeg" else None
    return source


def outline(path: Path, contents: Contents) -> list[Variable]:
    values = None if contents.arrays else _as_shown(b"".join(contents.attachments[0]()))
    if values is None:
        return []
    return [Variable("data", values.shape, values.dtype, partial(part_of, values))]


def write(path: Path, contents: Contents) -> None:
    style = contents.structure or {"kind": "png", "chunks": []}
    if style["kind"] == "kept":
        with path.open("wb") as file:
            file.writelines(contents.attachments[0]())
        return
    array = contents.only_array()
    fits = len(array.shape) == 2 or (len(array.shape) == 3 and array.shape[2] <= 4)
    if not (contents.structure or (fits and array.dtype.str[1:] in ("u1", "u2"))):
        raise OutputError("PNG takes one frame of uint8 or uint16; use --slice, or write .tif")
    values = array.read().astype(array.dtype.newbyteorder("="), copy=False)
    if style["kind"] in _WRITERS:
        path.write_bytes(_module(_WRITERS[style["kind"]]).encode(values, style))
    else:
        from tsvdcli.formats.legacy.pictures import write_image

        write_image(path, values, style)
