"""Pages gathered into arrays, with the axes that the file's metadata gives them.

Some values of a stack come back exactly: those on pages of labels, and those that GDAL's mask of
a picture hides, whether that mask is a page or a .msk file beside it.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tsvdcli.analysis.labels import central_region, looks_like_labels
from tsvdcli.core.arrays import Array, DType, Region, Shape, region_shape
from tsvdcli.core.variable import Reader, Variable
from tsvdcli.formats.storage.placement import Placement
from tsvdcli.formats.tiff.pages import PLAIN_TAGS, Page, PageKind, Segments, page_at, untangled

_MOST_INSPECTED = 1 << 22
_MOST_INDICES = 256
"""A stack of more pages than this is taken for one recording, without pages of labels."""

_MASK = 4
"""The photometric interpretation of a mask page."""


@dataclass(frozen=True)
class _PageReader:
    path: Path
    pages: list[Segments]
    front: Shape
    dtype: DType
    blank: str

    def __call__(self, region: Region) -> Array:
        numbers = np.arange(len(self.pages)).reshape(self.front)[region[: len(self.front)]]
        blank = float(self.blank) if self.dtype.kind in "fc" else int(self.blank)
        values = np.full(region_shape(region), blank, self.dtype)
        with self.path.open("rb") as file:
            for place, number in np.ndenumerate(numbers):
                self.pages[int(number)].read_into(values[place], file, region[len(self.front) :])
        return values


@dataclass(frozen=True)
class Stack:
    """`axes` has tifffile's letter for each axis of `shape`."""

    pages: list[Page]
    shape: Shape
    axes: str

    @property
    def kind(self) -> PageKind:
        return self.pages[0].kind

    @property
    def segments(self) -> list[Segments]:
        return [page.segments for page in self.pages if page.segments]

    @property
    def offset(self) -> int | None:
        """Where its values begin, if they follow each other just as in memory."""
        extents = [extent for page in self.pages for extent in page.pixels]
        is_raw = all(not (s.is_compressed or s.is_tiled) and all(s.counts) for s in self.segments)
        is_run = all(sum(one) == other[0] for one, other in itertools.pairwise(extents))
        return extents[0][0] if self.segments and is_raw and is_run else None

    def kept(self, name: str, reason: str = "") -> Variable:
        return Variable.in_side_data(name, self.shape, self.kind.dtype, reason or self.kind.reason)

    def variable(self, name: str, path: Path, reason: str) -> Variable:
        kind, dtype, offset = self.kind, self.segments[0].dtype, self.offset
        read: Reader
        if offset is None:
            front, dtype = self.shape[: -len(kind.shape)], dtype.newbyteorder("=")
            read = _PageReader(path, self.segments, front, dtype, kind.blank)
        else:
            read = Placement(offset, self.shape, dtype).reader(path)
        samples = channels = None
        if "S" in kind.axes:
            samples = len(self.shape) - len(kind.axes) + kind.axes.index("S")
        if "C" in self.axes:
            channels = self.axes.index("C")
        elif kind.has_bands:
            channels = samples
        is_named = len(set(self.axes)) == len(self.shape) and not set(self.axes) & set("QI")
        return Variable(
            name, self.shape, dtype, read, kind.fills, bool(reason),
            frame_axes=len(kind.shape) if offset is None else 0,
            reason=reason,
            dims=tuple(self.axes) if is_named else (),
            channel_axis=channels,
            alpha=(samples, kind.alpha) if samples is not None and kind.alpha else None,
            scaling=kind.scaling,
        )  # fmt: skip


def _series(file: Any) -> Iterator[tuple[list[int], Shape, str, int | None]]:
    """The directories, shape and axes of each series; and its offset, if frames lack pages."""
    for series in file.series:
        for level in series.levels:
            is_short = level.is_truncated and level.dataoffset is not None
            pages = [level.keyframe] if is_short else list(level)
            if all(page is not None for page in pages):
                offset = level.dataoffset if is_short else None
                yield [page.offset for page in pages], tuple(level.shape), level.axes, offset


def _declared(file: Any, pages: list[Page]) -> tuple[list[Page], list[Stack]]:
    """The pages with all that they own, and the stacks that metadata makes of some of them."""
    found, owned = list(_series(file)), {page.directory: page for page in pages}
    for (directory, *_), shape, _, offset in found:
        if offset is not None and (page := owned.get(directory)) and page.segments:
            size = math.prod(shape) * page.segments.dtype.itemsize
            fits = offset + size <= file.filehandle.size
            owned[directory] = replace(page, pixels=[(offset, size)]) if fits else page
    owned = {page.directory: page for page in untangled(list(owned.values()))}
    stacks = []
    for directories, shape, axes, _ in found:
        members = [owned[directory] for directory in set(directories) if directory in owned]
        if len(members) != len(directories) or len({page.kind for page in members}) != 1:
            continue
        stack = Stack([owned[directory] for directory in directories], shape, axes)
        frame = stack.kind.shape
        count = len(members) * math.prod(frame)
        if stack.offset is not None:
            count = sum(n for page in members for _, n in page.pixels)
            count //= stack.segments[0].dtype.itemsize
        is_free = stack.offset is not None and "S" not in stack.kind.axes
        if math.prod(shape) == count and (is_free or shape[-len(frame) :] == frame):
            stacks.append(stack)
            for directory in directories:
                del owned[directory]
    return list(owned.values()), stacks


