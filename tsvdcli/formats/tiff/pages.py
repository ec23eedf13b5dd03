"""The pages of a TIFF file: which can be taken apart, and where their bytes lie."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from tsvdcli.core.errors import InputError
from tsvdcli.formats.tiff.meaning import PLAIN_COLOURS, Meaning, meaning_of
from tsvdcli.formats.tiff.segments import (
    CODECS,
    DIFFERENCES,
    FLOATING_POINT,
    NO_PREDICTOR,
    PACKBITS,
    UNCOMPRESSED,
    Segments,
)

CUT_SHORT = "it is a TIFF file that is cut short or damaged; copy it again in full"
_COMPLEX_INTEGERS = 5  # a sample format

Extent = tuple[int, int]
"""An offset and a length."""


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


def _storage_reason(page: Any) -> str:
    """Why the page's pixels cannot be written again, if they cannot."""
    if page.compression != UNCOMPRESSED and page.compression not in CODECS:
        return f"{_name(page.compression)} compression"
    if page.is_mask:
        return "a transparency mask"
    if page.photometric not in PLAIN_COLOURS:
        return f"{_name(page.photometric)} colours"
    if page.sampleformat == _COMPLEX_INTEGERS:
        return "complex integers"
    if page.dtype is None or page.bitspersample != 8 * page.dtype.itemsize:
        return f"{page.bitspersample}-bit samples"
    if page.fillorder != 1 or page.dtype.kind not in "iufc":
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


def _describe(page: Any, first: Any) -> Page:
    form = page.parent.tiff
    located = [tag for tag in location_tags(page) if tag]

    def values_of(tags: Iterable[Any]) -> list[Extent]:
        extents = ((tag.valueoffset, tag.valuebytecount) for tag in tags)
        return [extent for extent in extents if extent[1] > form.tagoffsetthreshold]

    tags = values_of(tag for tag in page.tags.values() if tag not in located)
    tags.append((page.offset, form.tagnosize + len(page.tags) * form.tagsize + form.offsetsize))
    if reason := _storage_reason(page):
        dtype = page.dtype.name if page.dtype else "void"
        pixels = list(zip(page.dataoffsets, page.databytecounts, strict=False))
        meaning = Meaning(page.shape, dtype, page.axes, int(page.photometric), reason)
        return Page(page.offset, meaning, None, pixels, [], tags + values_of(located))
    segments = Segments.of(page)
    tables = values_of(located) if segments.is_compressed else []
    tags += [] if tables else values_of(located)
    return Page(page.offset, meaning_of(page, first), segments, segments.extents(), tables, tags)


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
