"""Which entries of an archive are damaged, and which of the user's files or frames they hold."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

from tsvdcli.archive.container import Archive, reading_archive
from tsvdcli.archive.location import Remote
from tsvdcli.archive.manifest import Manifest
from tsvdcli.core.arrays import Shape
from tsvdcli.core.errors import DamageError, damaged, frame_range, listing
from tsvdcli.formats.protocol import UNNAMED
from tsvdcli.formats.registry import FORMATS

if TYPE_CHECKING:
    from tsvdcli.formats.folder.record import Input, Record

SIDE_DATA = "its metadata and other side data"


class Inventory:
    """What each tile, and each part of an attachment, holds. Only a folder's archive has files."""

    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self.has_files = FORMATS[manifest.format].holds_files

    @cached_property
    def record(self) -> Record:
        from tsvdcli.formats.folder.record import Record

        with reading_archive():
            return Record(self._manifest.structure)

    @cached_property
    def cells(self) -> list[list[Shape]]:
        """For each array, where its frames lie along its leading axes."""
        with reading_archive():
            return [self.record.cells(k, e.shape) for k, e in enumerate(self._manifest.arrays)]

    @cached_property
    def spans(self) -> dict[str, tuple[int, int, int]]:
        """By a file's path, the attachment with its bytes, and where they start and stop there."""
        with reading_archive():
            kept = self._manifest.structure["files"]
            edges = itertools.pairwise(itertools.accumulate((f[1] for f in kept), initial=0))
            spans = {file[0]: (0, *span) for file, span in zip(kept, edges, strict=True)}
            return spans | {
                file.path: (1, file.start, file.start + sum(file.sizes))
                for file in self.record.inputs
            }

    @cached_property
    def headers(self) -> dict[str, Input]:
        """By the path of each header, the data file that it lies beside."""
        pairs = (
            (file, FORMATS[file.format].pair_at(Path(file.path), file.structure or {}))
            for file in self.record.inputs
        )
        return {pair.header.as_posix(): file for file, pair in pairs if pair}

    def files_in_tile(self, array: int, tile: int) -> list[str]:
        if not self.has_files:
            return []
        region = self._manifest.arrays[array].region_of_tile(tile)
        return [
            file.path
            for cell, (file, _) in zip(self.cells[array], self.record.users[array], strict=True)
            if all(part.start <= k < part.stop for k, part in zip(cell, region, strict=False))
        ]

    def files_in_attachment(self, index: int, part: int) -> list[str]:
        sizes = self._manifest.parts_of_attachment(index)
        low, high = sum(sizes[:part]), sum(sizes[: part + 1])
        return [
            path
            for path, (number, start, stop) in (self.spans if self.has_files else {}).items()
            if number == index and max(start, low) < min(stop, high)
        ]

    def frames_in_tile(self, array: int, tile: int) -> str:
        """Words like "frames 5 to 9 of t2m", or the region as for --slice."""
        entry = self._manifest.arrays[array]
        region = entry.region_of_tile(tile)
        name = "the array" if entry.name == UNNAMED else entry.name
        is_cut = [part.stop - part.start < n for part, n in zip(region, entry.shape, strict=True)]
        if any(is_cut[1:]):
            return f"the slice {','.join(f'{part.start}:{part.stop}' for part in region)} of {name}"
        if not any(is_cut):
            return name
        return f"{frame_range(region[0].start, region[0].stop)} of {name}"

    def words_for_tile(self, array: int, tile: int) -> str:
        files = self.files_in_tile(array, tile)
        return listing(files) if files else self.frames_in_tile(array, tile)

    def words_for_attachment(self, index: int, part: int) -> str:
        files = self.files_in_attachment(index, part)
        return listing(files) if files else SIDE_DATA


@contextmanager
def blaming(archive: Archive, words: Callable[[], str]) -> Iterator[None]:
    """Damage that is found within the block is said to lie in what the `words` name."""
    try:
        yield
    except DamageError as error:
        if isinstance(archive.location, Remote):
            archive.location.check_unchanged()
        raise damaged(error.detail, words()) from error


def _fails(check: Callable[[], object]) -> bool:
    try:
        check()
    except DamageError:
        return True
    return False


def _exhaust(pieces: Callable[[], Iterable[bytes]]) -> None:
    for _ in pieces():
        pass


@dataclass(frozen=True)
class Damage:
    """The `tiles` that are lost, by array and number, and the lost parts of `attachments`.

    `gaps` has, by the number of an array, the value that stands in its lost tiles.
    """

    tiles: frozenset[tuple[int, int]] = frozenset()
    attachments: frozenset[tuple[int, int]] = frozenset()
    gaps: Mapping[int, float] = field(default_factory=dict)

    @classmethod
    def of(cls, archive: Archive) -> Damage:
        """Tests every checksum."""
        manifest = archive.manifest
        tiles = ((k, n) for k, e in enumerate(manifest.arrays) for n in range(e.tile_count))
        parts = (
            (index, part)
            for index in range(len(manifest.attachments))
            for part in range(len(manifest.parts_of_attachment(index)))
        )
        return cls(
            frozenset(at for at in tiles if _fails(partial(archive.check_tile, *at))),
            frozenset(
                at
                for at in parts
                if _fails(partial(_exhaust, partial(archive.attachment_part, *at)))
            ),
        )

    def files(self, inventory: Inventory) -> set[str]:
        """Those of a folder that cannot be restored."""
        lost = [inventory.files_in_tile(*at) for at in self.tiles]
        lost += [inventory.files_in_attachment(*at) for at in self.attachments]
        return {path for paths in lost for path in paths}
