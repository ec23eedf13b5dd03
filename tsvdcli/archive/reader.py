"""The one reader of an archive: every array by name, decoded only as far as it is read."""

from __future__ import annotations

import bisect
import itertools
import os
import posixpath
import tempfile
from collections.abc import Iterator, Mapping, Set
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from tsvdcli.archive.container import Archive, reading_archive
from tsvdcli.archive.damage import Damage, Inventory, blaming
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.location import Location
from tsvdcli.archive.manifest import Manifest
from tsvdcli.archive.opening import open_archive
from tsvdcli.archive.tiles import TileCache, select, tiled_array
from tsvdcli.core.arrays import Array, Region, Shape, pieces, region_shape, spans
from tsvdcli.core.errors import InputError, OptionError, listing, require
from tsvdcli.core.executor import HERE, Executor
from tsvdcli.core.mask import hole_mask
from tsvdcli.core.progress import Progress, ignore_progress
from tsvdcli.core.scratch import Scratch
from tsvdcli.core.selection import AS_IT_IS, Selection
from tsvdcli.core.threads import ProcessLock
from tsvdcli.core.tiling import working_bytes
from tsvdcli.core.variable import Variable, scaling_attributes
from tsvdcli.formats.protocol import Attachment, Contents, reading_input, shown_types
from tsvdcli.formats.registry import FORMATS, detect, open_source
from tsvdcli.formats.storage.skeleton import file_pieces, write_attachment

if TYPE_CHECKING:
    from tsvdcli.formats.folder.record import Input, Record, Use

_VALUES_PER_READ = 1 << 22
"""An array that lies in the side data is read in tiles of this many values."""
_ZEROS_AT_ONCE = 1 << 20


def open_reader(
    location: Location,
    executor: Executor = HERE,
    progress: Progress = ignore_progress,
    cache: TileCache | None = None,
    damage: Damage = Damage(),
) -> ArchiveReader:
    """Open an archive of either kind. The `executor` decodes its tiles as they are asked for.

    The tiles of a known `damage` read as its gaps, in the arrays that have such.
    """
    archive = open_archive(location)
    try:
        decoder = _Decoder(archive, executor, progress, damage)
        stored = [
            tiled_array(entry, partial(decoder.tiles, number), cache)
            for number, entry in enumerate(archive.manifest.arrays)
        ]
        kind = FolderReader if FORMATS[archive.manifest.format].holds_files else ArchiveReader
        reader = kind(archive, archive.manifest, stored, cache)
        reader.damage = damage
        return reader
    except BaseException:
        archive.close()
        raise


def _decode_elsewhere(location: Location, array: int, tile: int) -> Array:
    with open_archive(location) as archive:
        return archive.decode(array, tile)


