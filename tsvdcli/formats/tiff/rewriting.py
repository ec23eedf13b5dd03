"""New pixels into the skeleton of a TIFF file.

Uncompressed segments return to their places. Compressed ones change in size, so they go into the
first free stretch that has room, or at the end, and the two tags that locate them are set.
"""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile

from tsvdcli.arrays import Region, spans, whole
from tsvdcli.errors import require
from tsvdcli.formats.protocol import StoredArray, slabs
from tsvdcli.formats.raw import write_values
from tsvdcli.formats.tiff.pages import location_tags
from tsvdcli.formats.tiff.segments import Segments

PLAIN_TAGS: dict[str, Any] = {"is_lsm": False, "is_ndpi": False, "is_scanimage": False}
"""Keeps tifffile from correcting what the tags say."""

_CLOUD_LAYOUT = re.compile(rb"GDAL_STRUCTURAL_METADATA_SIZE=.*?KNOWN_INCOMPATIBLE_EDITION=", re.S)
_SHORT, _LONG, _LONG8 = 3, 4, 16


def cloud_mark(file: BinaryIO) -> int | None:
    """In a cloud-optimised GeoTIFF, the offset of the NO that says its layout is undisturbed.

    Each segment of such a file follows its length, and is followed by its last 4 bytes again.
    """
    file.seek(0)
    head = file.read(512)
    found = _CLOUD_LAYOUT.search(head)
    is_framed = found and b"BLOCK_LEADER=SIZE_AS_UINT4" in found[0]
    return found.end() if found and is_framed and head.startswith(b"NO\n ", found.end()) else None


def page_at(file: tifffile.TiffFile, directory: int) -> Any:
    file.filehandle.seek(directory)
    return tifffile.TiffPage(file, 0)


class _Room:
    """The free stretches of the file. The last one has no end."""

    def __init__(self, file: BinaryIO, stretches: list[list[int]]) -> None:
        self._file, self.mark = file, cloud_mark(file)
        self.size = size = file.seek(0, 2)
        require(all(0 < at <= at + n <= size for at, n in stretches), "free room is out of range")
        inner = [[at, length] for at, length in stretches if at + length < size]
        end = min((at for at, length in stretches if at + length == size), default=size)
        self._starts, self._lengths = np.array([*inner, [end, 1 << 62]], np.int64).T.copy()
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
    def __init__(self, page: Any, array: StoredArray) -> None:
        self.segments = segments = Segments.of(page)
        self._tags = location_tags(page)
        frame = segments.shape
        fits = array.shape[-len(frame) :] == frame and array.dtype.name == segments.dtype.name
        require(fits and len(segments.counts) == segments.number, "a page does not fit its array")
        self._offsets, self._counts = list(segments.offsets), list(segments.counts)
        self._has_lost_counts = not any(segments.counts)

    def write(self, file: BinaryIO, room: _Room, coded: dict[int, bytes]) -> None:
        for number, data in coded.items():
            if not (self.segments.counts[number] or self._has_lost_counts):
                continue
            if self.segments.is_compressed:
                self._offsets[number], self._counts[number] = room.put(data), len(data)
            else:
                require(0 < self._offsets[number] <= room.size - len(data), "a strip is misplaced")
                file.seek(self._offsets[number])
                file.write(data)

    def locate(self) -> None:
        for tag, numbers in zip(self._tags, (self._offsets, self._counts), strict=True):
            needed = _SHORT if max(numbers) < 1 << 16 else _LONG if max(numbers) < 1 << 32 else 0
            if self.segments.is_compressed:
                is_wide = tag.dtype == _LONG8 or needed in (_SHORT, tag.dtype)
                tag.overwrite(numbers, dtype=tag.dtype if is_wide else needed or _LONG8)


def _bands(array: StoredArray, segments: Segments) -> list[Region]:
    """Parts of a frame that are made of whole segments, and no taller than they must be."""
    frame, axis, height = whole(segments.shape), segments.row_axis, segments.cell[2]
    rows = -(-array.tile_shape[axis - len(frame)] // height) * height
    return [(*frame[:axis], band, *frame[axis + 1 :]) for band in spans(frame[axis].stop, rows)]


def _write_pages(file: BinaryIO, room: _Room, array: StoredArray, pages: list[_PageWriter]) -> None:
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


def fill_skeleton(path: Path, structure: dict[str, Any], arrays: list[StoredArray]) -> None:
    with path.open("r+b") as file:
        room = _Room(file, structure.get("room", []))
        file.seek(0)
        with tifffile.TiffFile(file, **PLAIN_TAGS) as tiff:
            paged = []
            for array, place in zip(arrays, structure["arrays"], strict=True):
                if isinstance(place, list):
                    paged.append((array, [_PageWriter(page_at(tiff, at), array) for at in place]))
                    continue
                size = math.prod(array.shape) * array.dtype.itemsize
                require(0 < place <= room.size - size, "an array lies outside its file")
                write_values(file, place, array)
            for array, pages in paged[:: -1 if room.mark else 1]:  # there, overviews come first
                _write_pages(file, room, array, pages)
            is_in_order = all(len(p) == p[0].segments.solid[0] == 1 for _, p in paged)
            if room.mark and structure.get("room") and not (room.is_in_one_piece and is_in_order):
                file.seek(room.mark)
                file.write(b"YES\n")
            file.truncate(room.end)
            for _, pages in paged:
                for page in pages:
                    page.locate()
