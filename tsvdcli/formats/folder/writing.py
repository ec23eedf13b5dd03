"""A folder put together again."""

from __future__ import annotations

import bisect
import itertools
import math
import threading
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from tsvdcli.core.arrays import (
    Array,
    DType,
    Region,
    Shape,
    grid,
    part_of,
    pieces,
    region_shape,
    whole,
)
from tsvdcli.core.errors import OutputError, require
from tsvdcli.core.scratch import staging_folder
from tsvdcli.core.selection import Selection
from tsvdcli.core.threads import thread_map
from tsvdcli.core.variable import TiledReader, Variable
from tsvdcli.formats.folder.record import Input, Record, Use
from tsvdcli.formats.protocol import Attachment, Contents
from tsvdcli.formats.registry import FORMATS, Part
from tsvdcli.formats.storage.placement import Placement, relative_to
from tsvdcli.formats.storage.skeleton import file_pieces
from tsvdcli.formats.storage.tree import make_executable, place_inside, restore_files, restore_links

_MOST_HELD = 1 << 28
"""Bytes of frames above which they wait on disk to be written."""

_MOST_AT_ONCE = 1 << 24

_Slab = tuple[int, Shape]
"""The frames that share their tiles: the number of their array, and the first one's cell."""


def spool_side_data(attachments: Sequence[Attachment], spool: Path) -> None:
    """Write the side data of all the files that were taken apart, end to end, into one file."""
    with spool.open("wb") as file:
        for attachment in attachments[1:]:
            file.writelines(attachment())


def attachments_of(file: Input, spool: Path) -> list[Attachment]:
    """Those that an archive of this file alone would have."""
    edges = list(itertools.accumulate(file.sizes, initial=file.start))
    require(not file.sizes or edges[-1] <= spool.stat().st_size, "side data ends early")
    return [partial(file_pieces, spool, *span) for span in itertools.pairwise(edges)]


class _Frames:
    """Hands out the frames of some files, and decodes each tile once for all of them.

    A slab that several of the files need is held until the last of them is done.
    """

    def __init__(
        self, arrays: Sequence[Variable], record: Record, files: list[Input], scratch: Path
    ) -> None:
        self._arrays, self._scratch = arrays, scratch
        self._cells = [record.cells(number, array.shape) for number, array in enumerate(arrays)]
        self._tiles = [array.tile_shape for array in arrays]
        self._edges = [array.tile_edges if array.shape else () for array in arrays]
        self._sizes = [math.prod(array.shape) for array in arrays]
        self._needs = Counter(self.slab_of(use) for file in files for use in file.uses)
        self._held: dict[_Slab, Array | Path] = {}
        self._lock = threading.Lock()

    def slab_of(self, use: Use) -> _Slab:
        cell, tile = self._cells[use.array][use.frame], self._tiles[use.array]
        first = [k - k % side for k, side in zip(cell, tile, strict=False)]
        edges = self._edges[use.array]  # they are uneven where frames were appended
        return use.array, (edges[bisect.bisect(edges, cell[0]) - 1], *first[1:]) if cell else ()

    def turn_of(self, file: Input) -> list[_Slab]:
        """In this order, the slabs of the largest arrays are held for the shortest time."""
        return sorted(map(self.slab_of, file.uses), key=lambda slab: -self._sizes[slab[0]])

    def _region(self, slab: _Slab) -> Region:
        array, first = self._arrays[slab[0]], slab[1]
        ends = zip(first, array.tile_shape, array.shape, strict=False)
        front = [slice(start, min(start + side, size)) for start, side, size in ends]
        if first:
            edges = self._edges[slab[0]]
            front[0] = slice(first[0], edges[bisect.bisect(edges, first[0])])
        return (*front, *whole(array.shape[len(first) :]))

    def _decoded(self, slab: _Slab) -> Array | Path:
        array, region = self._arrays[slab[0]], self._region(slab)
        place = Placement(0, region_shape(region), array.dtype)
        held = sum(values.nbytes for values in self._held.values() if not isinstance(values, Path))
        if held + place.nbytes <= _MOST_HELD:
            return array.read(region)
        path, origin = self._scratch / f"slab{slab}", [slice(-part.start, 0) for part in region]
        with path.open("wb") as file:
            parts = grid(place.shape, array.tile_shape)
            place.write(file, ((at, array.read(relative_to(at, tuple(origin)))) for at in parts))
        return path

    def hold(self, slab: _Slab) -> None:
        with self._lock:
            if self._needs[slab] > 1 and slab not in self._held:
                self._held[slab] = self._decoded(slab)

    def _read(self, slab: _Slab, region: Region) -> Array:
        self.hold(slab)
        array, around, held = self._arrays[slab[0]], self._region(slab), self._held.get(slab)
        if held is None:
            return array.read(region)
        inside = relative_to(region, around)
        if isinstance(held, Path):
            return Placement(0, region_shape(around), array.dtype).read(held, inside)
        return part_of(held, inside)

    def _read_frame(self, slab: _Slab, cell: Shape, dtype: DType, region: Region) -> Array:
        values = self._read(slab, (*(slice(k, k + 1) for k in cell), *region))
        return values.reshape(region_shape(region)).astype(dtype, copy=False)

    def frame(self, use: Use) -> Variable:
        array, slab = self._arrays[use.array], self.slab_of(use)
        cell = self._cells[use.array][use.frame]
        shape, tile = array.shape[len(cell) :], array.tile_shape[len(cell) :]
        if self._needs[slab] > 1 and 0 not in shape:
            tile = region_shape(pieces(shape, _MOST_AT_ONCE)[0])
        dtype = use.type_of(array.dtype)
        reader = TiledReader(partial(self._read_frame, slab, cell, dtype), tile)
        return Variable(use.name, shape, dtype, reader, array.fills)

    def release(self, files: list[Input]) -> None:
        for slab in (self.slab_of(use) for file in files for use in file.uses):
            self._needs[slab] -= 1
            if not self._needs[slab] and isinstance(held := self._held.pop(slab, None), Path):
                held.unlink()


