"""The pages of a TIFF file: what their tags declare, and where and how their pixels are stored.

A page's strips or tiles are called segments. A page is taken apart only if they can be written
again as they were.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
import tifffile

from tsvdcli.analysis.exactness import MIXED_SCALES, PALETTE, PREMULTIPLIED_ALPHA
from tsvdcli.core.arrays import Array, DType, Region, Shape, grid, region_shape, spans
from tsvdcli.core.errors import InputError
from tsvdcli.core.variable import fill_values

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK = 0, 1, 2, 3, 5
_PREMULTIPLIED, _ALPHA = 1, 2
_GDAL_METADATA, _NODATA = 42112, 42113

PLAIN_COLOURS = (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK)
"""The photometric interpretations under which each sample stands by itself."""

UNCOMPRESSED, PACKBITS = 1, 32773
CODECS = {
    5: "lzw", 8: "zlib", 32946: "zlib", PACKBITS: "packbits", 34925: "lzma", 50000: "zstd",
}  # fmt: skip
"""The lossless codecs, by their number in the Compression tag."""

NO_PREDICTOR, DIFFERENCES, FLOATING_POINT = 1, 2, 3
_ROWS = 2
_MOST_TILE_VALUES = 1 << 28

CUT_SHORT = "it is a TIFF file that is cut short or damaged; copy it again in full"
_COMPLEX_INTEGERS = 5  # a sample format

PLAIN_TAGS: dict[str, Any] = {"is_lsm": False, "is_ndpi": False, "is_scanimage": False}
"""Keeps tifffile from correcting what the tags say."""

Extent = tuple[int, int]
"""An offset and a length."""


@dataclass(frozen=True)
class PageKind:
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


def kind_of(page: Any, first: Any) -> PageKind:
    """Overviews have no metadata of their own, so the file's `first` page speaks for them."""

    def text(code: int) -> str:
        tag = page.tags.get(code) or (first.tags.get(code) if page.is_reduced else None)
        return str(tag.value).strip() if tag else ""

    extras = dict(enumerate(page.extrasamples, page.samplesperpixel - len(page.extrasamples)))
    alpha = tuple(k for k, kind in extras.items() if kind in (_PREMULTIPLIED, _ALPHA) and k > 0)
    bands = [k for k in range(page.samplesperpixel) if k not in alpha]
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
        PREMULTIPLIED_ALPHA: _PREMULTIPLIED in extras.values(),
        MIXED_SCALES: not is_plain,
    }
    return PageKind(
        page.shape, page.dtype.name, page.axes, int(page.photometric),
        next((reason for reason, holds in reasons.items() if holds), ""), alpha,
        len(bands) > 1, fills, repr(blank), min(scalings) if is_plain else (1.0, 0.0),
    )  # fmt: skip


