"""Every array of an archive by name, decoded here or on a cluster as it is asked for."""

from __future__ import annotations

import posixpath
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.archive.container import Archive, reading_archive
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.manifest import Manifest
from tsvdcli.archive.opening import open_archive
from tsvdcli.archive.window import Window
from tsvdcli.core.arrays import Array, DType, Region, Shape, pieces, region_shape
from tsvdcli.core.errors import InputError, require
from tsvdcli.core.executor import HERE, Executor
from tsvdcli.core.holes import Holes, hole_mask
from tsvdcli.core.progress import Progress, ignore_progress
from tsvdcli.core.scratch import Scratch
from tsvdcli.core.selection import Selection
from tsvdcli.core.threads import ProcessLock
from tsvdcli.core.tiling import working_bytes
from tsvdcli.core.variable import Variable, scaling_attributes
from tsvdcli.formats.protocol import Attachment, Contents, shown_types
from tsvdcli.formats.table import FORMATS


def _decode_from(path: Path, array: int, tile: int) -> Array:
    with open_archive(path) as archive:
        return archive.decode(array, tile)


def _emptied(tile: Array, holes: Holes, region: Region) -> Array:
    """What the encoder put in the holes is no data."""
    tile = np.require(tile, requirements="W")
    tile[hole_mask(holes, region)] = 0
    return tile