def find_stacks(file: Any, pages: list[Page]) -> list[Stack]:
    """In the order of their first pages. Series of one kind are joined along a new first axis."""
    loose, stacks = _declared(file, pages)
    for page in loose:  # frames without pages stay where they are, unless a series took them
        own = replace(page, pixels=page.segments.extents()) if page.segments else page
        stacks.append(Stack([own], page.kind.shape, page.kind.axes))
    order = {page.directory: number for number, page in enumerate(pages)}
    alike: dict[Any, list[Stack]] = {}
    for stack in sorted(stacks, key=lambda stack: order[stack.pages[0].directory]):
        frame = stack.kind.shape
        is_paged = stack.shape[-len(frame) :] == frame
        is_paged &= math.prod(stack.shape) == len(stack.pages) * math.prod(frame)
        key = (stack.kind, stack.shape, stack.axes) if is_paged else id(stack)
        alike.setdefault(key, []).append(stack)
    return [
        Stack([p for s in same for p in s.pages], (len(same), *same[0].shape), "I" + same[0].axes)
        if len(same) > 1
        else same[0]
        for same in alike.values()
    ]


def _axis_of_labels(stack: Stack) -> int | None:
    """The axis of channels, or of unnamed pages. Along time or depth all pages are alike."""
    of_pages = stack.axes[: len(stack.shape) - len(stack.kind.shape)]
    axes = [of_pages.index(letter) for letter in "ICQ" if letter in of_pages]
    return next((axis for axis in axes if 1 < stack.shape[axis] <= _MOST_INDICES), None)


def with_exact_label_pages(variable: Variable, stack: Stack) -> Variable:
    """The variable with its pages of labels marked like alpha, so that they come back exactly.

    A stack of nothing but labels is left alone here, and is judged as a whole later.
    """
    if variable.exact or variable.alpha or (axis := _axis_of_labels(stack)) is None:
        return variable
    count, others = stack.shape[axis], stack.shape[:axis] + stack.shape[axis + 1 :]
    inner = central_region(others, _MOST_INSPECTED // count)
    sample = np.moveaxis(variable.read((*inner[:axis], slice(0, count), *inner[axis:])), axis, 0)
    masks = tuple(k for k, part in enumerate(sample) if looks_like_labels(part, variable.fills))
    varied = sum(bool((part != part.flat[0]).any()) for part in sample)
    return replace(variable, alpha=(axis, masks)) if 0 < len(masks) < varied else variable


def _size(page: Page) -> Shape:
    sizes = dict(zip(page.kind.axes, page.kind.shape, strict=True))
    return sizes.get("Y", 1), sizes.get("X", 1)


@dataclass(frozen=True)
class _MaskPage:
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
class _HiddenPixels:
    """`front` is the shape in which the pages are stacked, and `axes` names those of a page."""

    masks: list[_MaskPage]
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


def _masks_beside(path: Path, size: Shape) -> list[_MaskPage]:
    beside = path.with_name(path.name + ".msk")
    with suppress(OSError, tifffile.TiffFileError), tifffile.TiffFile(beside) as file:
        return [_MaskPage(beside, page.offset) for page in file.pages if page.shape == size]
    return []


def hidden_pixels(path: Path, stack: Stack, stacks: list[Stack]) -> _HiddenPixels | None:
    """Pictures and masks of one size belong together in their order, if there are as many."""
    kind, size = stack.kind, _size(stack.pages[0])
    if kind.photometric == _MASK or not set("YX") <= set(kind.axes):
        return None
    alike = [page for one in stacks if _size(one.pages[0]) == size for page in one.pages]
    pictures = [page.directory for page in alike if page.kind.photometric != _MASK]
    masks = [_MaskPage(path, page.directory) for page in alike if page.kind.photometric == _MASK]
    masks = masks or _masks_beside(path, size)
    if len(masks) != len(pictures):
        return None
    by_picture = dict(zip(pictures, masks, strict=True))
    front = stack.shape[: -len(kind.shape)]
    return _HiddenPixels([by_picture[page.directory] for page in stack.pages], front, kind.axes)
