"""The .tsvd container: a ZIP file of tiles, side data and a manifest."""

from __future__ import annotations

import hashlib
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import IO, Any, TypeAlias

import numpy as np

from tsvdcli.algebra.transforms import LONGEST_DENSE
from tsvdcli.archive.container import Archive, reading_archive, reading_container
from tsvdcli.archive.manifest import MOST_MANIFEST_BYTES, Manifest
from tsvdcli.bitstream.bases.basis import Kind, is_fourier
from tsvdcli.bitstream.tile import Coding, LossyTile, coding_of, decode_tile, describe_tile
from tsvdcli.bitstream.wire import Reader, Writer
from tsvdcli.core.arrays import Array, DType, Shape
from tsvdcli.core.errors import require
from tsvdcli.core.layout import Layout

MANIFEST = "manifest"
SHARED = "tiles"
BYTES_PER_ENTRY = 86
_SMALL_TILE = 1 << 13
_MOST_SHARED_BYTES = 1 << 22
"""The shared entry is read whole when the archive is opened."""

Place: TypeAlias = tuple[int, int]
"""The number of an array, and that of one of its tiles."""


def _tile_name(place: Place) -> str:
    return f"{place[0]}.{place[1]}"


def _entry(name: str, method: int = zipfile.ZIP_STORED) -> zipfile.ZipInfo:
    """An entry that bears no trace of when or where it was written."""
    info = zipfile.ZipInfo(name)
    info.create_system, info.compress_type, info.external_attr = 3, method, 0o644 << 16
    return info


class PackedWriter:
    """Small tiles share one entry, and so do the references to tiles that were written before."""

    def __init__(self, file: IO[bytes]) -> None:
        self._zip = zipfile.ZipFile(file, "w")
        self._first_with: dict[bytes, Place] = {}
        self._shared: dict[Place, bytes | Place] = {}
        self._room = _MOST_SHARED_BYTES

    def add_tile(self, array: int, tile: int, data: bytes) -> None:
        place = array, tile
        first = self._first_with.setdefault(hashlib.sha256(data).digest(), place)
        if first != place:
            self._shared[place] = first
        elif len(data) <= min(_SMALL_TILE, self._room):
            self._shared[place] = data
            self._room -= len(data)
        else:
            self._zip.writestr(_entry(_tile_name(place)), data)

    def add_attachment(self, index: int, stored: Iterable[bytes], size: int) -> None:
        """`size` is that of the side data which the `stored` bytes stand for."""
        with self._zip.open(_entry(f"a{index}"), "w", force_zip64=size > 1 << 30) as out:
            out.writelines(stored)

    def _add_shared(self) -> None:
        out = Writer()
        for place, content in self._shared.items():
            if not isinstance(content, bytes):
                out.count(*place, 0, *content)
            elif len(self._shared) > 1:
                out.count(*place).blob(content)
            else:
                self._zip.writestr(_entry(_tile_name(place)), content)
        if data := out.finish():
            self._zip.writestr(_entry(SHARED), data)

    def add_manifest(self, manifest: Manifest) -> None:
        """Call this last."""
        self._add_shared()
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


class PackedArchive(Archive):
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._zip = archive
        with archive.open(MANIFEST) as file:
            self.manifest = Manifest.from_bytes(file.read(MOST_MANIFEST_BYTES))
        entries = [info for info in archive.infolist() if info.filename != MANIFEST]
        require(all(i.compress_type == zipfile.ZIP_STORED for i in entries), "an entry is deflated")
        counts = [entry.tile_count for entry in self.manifest.arrays]
        has_shared = any(info.filename == SHARED for info in entries)
        self._shared = _read_shared(archive.read(SHARED) if has_shared else b"", counts)
        found = len(entries) - has_shared + len(self._shared)
        require(found == sum(counts) + len(self.manifest.attachments), "entries are missing")

    def _tile_bytes(self, place: Place) -> bytes:
        content = self._shared.get(place, place)
        if not isinstance(content, bytes):
            content = self._shared.get(content, content)
        if isinstance(content, bytes):
            return content
        with reading_container():
            return self._zip.read(_tile_name(content))

    def close(self) -> None:
        self._zip.close()

    def tile(self, array: int, tile: int) -> tuple[bytes, Shape, DType]:
        entry = self.manifest.arrays[array]
        return (
            self._tile_bytes((array, tile)),
            entry.shape_of_tile(tile) or (1,),
            entry.native_type,
        )

    def decode(self, array: int, tile: int) -> Array:
        with reading_archive():
            values = decode_tile(*self.tile(array, tile))
        return values.reshape(self.manifest.arrays[array].shape_of_tile(tile))

    def describe(self, array: int, tile: int) -> dict[str, Any]:
        with reading_archive():
            data, shape, dtype = self.tile(array, tile)
            return describe_tile(data, shape, dtype) | {"bytes": len(data)}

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

    def _deflated(self, index: int) -> Iterator[bytes]:
        with reading_container(), self._zip.open(f"a{index}") as file:
            yield from iter(lambda: file.read(1 << 20), b"")