def _write_file(root: Path, place: Path, file: Input, contents: Contents, scratch: Path) -> None:
    kind = FORMATS[file.format]
    require(not kind.is_folder, "a file has the format of a folder")
    if kind.is_one_array:
        kind.write(place, contents)
    else:  # its writer may put scratch files beside its output
        with staging_folder(scratch) as folder:
            staged = Path(folder, "frame" + "".join(place.suffixes[-2:])[-20:])
            kind.write(staged, contents)
            staged.replace(place)
    if pair := kind.pair_at(place, file.structure or {}):
        with place_inside(root, pair.header.relative_to(root).as_posix()).open("xb") as out:
            out.writelines(contents.attachments[-1]())
    if file.is_executable:
        make_executable(place)


def _only(contents: Contents, file: Input, names: list[str]) -> Contents:
    """The file as its own archive would restore it with --dataset for these arrays."""
    kind = FORMATS[file.format]
    if not kind.has_names:
        return contents
    if kind.part == Part.VALUES:
        return Contents([array for array in contents.arrays if array.name in names])
    return replace(contents, selection=Selection(dataset=names))


def _chosen_uses(record: Record, contents: Contents) -> dict[str, list[Use]]:
    """By the path of each file that is to be written, the arrays that are asked of it."""
    selection, names = contents.selection, [array.name for array in contents.arrays]
    wanted, found, chosen = set(selection.named), set(), {}
    for file in record.inputs:
        uses = []
        for use in file.uses:
            known = {names[use.array], record.alias(use.array), use.name, f"{file.path}/{use.name}"}
            found |= wanted & known
            uses += [use] if not wanted or wanted & known else []
        if (uses or not wanted) and selection.admits(file.path, file.former_path):
            chosen[file.path] = uses
    if wanted - found:
        Selection(dataset=sorted(wanted - found)).pick(names)
    return chosen


def _folded(path: str) -> str:
    """As a disk sees it that ignores case and the composition of letters."""
    return unicodedata.normalize("NFC", path).casefold()


def _write_inputs(root: Path, record: Record, contents: Contents, scratch: Path) -> None:
    chosen, spool = _chosen_uses(record, contents), scratch / "side"
    files = [file for file in record.inputs if file.path in chosen]
    frames = _Frames(contents.arrays, record, files, scratch)
    spool_side_data(contents.attachments, spool)
    namesakes = Counter(_folded(file.path) for file in files)

    def write_one(file: Input) -> None:
        place = place_inside(root, file.path)
        if namesakes[_folded(file.path)] > 1:  # so that another thread cannot take the name
            place.touch(exist_ok=False)
        inner = Contents(
            list(map(frames.frame, file.uses)), file.structure, attachments_of(file, spool)
        )
        if contents.selection.dataset:  # a file of one array has nothing to leave out
            uses = chosen[file.path]
            is_whole = len(uses) == len(file.uses) or any(record.alias(u.array) for u in uses)
            inner = inner if is_whole else _only(inner, file, [use.name for use in uses])
        _write_file(root, place, file, inner, scratch)

    for _, alike in itertools.groupby(sorted(files, key=frames.turn_of), frames.turn_of):
        batch = list(alike)
        for use in chosen[batch[0].path]:  # here, where decoding has all the threads
            frames.hold(frames.slab_of(use))
        thread_map(write_one, batch)
        frames.release(batch)


def write(path: Path, contents: Contents) -> None:
    """With --dataset, only the files of those arrays are written, each without its other arrays."""
    structure, selection = dict(contents.structure or {}), contents.selection
    record = Record(structure)
    require(len(record.users) == len(contents.arrays), "its arrays do not match its files")
    path.mkdir()
    if not selection.dataset:
        restore_files(path, structure, contents.attachments[0], selection)
    with staging_folder(path.parent) as scratch:
        _write_inputs(path, record, contents, scratch)
    if not selection.dataset:
        restore_links(path, structure, selection)
    if not any(path.iterdir()):
        known = [file.path for file in record.inputs] + record.former_paths
        raise OutputError(f"--include and --exclude leave no file; its paths look like {known[0]}")
