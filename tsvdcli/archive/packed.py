"""The .tsvd container: a ZIP file of tiles, side data and a manifest."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from tsvdcli.archive.container import Archive, Deflater, reading_archive
from tsvdcli.archive.manifest import MOST_MANIFEST_BYTES, Manifest
from tsvdcli.arrays import Array, DType, Shape
from tsvdcli.bases.basis import LONGEST_MATRIX
from tsvdcli.errors import require
from tsvdcli.formats.protocol import Attachment
from tsvdcli.layout import Layout
from tsvdcli.packing.tile_format import decode_tile, describe_tile, read_header
from tsvdcli.packing.tubes import is_fourier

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

    def _tile(self, array: int, tile: int) -> tuple[bytes, Shape, DType]:
        entry = self.manifest.arrays[array]
        return (
            self._zip.read(f"{array}.{tile}"),
            entry.shape_of_tile(tile) or (1,),
            entry.native_type,
        )

    def decode(self, array: int, tile: int) -> Array:
        with reading_archive():
            values = decode_tile(*self._tile(array, tile))
        return values.reshape(self.manifest.arrays[array].shape_of_tile(tile))

    def describe(self, array: int, tile: int) -> dict[str, Any]:
        with reading_archive():
            data, shape, dtype = self._tile(array, tile)
            return describe_tile(data, shape, dtype) | {"bytes": len(data)}

    def tube_setting(self, array: int) -> tuple[Layout, Array | None] | None:
        with reading_archive():
            data, shape, dtype = self._tile(array, 0)
            found = read_header(data, shape, dtype)
        if not found or dtype.kind == "c":
            return None
        header = found[0]
        if header.layout.tensor_shape[2] > 4 * LONGEST_MATRIX:
            return None
        matrix: Array = np.eye(1)
        for basis in header.tube_bases:
            matrix = np.kron(matrix, basis.matrix)
        return header.layout, None if is_fourier(header.tube_bases) else matrix

    def _deflated(self, index: int) -> Iterator[bytes]:
        with self._zip.open(f"a{index}") as file:
            yield from iter(lambda: file.read(1 << 20), b"")
