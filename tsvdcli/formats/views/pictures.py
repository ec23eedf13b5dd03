"""TIFF files as tifffile shows them, and other images as Pillow does."""

from __future__ import annotations

import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.core.arrays import Array, Region, Shape, part_of, region_shape, whole
from tsvdcli.core.errors import InputError
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import UNNAMED, Item, Request, View
from tsvdcli.formats.storage.skeleton import file_pieces
from tsvdcli.formats.views.items import BYTES, comparable, digest, file_digest, mapped

_LOCATION_TAGS = (273, 279, 324, 325)
"""The offsets and lengths of strips and of tiles, which change with the pixels."""

_PNM_HEADER = re.compile(rb"P[2356](?:(?:\s|#[^\r\n]*[\r\n])+\d+){3}")
_METRES_IN_AN_INCH = 0.0254


def _open_tiff(path: Path) -> Any:
    import tifffile

    plain = {"is_lsm": False, "is_ndpi": False, "is_scanimage": False, "_multifile": False}
    return tifffile.TiffFile(path, **plain)  # type: ignore[arg-type]


def _page_at(file: Any, directory: int) -> Any:
    import tifffile

    file.filehandle.seek(directory)
    return tifffile.TiffPage(file, 0)


def _all_pages(pages: Iterable[Any], seen: set[int]) -> Iterator[Any]:
    for page in pages:
        if page.offset not in seen:
            seen.add(page.offset)
            yield page
            yield from _all_pages(page.pages or (), seen)


def _read_page(page: Any, region: Region) -> Array:
    """tifffile reads a page whole, so for a part it is asked to decode single strips or tiles."""
    if region == whole(page.shape):
        return np.asarray(page.asarray(maxworkers=1))
    long = iter(part for part, size in zip(region, page.shape, strict=True) if size > 1)
    wanted = [next(long) if size > 1 else slice(0, 1) for size in page.shaped]
    values = np.full(region_shape(tuple(wanted)), page.nodata, page.dtype)
    for index, (offset, size) in enumerate(zip(page.dataoffsets, page.databytecounts, strict=True)):
        _, corner, shape = page.decode(None, index)
        sides = [
            (max(at, part.start), min(at + length, part.stop), at, part.start)
            for at, length, part in zip(corner, (1, *shape), wanted, strict=True)
        ]
        if size and all(start < stop for start, stop, *_ in sides):
            page.parent.filehandle.seek(offset)
            segment = page.decode(page.parent.filehandle.read(size), index)[0][None]
            in_segment = tuple(slice(start - at, stop - at) for start, stop, at, _ in sides)
            in_region = tuple(slice(start - at, stop - at) for start, stop, _, at in sides)
            values[in_region] = segment[in_segment]
    return values.reshape(region_shape(region))


def _read_pages(
    path: Path, request: Request, directories: Array, array: Variable, region: Region
) -> Array:
    file, front = request.files.get(path, _open_tiff), directories.ndim
    values = np.empty(region_shape(region), array.dtype.newbyteorder("="))
    for place, directory in np.ndenumerate(part_of(directories, region[:front])):
        values[place] = _read_page(_page_at(file, int(directory)), region[front:])
    return values


def _stack(path: Path, request: Request, pages: Sequence[Any], array: Variable) -> Variable | None:
    forms = {page and (page.shape, page.dtype) for page in pages}
    if len(forms) != 1 or None in forms:
        return None
    frame: Shape = pages[0].shape
    front = array.shape[: len(array.shape) - len(frame)]
    if math.prod(front) != len(pages):
        return None
    directories = np.reshape([page.offset for page in pages], front)
    read = partial(_read_pages, path, request, directories, array)
    return Variable(array.name, front + frame, pages[0].dtype, read)


def _places(request: Request, pages: dict[int, Any]) -> list[int | list[int]]:
    """Of each array: the offset of its raw values, or the directories of its pages."""
    structure = request.structure
    if "arrays" in structure:
        return [
            place if isinstance(place, int) else list(itertools.accumulate(place))
            for place in structure["arrays"]
        ]
    if "pages" not in structure:  # this and the next are format 1
        return [structure["lengths"][0]]
    owners = [owner for owner, _ in structure["pages"]]
    return [
        [at for at, owner in itertools.zip_longest(pages, owners) if owner == number]
        for number in range(len(request.arrays))
    ]


def _page_item(path: Path, page: Any, is_cut: bool) -> Item:
    tags: dict[str, list[Any]] = {}
    for tag in page.tags.values():  # tifffile itself writes a second description
        if tag.code not in _LOCATION_TAGS:
            tags.setdefault(f"the tag {tag.name}", []).append(comparable(tag.value))
    extents = () if is_cut else zip(page.dataoffsets, page.databytecounts, strict=False)
    pixels = digest(file_pieces(path, offset, offset + size) for offset, size in extents)
    return Item({"the pixels": pixels}, tags)


