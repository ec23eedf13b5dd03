"""Pages gathered into arrays, with the axes that the file's metadata gives them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.core.arrays import Array, DType, Region, Shape, region_shape
from tsvdcli.core.variable import Variable
from tsvdcli.formats.storage.placement import RawReader
from tsvdcli.formats.tiff.meaning import Meaning
from tsvdcli.formats.tiff.pages import Page, untangled
from tsvdcli.formats.tiff.segments import Segments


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
    def meaning(self) -> Meaning:
        return self.pages[0].meaning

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

    def kept(self, name: str) -> Variable:
        return Variable.in_side_data(name, self.shape, self.meaning.dtype, self.meaning.reason)

    def variable(self, name: str, path: Path, reason: str) -> Variable:
        meaning, dtype, offset = self.meaning, self.segments[0].dtype, self.offset
        read: RawReader | _PageReader
        if offset is None:
            front, dtype = self.shape[: -len(meaning.shape)], dtype.newbyteorder("=")
            read = _PageReader(path, self.segments, front, dtype, meaning.blank)
        else:
            read = RawReader(path, offset, self.shape, dtype)
        samples = channels = None
        if "S" in meaning.axes:
            samples = len(self.shape) - len(meaning.axes) + meaning.axes.index("S")
        if "C" in self.axes:
            channels = self.axes.index("C")
        elif meaning.has_bands:
            channels = samples
        is_named = len(set(self.axes)) == len(self.shape) and not set(self.axes) & set("QI")
        return Variable(
            name, self.shape, dtype, read, meaning.fills, bool(reason),
            frame_axes=len(meaning.shape) if offset is None else 0,
            reason=reason,
            dims=tuple(self.axes) if is_named else (),
            channel_axis=channels,
            alpha=(samples, meaning.alpha) if samples is not None and meaning.alpha else None,
            scaling=meaning.scaling,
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
        if len(members) != len(directories) or len({page.meaning for page in members}) != 1:
            continue
        stack = Stack([owned[directory] for directory in directories], shape, axes)
        frame = stack.meaning.shape
        count = len(members) * math.prod(frame)
        if stack.offset is not None:
            count = sum(n for page in members for _, n in page.pixels)
            count //= stack.segments[0].dtype.itemsize
        is_free = stack.offset is not None and "S" not in stack.meaning.axes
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
        stacks.append(Stack([own], page.meaning.shape, page.meaning.axes))
    order = {page.directory: number for number, page in enumerate(pages)}
    alike: dict[Any, list[Stack]] = {}
    for stack in sorted(stacks, key=lambda stack: order[stack.pages[0].directory]):
        frame = stack.meaning.shape
        is_paged = stack.shape[-len(frame) :] == frame
        is_paged &= math.prod(stack.shape) == len(stack.pages) * math.prod(frame)
        key = (stack.meaning, stack.shape, stack.axes) if is_paged else id(stack)
        alike.setdefault(key, []).append(stack)
    return [
        Stack([p for s in same for p in s.pages], (len(same), *same[0].shape), "I" + same[0].axes)
        if len(same) > 1
        else same[0]
        for same in alike.values()
    ]
