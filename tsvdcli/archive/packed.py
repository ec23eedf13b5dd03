"""The .tsvd container: a ZIP file of tiles, side data and a manifest."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

import numpy as np

from tsvdcli.archive.container import Archive, Deflater, reading_archive
from tsvdcli.archive.manifest import MOST_MANIFEST_BYTES, Manifest
from tsvdcli.arrays import Array, DType, Shape
from tsvdcli.bitstream.bases.basis import LONGEST_MATRIX, Kind, is_fourier
from tsvdcli.bitstream.tile import Coding, LossyTile, coding_of, decode_tile, describe_tile
from tsvdcli.errors import require
from tsvdcli.formats.protocol import Attachment
from tsvdcli.layout import Layout

MANIFEST = "manifest"
BYTES_PER_ENTRY = 86


def _entry(name: str, method: int = zipfile.ZIP_STORED) -> zipfile.ZipInfo:
    """An entry that bears no trace of when or where it was written."""
    info = zipfile.ZipInfo(name)
    info.create_system, info.compress_type, info.external_attr = 3, method, 0o644 << 16
    return info


class PackedWriter:
    def __init__(self, file: IO[bytes]) -> None:
        self._zip = zipfile.ZipFile(file, "w")

    def add_tile(self, array: int, tile: int, data: bytes) -> None:
        self._zip.writestr(_entry(f"{array}.{tile}"), data)

    def add_attachment(self, index: int, attachment: Attachment) -> int:
        """Returns its size before deflation."""
        deflater = Deflater(attachment)
        with self._zip.open(_entry(f"a{index}"), "w", force_zip64=True) as out:
            out.writelines(deflater)
        return deflater.size

    def add_manifest(self, manifest: Manifest) -> None:
        self._zip.writestr(_entry(MANIFEST, zipfile.ZIP_DEFLATED), manifest.to_bytes(), None, 9)

    def close(self) -> None:
        self._zip.close()


class PackedArchive(Archive):
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._zip = archive
        with archive.open(MANIFEST) as file:
            self.manifest = Manifest.from_bytes(file.read(MOST_MANIFEST_BYTES))
        tiles = sum(entry.tile_count for entry in self.manifest.arrays)
        entries = [info for info in archive.infolist() if info.filename != MANIFEST]
        require(len(entries) == tiles + len(self.manifest.attachments), "entries are missing")
        require(all(i.compress_type == zipfile.ZIP_STORED for i in entries), "an entry is deflated")

    def close(self) -> None:
        self._zip.close()

    def tile(self, array: int, tile: int) -> tuple[bytes, Shape, DType]:
        entry = self.manifest.arrays[array]
        return (
            self._zip.read(f"{array}.{tile}"),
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
        if is_fourier(tubes) or layout.tensor_shape[2] > 4 * LONGEST_MATRIX:
            return layout, None
        matrix: Array = np.eye(1)
        for basis in tubes:  # plain factors need an orthogonal transform
            kind = Kind.ORTHOGONAL_WAVELET if basis.kind == Kind.WAVELET else basis.kind
            matrix = np.kron(matrix, replace(basis, kind=kind).matrix)
        return layout, matrix

    def _deflated(self, index: int) -> Iterator[bytes]:
        with self._zip.open(f"a{index}") as file:
            yield from iter(lambda: file.read(1 << 20), b"")