def view_tiff(path: Path, request: Request) -> View:
    if not request.arrays:
        return {"": Item({BYTES: file_digest(path)})}
    file = request.files.get(path, _open_tiff)
    is_rewritten = "pages" in request.structure
    found = file.pages if is_rewritten else _all_pages(file.pages, set())
    pages, view, cut = {page.offset: page for page in found}, {}, set()
    by_start = {min(page.dataoffsets, default=0): page for page in pages.values()}
    for array, place in zip(request.arrays, _places(request, pages), strict=True):
        if not isinstance(place, int):
            cut |= set(place)
            view[array.name] = Item(array=_stack(path, request, [*map(pages.get, place)], array))
        elif first := by_start.get(place):
            dtype = first.dtype.newbyteorder(file.byteorder)
            end = place + math.prod(array.shape) * dtype.itemsize
            cut |= {page.offset for start, page in by_start.items() if place <= start < end}
            view[array.name] = Item(array=mapped(path, place, array.shape, dtype))
    for number, (directory, page) in enumerate(pages.items(), 1):
        view[f"page {number}"] = _page_item(path, page, directory in cut)
    return view


def _by_pillow(data: bytes, array: Variable) -> Array:
    from PIL import Image

    with Image.open(io.BytesIO(data)) as image:
        mode = "RGBA" if array.shape[-1] == 4 else "RGB"
        return np.asarray(image.convert(mode) if image.mode == "P" else image)


def _pixels(path: Path, data: bytes, request: Request, array: Variable) -> Array:
    """Pillow cuts 16-bit colour to 8 bits, and stretches a PGM or PPM to the range of its type."""
    from tsvdcli.formats import image

    if data[:2] in (b"II", b"MM"):  # format 1 took a TIFF file in a folder for an image
        return _read_page(page := request.files.get(path, _open_tiff).pages[0], whole(page.shape))
    if request.structure.get("maximum", 255) in (255, 65535):
        with suppress(Exception):  # it has many ways to refuse, such as for a very large image
            values = _by_pillow(data, array)
            if _is_like(values, array):
                return values
    variables = image.read(path, Selection(dataset=[UNNAMED])).variables
    if not variables:
        raise InputError(f"{path.name} is another kind of image than the one in the archive")
    return variables[0].read(whole(variables[0].shape))


def _is_like(values: Array, array: Variable) -> bool:
    return (values.shape, values.dtype.str[1:]) == (array.shape, array.dtype.str[1:])


def _checked_pixels(path: Path, data: bytes, request: Request, array: Variable) -> Array:
    if not _is_like(values := _pixels(path, data, request, array), array):
        raise InputError(f"{path.name} has another size or type than the image in the archive")
    return values


def _read_image(path: Path, request: Request, array: Variable, region: Region) -> Array:
    return _checked_pixels(path, path.read_bytes(), request, array)[region]


def _png_chunks(data: bytes) -> Iterator[bytes]:
    at = 8
    while at < len(data):
        stop = at + 12 + int.from_bytes(data[at : at + 4])
        if data[at + 4 : at + 8] not in (b"IHDR", b"IDAT"):
            yield data[at:stop]
        at = stop


def _text(value: bytes | str) -> str:
    if isinstance(value, str):
        return str(value)
    with suppress(UnicodeError):
        return value.decode()
    return value.decode("latin-1")


def _in_any_kind(about: dict[Any, Any]) -> list[Any]:
    """What Pillow shows of a JPEG and of a PNG, under other keys and in other types."""
    texts = (("comment", "Comment"), ("xmp", "XML:com.adobe.xmp"))
    return [
        *(about.get(key) or None for key in ("exif", "icc_profile")),
        *(_text(about.get(of_png) or about.get(of_jpeg) or "") for of_jpeg, of_png in texts),
        round(float(about.get("dpi", [0])[0]) / _METRES_IN_AN_INCH),
    ]


def _metadata(data: bytes, has_changed_kind: bool) -> Any:
    from PIL import Image

    if data.startswith(b"\x89PNG") and not has_changed_kind:
        return digest(_png_chunks(data))
    if header := _PNM_HEADER.match(data):  # Pillow shows neither its comments nor its maximum
        return header[0]
    with suppress(Exception), Image.open(io.BytesIO(data)) as image:
        return _in_any_kind(image.info) if has_changed_kind else comparable(image.info)
    return None


def view_image(path: Path, request: Request) -> View:
    if not request.arrays:
        return {"": Item({BYTES: file_digest(path)})}
    (array,) = request.arrays
    data = path.read_bytes()
    held = request.hold and request.hold(_checked_pixels(path, data, request, array))
    read = held or partial(_read_image, path, request, array)
    viewed = Variable(array.name, array.shape, array.dtype, read)
    metadata = _metadata(data, "was" in request.structure)
    return {array.name: Item({}, {"the metadata": metadata}, viewed)}
