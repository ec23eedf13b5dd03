"""New pixels into the skeleton of a TIFF file.

Uncompressed segments return to their places. Compressed ones change in size, so they go into the
first free stretch that has room, or at the end, and the two tags that locate them are set.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from tsvdcli.core.arrays import Region, spans, whole
from tsvdcli.core.errors import require
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import slabs
from tsvdcli.formats.storage.placement import write_values
from tsvdcli.formats.tiff.pages import PLAIN_TAGS, Extent, Segments, location_tags, page_at

_CLOUD_LAYOUT = re.compile(rb"GDAL_STRUCTURAL_METADATA_SIZE=.*?KNOWN_INCOMPATIBLE_EDITION=", re.S)
_WIDTHS = {3: 16, 4: 32, 16: 64}
"""The bits of the types SHORT, LONG and LONG8."""


def cloud_mark(file: BinaryIO) -> int | None:
    """In a cloud-optimised GeoTIFF, the offset of the NO that says its layout is undisturbed.

    Each segment of such a file follows its length, and is followed by its last 4 bytes again.
    """
    file.seek(0)
    head = file.read(512)
    found = _CLOUD_LAYOUT.search(head)
    is_framed = found and b"BLOCK_LEADER=SIZE_AS_UINT4" in found[0]
    return found.end() if found and is_framed and head.startswith(b"NO\n ", found.end()) else None


def _free_stretches(lengths: list[int], fixed: list[Extent]) -> Iterator[Extent]:
    """What is left of a skeleton's cutouts beside the stretches that are `fixed`."""
    edges = [0, *itertools.accumulate(lengths)]
    reach = 0
    for offset, length in sorted([*zip(edges[::2], lengths[::2], strict=True), *fixed]):
        if offset > reach:
            yield reach, offset - reach
        reach = max(reach, offset + length)


class _Room:
    """The free stretches of the file. The last one has no end."""

    def __init__(self, file: BinaryIO, stretches: list[Extent]) -> None:
        self._file, self.mark = file, cloud_mark(file)
        size = file.seek(0, 2)
        inner = [(at, length) for at, length in stretches if at + length < size]
        end = min((at for at, length in stretches if at + length == size), default=size)
        self._starts, self._lengths = np.array([*inner, (end, 1 << 62)], np.int64).T.copy()
        self.is_in_one_piece = not inner

    @property
    def end(self) -> int:
        return int(self._starts[-1])

    def put(self, data: bytes) -> int:
        lead, trail = (len(data).to_bytes(4, "little"), data[-4:]) if self.mark else (b"", b"")
        size = len(lead) + len(data) + len(trail)
        first = np.argmax(self._lengths >= size)
        offset = int(self._starts[first])
        self._starts[first] += size
        self._lengths[first] -= size
        self._file.seek(offset)
        self._file.writelines((lead, data, trail))
        return offset + len(lead)


class _PageWriter:
    def __init__(self, page: Any, array: Variable) -> None:
        self.segments = segments = Segments.of(page)
        self._directory = page.offset
        self._tables = [(tag.valueoffset, tag.valuebytecount) for tag in location_tags(page)]
        frame = segments.shape
        fits = array.shape[-len(frame) :] == frame and array.dtype.name == segments.dtype.name
        is_sound = len(segments.counts) == segments.number and not segments.has_huge_tiles
        require(fits and is_sound, "a page does not fit its array")
        self._offsets, self._counts = list(segments.offsets), list(segments.counts)
        self._has_lost_counts = segments.is_compressed and not any(segments.counts)

    def fixed(self) -> list[Extent]:
        """The stretches that must not be given to other segments."""
        return self._tables if self.segments.is_compressed else self.segments.extents()

    def write(self, file: BinaryIO, room: _Room, coded: dict[int, bytes]) -> None:
        for number, data in coded.items():
            if not (self.segments.counts[number] or self._has_lost_counts):
                continue
            if self.segments.is_compressed:
                self._offsets[number], self._counts[number] = room.put(data), len(data)
            else:
                file.seek(self._offsets[number])
                file.write(data + data[-4:] * bool(room.mark))  # the trailer repeats the end

    def locate(self, tiff: tifffile.TiffFile) -> None:
        tags = location_tags(page_at(tiff, self._directory))
        for tag, numbers in zip(tags, (self._offsets, self._counts), strict=True):
            needed = next(kind for kind, bits in _WIDTHS.items() if max(numbers) < 1 << bits)
            is_wide = _WIDTHS.get(tag.dtype, 0) >= _WIDTHS[needed]
            tag.overwrite(numbers, dtype=tag.dtype if is_wide else needed)


def _bands(array: Variable, segments: Segments) -> list[Region]:
    """Parts of a frame that are made of whole segments, and no taller than they must be."""
    frame, axis, height = whole(segments.shape), segments.row_axis, segments.cell[2]
    rows = -(-array.tile_shape[axis - len(frame)] // height) * height
    return [(*frame[:axis], band, *frame[axis + 1 :]) for band in spans(frame[axis].stop, rows)]


def _write_pages(file: BinaryIO, room: _Room, array: Variable, pages: list[_PageWriter]) -> None:
    first = pages[0].segments
    front = array.shape[: -len(first.shape)]
    require(math.prod(front) == len(pages), "pages do not fit their array")
    numbers = np.arange(len(pages)).reshape(front)
    is_even = len({page.segments.cell for page in pages}) == 1
    for slab in slabs(array, len(first.shape)):
        for band in _bands(array, first) if is_even else [whole(first.shape)]:
            values = array.read((*slab[: len(front)], *band))
            for place, number in np.ndenumerate(numbers[slab[: len(front)]]):
                page = pages[int(number)]
                page.write(file, room, page.segments.encode(values[place], band))


def fill_skeleton(path: Path, structure: dict[str, Any], arrays: Sequence[Variable]) -> None:
    with path.open("r+b") as file, tifffile.TiffFile(file, **PLAIN_TAGS) as tiff:
        runs, paged, fixed = [], [], []
        for array, place in zip(arrays, structure["arrays"], strict=True):
            if isinstance(place, list):
                pages = [
                    _PageWriter(page_at(tiff, at), array) for at in itertools.accumulate(place)
                ]
                paged.append((array, pages))
                fixed += [extent for page in pages for extent in page.fixed()]
            else:
                runs.append((place, array))
                fixed.append((place, math.prod(array.shape) * array.dtype.itemsize))
        size = sum(structure["lengths"])
        require(all(0 < at <= size - n for at, n in fixed), "pixels lie outside their file")
        room = _Room(file, list(_free_stretches(structure["lengths"], fixed)))
        for place, array in runs:
            write_values(file, place, array)
        for array, pages in paged[:: -1 if room.mark else 1]:  # there, overviews come first
            _write_pages(file, room, array, pages)
        moved = [pages for _, pages in paged if pages[0].segments.is_compressed]
        is_in_order = all(len(pages) == pages[0].segments.solid[0] == 1 for pages in moved)
        if room.mark and moved and not (room.is_in_one_piece and is_in_order):
            file.seek(room.mark)
            file.write(b"YES\n")
        file.truncate(room.end)
    # Opened anew, since a table that grows must go beyond the file's new end.
    with tifffile.TiffFile(path, mode="r+", **PLAIN_TAGS) as tiff:
        for page in (page for _, pages in paged for page in pages if page.segments.is_compressed):
            page.locate(tiff)
