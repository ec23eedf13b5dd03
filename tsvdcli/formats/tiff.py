"""TIFF files of one page or many.

An uncompressed stack is kept as a skeleton. Any other is written again page by page,
deflated, with its tags.
"""

from __future__ import annotations

import base64
import json
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tsvdcli.arrays import Array, Region, Shape, region_shape
from tsvdcli.errors import InputError, OutputError
from tsvdcli.formats import skeleton
from tsvdcli.formats.protocol import (
    Contents,
    Selection,
    Source,
    StoredArray,
    Variable,
    fill_values,
    slabs,
)
from tsvdcli.formats.raw import RawReader, write_values

_RESOLUTION_TAGS = {282, 283, 296}
_CODING_TAGS = {292, 293, 320, 347, *range(512, 522), 529, 530, 531, 532, 32997, 32998}
_LINKED_TAGS = {330: "sub-images", 34665: "Exif data", 34853: "GPS data"}
_NODATA = 42113
_PALETTE, _RGB, _YCBCR = 3, 2, 6


class _Complaints(logging.Handler):
    """tifffile logs damage and carries on with the pages that it has; here damage is an error."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR and "offset" in record.getMessage():
            raise EOFError("it is cut short or damaged")


logging.getLogger("tifffile").addHandler(_Complaints())


def page_style(page: Any) -> dict[str, Any]:
    """All that it takes to write a page again around new values."""
    skipped = _RESOLUTION_TAGS | _CODING_TAGS | tifffile.TIFF.TAG_FILTERED
    tags = [tag.astuple() for tag in page.tags.values() if tag.code not in skipped]
    style = {
        "photometric": _RGB if page.photometric == _YCBCR else int(page.photometric),
        "planar": int(page.planarconfig) if page.samplesperpixel > 1 else None,
        "extrasamples": [int(sample) for sample in page.extrasamples],
        "deflated": page.compression != 1,
        "tags": [
            [c, int(kind), n, base64.b64encode(data).decode()] for c, kind, n, data, _ in tags
        ],
    }
    if 282 in page.tags and 283 in page.tags:
        style["resolution"] = [page.tags[282].value, page.tags[283].value, int(page.resolutionunit)]
    if page.photometric == _PALETTE:
        style["colormap"] = page.colormap.tolist()
    return dict(json.loads(json.dumps(style)))


def nodata(page: Any) -> list[str]:
    """GeoTIFF's mark for missing values, as the text that it is stored as."""
    return [str(page.tags[_NODATA].value).replace(",", ".")] if _NODATA in page.tags else []


def linked_data(page: Any) -> list[str]:
    """What hangs off a page and would not survive `write_page`."""
    return [name for code, name in _LINKED_TAGS.items() if code in page.tags]


def write_page(writer: tifffile.TiffWriter, values: Array, style: dict[str, Any]) -> None:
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


@dataclass(frozen=True)
class _PageReader:
    path: Path
    pages: list[int]
    stack: Shape

    def __call__(self, region: Region) -> Array:
        front = region[: len(self.stack)]
        wanted = np.reshape(self.pages, self.stack)[front]
        with tifffile.TiffFile(self.path) as file:
            values = np.empty(region_shape(region), file.pages[self.pages[0]].dtype)
            for place, page in np.ndenumerate(wanted):
                values[place] = file.pages[int(page)].asarray(maxworkers=1)[region[len(front) :]]
        return values


def _stacks(file: tifffile.TiffFile, pages: list[Any]) -> list[tuple[list[int], Shape]]:
    """The pages of each size and type, and the axes that the file's metadata gives them."""
    alike: dict[tuple[Any, ...], list[int]] = {}
    for index, page in enumerate(pages):
        alike.setdefault((page.shape, page.dtype, page.photometric), []).append(index)
    stacks = []
    for (frame, *_), indices in alike.items():
        stack: Shape = (len(indices),) if len(indices) > 1 else ()
        for series in file.series:
            front, back = series.shape[: -len(frame)], series.shape[-len(frame) :]
            if back == frame and math.prod(front) == len(indices):
                stack = front
        stacks.append((indices, stack))
    return stacks


