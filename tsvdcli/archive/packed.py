"""The .tsvd container: a ZIP file of tiles, side data and a manifest."""

from __future__ import annotations

import bisect
import hashlib
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from threading import Lock
from typing import IO, Any, TypeAlias

import numpy as np

from tsvdcli.algebra.transforms import LONGEST_DENSE
from tsvdcli.archive.container import Archive, reading_archive, reading_container
from tsvdcli.archive.damage import Inventory, blaming
from tsvdcli.archive.location import Location, Remote, open_file
from tsvdcli.archive.manifest import MOST_MANIFEST_BYTES, Manifest
from tsvdcli.archive.member_file import data_start
from tsvdcli.bitstream.bases.basis import Kind, is_fourier
from tsvdcli.bitstream.tile import Coding, LossyTile, coding_of, decode_tile, describe_tile
from tsvdcli.bitstream.wire import Reader, Writer
from tsvdcli.core.arrays import Array, DType, Shape
from tsvdcli.core.errors import DamageError, damaged, require
from tsvdcli.core.layout import Layout

MANIFEST = "manifest"
SHARED = "tiles"
BYTES_PER_ENTRY = 86
_SMALL_TILE = 1 << 13
_MOST_SHARED_BYTES = 1 << 22
"""The shared entry is read whole for any one of its tiles, unless the manifest has its spans."""
_LEAST_SPAN = 1 << 11
"""A span costs about ten bytes in the manifest."""
_PIECE = 1 << 20
_FAILS_CHECK = "its bytes fail their check"

Place: TypeAlias = tuple[int, int]
"""The number of an array, and that of one of its tiles."""


def _tile_name(place: Place) -> str:
    return f"{place[0]}.{place[1]}"


def _attachment_name(index: int, part: int) -> str:
    return f"a{index}.{part}" if part else f"a{index}"


def _entry(name: str, method: int = zipfile.ZIP_STORED) -> zipfile.ZipInfo:
    """An entry that bears no trace of when or where it was written."""
    info = zipfile.ZipInfo(name)
    info.create_system, info.compress_type, info.external_attr = 3, method, 0o644 << 16
    return info


def _spans(records: dict[Place, bytes]) -> Iterator[Shape]:
    """Runs of records, each as its first place, its size and its checksum."""
    places, data, last = [], b"", max(records)
    for place, record in records.items():
        places.append(place)
        data += record
        if len(data) >= _LEAST_SPAN or place == last:
            yield *places[0], len(data), zlib.crc32(data)
            places, data = [], b""


class PackedWriter:
    """Small tiles share one entry, and so do the references to tiles that were written before."""

    def __init__(self, file: IO[bytes]) -> None:
        self._zip = zipfile.ZipFile(file, "w")
        self._first_with: dict[bytes, Place] = {}
        self._shared: dict[Place, bytes | Place] = {}
        self._room, self._shares = _MOST_SHARED_BYTES, True

    def add_tile(self, array: int, tile: int, data: bytes) -> None:
        place = array, tile
        first = self._first_with.setdefault(hashlib.sha256(data).digest(), place)
        if self._shares and first != place:
            self._shared[place] = first
        elif self._shares and len(data) <= min(_SMALL_TILE, self._room):
            self._shared[place] = data
            self._room -= len(data)
        else:
            self._zip.writestr(_entry(_tile_name(place)), data)

    def _add_entry(self, name: str, stored: Iterable[bytes], size: int) -> None:
        with self._zip.open(_entry(name), "w", force_zip64=size > 1 << 30) as out:
            out.writelines(stored)

    def add_attachment(self, index: int, stored: Iterable[bytes], size: int, part: int = 0) -> None:
        """`size` is that of the side data which the `stored` bytes stand for."""
        self._add_entry(_attachment_name(index, part), stored, size)

    def start_from(self, archive: PackedArchive) -> None:
        """Copy all but its manifest. Its shared entry is final, so later tiles get their own."""
        for name, size in archive.entry_sizes.items():
            self._add_entry(name, archive.entry_pieces(name), size)
        self._shares = False

    def _shared_records(self) -> dict[Place, bytes]:
        records = {}
        for place, content in self._shared.items():
            if not isinstance(content, bytes):
                records[place] = Writer().count(*place, 0, *content).finish()
            elif len(self._shared) > 1:
                records[place] = Writer().count(*place).blob(content).finish()
            else:
                self._zip.writestr(_entry(_tile_name(place)), content)
        return records

    def add_manifest(self, manifest: Manifest) -> None:
        """Call this last."""
        records = self._shared_records()
        is_tiled = any(tile for _, tile in records)  # so it may be meant to be read in parts
        if is_tiled and sum(map(len, records.values())) > _SMALL_TILE:
            records = dict(sorted(records.items()))
            manifest = replace(manifest, spans=list(_spans(records)))
        if records:
            self._zip.writestr(_entry(SHARED), b"".join(records.values()))
        self._zip.writestr(_entry(MANIFEST, zipfile.ZIP_DEFLATED), manifest.to_bytes(), None, 9)

    def close(self) -> None:
        self._zip.close()


def _read_shared(data: bytes, counts: list[int]) -> dict[Place, bytes | Place]:
    """The bytes of each tile in the shared entry, or the place of the tile that it equals."""
    source, found = Reader(data), dict[Place, bytes | Place]()

    def place() -> Place:
        array = source.count(len(counts) - 1)
        return array, source.count(counts[array] - 1)

    while not source.is_at_end:
        here = place()
        found[here] = source.blob() or place()
    return found


def _description(data: bytes, shape: Shape, dtype: DType) -> dict[str, Any]:
    return describe_tile(data, shape, dtype) | {"bytes": len(data)}