@dataclass(frozen=True)
class Segments:
    """`solid` is the page as planes, depth, rows, columns and samples; `cell` is one segment.

    A segment whose count is 0 is sparse: it is not in the file, and readers fill it in.
    """

    solid: Shape
    cell: Shape
    is_tiled: bool
    dtype: DType
    compression: int
    predictor: int
    offsets: tuple[int, ...]
    counts: tuple[int, ...]

    @classmethod
    def of(cls, page: Any) -> Segments:
        solid = tuple(map(int, page.shaped))
        inner = (1, min(page.rowsperstrip or solid[_ROWS], solid[_ROWS]), page.imagewidth)
        if page.is_tiled:
            inner = (page.tiledepth, page.tilelength, page.tilewidth)
        return cls(
            solid, (1, *inner, solid[-1]), page.is_tiled,
            page.dtype.newbyteorder(page.parent.byteorder), int(page.compression),
            int(page.predictor), tuple(page.dataoffsets), tuple(page.databytecounts),
        )  # fmt: skip

    @property
    def _axes(self) -> list[int]:
        return [axis for axis, size in enumerate(self.solid) if size > 1 or axis in (2, 3)]

    @property
    def shape(self) -> Shape:
        """As readers give it: without planes, depth or samples where there is just one."""
        return tuple(self.solid[axis] for axis in self._axes)

    @property
    def row_axis(self) -> int:
        return self._axes.index(_ROWS)

    @property
    def number(self) -> int:
        return math.prod(-(-size // side) for size, side in zip(self.solid, self.cell, strict=True))

    @property
    def is_compressed(self) -> bool:
        return self.compression != UNCOMPRESSED

    @property
    def has_huge_tiles(self) -> bool:
        return self.is_tiled and math.prod(self.cell) > _MOST_TILE_VALUES

    def _stored_shape(self, place: Region) -> Shape:
        """Tiles are padded at the edges, and the last strip is not."""
        return self.cell if self.is_tiled else region_shape(place)

    def sizes(self) -> list[int]:
        """The bytes of each segment before compression."""
        shapes = map(self._stored_shape, grid(self.solid, self.cell))
        return [math.prod(shape) * self.dtype.itemsize for shape in shapes]

    def extents(self) -> list[tuple[int, int]]:
        """The offset and length of each segment that is in the file."""
        lengths = self.counts if self.is_compressed else self.sizes()
        found = zip(self.offsets, lengths, self.counts, strict=True)
        return [(offset, length) for offset, length, count in found if count]

    def _decode(self, data: bytes, shape: Shape) -> Array:
        if self.is_compressed:
            import imagecodecs

            data = getattr(imagecodecs, f"{CODECS[self.compression]}_decode")(data)
        values = np.frombuffer(data, self.dtype, math.prod(shape)).reshape(shape)
        if self.predictor == FLOATING_POINT:
            return np.asarray(imagecodecs.floatpred_decode(values[0].copy(), axis=-2))[None]
        if self.predictor == DIFFERENCES:  # of the bit patterns, in floats too
            native = values.astype(self.dtype.newbyteorder("="))
            bits = native.view(f"u{native.itemsize}")
            return np.cumsum(bits, -2, bits.dtype).view(native.dtype)
        return values

    def _encode(self, values: Array) -> bytes:
        if not self.is_compressed:
            return values.astype(self.dtype).tobytes()
        import imagecodecs

        if self.predictor == DIFFERENCES:
            bits = values.view(f"u{values.itemsize}")
            bits[..., 1:, :] -= bits[..., :-1, :].copy()
        values = values.astype(self.dtype)
        if self.predictor == FLOATING_POINT:
            values = np.asarray(imagecodecs.floatpred_encode(values[0], axis=-2))
        encode = getattr(imagecodecs, f"{CODECS[self.compression]}_encode")
        if self.compression == PACKBITS:  # a run must end with its row
            rows = values.reshape(-1, math.prod(values.shape[-2:]))
            return b"".join(encode(row.tobytes()) for row in rows)
        return bytes(encode(values.tobytes()))

    def _touched(self, region: Region) -> list[tuple[int, Region, Region, Region]]:
        """Each segment that meets a region: its number, its place, and their overlap in both."""
        wanted = [slice(0, 1)] * len(self.solid)
        for axis, part in zip(self._axes, region, strict=True):
            wanted[axis] = part
        found: list[tuple[int, Region, Region, Region]] = [(0, (), (), ())]
        for size, side, part in zip(self.solid, self.cell, wanted, strict=True):
            cells, shares = spans(size, side), []
            for k in range(part.start // side, -(-part.stop // side)):
                low, high = max(part.start, k * side), min(part.stop, k * side + side)
                inside, outside = (slice(low - at, high - at) for at in (k * side, part.start))
                shares.append((k, inside, outside))
            found = [
                (number * len(cells) + k, (*place, cells[k]), (*inner, a), (*outer, b))
                for number, place, inner, outer in found
                for k, a, b in shares
            ]
        return found

    def _as_solid(self, values: Array) -> Array:
        return np.expand_dims(values, tuple(set(range(len(self.solid))) - set(self._axes)))

    def read_into(self, values: Array, file: BinaryIO, region: Region) -> None:
        """Sparse segments leave `values` as they are."""
        solid = self._as_solid(values)
        for number, place, inner, outer in self._touched(region):
            if self.counts[number]:
                file.seek(self.offsets[number])
                data = file.read(self.counts[number])
                solid[outer] = self._decode(data, self._stored_shape(place))[inner]

    def encode(self, values: Array, region: Region) -> dict[int, bytes]:
        """The segments that make up a region, by their numbers."""
        solid, coded = self._as_solid(values), {}
        for number, place, inner, outer in self._touched(region):
            padded = np.zeros(self._stored_shape(place), self.dtype.newbyteorder("="))
            padded[inner] = solid[outer]
            coded[number] = self._encode(padded)
        return coded


@dataclass(frozen=True)
class Page:
    """`directory` is the offset of its tags. It has no `segments` if it must stay as it is.

    `pixels` are the stretches of the file that hold its values, `tables` those that say where
    these are, and `tags` all others that it refers to.
    """

    directory: int
    kind: PageKind
    segments: Segments | None
    pixels: list[Extent]
    tables: list[Extent]
    tags: list[Extent]
    is_sub_image: bool = False

    def kept(self, reason: str) -> Page:
        return replace(self, kind=replace(self.kind, reason=reason), segments=None)


def page_at(file: tifffile.TiffFile, directory: int) -> Any:
    file.filehandle.seek(directory)
    return tifffile.TiffPage(file, 0)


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
        kind = PageKind(page.shape, dtype, page.axes, int(page.photometric), reason)
        return Page(page.offset, kind, None, pixels, [], tags + values_of(located))
    segments = Segments.of(page)
    tables = values_of(located) if segments.is_compressed else []
    tags += [] if tables else values_of(located)
    return Page(page.offset, kind_of(page, first), segments, segments.extents(), tables, tags)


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