def open_windows(
    archive: Archive,
    path: Path | None = None,
    executor: Executor = HERE,
    progress: Progress = ignore_progress,
) -> list[Window]:
    """A cluster's workers read their tiles from `path`."""
    entries = archive.manifest.arrays
    needs = ((working_bytes(e.dtype, e.tile_shape) // 2, e.tile_count) for e in entries)
    executor.require_room(needs, advise_memory=False)
    total, done = sum(entry.tile_count for entry in entries), 0

    def decode(array: int, tiles: list[int]) -> Iterator[Array]:
        nonlocal done
        one = (
            archive.decode
            if executor.is_here or not path
            else partial(_decode_from, path.absolute())
        )
        results = executor.map(partial(one, array), tiles)
        holes = entries[array].holes
        regions = entries[array].tiles() if holes else []
        for number in tiles:
            done += 1
            yield _emptied(next(results), holes, regions[number]) if holes else next(results)
            progress(min(done / total, 1.0))

    return [Window(entry, partial(decode, index)) for index, entry in enumerate(entries)]


_KEPT_TILE_VALUES = 1 << 22


def _with_plain_text(member: Variable) -> Variable:
    """Text of varying length as NumPy's text of one length, which any format can hold."""
    with reading_archive():
        values = np.asarray(member.read(), object)
    if not all(isinstance(item, str | bytes) for item in values.flat):
        raise InputError(f"{member.name} holds neither numbers nor text; restore the whole file")
    text = np.array(values.tolist() if values.size else values.astype(str))
    return Variable.in_memory(member.name, text)


def _read_tiles(member: Variable, regions: list[Region], numbers: list[int]) -> Iterator[Array]:
    for number in numbers:
        with reading_archive():
            tile = np.array(member.read(regions[number])).reshape(region_shape(regions[number]))
        yield tile


def _window_onto(member: Variable) -> Window:
    member = _with_plain_text(member) if member.dtype.hasobject else member
    regions = pieces(member.shape, _KEPT_TILE_VALUES)
    tile_shape = region_shape(regions[0]) if regions else (1,) * len(member.shape)
    entry = ArrayEntry(member.name, member.shape, member.dtype, tile_shape, exact=True)
    return Window(entry, partial(_read_tiles, member, regions))


@dataclass(frozen=True)
class Place:
    """Where an array of one of a folder's files lies: at this `cell` of that array."""

    entry: ArrayEntry
    cell: Shape

    @property
    def slab(self) -> tuple[str, Shape]:
        """What places have in common if they lie in the same tiles."""
        sides = zip(self.cell, self.entry.tile_shape, strict=False)
        return self.entry.name, tuple(index // side for index, side in sides)


def _renamed(window: Window, name: str, dtype: DType) -> Window:
    window = window.widened(dtype)
    window.name = name
    return window


class Inventory:
    """The side data is unpacked only when something is asked of it, into a temporary folder.

    Each file of a folder has an inventory of its own. That has the file's `path`, and the `places`
    of its arrays.
    """

    def __init__(self, archive: Archive | _FileArchive, windows: Sequence[Window]) -> None:
        self.manifest, self._archive = archive.manifest, archive
        self.format = FORMATS[self.manifest.format]
        with reading_archive():
            shown = shown_types(self.manifest.structure)
            self.tiled = {w.name: _renamed(w, w.name, shown.get(w.name, w.dtype)) for w in windows}
        self.path = ""
        self.places: dict[str, Place] = {}
        self._lock = ProcessLock()
        self._scratch: Scratch | None = None
        self._members: dict[str, Variable] = {}

    @cached_property
    def files(self) -> FolderFiles | None:
        """The files of a folder that were taken apart."""
        return FolderFiles(self._archive, self) if self.format.holds_files else None

    def variables(self) -> list[Variable]:
        """The tiled arrays, as a format's writer takes them."""
        return [window.variable() for window in self.tiled.values()]

    def outline(self) -> Path | None:
        """The input without the values of its tiled arrays, if its format can write that."""
        if not self.format.has_outline:
            return None
        with self._lock:
            if self._scratch is None:
                scratch, tiled = Scratch(), self.variables()
                contents = Contents(tiled, self.manifest.structure, self._archive.attachments)
                with reading_archive(), scratch.writing():
                    members = self.format.outline(scratch.folder / "outline", contents)
                self._scratch, self._members = scratch, {member.name: member for member in members}
            return self._scratch.folder / "outline"

    def members(self) -> dict[str, Variable]:
        self.outline()
        return self._members

    def attributes(self, name: str) -> Mapping[str, Any]:
        """The file's own or, for stacks and TIFF, the gaps and scale under CF's names."""
        if self.format.has_attributes or name not in self.tiled:
            return member.attributes if (member := self.members().get(name)) else {}
        entry = next(entry for entry in self.manifest.arrays if entry.name == name)
        fills = np.array(entry.missing_values, entry.native_type).squeeze()[()]
        return scaling_attributes(entry.bound.scaling) | (
            {"missing_value": fills} if fills.size else {}
        )

    def names(self) -> list[str]:
        return list(self.tiled | self.members())

    def aliases(self) -> dict[str, str]:
        """The name of the array that each link, or other second name, leads to."""
        links = {alias: name for name, member in self.members().items() for alias in member.aliases}
        return links | (self.files.aliases() if self.files else {})

    def chosen_by(self, selection: Selection, among_all: bool = False) -> list[Window]:
        """In the archive's order.

        Unless `among_all`, a pattern reaches the side data only if it matches no tiled array.
        """
        others = {name.strip("/") for name in selection.dataset} - set(self.tiled)
        among_all |= selection.is_partial and not any(map(selection.admits, self.tiled))
        names = self.names() if others or among_all else list(self.tiled)
        if others and (aliases := self.aliases()):
            wanted = [aliases.get(name.strip("/"), name) for name in selection.dataset]
            selection = replace(selection, dataset=wanted)
        if others and self.files:
            names += [name for name in others - set(names) if self.files.window(name)]
        if unread := [kept.name for kept in self.manifest.kept if kept.name in others - set(names)]:
            raise InputError(f"{unread[0]} cannot be read by itself; restore the whole file")
        picked = set(selection.pick(names))
        return [self.window(name) for name in names if name in picked]

    def window(self, name: str) -> Window:
        if name in self.tiled:
            return self.tiled[name]
        if inside := self.files and self.files.window(name):
            return inside
        # Tiles are cached by the name of their array, which many of a folder's files may share.
        window = _window_onto(replace(self.members()[name], name=posixpath.join(self.path, name)))
        return _renamed(window, name, window.dtype)

    def close(self) -> None:
        if self._scratch:
            self._scratch.remove()
        if files := vars(self).get("files"):
            files.close()


@dataclass(frozen=True)
class _FileArchive:
    """What an archive of one of a folder's files would hold, besides its tiles."""

    manifest: Manifest
    unpack: Callable[[], list[Attachment]]

    @property
    def attachments(self) -> list[Attachment]:
        return self.unpack()


class FolderFiles:
    """The files of a folder's archive, each as if it had been compressed alone."""

    def __init__(self, archive: Archive | _FileArchive, folder: Inventory) -> None:
        from tsvdcli.formats.folder.record import Record

        self._archive, self._windows = archive, list(folder.tiled.values())
        self._entries = archive.manifest.arrays
        with reading_archive():
            self._record = record = Record(archive.manifest.structure)
            self._cells = [record.cells(k, entry.shape) for k, entry in enumerate(self._entries)]
            self.inputs = {file.path: file for file in record.inputs}
        self._lock = ProcessLock()
        self._scratch: Scratch | None = None
        self._opened: dict[str, Inventory] = {}

    def only_array(self, path: str) -> str | None:
        """The name of a file's one named array, if all else in it is metadata."""
        return next((u.name for u in self.inputs[path].uses if self._record.alias(u.array)), None)

    def aliases(self) -> dict[str, str]:
        found = {self._record.alias(k): entry.name for k, entry in enumerate(self._entries)}
        return {alias: name for alias, name in found.items() if alias}

    def _attachments(self, path: str) -> list[Attachment]:
        from tsvdcli.formats.folder.writing import attachments_of, spool_side_data

        with self._lock:
            if self._scratch is None:
                scratch = Scratch()
                with scratch.writing():
                    spool_side_data(self._archive.attachments, scratch.folder / "side")
                self._scratch = scratch
            return attachments_of(self.inputs[path], self._scratch.folder / "side")

    def inventory(self, path: str) -> Inventory:
        if path in self._opened:
            return self._opened[path]
        file, places, windows = self.inputs[path], {}, []
        with reading_archive():
            for use in file.uses:
                cell, stack = self._cells[use.array][use.frame], self._windows[use.array]
                places[use.name] = Place(self._entries[use.array], cell)
                windows.append(_renamed(stack.select(cell), use.name, use.type_of(stack.dtype)))
            manifest = replace(
                self._archive.manifest, format=file.format, structure=file.structure or {}, kept=[],
                arrays=[replace(place.entry, name=name) for name, place in places.items()],
            )  # fmt: skip
            require(not FORMATS[file.format].is_folder, "a file has the format of a folder")
        inventory = Inventory(_FileArchive(manifest, partial(self._attachments, path)), windows)
        inventory.path, inventory.places = path, places
        return self._opened.setdefault(path, inventory)

    def split(self, name: str) -> tuple[str, str] | None:
        """The path of the file that a name begins with, as in day1.nc/t, and the rest."""
        parts = name.split("/")
        paths = ("/".join(parts[:count]) for count in range(1, len(parts) + 1))
        path = next((path for path in paths if path in self.inputs), None)
        return (path, name[len(path) + 1 :]) if path else None

    def window(self, name: str) -> Window | None:
        """That of an array of one file, if the name is of the form day1.nc/t and it has that."""
        if not (found := self.split(name)):
            return None
        inventory, inner = self.inventory(found[0]), found[1]
        if inner not in inventory.tiled and inner not in inventory.members():
            return None
        window = inventory.window(inner)
        return _renamed(window, name, window.dtype)

    def close(self) -> None:
        for inventory in self._opened.values():
            inventory.close()
        if self._scratch:
            self._scratch.remove()