class _Decoder:
    """Decodes tiles on an executor, and counts them for the progress bar."""

    def __init__(
        self, archive: Archive, executor: Executor, progress: Progress, damage: Damage
    ) -> None:
        self._entries = entries = archive.manifest.arrays
        parts = (part for entry in entries for part in entry.parts or [entry])
        needs = ((working_bytes(p.dtype, p.tile_shape) // 2, p.tile_count) for p in parts)
        executor.require_room(needs, advise_memory=False)
        self._archive, self._executor, self._progress = archive, executor, progress
        self._done, self._total = 0, sum(entry.tile_count for entry in entries)
        self._gaps = {at: damage.gaps[at[0]] for at in damage.tiles if at[0] in damage.gaps}
        location = archive.location
        location = location.absolute() if isinstance(location, Path) else location
        self._decode = archive.decode if executor.is_here else partial(_decode_elsewhere, location)

    def _tile(self, array: int, number: int, results: Iterator[Array]) -> Array:
        entry, archive = self._entries[array], self._archive
        if (array, number) in self._gaps:
            return np.full(
                entry.shape_of_tile(number), self._gaps[array, number], entry.native_type
            )
        with blaming(archive, lambda: Inventory(archive.manifest).words_for_tile(array, number)):
            tile = next(results)
        return _emptied(tile, entry, entry.region_of_tile(number)) if entry.holes else tile

    def tiles(self, array: int, numbers: list[int]) -> Iterator[Array]:
        sound = [number for number in numbers if (array, number) not in self._gaps]
        results = self._executor.map(partial(self._decode, array), sound)
        for number in numbers:
            self._done += 1
            yield self._tile(array, number, results)
            self._progress(min(self._done / self._total, 1.0))


def _emptied(tile: Array, entry: ArrayEntry, region: Region) -> Array:
    """The tile with zeros in its holes, since what the encoder put there is no data."""
    tile = np.require(tile, requirements="W")
    tile[hole_mask(entry.holes, region)] = 0
    return tile


def _with_plain_text(array: Variable) -> Variable:
    """Text of varying length as NumPy's text of one length, which any format can hold."""
    with reading_archive():
        values = np.asarray(array.read(), object)
    if not all(isinstance(item, str | bytes) for item in values.flat):
        raise InputError(f"{array.name} holds neither numbers nor text; restore the whole file")
    text = np.array(values.tolist() if values.size else values.astype(str))
    return Variable.in_memory(array.name, text)


def _read_tiles(array: Variable, regions: list[Region], numbers: list[int]) -> Iterator[Array]:
    for number in numbers:
        with reading_archive():
            tile = np.array(array.read(regions[number])).reshape(region_shape(regions[number]))
        yield tile


def _in_tiles(array: Variable, cache: TileCache | None) -> Variable:
    """An array of the side data, which can then be indexed and cached like any other."""
    array = _with_plain_text(array) if array.dtype.hasobject else array
    regions = pieces(array.shape, _VALUES_PER_READ)
    tile_shape = region_shape(regions[0]) if regions else (1,) * len(array.shape)
    entry = ArrayEntry(array.name, array.shape, array.dtype, tile_shape, exact=True)
    return tiled_array(entry, partial(_read_tiles, array, regions), cache)


class ArchiveReader:
    """The arrays of an archive, each as a `Variable`.

    `stored` has those of the manifest, in its order and in their stored types. `tiled` has the
    same by name, in the types that the file's own program shows. The file's other arrays lie in
    the side data, which is unpacked into a temporary folder only when one of them is asked for.
    """

    path = ""
    """The path within a folder, for the reader of one of its files."""
    damage = Damage()

    def __init__(
        self, archive: Archive, manifest: Manifest, stored: list[Variable], cache: TileCache | None
    ) -> None:
        self.archive, self.manifest, self.stored = archive, manifest, stored
        self.inventory = Inventory(archive.manifest)
        self.format = FORMATS[manifest.format]
        with reading_archive():
            shown = shown_types(manifest.structure)
        self.tiled = {array.name: select(array, ..., shown.get(array.name)) for array in stored}
        self._cache, self._lock = cache, ProcessLock()
        self._outline: Scratch | None = None
        self._in_outline: dict[str, Variable] = {}
        self._named: dict[str, Variable] = {}

    def _attachment_part(self, index: int, part: int) -> Iterator[bytes]:
        with blaming(self.archive, partial(self.inventory.words_for_attachment, index, part)):
            yield from self.archive.attachment_part(index, part)

    def _attachment(self, index: int, paths: Set[str] | None = None) -> Iterator[bytes]:
        """With `paths`, a part that holds none of those files is not read, and gives zeros."""
        for part, size in enumerate(self.manifest.parts_of_attachment(index)):
            if paths is None or not paths.isdisjoint(
                self.inventory.files_in_attachment(index, part)
            ):
                yield from self._attachment_part(index, part)
            else:
                yield from (bytes(span.stop - span.start) for span in spans(size, _ZEROS_AT_ONCE))

    @property
    def attachments(self) -> list[Attachment]:
        return [partial(self._attachment, k) for k in range(len(self.manifest.attachments))]

    def check_attachments(self) -> None:
        for attachment in self.attachments:
            for _ in attachment():
                pass

    def contents(self) -> Contents:
        """What the format's writer needs to restore the whole input."""
        return Contents([*self.tiled.values()], self.manifest.structure or None, self.attachments)

    def contents_for(self, selection: Selection) -> Contents:
        """Like `contents`, for a writer that applies the selection itself."""
        return replace(self.contents(), selection=selection)

    def outline(self) -> Path | None:
        """The input without the values of its tiled arrays, if its format can write that."""
        if not self.format.has_outline or self.damage.attachments:
            return None
        with self._lock:
            if self._outline is None:
                scratch = Scratch()
                contents = replace(self.contents(), structure=self.manifest.structure)
                with reading_archive(), scratch.writing():
                    arrays = self.format.outline(scratch.folder / "outline", contents)
                self._outline, self._in_outline = scratch, {array.name: array for array in arrays}
            return self._outline.folder / "outline"

    def outline_arrays(self) -> dict[str, Variable]:
        """The arrays as the file declares them, with their dimensions, attributes and links."""
        self.outline()
        return self._in_outline

    def names(self) -> list[str]:
        return list(self.tiled | self.outline_arrays())

    def _left_in_files(self) -> list[str]:
        """The arrays that would have been compressed, had their files not been kept as they are."""
        names = [kept.name for kept in self.manifest.kept if kept.reason in AS_IT_IS]
        return [name for name in dict.fromkeys(names) if self.find(name)]

    def aliases(self) -> dict[str, str]:
        """The name of the array that each link, or other second name, leads to."""
        arrays = self.outline_arrays()
        return {alias: name for name, array in arrays.items() for alias in array.aliases}

    def attributes(self, name: str) -> Mapping[str, Any]:
        """The file's own or, for stacks and TIFF, the fill values and scale under CF's names."""
        if self.format.has_attributes or name not in self.tiled:
            return array.attributes if (array := self.outline_arrays().get(name)) else {}
        entry = next(entry for entry in self.manifest.arrays if entry.name == name)
        fills = np.array(entry.missing_values, entry.native_type).squeeze()[()]
        missing = {"missing_value": fills} if fills.size else {}
        return scaling_attributes(entry.bound.scaling) | missing

    def find(self, name: str) -> Variable | None:
        """The array of exactly this name, if there is one."""
        if name in self.tiled:
            return self.tiled[name]
        if not (array := self.outline_arrays().get(name)):
            return None
        # The cache knows a tile by its array's name, which many of a folder's files may share.
        unique = replace(array, name=posixpath.join(self.path, name))
        return replace(_in_tiles(unique, self._cache), name=name)

    def _unlisted(self, names: set[str]) -> list[str]:
        """Those of these names that lead to an array, though `names()` does not list them."""
        return []

    def chosen_by(self, selection: Selection, among_all: bool = False) -> list[Variable]:
        """The arrays that the user has chosen, in the archive's order.

        Unless `among_all`, a pattern reaches the side data only if it matches no tiled array.
        """
        others = {name.strip("/") for name in selection.dataset} - set(self.tiled)
        among_all |= selection.is_partial and not any(map(selection.admits, self.tiled))
        names = self.names() if others or among_all else [*self.tiled, *self._left_in_files()]
        if others and (aliases := self.aliases()):
            wanted = [aliases.get(name.strip("/"), name) for name in selection.dataset]
            selection = replace(selection, dataset=wanted)
        names += self._unlisted(others - set(names))
        if unread := [kept.name for kept in self.manifest.kept if kept.name in others - set(names)]:
            raise InputError(f"{unread[0]} cannot be read by itself; restore the whole file")
        picked = set(selection.pick(names))
        return [array for name in names if name in picked and (array := self.find(name))]

    def array(self, name: str | None = None) -> Variable:
        """The array of this name or alias. Without a name, the only one that was compressed."""
        if not name:
            lossy = [entry.name for entry in self.manifest.arrays if not entry.exact]
            names = lossy or self._left_in_files() or list(self.tiled) or self.names()
            if len(names) != 1:
                raise OptionError(
                    f"the archive holds {len(names)} arrays; "
                    f"pass dataset=, one of: {listing(names, 20)}"
                )
            name = names[0]
        if name not in self._named:
            self._named[name] = self.tiled.get(name) or self.chosen_by(Selection([name]))[0]
        return self._named[name]

    def _remove_scratch(self) -> None:
        if self._outline:
            self._outline.remove()

    def close(self) -> None:
        self._remove_scratch()
        self.archive.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@dataclass(frozen=True)
class ChosenFiles(Selection):
    """Exactly the files with these `paths`, where a pattern might match others too."""

    paths: Set[str] = frozenset()

    @property
    def is_partial(self) -> bool:
        return True

    def admits(self, name: str, former_name: str | None = None) -> bool:
        return name in self.paths


class FolderReader(ArchiveReader):
    """A folder's archive. It also reads each file as if that had been compressed alone."""

    def __init__(
        self, archive: Archive, manifest: Manifest, stored: list[Variable], cache: TileCache | None
    ) -> None:
        super().__init__(archive, manifest, stored, cache)
        self._scratch: Scratch | None = None
        self._spools: dict[tuple[int, int], Path] = {}
        self._readers: dict[str, ArchiveReader] = {}

    @property
    def _record(self) -> Record:
        return self.inventory.record

    @cached_property
    def files(self) -> dict[str, Input]:
        """The files that were taken apart, by their paths."""
        with reading_archive():
            return {file.path: file for file in self._record.inputs}

    @cached_property
    def paths(self) -> dict[str, str]:
        """The path of each file, link and empty folder, by itself and by any that it had before."""
        with reading_archive():
            former = {path: path for path in self._record.former_paths}
        for file in self.files.values():
            former |= dict.fromkeys([file.former_path, file.path], file.path)
        return former

    def _named_paths(self, selection: Selection) -> list[str]:
        """The paths that --dataset gives, if it names nothing else."""
        names = [name.removeprefix("./") for name in selection.named]
        are_paths = all(name in self.paths and name not in self.tiled for name in names)
        return [self.paths[name] for name in names if are_paths]

    def chosen_paths(self, selection: Selection) -> set[str]:
        former = {file.path: file.former_path for file in self.files.values()}
        paths = self._named_paths(selection) or self.paths.values()
        return {path for path in paths if selection.admits(path, former.get(path))}

    def contents_for(self, selection: Selection) -> Contents:
        """Only the side data of the chosen files is read, and damaged files are left out."""
        lost = self.damage.files(self.inventory)
        if not (selection.is_partial or self.damage != Damage()):
            return super().contents_for(selection)
        paths = self.chosen_paths(selection) - lost
        if self._named_paths(selection):
            selection = ChosenFiles(paths=paths)
        elif lost:
            selection = ChosenFiles(selection.dataset, paths=paths)
        attachments = [partial(self._attachment, k, paths) for k in range(len(self.attachments))]
        return replace(super().contents_for(selection), attachments=attachments)

    def cell_of(self, use: Use) -> Shape:
        """Where an array of one file lies along the leading axes of its stack."""
        return self.inventory.cells[use.array][use.frame]

    def only_array(self, path: str) -> str | None:
        """The name of a file's one named array, if all else in it is metadata."""
        return next((u.name for u in self.files[path].uses if self._record.alias(u.array)), None)

    def aliases(self) -> dict[str, str]:
        of_stacks = {self._record.alias(k): array.name for k, array in enumerate(self.stored)}
        return super().aliases() | {alias: name for alias, name in of_stacks.items() if alias}

    def _side_data_of(self, path: str) -> tuple[Path, int]:
        """A temporary file with the part of an attachment that has a file's bytes, and where."""
        index, start, stop = self.inventory.spans[path]
        edges = [0, *itertools.accumulate(self.manifest.parts_of_attachment(index))]
        part = bisect.bisect(edges, start) - 1
        require(part + 1 < len(edges) and stop <= edges[part + 1], "side data ends early")
        with self._lock:
            self._scratch = self._scratch or Scratch()
            if (index, part) not in self._spools:
                spool = self._scratch.folder / f"{index}.{part}"
                with self._scratch.writing():
                    write_attachment(spool, partial(self._attachment_part, index, part))
                self._spools[index, part] = spool
        return self._spools[index, part], start - edges[part]

    def attachments_of(self, path: str) -> list[Attachment]:
        """Those that an archive of one of the `files` alone would have."""
        sizes = self.files[path].sizes
        spool, start = self._side_data_of(path) if any(sizes) else (Path(os.devnull), 0)
        edges = itertools.accumulate(sizes, initial=start)
        return [partial(file_pieces, spool, *span) for span in itertools.pairwise(edges)]

    def _in_kept_file(self, path: str) -> Variable:
        """The array of an image or a .npy file that was kept as it is.

        Other files stay shut, as they come from an archive and might refer to files outside it.
        """
        _, start, stop = self.inventory.spans.get(path, (0, 0, 0))
        arrays = []
        if stop > start:
            spool, offset = self._side_data_of(path)
            with Scratch.writing():
                copy = Path(tempfile.mkdtemp(dir=spool.parent), "kept" + Path(path).suffix[:20])
                write_attachment(copy, partial(file_pieces, spool, offset, offset + stop - start))
            with suppress(InputError), reading_input():
                if detect(copy) in ("npy", "image", "tiff"):
                    arrays = open_source(copy, Selection()).variables
        if len(arrays) != 1:
            raise InputError(
                f"{path} was kept as it is, and is not read as an array; "
                "restore it with `tsvd decompress --include`"
            )
        return _in_tiles(replace(arrays[0], name=path), self._cache)

    def _name_in(self, path: str) -> str:
        """That of the one array of one of the `files`."""
        reader = self.file(path)
        lossy = [entry.name for entry in reader.manifest.arrays if not entry.exact]
        names = [only] if (only := self.only_array(path)) else lossy or list(reader.tiled)
        names = names or [
            name for name in reader.names() if reader.outline_arrays()[name].shape[1:]
        ]
        if len(names) != 1:
            choices = listing((f"{path}/{inner}" for inner in names), 20)
            raise OptionError(f"{path} holds {len(names)} arrays; choose from: {choices}")
        return names[0]

    def _in_file(self, name: str) -> Variable:
        """The one array of the file that has, or had, this path."""
        if (path := self.paths[name]) not in self.files:
            return self._in_kept_file(path)
        return replace(self.file(path).array(self._name_in(path)), name=name)

    def file(self, path: str) -> ArchiveReader:
        """The reader of one of the `files`."""
        if path not in self._readers:
            self._readers.setdefault(path, _FileReader(self, self.files[path], self._cache))
        return self._readers[path]

    def split(self, name: str) -> tuple[str, str] | None:
        """The path of the file that a name begins with, as in day1.nc/t, and the rest."""
        parts = name.split("/")
        paths = ("/".join(parts[:count]) for count in range(1, len(parts) + 1))
        path = next((path for path in paths if path in self.files), None)
        return (path, name[len(path) + 1 :]) if path else None

    def find(self, name: str) -> Variable | None:
        """A file's path leads to its one array, and a name like day1.nc/t to one of several."""
        if name not in self.tiled and name in self.paths:
            return self._in_file(name)
        if name not in self.tiled and (found := self.split(name)):
            path, inner = found
            if array := self.file(path).find(inner):
                return replace(array, name=name)
        return super().find(name) or self._stacked_from_files(name)

    def _stacked_from_files(self, name: str) -> Variable | None:
        """The arrays of this name in the containers that stayed as they are, if all are alike."""
        if not any(kept.name == name and kept.reason in AS_IT_IS for kept in self.manifest.kept):
            return None
        found = (self.file(path).find(name) for path, file in self.files.items() if not file.uses)
        frames = list(filter(None, found))
        if len({(frame.shape, frame.dtype) for frame in frames}) != 1:
            return None
        if len(frames) == 1:
            return frames[0]

        def read(region: Region) -> Array:
            return np.stack([frame.read(region[1:]) for frame in frames[region[0]]])

        stack = Variable(name, (len(frames), *frames[0].shape), frames[0].dtype, read)
        return _in_tiles(stack, self._cache)

    def chosen_by(self, selection: Selection, among_all: bool = False) -> list[Variable]:
        """Files that are named by their paths need none of the other files' side data."""
        if paths := self._named_paths(selection):
            return list(map(self._in_file, dict.fromkeys(paths)))
        return super().chosen_by(selection, among_all)

    def attributes(self, name: str) -> Mapping[str, Any]:
        if name in self.tiled or name not in self.paths:
            return super().attributes(name)
        if (path := self.paths[name]) not in self.files:
            return {}
        return self.file(path).attributes(self._name_in(path))

    def _unlisted(self, names: set[str]) -> list[str]:
        return [name for name in names if self.find(name)]

    def _remove_scratch(self) -> None:
        super()._remove_scratch()
        for reader in self._readers.values():
            reader._remove_scratch()
        if self._scratch:
            self._scratch.remove()


class _FileReader(ArchiveReader):
    """One file of a folder. Its arrays are frames of the folder's stacks."""

    def __init__(self, folder: FolderReader, file: Input, cache: TileCache | None) -> None:
        self._folder, self.path = folder, file.path
        stacks, stored, entries = list(folder.tiled.values()), [], []
        with reading_archive():
            for use in file.uses:
                stack = stacks[use.array]
                frame = select(stack, folder.cell_of(use), use.type_of(stack.dtype))
                stored.append(replace(frame, name=use.name))
                entries.append(replace(folder.manifest.arrays[use.array], name=use.name))
            require(not FORMATS[file.format].is_folder, "a file has the format of a folder")
        manifest = replace(
            folder.manifest, format=file.format, structure=file.structure or {}, arrays=entries,
            kept=[],
        )  # fmt: skip
        super().__init__(folder.archive, manifest, stored, cache)

    @property
    def attachments(self) -> list[Attachment]:
        return self._folder.attachments_of(self.path)
