"""TIFF and BMP files as archives of format 1 describe them. This code is frozen."""

from __future__ import annotations

import base64
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tsvdcli.core.arrays import Array
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import Contents, slabs
from tsvdcli.formats.storage import skeleton
from tsvdcli.formats.storage.placement import write_values


def _write_page(writer: tifffile.TiffWriter, values: Array, style: dict[str, Any]) -> None:
    x, y, unit = style.get("resolution", (None, None, None))
    writer.write(
        values,
        photometric=style["photometric"],
        planarconfig=style["planar"],
        extrasamples=style["extrasamples"] or None,
        colormap=np.array(style["colormap"], np.uint16) if "colormap" in style else None,
        compression="zlib" if style["deflated"] and values.dtype.kind != "b" else None,
        resolution=(tuple(x), tuple(y)) if x and x[1] and y[1] else None,
        resolutionunit=unit,
        extratags=[(c, k, n, base64.b64decode(data), True) for c, k, n, data in style["tags"]],
        metadata=None,
        software=False,
    )


def _frames(array: Variable, frame_axes: int) -> Iterator[Array]:
    """Each frame in order. Slabs are cut along the first axis only, to keep that order."""
    if len(array.shape) == frame_axes:
        yield array.read()
        return
    for slab in slabs(array, len(array.shape) - 1):
        yield from array.read(slab).reshape(-1, *array.shape[-frame_axes:])


def write_tiff(path: Path, contents: Contents) -> None:
    structure = contents.structure or {}
    if "pages" not in structure:
        with path.open("w+b") as file:
            skeleton.rebuild(file, structure["lengths"], contents.attachments[0])
            write_values(file, structure["lengths"][0], contents.only_array())
        return
    pairs = zip(contents.arrays, structure["frame_axes"], strict=True)
    frames = [_frames(array, frame_axes) for array, frame_axes in pairs]
    size = sum(math.prod(array.shape) * array.dtype.itemsize for array in contents.arrays)
    with tifffile.TiffWriter(path, bigtiff=size > 4e9, byteorder=structure["order"]) as writer:
        for owner, style in structure["pages"]:
            _write_page(writer, next(frames[owner]), style)


def write_image(path: Path, values: Array, style: dict[str, Any]) -> None:
    if style["kind"] == "bmp":
        from PIL import Image

        Image.fromarray(values).save(path, "BMP")
    else:
        with path.open("wb") as file, tifffile.TiffWriter(file, byteorder=style["order"]) as writer:
            _write_page(writer, values, style)
