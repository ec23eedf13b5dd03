"""A folder put together again."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.arrays import Array, DType, Region, Shape, grid, pieces, region_shape
from tsvdcli.errors import OutputError, require
from tsvdcli.formats.folder.frames import FRAME_FORMATS
from tsvdcli.formats.pairs import Pair
from tsvdcli.formats.protocol import Contents, StoredArray, slabs
from tsvdcli.formats.storage.skeleton import file_pieces
from tsvdcli.formats.storage.tree import make_executable, place_inside, restore_files, restore_links
from tsvdcli.formats.table import FORMATS
from tsvdcli.selection import Selection
from tsvdcli.threads import thread_map

_MOST_HELD = 1 << 28
"""Bytes of frames above which they wait on disk to be written."""

_MOST_AT_ONCE = 1 << 24


@dataclass(frozen=True)
class _FrameArray:
    """One frame, as its own format's writer takes it."""

    name: str
    values: Array
    dtype: DType
    fills: tuple[float, ...]

    @property
    def shape(self) -> Shape:
        return self.values.shape

    @property
    def tile_shape(self) -> Shape:
        return region_shape(pieces(self.shape, _MOST_AT_ONCE)[0])

    def read(self, region: Region | None = None) -> Array:
        return self.values[region or ...].astype(self.dtype, copy=False)

    def blocks(self) -> Iterator[tuple[Region, Array]]:
        return ((region, self.read(region)) for region in grid(self.shape, self.tile_shape))


@contextmanager
def _slab_values(array: StoredArray, slab: Region, scratch: Path) -> Iterator[Array]:
    shape = region_shape(slab)
    if math.prod(shape) * array.dtype.itemsize <= _MOST_HELD:
        yield array.read(slab)
        return
    with tempfile.TemporaryFile(dir=scratch) as file:
        values = np.memmap(file, array.dtype, "w+", shape=shape)
        for part in grid(shape, array.tile_shape):
            pairs = zip(slab, part, strict=True)
            moved = tuple(slice(a.start + b.start, a.start + b.stop) for a, b in pairs)
            values[part] = array.read(moved)
        yield values


def _frame_numbers(group: dict[str, Any], stack: Shape) -> Array:
    """Which of the group's paths each cell of the stack has, and -1 at a hole."""
    count, holes = len(group["paths"]), group.get("holes", [])
    require(count + len(holes) == math.prod(stack), "frames do not fill their array")
    numbers = np.zeros(math.prod(stack), np.int64)
    numbers[holes] = -1
    numbers[numbers == 0] = np.arange(count)
    return numbers.reshape(stack)


class _FrameWriter:
    """`spool` holds the side data of all frames, end to end."""

    def __init__(self, root: Path, structure: dict[str, Any], spool: Path) -> None:
        self._root, self._spool, self._position = root, spool, 0
        # Format 1 has an image's own structure for a style.
        self._styles = [
            style if "format" in style else {"format": "image", "structure": style}
            for style in structure["styles"]
        ]
        require(all(s["format"] in FRAME_FORMATS for s in self._styles), "a format is unknown")

    def _save(self, slab: Array, fills: Any, file: tuple[Shape, Path, Any, int]) -> None:
        at, place, style, start = file
        values, attachments = slab[at], []
        for size in style.get("sizes", ()):
            attachments.append(partial(file_pieces, self._spool, start, start + size))
            start += size
        dtype = values.dtype.newbyteorder(style.get("order", "|"))
        frame = _FrameArray(style.get("name", "data"), values, dtype, fills)
        contents = Contents([frame], style.get("structure"), attachments)
        # A writer may put scratch files beside its output.
        with tempfile.TemporaryDirectory(dir=self._spool.parent) as scratch:
            staged = Path(scratch, "frame" + "".join(place.suffixes[-2:])[-20:])
            FORMATS[style["format"]].write(staged, contents)
            staged.replace(place)
        if naming := (contents.structure or {}).get("pair"):
            header = Pair.named(place, naming).header.relative_to(self._root).as_posix()
            with place_inside(self._root, header).open("xb") as out:
                out.writelines(attachments[-1]())
        if style.get("executable"):
            make_executable(place)

    def write(self, array: StoredArray, group: Any, admits: Callable[[str], bool]) -> None:
        numbers = _frame_numbers(group, array.shape[: -group["frame_axes"]])
        paths, styles = group["paths"], [self._styles[number] for number in group["styles"]]
        sizes = [sum(style.get("sizes", ())) for style in styles]
        starts = np.cumsum([self._position, *sizes]).tolist()
        self._position = starts[-1]
        require(self._position <= self._spool.stat().st_size, "side data ends early")
        for slab in slabs(array, group["frame_axes"]):
            wanted = []
            for at, number in np.ndenumerate(numbers[slab[: numbers.ndim]]):
                if number >= 0 and admits(paths[number]):
                    place = place_inside(self._root, paths[number])
                    place.touch(exist_ok=False)
                    wanted.append((at, place, styles[number], starts[number]))
            if wanted:
                with _slab_values(array, slab, self._spool.parent) as values:
                    thread_map(partial(self._save, values, array.fills), wanted)


def write(path: Path, contents: Contents) -> None:
    """With --dataset, only the files of those arrays are written."""
    structure, selection = contents.structure, contents.selection
    assert structure is not None
    groups = list(zip(contents.arrays, structure["images"], strict=True))
    names = Selection(dataset=selection.dataset).pick([array.name for array in contents.arrays])
    path.mkdir()
    if not selection.dataset:
        restore_files(path, structure, contents.attachments[0], selection)

    def admits(array: StoredArray, name: str) -> bool:
        return array.name in names and selection.admits(name, structure["renamed"].get(name))

    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        spool = Path(scratch, "side")
        with spool.open("wb") as file:
            for attachment in contents.attachments[1:]:
                file.writelines(attachment())
        writer = _FrameWriter(path, structure, spool)
        for array, group in groups:
            writer.write(array, group, partial(admits, array))
    if not selection.dataset:
        restore_links(path, structure, selection)
    if not any(path.iterdir()):
        known = [group["paths"][0] for _, group in groups] + [f[0] for f in structure["files"]]
        raise OutputError(f"--include and --exclude leave no file; its paths look like {known[0]}")
