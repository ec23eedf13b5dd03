"""Plain factor files: Q, S and V as in the paper, in .npz or .h5, for use without tsvd."""

from __future__ import annotations

import math
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from tsvdcli.algebra.factors import Factors
from tsvdcli.archive.container import Archive, reading_archive
from tsvdcli.archive.manifest import MOST_MANIFEST_BYTES, Manifest
from tsvdcli.arrays import Array, DType, Shape, real_parts
from tsvdcli.bitstream.palette import Gaps
from tsvdcli.bitstream.restoring import Restoration, rounding_slack
from tsvdcli.bitstream.scaling import Scaling, part_type
from tsvdcli.bitstream.tile import decode_tile
from tsvdcli.bitstream.wire import Reader, Writer
from tsvdcli.errors import ArchiveError, require
from tsvdcli.formats.npy import read_header
from tsvdcli.layout import Layout

MANIFEST = "tsvd_manifest"
PLAIN_SUFFIXES = {".npz": False, ".h5": True, ".hdf5": True}
"""Whether each kind of plain factor file is HDF5."""


def member_name(name: str, array: int) -> str:
    """`Q` for the first array of a file, then `Q_1`, `Q_2` and so on."""
    return f"{name}_{array}" if array else name


def as_member(data: bytes) -> Array:
    return np.frombuffer(data, np.uint8)


@dataclass(frozen=True)
class PlainArray:
    """Factors, and what turns their product back into the user's values."""

    factors: Factors
    layout: Layout
    scaling: Scaling
    gaps: bytes

    def restoration(self, shape: Shape, dtype: DType) -> Restoration:
        tensor = self.factors.to_tensor()
        parts = real_parts(tensor)
        self.scaling.shrink(parts)
        values = self.layout.from_tensor(tensor).reshape(shape)
        gaps = Gaps.read(self.gaps, shape, dtype)
        return Restoration(
            real_parts(values), self.scaling, dtype, gaps, rounding_slack(parts.dtype)
        )

    def members(self, shape: Shape, dtype: DType) -> dict[str, Array]:
        layout, factors, finish = self.layout, self.factors, Writer()
        self.scaling.write(finish)
        finish.count(len(layout.rows), len(layout.columns)).raw(self.gaps)
        return {
            "Q": factors.Q,
            "S": factors.S,
            "V": factors.V,
            **({} if factors.M is None else {"M": factors.M}),
            "shape": np.array(shape, np.int64),
            "dtype": np.array(dtype.str, "S"),
            "axis_order": np.array(layout.order, np.int64),
            "axis_sizes": np.array(layout.sizes(layout.order), np.int64),
            "tsvd_finish": as_member(finish.finish()),
        }


def _checksum(member: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(member).data, zlib.crc32(repr(member.shape).encode()))


def write_members(path: Path, is_hdf5: bool, members: Iterable[tuple[str, Array]]) -> None:
    if is_hdf5:
        from tsvdcli.formats.hdf5 import open_for_writing

        # This is the oldest layout with checksums on its metadata, and MATLAB reads it.
        with open_for_writing(path, "w", libver=("v108", "v108")) as file:
            for name, member in members:
                file.create_dataset(name, data=member, track_times=False)
    else:
        with zipfile.ZipFile(path, "w") as archive:  # np.savez can leave it open on a full disk
            for name, member in members:
                with archive.open(name + ".npy", "w", force_zip64=True) as out:
                    np.lib.format.write_array(out, member, allow_pickle=False)


def write_plain(path: Path, is_hdf5: bool, members: dict[str, Array], manifest: Manifest) -> None:
    checksums = {name: _checksum(member) for name, member in members.items()}
    text = replace(manifest, checksums=checksums).to_bytes()
    write_members(path, is_hdf5, [*members.items(), (MANIFEST, as_member(zlib.compress(text)))])


class _NpzMembers:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._zip = archive
        self.close = archive.close

    def __contains__(self, name: str) -> bool:
        return name + ".npy" in self._zip.namelist()

    def header(self, name: str) -> tuple[Shape, DType]:
        with self._zip.open(name + ".npy") as file:
            return read_header(file)[::2]

    def load(self, name: str) -> Array:
        with self._zip.open(name + ".npy") as file:
            return np.asarray(np.lib.format.read_array(file, allow_pickle=False))


class _Hdf5Members:
    def __init__(self, source: Path | IO[bytes]) -> None:
        import h5py

        self._file = h5py.File(source, "r")
        self.close = self._file.close

    def __contains__(self, name: str) -> bool:
        import h5py

        return isinstance(self._file.get(name, getlink=True), h5py.HardLink)

    def header(self, name: str) -> tuple[Shape, DType]:
        require(name in self, "a member is missing")
        dataset = self._file[name]
        require(not dataset.external and not dataset.is_virtual, "a member is stored elsewhere")
        return dataset.shape, dataset.dtype

    def load(self, name: str) -> Array:
        return np.asarray(self._file[name][...])


