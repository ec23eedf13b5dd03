"""The pages of a TIFF file: which can be taken apart, and what their tags declare."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tsvdcli.arrays import Shape
from tsvdcli.errors import InputError
from tsvdcli.formats.image.picture import PALETTE
from tsvdcli.formats.protocol import fill_values
from tsvdcli.formats.tiff.segments import (
    CODECS,
    DIFFERENCES,
    FLOATING_POINT,
    NO_PREDICTOR,
    PACKBITS,
    Segments,
)

CUT_SHORT = "it is a TIFF file that is cut short or damaged; copy it again in full"

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK = 0, 1, 2, 3, 5
_PREMULTIPLIED, _ALPHA = 1, 2
_GDAL_METADATA, _NODATA = 42112, 42113

Extent = tuple[int, int]
"""An offset and a length."""


@dataclass(frozen=True)
class Meaning:
    """What pages must share to be frames of one array. `reason` is why they are kept exactly.

    `alpha` has the samples that are transparency. `blank` is what sparse segments read as.
    """

    shape: Shape
    dtype: str
    axes: str
    photometric: int
    reason: str = ""
    alpha: tuple[int, ...] = ()
    has_bands: bool = False
    fills: tuple[float, ...] = ()
    blank: str = "0"
    scaling: tuple[float, float] = (1.0, 0.0)


@dataclass(frozen=True)
class Page:
    """`directory` is the offset of its tags. It has no `segments` if it must stay as it is.

    `pixels` are the stretches of the file that hold its values, `tables` those that say where
    these are, and `tags` all others that it refers to.
    """

    directory: int
    meaning: Meaning
    segments: Segments | None
    pixels: list[Extent]
    tables: list[Extent]
    tags: list[Extent]
    is_sub_image: bool = False

    def kept(self, reason: str) -> Page:
        return replace(self, meaning=replace(self.meaning, reason=reason), segments=None)


def location_tags(page: Any) -> list[Any]:
    """The tags with the offsets and the byte counts of the segments."""
    return [page.tags.get(code) for code in ((324, 325) if page.is_tiled else (273, 279))]


def _name(value: Any) -> str:
    return str(getattr(value, "name", value))


def _obstacle(page: Any) -> str:
    """Why the page's pixels cannot be written again, if they cannot."""
    if page.compression != 1 and page.compression not in CODECS:
        return f"{_name(page.compression)} compression"
    if page.is_mask:
        return "a transparency mask"
    if page.photometric not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK):
        return f"{_name(page.photometric)} colours"
    if page.dtype is None or page.bitspersample != 8 * page.dtype.itemsize:
        return f"{page.bitspersample}-bit samples"
    if page.fillorder != 1 or page.dtype.kind not in "iufc" or page.sampleformat == 5:
        return "an unusual sample format"
    segments = Segments.of(page)
    predictors = [NO_PREDICTOR]
    if segments.is_compressed and page.compression != PACKBITS and page.dtype.kind != "c":
        predictors += [DIFFERENCES]
        predictors += [FLOATING_POINT] * (segments.dtype.str[:2] == "<f")
    if page.predictor not in predictors:
        return "an unusual predictor"
    tables = [tag.count if tag else 0 for tag in location_tags(page)]
    if segments.shape != page.shape or tables != [segments.number] * 2 or not any(segments.counts):
        return "an unusual layout"
    needed = [1] * segments.number if segments.is_compressed else segments.sizes()
    found = zip(segments.offsets, segments.counts, needed, strict=True)
    is_short = any(count and (count < least or not offset) for offset, count, least in found)
    return "an unusual layout" if is_short or segments.has_huge_tiles else ""


def _number(text: str, otherwise: float) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return otherwise


def _scalings(metadata: str, bands: Iterable[int]) -> set[tuple[float, float]]:
    """The scale and offset of the bands, as GDAL records them."""
    found = {}
    for attributes, text in re.findall(r"<Item\b([^>]*)>([^<]*)<", metadata):
        named = dict(re.findall(r'(\w+)="([^"]*)"', attributes))
        found[named.get("role", "").lower(), named.get("sample")] = text
    return {
        (
            _number(found.get(("scale", str(band)), ""), 1.0),
            _number(found.get(("offset", str(band)), ""), 0.0),
        )
        for band in bands
    }


