"""Named arrays in a .npz or HDF5 file, which is what every file of factors is."""

from __future__ import annotations

import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from tsvdcli.core.arrays import Array, DType, Shape
from tsvdcli.core.errors import require
from tsvdcli.formats.npy import read_header, write_header
from tsvdcli.formats.storage.placement import Placement

_ZIP_NAME_LENGTHS = 26
"""Where a ZIP entry's header has the lengths of the two fields that lie before its data."""


def data_start(file: IO[bytes], info: zipfile.ZipInfo) -> int:
    """Where the data of an entry begins in a ZIP file."""
    file.seek(info.header_offset + _ZIP_NAME_LENGTHS)
    return int(sum(struct.unpack("<2H", file.read(4)))) + file.tell()


def member_name(name: str, array: int) -> str:
    """`Q` for the first array of a file, then `Q_1`, `Q_2` and so on."""
    return f"{name}_{array}" if array else name


def as_member(data: bytes) -> Array:
    return np.frombuffer(data, np.uint8)


def name_member(name: str) -> Array:
    return np.array(name.encode(errors="surrogateescape"))


def names_member(names: Iterable[str]) -> Array:
    return np.array([name.encode(errors="surrogateescape") for name in names])


def names_in(member: Array) -> list[str]:
    return [name.decode(errors="surrogateescape") for name in member.tolist()]


def checksum(member: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(member).data, zlib.crc32(repr(member.shape).encode()))


class MemberWriter:
    """Writes named arrays into a .npz or HDF5 file. `add` notes the checksum of each."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self.checksums: dict[str, int] = {}

    @classmethod
    @contextmanager
    def open(cls, path: Path, is_hdf5: bool) -> Iterator[Self]:
        if not is_hdf5:
            with zipfile.ZipFile(path, "w") as archive:  # np.savez can leave it open on a full disk
                yield cls(archive)
            return
        from tsvdcli.formats.hdf5.storage import open_for_writing

        with open_for_writing(path, "w", is_checksummed=True) as file:
            yield cls(file)

    def add(self, name: str, member: Array) -> None:
        self.checksums[name] = checksum(member)
        self.add_in_parts(name, member.shape, member.dtype, [member])

    def add_in_parts(self, name: str, shape: Shape, dtype: DType, parts: Iterable[Array]) -> None:
        """The parts follow each other along the first axis."""
        if isinstance(self._file, zipfile.ZipFile):
            with self._file.open(name + ".npy", "w", force_zip64=True) as out:
                write_header(out, shape, False, dtype)
                for part in parts:
                    out.write(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
            return
        dataset, start = self._file.create_dataset(name, shape, dtype, track_times=False), 0
        for part in parts:
            if shape:
                dataset[start : start + len(part)], start = part, start + len(part)
            else:
                dataset[()] = part


class _NpzMembers:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._zip = archive
        self.close = archive.close

    def __contains__(self, name: object) -> bool:
        return f"{name}.npy" in self._zip.namelist()

    def header(self, name: str) -> tuple[Shape, DType]:
        with self._zip.open(name + ".npy") as file:
            return read_header(file)[::2]

    def load(self, name: str) -> Array:
        with self._zip.open(name + ".npy") as file:
            return np.asarray(np.lib.format.read_array(file, allow_pickle=False))

    def load_part(self, name: str, part: slice) -> Array:
        """Some indices of the first axis. Python 3.11 would read all that lies before them."""
        info = self._zip.getinfo(name + ".npy")
        with self._zip.open(info) as file:
            (shape, is_fortran, dtype), start = read_header(file), file.tell()
        if is_fortran or info.compress_type != zipfile.ZIP_STORED or not self._zip.filename:
            return self.load(name)[part]
        with Path(self._zip.filename).open("rb") as file:
            start += data_start(file, info)
        region = part, *(slice(0, size) for size in shape[1:])
        return Placement(start, shape, dtype).read(Path(self._zip.filename), region)


class _Hdf5Members:
    def __init__(self, source: Path | IO[bytes]) -> None:
        import h5py

        self._file = h5py.File(source, "r")
        self.close = self._file.close

    def __contains__(self, name: object) -> bool:
        import h5py

        return isinstance(self._file.get(name, getlink=True), h5py.HardLink)

    def header(self, name: str) -> tuple[Shape, DType]:
        require(name in self, "a member is missing")
        dataset = self._file[name]
        require(not dataset.external and not dataset.is_virtual, "a member is stored elsewhere")
        return dataset.shape, dataset.dtype

    def load(self, name: str) -> Array:
        return np.asarray(self._file[name][...])

    def load_part(self, name: str, part: slice) -> Array:
        return np.asarray(self._file[name][part])


def open_members(source: zipfile.ZipFile | Path | IO[bytes]) -> _NpzMembers | _Hdf5Members:
    return _NpzMembers(source) if isinstance(source, zipfile.ZipFile) else _Hdf5Members(source)