class PackedArchive(Archive):
    """Only its manifest is read at first, so that a damaged entry costs no other."""

    def __init__(self, archive: zipfile.ZipFile, location: Location) -> None:
        self._zip = archive
        with archive.open(MANIFEST) as file:
            self.manifest = Manifest.from_bytes(file.read(MOST_MANIFEST_BYTES))
        self.entry_sizes = {i.filename: i.compress_size for i in archive.infolist()}
        del self.entry_sizes[MANIFEST]
        self._tile_counts = [entry.tile_count for entry in self.manifest.arrays]
        self._start = 0
        self._described: dict[Place, dict[str, Any]] = {}
        self._shared: dict[int, dict[Place, bytes | Place] | DamageError] = {}
        # The library cannot read from the middle of an entry, so spans take a file of their own.
        self._file, self._lock = (open_file(location) if self.manifest.spans else None), Lock()

    def entry_pieces(self, name: str, most: int = _PIECE) -> Iterator[bytes]:
        """The bytes of an entry, in pieces of at `most` that size. -1 gives one piece."""
        require(name in self.entry_sizes, "an entry is missing")
        require(self._zip.getinfo(name).compress_type == zipfile.ZIP_STORED, "an entry is deflated")
        try:
            with reading_container(), self._zip.open(name) as file:
                yield from iter(lambda: file.read(most), b"")
        except DamageError as error:  # the library names the entry, which means nothing to a user
            raise damaged(_FAILS_CHECK) from error

    def _entry_bytes(self, name: str) -> bytes:
        return b"".join(self.entry_pieces(name, -1))

    def _span(self, number: int) -> bytes:
        if not self._file:
            return self._entry_bytes(SHARED) if SHARED in self.entry_sizes else b""
        *_, size, checksum = self.manifest.spans[number]
        start = sum(span[2] for span in self.manifest.spans[:number])
        require(start + size <= self.entry_sizes.get(SHARED, 0), "an entry is missing")
        with reading_container():
            self._start = self._start or data_start(self._file, self._zip.getinfo(SHARED))
            self._file.seek(self._start + start)
            data = self._file.read(size)
        require(zlib.crc32(data) == checksum, _FAILS_CHECK)
        return data

    def _in_shared_entry(self, place: Place) -> bytes | Place:
        """A failure is remembered too, since thousands of tiles may ask."""
        number = max(bisect.bisect(self.manifest.spans, place, key=lambda s: (s[0], s[1])) - 1, 0)
        with self._lock:
            if number not in self._shared:
                try:
                    self._shared[number] = _read_shared(self._span(number), self._tile_counts)
                except DamageError as error:
                    self._shared[number] = error
        if isinstance(found := self._shared[number], DamageError):
            raise damaged(found.detail)
        return found.get(place, place)

    def _tile_bytes(self, place: Place) -> bytes:
        content: bytes | Place = place
        for _ in range(2):  # its own record, and that of the tile which it equals
            if not isinstance(content, bytes) and _tile_name(content) not in self.entry_sizes:
                content = self._in_shared_entry(content)
        return content if isinstance(content, bytes) else self._entry_bytes(_tile_name(content))

    def check_tile(self, array: int, tile: int) -> None:
        self._tile_bytes((array, tile))

    def close(self) -> None:
        self._zip.close()
        if self._file:
            self._file.close()

    def tile(self, array: int, tile: int) -> tuple[bytes, Shape, DType]:
        entry = self.manifest.arrays[array]
        with blaming(self, lambda: Inventory(self.manifest).words_for_tile(array, tile)):
            data = self._tile_bytes((array, tile))
        return data, entry.shape_of_tile(tile) or (1,), entry.native_type

    @property
    def _is_fetched(self) -> bool:
        return isinstance(self.location, Remote) and not self.location.copy

    def decode(self, array: int, tile: int) -> Array:
        with reading_archive():
            data, shape, dtype = self.tile(array, tile)
            if self._is_fetched:  # or the report would fetch it again
                self._described[array, tile] = _description(data, shape, dtype)
            values = decode_tile(data, shape, dtype)
        return values.reshape(self.manifest.arrays[array].shape_of_tile(tile))

    def describe(self, array: int, tile: int) -> dict[str, Any]:
        if (array, tile) in self._described:
            return self._described[array, tile]
        if not (self.is_skimmed and self._is_fetched):
            with suppress(*[DamageError] * self.is_skimmed), reading_archive():
                return _description(*self.tile(array, tile))
        return {"coding": "unread", "bytes": self.entry_sizes.get(_tile_name((array, tile)), 0)}

    def tube_setting(self, array: int) -> tuple[Layout, Array | None] | None:
        with reading_archive():
            data, shape, dtype = self.tile(array, 0)
            is_whole = coding_of(data) in (Coding.TSVD, Coding.TSVD_VERSION_1)
            body = LossyTile.read(data, dtype).transformed(shape, dtype) if is_whole else None
        if not body or dtype.kind == "c":
            return None
        layout = body.header.layout
        tubes = body.header.bases_of(layout.tubes)
        if is_fourier(tubes) or layout.tensor_shape[2] > LONGEST_DENSE:
            return layout, None
        matrix: Array = np.eye(1)
        for basis in tubes:  # plain factors need an orthogonal transform
            kind = Kind.ORTHOGONAL_WAVELET if basis.kind == Kind.WAVELET else basis.kind
            matrix = np.kron(matrix, replace(basis, kind=kind).matrix)
        return layout, matrix

    def stored_attachment(self, index: int, part: int) -> Iterator[bytes]:
        return self.entry_pieces(_attachment_name(index, part))
