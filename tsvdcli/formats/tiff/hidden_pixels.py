"""The pixels that GDAL's mask of a picture hides, whether it is a page or a .msk file beside it."""

from __future__ import annotations

import functools
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile

from tsvdcli.core.arrays import Array, Region, Shape, region_shape
from tsvdcli.formats.tiff.pages import Page
from tsvdcli.formats.tiff.rewriting import PLAIN_TAGS, page_at
from tsvdcli.formats.tiff.stacks import Stack

_MASK = 4
"""The photometric interpretation of a mask page."""


def _size(page: Page) -> Shape:
    sizes = dict(zip(page.meaning.axes, page.meaning.shape, strict=True))
    return sizes.get("Y", 1), sizes.get("X", 1)


@dataclass(frozen=True)
class _Mask:
    path: Path
    directory: int

    @functools.cached_property
    def _bits(self) -> Array:
        """One bit for each pixel, set where it shows. Tiles start at multiples of 16 pixels."""
        with tifffile.TiffFile(self.path, **PLAIN_TAGS) as file:
            page = page_at(file, self.directory)
            bits = np.zeros((page.imagelength, -(-page.imagewidth // 8)), np.uint8)
            for values, (_, _, row, column, _), _ in page.segments(maxworkers=1):
                if values is not None:
                    part = np.packbits(values[0, :, :, 0] != 0, axis=1)
                    room = bits[row : row + len(part), column // 8 :][:, : part.shape[1]]
                    room[...] = part[: len(room), : room.shape[1]]
        return bits

    def hides(self, rows: slice, columns: slice) -> Array:
        return np.asarray(np.unpackbits(self._bits[rows], axis=1)[:, columns] == 0)


@dataclass(frozen=True)
class _Reader:
    """`front` is the shape in which the pages are stacked, and `axes` names those of a page."""

    masks: list[_Mask]
    front: Shape
    axes: str

    def __call__(self, region: Region) -> Array:
        hidden, inner = np.empty(region_shape(region), bool), region[len(self.front) :]
        rows, columns = (inner[self.axes.index(letter)] for letter in "YX")
        spread = tuple(slice(None) if letter in "YX" else None for letter in self.axes)
        numbers = np.arange(len(self.masks)).reshape(self.front)[region[: len(self.front)]]
        for place, number in np.ndenumerate(numbers):
            hidden[place] = self.masks[int(number)].hides(rows, columns)[spread]
        return hidden


def _masks_beside(path: Path, size: Shape) -> list[_Mask]:
    beside = path.with_name(path.name + ".msk")
    with suppress(OSError, tifffile.TiffFileError), tifffile.TiffFile(beside) as file:
        return [_Mask(beside, page.offset) for page in file.pages if page.shape == size]
    return []


def hidden_pixels(path: Path, stack: Stack, stacks: list[Stack]) -> _Reader | None:
    """Pictures and masks of one size belong together in their order, if there are as many."""
    meaning, size = stack.meaning, _size(stack.pages[0])
    if meaning.photometric == _MASK or not set("YX") <= set(meaning.axes):
        return None
    alike = [page for one in stacks if _size(one.pages[0]) == size for page in one.pages]
    pictures = [page.directory for page in alike if page.meaning.photometric != _MASK]
    masks = [_Mask(path, page.directory) for page in alike if page.meaning.photometric == _MASK]
    masks = masks or _masks_beside(path, size)
    if len(masks) != len(pictures):
        return None
    by_picture = dict(zip(pictures, masks, strict=True))
    front = stack.shape[: -len(meaning.shape)]
    return _Reader([by_picture[page.directory] for page in stack.pages], front, meaning.axes)