def read(path: Path, selection: Selection) -> Source:
    with tifffile.TiffFile(path, _multifile=False) as file:
        if not len(file.pages):
            raise InputError("it is a TIFF file without a readable page; copy it again in full")
        pages: list[Any] = [page.aspage() for page in file.pages]
        series = file.series[0]
        paletted = any(page.photometric == _PALETTE for page in pages)
        warning = "its values index a colour palette, so they are kept exactly"
        source = Source("tiff", [], warnings=[warning] * paletted)
        if len(file.series) == 1 and series.dataoffset is not None:
            dtype = np.dtype(file.byteorder + series.dtype.char)
            reader = RawReader(path, series.dataoffset, series.shape, dtype)
            source.variables = [
                Variable(
                    "data",
                    series.shape,
                    dtype,
                    reader,
                    fill_values(dtype, nodata(pages[0])),
                    paletted,
                )
            ]
            lengths, kept = skeleton.cut(path, [(series.dataoffset, series.nbytes)])
            source.structure, source.attachments = {"lengths": lengths}, [kept]
            return source

        stacks = _stacks(file, pages)
        for number, (indices, stack) in enumerate(stacks):
            first = pages[indices[0]]
            source.variables.append(
                Variable(
                    f"pages{number}" if len(stacks) > 1 else "data",
                    stack + first.shape,
                    first.dtype,
                    _PageReader(path, indices, stack),
                    fill_values(first.dtype, nodata(first)),
                    exact=first.photometric == _PALETTE,
                    frame_axes=len(first.shape),
                )
            )
        owner = {index: number for number, (indices, _) in enumerate(stacks) for index in indices}
        source.structure = {
            "order": file.byteorder,
            "frame_axes": [variable.frame_axes for variable in source.variables],
            "pages": [[owner[index], page_style(page)] for index, page in enumerate(pages)],
        }
        if lost := sorted({name for page in pages for name in linked_data(page)}):
            source.warnings.append(f"its {' and '.join(lost)} are not kept; keep the original")
    return source


def _frames(array: StoredArray, frame_axes: int) -> Iterator[Array]:
    """Each frame in order. Slabs are cut along the first axis only, to keep that order."""
    if len(array.shape) == frame_axes:
        yield array.read()
        return
    for slab in slabs(array, len(array.shape) - 1):
        yield from array.read(slab).reshape(-1, *array.shape[-frame_axes:])


def write(path: Path, contents: Contents) -> None:
    structure = contents.structure
    if structure and "pages" in structure:
        pairs = zip(contents.arrays, structure["frame_axes"], strict=True)
        frames = [_frames(array, frame_axes) for array, frame_axes in pairs]
        size = sum(math.prod(array.shape) * array.dtype.itemsize for array in contents.arrays)
        with tifffile.TiffWriter(path, bigtiff=size > 4e9, byteorder=structure["order"]) as writer:
            for owner, style in structure["pages"]:
                write_page(writer, next(frames[owner]), style)
        return

    array = contents.only_array()
    if structure:
        offset = structure["lengths"][0]
        with path.open("wb") as file:
            skeleton.rebuild(file, structure["lengths"], contents.attachments[0])
    elif len(array.shape) < 2 or array.dtype.kind not in "iufc" or 0 in array.shape:
        raise OutputError("TIFF takes numbers in two axes or more; write .npy instead")
    else:
        colour = len(array.shape) > 2 and array.shape[-1] in (3, 4)
        place: Any = tifffile.imwrite(
            path,
            shape=array.shape,
            dtype=array.dtype,
            byteorder=">" if array.dtype.str[0] == ">" else "<",
            photometric="rgb" if colour else "minisblack",
            returnoffset=True,
        )
        offset = place[0]
    with path.open("r+b") as file:
        write_values(file, offset, array)