class PlainArchive(Archive):
    def __init__(self, source: zipfile.ZipFile | Path | IO[bytes], size: int) -> None:
        """`size`, the file's length, is more than any member can declare."""
        is_zip = isinstance(source, zipfile.ZipFile)
        self._members = (
            _NpzMembers(source) if isinstance(source, zipfile.ZipFile) else _Hdf5Members(source)
        )
        self._size = size
        if MANIFEST not in self._members:
            refusal = self._refusal("a ZIP or .npz" if is_zip else "an HDF5")
            self.close()
            raise refusal
        stream = zlib.decompressobj()
        text = stream.decompress(self._load(MANIFEST).tobytes(), MOST_MANIFEST_BYTES)
        require(stream.eof, "its manifest ends early")
        self.manifest = Manifest.from_bytes(text)
        require(all(entry.tile_count <= 1 for entry in self.manifest.arrays), "it declares tiles")

    def _refusal(self, kind: str) -> ArchiveError:
        has = self._members.__contains__
        if has("name") and has("along0") and (has("ranks") or has("X")):
            return ArchiveError(
                "it holds the factors that `tsvd factors --stored` writes for NumPy or h5py, and "
                "is no archive; give the .tsvd file that they came from"
            )
        return ArchiveError(
            f"it is {kind} file that tsvd did not write, or a damaged one; "
            "to make an archive, use `tsvd compress`"
        )

    def close(self) -> None:
        self._members.close()

    def _load(self, name: str) -> Array:
        shape, dtype = self._members.header(name)
        require(math.prod(shape) * dtype.itemsize <= self._size, "a member outgrows the file")
        return self._members.load(name)

    def _member(self, name: str, array: int = 0) -> Array:
        name = member_name(name, array)
        member = self._load(name)
        require(_checksum(member) == self.manifest.checksums[name], f"{name} fails its checksum")
        return member

    def _has(self, name: str, array: int) -> bool:
        return member_name(name, array) in self.manifest.checksums

    def _finish(self, array: int) -> tuple[Layout, Scaling, bytes]:
        entry = self.manifest.arrays[array]
        order, sizes = (self._member(name, array).tolist() for name in ("axis_order", "axis_sizes"))
        source = Reader(self._member("tsvd_finish", array).tobytes())
        scaling = Scaling.read(source, part_type(entry.native_type))
        rows = source.count(len(order))
        split = rows + source.count(len(order) - rows)
        shape = tuple(size for _, size in sorted(zip(order, sizes, strict=True)))
        fits = sorted(order) == list(range(len(order))) and math.prod(shape) == math.prod(
            entry.shape
        )
        require(fits, "a layout does not fit its array")
        groups = order[:rows], order[rows:split], order[split:]
        return Layout(shape, *map(tuple, groups)), scaling, source.rest()

    def _matrix(self, array: int) -> Array | None:
        return self._member("M", array) if self._has("M", array) else None

    def decode(self, array: int, tile: int) -> Array:
        entry = self.manifest.arrays[array]
        shape, dtype = entry.shape or (1,), entry.native_type
        with reading_archive(), np.errstate(all="ignore"):
            if self._has("tsvd_exact", array):
                values = decode_tile(self._member("tsvd_exact", array).tobytes(), shape, dtype)
            else:
                layout, scaling, gaps = self._finish(array)
                Q, S, V = (self._member(name, array) for name in "QSV")
                factors = Factors(Q, S, V, self._matrix(array))
                require(factors.tensor_shape == layout.tensor_shape, "factors do not fit the array")
                plain = PlainArray(factors, layout, scaling, gaps)
                values = plain.restoration(shape, dtype).values()
            return values.reshape(entry.shape)

    def describe(self, array: int, tile: int) -> dict[str, Any]:
        entry = self.manifest.arrays[array]
        with reading_archive():
            names = [name for name in (*"QSVM", "tsvd_exact") if self._has(name, array)]
            headers = [self._members.header(member_name(name, array)) for name in names]
            size = sum(math.prod(shape) * dtype.itemsize for shape, dtype in headers)
            if "tsvd_exact" in names:
                return {"coding": "exact", "bytes": size}
            layout = self._finish(array)[0]
        named = self.manifest.options.get("transform", "M")
        return {
            "coding": "plain",
            "bytes": size,
            "tensor_shape": list(layout.tensor_shape),
            "layout": layout.describe(entry.shape or (1,)),
            "transform": named if self._has("M", array) else "fft",
            "stored_ranks": [entry.tubal_rank] * layout.tensor_shape[2],
        }

    def tube_setting(self, array: int) -> tuple[Layout, Array | None] | None:
        if self._has("tsvd_exact", array):
            return None
        with reading_archive():
            return self._finish(array)[0], self._matrix(array)

    def _deflated(self, index: int) -> Iterator[bytes]:
        yield self._member("tsvd_side", index).tobytes()
