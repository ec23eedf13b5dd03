"""Every array of an archive by name, decoded here or on a cluster as it is asked for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.algebra.decompose import Progress, ignore_progress
from tsvdcli.archive.container import Archive, reading_archive
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.opening import open_archive
from tsvdcli.archive.window import Window
from tsvdcli.arrays import Array, Region, part_of, pieces, region_shape, whole
from tsvdcli.errors import InputError
from tsvdcli.formats.members import Member, shown_types
from tsvdcli.formats.one_array import scaling_attributes
from tsvdcli.formats.protocol import Contents
from tsvdcli.formats.table import FORMATS
from tsvdcli.holes import Holes, hole_mask
from tsvdcli.pipeline.runners import Runner, check_memory, run_here
from tsvdcli.scratch import Scratch
from tsvdcli.selection import Selection
from tsvdcli.threads import ProcessLock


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
    run: Runner = run_here,
    progress: Progress = ignore_progress,
) -> list[Window]:
    """A cluster's workers read their tiles from `path`."""
    entries = archive.manifest.arrays
    check_memory(run, entries, restoring=True)
    total, done = sum(entry.tile_count for entry in entries), 0

    def decode(array: int, tiles: list[int]) -> Iterator[Array]:
        nonlocal done
        one = (
            archive.decode
            if run is run_here or not path
            else partial(_decode_from, path.absolute())
        )
        results = run(partial(one, array), tiles)
        holes = entries[array].holes
        regions = entries[array].tiles() if holes else []
        for number in tiles:
            done += 1
            yield _emptied(next(results), holes, regions[number]) if holes else next(results)
            progress(min(done / total, 1.0))

    return [Window(entry, partial(decode, index)) for index, entry in enumerate(entries)]


_KEPT_TILE_VALUES = 1 << 22


def _with_plain_text(member: Member) -> Member:
    """Text of varying length as NumPy's text of one length, which any format can hold."""
    with reading_archive():
        values = np.asarray(member.read(whole(member.shape)), object)
    if not all(isinstance(item, str | bytes) for item in values.flat):
        raise InputError(f"{member.name} holds neither numbers nor text; restore the whole file")
    text = np.array(values.tolist() if values.size else values.astype(str))
    return Member(member.name, text.shape, text.dtype, partial(part_of, text))


def _read_tiles(member: Member, regions: list[Region], numbers: list[int]) -> Iterator[Array]:
    for number in numbers:
        with reading_archive():
            tile = np.array(member.read(regions[number])).reshape(region_shape(regions[number]))
        yield tile


def _window_onto(member: Member) -> Window:
    member = _with_plain_text(member) if member.dtype.hasobject else member
    regions = pieces(member.shape, _KEPT_TILE_VALUES)
    tile_shape = region_shape(regions[0]) if regions else (1,) * len(member.shape)
    entry = ArrayEntry(member.name, member.shape, member.dtype, tile_shape, exact=True)
    return Window(entry, partial(_read_tiles, member, regions))


class Inventory:
    """The side data is unpacked only when something is asked of it, into a temporary folder."""

    def __init__(self, archive: Archive, windows: Sequence[Window]) -> None:
        self.manifest, self._attachments = archive.manifest, archive.attachments
        self.format = FORMATS[self.manifest.format]
        with reading_archive():
            shown = shown_types(self.manifest.structure)
            self.tiled = {w.name: w.widened(shown.get(w.name, w.dtype)) for w in windows}
        self._lock = ProcessLock()
        self._scratch: Scratch | None = None
        self._members: dict[str, Member] = {}

    def outline(self) -> Path | None:
        """The input without the values of its tiled arrays, if its format can write that."""
        if not self.format.has_outline:
            return None
        with self._lock:
            if self._scratch is None:
                scratch, tiled = Scratch(), list(self.tiled.values())
                contents = Contents(tiled, self.manifest.structure, self._attachments)
                with reading_archive(), scratch.writing():
                    members = self.format.outline(scratch.folder / "outline", contents)
                self._scratch, self._members = scratch, {member.name: member for member in members}
            return self._scratch.folder / "outline"

    def members(self) -> dict[str, Member]:
        self.outline()
        return self._members

    def attributes(self, name: str) -> Mapping[str, Any]:
        """The file's own or, for stacks and TIFF, the gaps and scale under CF's names."""
        if self.format.has_attributes or name not in self.tiled:
            return member.attrs if (member := self.members().get(name)) else {}
        entry = next(entry for entry in self.manifest.arrays if entry.name == name)
        fills = np.array(entry.missing_values, entry.native_type).squeeze()[()]
        return scaling_attributes(entry.bound.scaling) | (
            {"missing_value": fills} if fills.size else {}
        )

    def names(self) -> list[str]:
        return list(self.tiled | self.members())

    def aliases(self) -> dict[str, str]:
        """The name of the array that each link leads to."""
        return {alias: name for name, member in self.members().items() for alias in member.aliases}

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
        if unread := [kept.name for kept in self.manifest.kept if kept.name in others - set(names)]:
            raise InputError(f"{unread[0]} cannot be read by itself; restore the whole file")
        picked = set(selection.pick(names))
        return [self.window(name) for name in names if name in picked]

    def window(self, name: str) -> Window:
        return self.tiled[name] if name in self.tiled else _window_onto(self.members()[name])

    def close(self) -> None:
        if self._scratch:
            self._scratch.remove()
