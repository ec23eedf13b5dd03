"""A restored file beside its original, both read by `formats.views` and not by our own readers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.reader import ArchiveReader
from tsvdcli.core.arrays import Array, Region
from tsvdcli.core.errors import InputError, TargetError, listing
from tsvdcli.core.measures import same_bits
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import TiledReader, Variable
from tsvdcli.formats.protocol import Item, OpenFiles, Request, View, reading_input
from tsvdcli.formats.registry import Part
from tsvdcli.formats.views.items import VALUES, as_listed


def request_for(reader: ArchiveReader, selection: Selection, files: OpenFiles) -> Request:
    """What to view of an original. `selection` says what of it is meant to be in the archive."""
    own, manifest, chosen = reader.format, reader.manifest, reader.manifest.selection
    if own.holds_files and selection.listed and selection == chosen:
        # The lines of the list may hold the path that the folder had then.
        selection = replace(selection, listed=own.paths(manifest.structure))
    is_cut = not (own.is_one_array or own.part is Part.WHOLE)
    is_part = bool(chosen.dataset) if own.holds_files else chosen.is_partial and is_cut
    return Request(manifest.structure, reader.stored, selection, files, is_part, restored=())


@contextmanager
def _reading_restored() -> Iterator[None]:
    """A restored file that cannot be read is no fault of the original."""
    try:
        with reading_input():
            yield
    except InputError as error:
        cause = str(error).partition(";")[0]
        raise TargetError(
            f"the file that it restores cannot be read ({cause}); keep the original"
        ) from error


def _read_restored(array: Variable, region: Region) -> Array:
    with _reading_restored():
        return array.read(region)


def _by_tiles(array: Variable, entry: ArrayEntry) -> Variable:
    """A restored array whose blocks are the archive's tiles."""
    read = partial(_read_restored, array)

    def tiles() -> Iterator[tuple[Region, Array]]:
        return ((region, read(region)) for region in entry.tiles())

    return replace(array, reader=TiledReader(read, entry.tile_shape, tiles))


def have_same_bits(original: Variable, restored: Variable) -> bool:
    for region, block in restored.blocks():
        with reading_input():
            values = original.read(region)
        names = block.dtype.names or ()  # the bytes between a record's fields mean nothing
        pairs = [(block[name], values[name]) for name in names] or [(block, values)]
        if not all(same_bits(*map(np.asarray, pair)) for pair in pairs):
            return False
    return True


def shown(name: str) -> str:
    """In a folder's view, a null character separates a file's path from a name inside it."""
    return " in ".join(filter(None, reversed(name.split("\0")))) or "the file"


def _outermost(names: list[str]) -> list[str]:
    """Without the items of a file that is itself among them."""
    files = {name for name in names if name.endswith("\0")}
    return [name for name in names if name in files or name.partition("\0")[0] + "\0" not in files]


def _array_in(view: View, listed: Variable) -> Variable | None:
    array = view.get(listed.name, Item()).array
    return as_listed(array, listed) if array else None


class Comparison:
    """The views of the two files, and the ways in which they differ."""

    def __init__(
        self, reader: ArchiveReader, original: Path, restored: Path, request: Request
    ) -> None:
        self._reader, self._request = reader, request
        self.original_path, self.restored_path = original, restored
        with _reading_restored():
            self.restored = reader.format.view(restored, replace(request, restored=None))
        with reading_input():
            self.original = reader.format.view(original, replace(request, restored=self.restored))

    def arrays(self) -> Iterator[tuple[ArrayEntry, Variable | None, Variable | None]]:
        """Each array of the manifest, with what the original and the restored file have for it."""
        for entry, listed in zip(self._reader.manifest.arrays, self._reader.stored, strict=True):
            original, restored = _array_in(self.original, listed), _array_in(self.restored, listed)
            yield entry, original, _by_tiles(restored, entry) if restored else None

    def _is_expected(self, name: str) -> bool:
        """Whether an item of the original should be in the restored file."""
        chosen = self._request.selection
        is_named = name in [named.strip("/") for named in chosen.dataset] or not chosen.dataset
        is_chosen = self.original[name].can_be_chosen and is_named and chosen.admits(name)
        return is_chosen or not self._request.is_part

    def strays(self) -> list[str]:
        """Words for what only one of the two has."""
        lost = [n for n in self.original if n not in self.restored and self._is_expected(n)]
        new = [n for n, item in self.restored.items() if n not in self.original and not item.array]
        return [
            f"only the {side} has {listing(map(shown, _outermost(names)))}"
            for side, names in (("original", lost), ("archive", new))
            if names
        ]

    def _differing(self, part: Callable[[Item], Mapping[str, Any]]) -> Iterator[tuple[str, str]]:
        """The name of each item that differs in that part, and the key of what differs."""
        for name, ours in self.restored.items():
            if (theirs := self.original.get(name)) is None or ours.unread or theirs.unread:
                continue
            first, second = part(ours), part(theirs)
            keys = dict.fromkeys([*first, *second])
            yield from ((name, key) for key in keys if first.get(key) != second.get(key))

    def _repackaged(self) -> Iterator[tuple[str, str]]:
        if (self._reader.manifest.begun or self._reader.manifest.version) > 1:
            yield from self._differing(attrgetter("packaging"))

    def _changes(self) -> Iterator[tuple[str, str]]:
        """What differs and must not. The values of the manifest's arrays are not read."""
        yield from self._differing(attrgetter("content"))
        if not self._request.is_part:
            yield from self._repackaged()

    def left_out(self) -> Iterator[str]:
        """Words for what the original has, and a part of it was never meant to."""
        if self._request.is_part:
            absent = (name for name in self.original if name not in self.restored)
            yield from map(shown, _outermost([n for n in absent if not self._is_expected(n)]))
            yield from (f"{key} of {shown(name)}" for name, key in self._repackaged())

    def changed_values(self) -> Iterator[str]:
        """The names of all arrays whose values differ in any bit."""
        for entry, original, restored in self.arrays():
            if not (original and restored and have_same_bits(original, restored)):
                yield entry.name
        yield from (shown(name) for name, key in self._changes() if key == VALUES)

    def differences(self) -> str:
        """Words for the first few beside the values of the manifest's arrays, or '' for none."""
        changed = [f"{key} of {shown(name)}" for name, key in self._changes()]
        found = self.strays() + [f"{listing(changed)} would change"] * bool(changed)
        return f"the restored file would differ: {', and '.join(found)}" if found else ""

    def unproven(self) -> list[str]:
        """Warnings of what could not be compared."""
        by_reason: dict[str, list[str]] = {}
        for name, item in self.restored.items():
            if reason := item.unread or self.original.get(name, Item()).unread:
                by_reason.setdefault(reason, []).append(shown(name))
        return [
            f"it is not proven that {listing(names)} would come back, since {reason}"
            for reason, names in by_reason.items()
        ]
