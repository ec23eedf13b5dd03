"""A restored file beside its original, both as the format's own library reads them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.manifest import Manifest
from tsvdcli.core.arrays import Array, Region
from tsvdcli.core.errors import InputError, TargetError, listing
from tsvdcli.core.measures import same_bits
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import Contents
from tsvdcli.formats.reading import reading_input
from tsvdcli.formats.table import FORMATS, Part
from tsvdcli.formats.views.items import Item, OpenFiles, Request, View, as_listed


@contextmanager
def reading_restored() -> Iterator[None]:
    """A restored file that cannot be read is no fault of the original."""
    try:
        with reading_input():
            yield
    except InputError as error:
        cause = str(error).partition(";")[0]
        raise TargetError(
            f"the file that it restores cannot be read ({cause}); keep the original"
        ) from error


@dataclass(frozen=True)
class Restored:
    """An array of the restored file."""

    entry: ArrayEntry
    array: Variable

    def blocks(self) -> Iterator[tuple[Region, Array]]:
        for region in self.entry.tiles():
            with reading_restored():
                block = self.array.read(region)
            yield region, block

    def equals(self, original: Variable) -> bool:
        """Bit for bit."""
        for region, block in self.blocks():
            with reading_input():
                values = original.read(region)
            names = block.dtype.names or ()  # the bytes between a record's fields mean nothing
            pairs = [(block[name], values[name]) for name in names] or [(block, values)]
            if not all(same_bits(*map(np.asarray, pair)) for pair in pairs):
                return False
        return True


def shown(name: str) -> str:
    """A folder's view parts a file's path from a name inside it by a null."""
    return " in ".join(filter(None, reversed(name.split("\0")))) or "the file"


def _listed(view: View, entry: ArrayEntry) -> Variable | None:
    array = view.get(entry.name, Item()).array
    return array and as_listed(array, entry.described())


@dataclass(frozen=True)
class Comparison:
    """The two views. `request` is the one that gave the original's."""

    manifest: Manifest
    original: View
    restored: View
    request: Request

    def original_array(self, entry: ArrayEntry) -> Variable | None:
        return _listed(self.original, entry)

    def restored_array(self, entry: ArrayEntry) -> Restored | None:
        array = _listed(self.restored, entry)
        return Restored(entry, array) if array else None

    def _is_expected(self, name: str) -> bool:
        """Whether an item of the original should be in the restored file."""
        chosen = self.request.selection
        is_named = name in [named.strip("/") for named in chosen.dataset] or not chosen.dataset
        is_chosen = self.original[name].can_be_chosen and is_named and chosen.admits(name)
        return is_chosen or not self.request.is_part

    def strays(self) -> list[str]:
        """Words for what only one of the two has."""
        lost = [n for n in self.original if n not in self.restored and self._is_expected(n)]
        new = [n for n, item in self.restored.items() if n not in self.original and not item.array]
        return [
            f"only the {side} has {listing(map(shown, _outermost(names)))}"
            for side, names in (("original", lost), ("archive", new))
            if names
        ]

    def changes(self) -> Iterator[tuple[str, str]]:
        """The name of an item and the key of what differs in it. Listed arrays are not read."""
        is_strict = self.manifest.version > 1 and not self.request.is_part
        for name, ours in self.restored.items():
            if (theirs := self.original.get(name)) is None or ours.unread or theirs.unread:
                continue
            pairs = [(ours.content, theirs.content)] + [
                (ours.packaging, theirs.packaging)
            ] * is_strict
            for first, second in pairs:
                keys = dict.fromkeys([*first, *second])
                yield from ((name, key) for key in keys if first.get(key) != second.get(key))

    def differences(self) -> str:
        """Words for the first few, or '' if there are none."""
        changed = [f"{key} of {shown(name)}" for name, key in self.changes()]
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


def _outermost(names: list[str]) -> list[str]:
    """Without the items of a file that is itself among them."""
    files = {name for name in names if name.endswith("\0")}
    return [name for name in names if name in files or name.partition("\0")[0] + "\0" not in files]


def write_whole(manifest: Manifest, contents: Contents, folder: Path) -> Path:
    """Restore the input into a folder, and return its path there."""
    own, path = FORMATS[manifest.format], folder / f"restored{manifest.suffix}"
    own.write(path, contents)
    if pair := own.pair_at(path, manifest.structure):
        with pair.header.open("wb") as file:
            file.writelines(contents.attachments[-1]())
    return path


def original_request(manifest: Manifest, selection: Selection, files: OpenFiles) -> Request:
    """`selection` says what of the original is meant to be in the archive."""
    own, chosen = FORMATS[manifest.format], manifest.selection
    if own.holds_files and selection.listed and selection == chosen:
        # The lines of the list may hold the path that the folder had then.
        selection = replace(selection, listed=own.paths(manifest.structure))
    is_cut = not (own.is_one_array or own.part is Part.WHOLE)
    is_part = bool(chosen.dataset) if own.holds_files else chosen.is_partial and is_cut
    arrays = [entry.described() for entry in manifest.arrays]
    return Request(manifest.structure, arrays, selection, files, is_part, restored=())


def compare(manifest: Manifest, original: Path, restored: Path, request: Request) -> Comparison:
    own = FORMATS[manifest.format]
    with reading_restored():
        ours = own.view(restored, replace(request, restored=None))
    request = replace(request, restored=ours)
    with reading_input():
        return Comparison(manifest, own.view(original, request), ours, request)