def _meaning(page: Any, first: Any) -> Meaning:
    """Overviews have no metadata of their own, so the file's `first` page speaks for them."""

    def text(code: int) -> str:
        tag = page.tags.get(code) or (first.tags.get(code) if page.is_reduced else None)
        return str(tag.value).strip() if tag else ""

    extras = dict(enumerate(page.extrasamples, page.samplesperpixel - len(page.extrasamples)))
    alpha = tuple(k for k, kind in extras.items() if kind in (_PREMULTIPLIED, _ALPHA) and k > 0)
    bands = [k for k in range(page.samplesperpixel) if k not in alpha]
    colours = {_RGB: 3, _CMYK: 4}.get(page.photometric, 1)
    nodata, metadata = text(_NODATA).replace(",", "."), text(_GDAL_METADATA)
    of_bands = " ".join(re.findall(r'name="NODATA_VALUES"[^>]*>([^<]*)', metadata)).split()
    marks = [
        int(mark) if re.fullmatch(r"-?\d+", mark) else _number(mark, np.nan)
        for mark in [nodata, *of_bands]
    ]
    fills = fill_values(page.dtype, marks)
    blank = next(iter(fill_values(page.dtype, marks[:1])), 0)
    if page.dtype.kind == "f" and not np.isfinite(_number(nodata, 0)):
        blank = float(nodata)

    scalings = _scalings(metadata, bands)
    calibration = page.parent.imagej_metadata or {}
    if calibration.get("cf") == 0:  # a straight line, as for signed 16-bit images
        scalings = {(float(calibration.get("c1", 1)), float(calibration.get("c0", 0)))}
    if page.photometric == _WHITE_IS_ZERO and page.dtype == np.uint8 and scalings == {(1, 0)}:
        scalings = {(-1.0, 255.0)}  # Pillow inverts these
    is_plain = len(scalings) == 1 and np.isfinite(min(scalings)).all() and min(scalings)[0]
    reasons = {
        PALETTE: page.photometric == _PALETTE,
        "premultiplied alpha": _PREMULTIPLIED in extras.values(),
        "bands of different scales": not is_plain,
    }
    return Meaning(
        page.shape, page.dtype.name, page.axes, int(page.photometric),
        next((reason for reason, holds in reasons.items() if holds), ""), alpha,
        len(bands) > colours or (len(bands) > 1 and page.planarconfig == 2),
        fills, repr(blank), min(scalings) if is_plain else (1.0, 0.0),
    )  # fmt: skip


def _describe(page: Any, first: Any) -> Page:
    form = page.parent.tiff
    located = [tag for tag in location_tags(page) if tag]

    def values_of(tags: Iterable[Any]) -> list[Extent]:
        extents = ((tag.valueoffset, tag.valuebytecount) for tag in tags)
        return [extent for extent in extents if extent[1] > form.tagoffsetthreshold]

    tags = values_of(tag for tag in page.tags.values() if tag not in located)
    tags.append((page.offset, form.tagnosize + len(page.tags) * form.tagsize + form.offsetsize))
    if reason := _obstacle(page):
        dtype = page.dtype.name if page.dtype else "void"
        pixels = list(zip(page.dataoffsets, page.databytecounts, strict=False))
        meaning = Meaning(page.shape, dtype, page.axes, int(page.photometric), reason)
        return Page(page.offset, meaning, None, pixels, [], tags + values_of(located))
    segments = Segments.of(page)
    tables = values_of(located) if segments.is_compressed else []
    tags += [] if tables else values_of(located)
    return Page(page.offset, _meaning(page, first), segments, segments.extents(), tables, tags)


def _walk(pages: Iterable[Any], first: Any, seen: set[int], is_sub: bool) -> Iterator[Page]:
    for frame in pages:
        if frame.offset not in seen:
            seen.add(frame.offset)
            page = frame.aspage()
            yield replace(_describe(page, first), is_sub_image=is_sub)
            yield from _walk(page.pages or (), first, seen, True)


def read_pages(file: Any) -> list[Page]:
    """Every page, each followed by its sub-images."""
    pages = list(_walk(file.pages, file.pages.first, set(), False))
    ends = (offset + length for page in pages for offset, length in page.pixels if length)
    if not pages or max(ends, default=0) > file.filehandle.size:
        raise InputError(CUT_SHORT)
    return pages


def untangled(pages: list[Page]) -> list[Page]:
    """The pages, of which those are kept whose pixels share bytes with anything else."""
    shared = {extent for page in pages for extent in page.tags} | {(0, 8)}
    claims = [(*extent, -1) for extent in shared]
    claims += [(*extent, k) for k, page in enumerate(pages) for extent in page.pixels + page.tables]
    tangled: set[int] = set()
    reach, holder = 0, -1
    for offset, length, owner in sorted(claims):
        if length and offset < reach:
            tangled |= {owner, holder}
        if offset + length > reach:
            reach, holder = offset + length, owner
    return [
        page.kept("pixels that share their bytes") if k in tangled and page.segments else page
        for k, page in enumerate(pages)
    ]
