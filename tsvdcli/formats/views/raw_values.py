"""Views of the formats whose values lie raw in the file: NumPy's, raw binary, ENVI and NIfTI."""

from __future__ import annotations

import gzip
import math
import shutil
import zipfile
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from tsvdcli.core.arrays import Array, DType, Region, Shape, part_of
from tsvdcli.core.scratch import Scratch
from tsvdcli.core.variable import Variable
from tsvdcli.formats import envi, nifti, sidecars
from tsvdcli.formats.npy import LONGEST_HEADER, read_header
from tsvdcli.formats.one_array import Declared
from tsvdcli.formats.protocol import UNNAMED, Item, Request, View
from tsvdcli.formats.storage.deflated import is_gzip
from tsvdcli.formats.views.items import (
    BYTES,
    PIECE,
    array_item,
    digest,
    file_digest,
    mapped,
    skeleton_digest,
)

_AROUND = "the bytes around the values"


class _Unpacked:
    """A stream as a temporary file, which is written on first use and goes with this object."""

    def __init__(self, opener: Callable[[], IO[bytes] | gzip.GzipFile]) -> None:
        self._opener = opener

    @cached_property
    def path(self) -> Path:
        self._scratch = Scratch()
        with self._opener() as packed, (self._scratch.folder / "plain").open("wb") as out:
            shutil.copyfileobj(packed, out, 1 << 20)
        return self._scratch.folder / "plain"


def _order(shape: Shape, fortran: bool) -> range:
    return range(len(shape))[:: -1 if fortran else 1]


def view_npy(path: Path, request: Request) -> View:
    with path.open("rb") as file:
        shape, fortran, dtype = read_header(file)
        offset = file.tell()
    rest = file_digest(path, offset + math.prod(shape) * dtype.itemsize)
    array = mapped(path, offset, shape, dtype, _order(shape, fortran))
    return {UNNAMED: array_item(array, True, {_AROUND: rest}, {"the order": fortran})}


def view_raw(path: Path, request: Request) -> View:
    (array,), size = request.arrays, path.stat().st_size
    fits = size == math.prod(array.shape) * array.dtype.itemsize
    return {UNNAMED: Item(array=mapped(path, 0, array.shape, array.dtype))} if fits else {}


def _read_unpacked(file: _Unpacked, layout: tuple[Any, ...], region: Region) -> Array:
    return mapped(file.path, *layout).read(region)


class _Member:
    """An array in an .npz file."""

    def __init__(self, open_member: Callable[[], IO[bytes]]) -> None:
        self._open, self._unpacked = open_member, _Unpacked(open_member)
        with open_member() as file:
            self.shape, self._fortran, self.dtype = read_header(file)
            self.start = file.tell()
        self.size = math.prod(self.shape) * self.dtype.itemsize

    def read(self, region: Region) -> Array:
        if self.size > PIECE:  # NumPy reads a member whole, or maps a file
            layout = self.start, self.shape, self.dtype, _order(self.shape, self._fortran)
            return _read_unpacked(self._unpacked, layout, region)
        with self._open() as file:
            return part_of(np.lib.format.read_array(file, max_header_size=LONGEST_HEADER), region)


def _member_item(path: Path, request: Request, info: zipfile.ZipInfo, is_listed: bool) -> Item:
    def open_member() -> IO[bytes]:
        archive: zipfile.ZipFile = request.files.get(path, zipfile.ZipFile)
        return archive.open(info)

    entry = {"the ZIP entry": (info.date_time, info.compress_type, info.comment)}
    if not is_listed:
        with open_member() as file:
            return Item({BYTES: digest(iter(partial(file.read, PIECE), b""))}, entry)
    member = _Member(open_member)
    with open_member() as file:
        around = [file.read(member.start)]
        if member.start + member.size < info.file_size:
            file.seek(member.start + member.size)
            around.append(digest(iter(partial(file.read, PIECE), b"")))
    array = Variable(info.filename, member.shape, member.dtype, member.read)
    return array_item(array, True, {}, entry | {_AROUND: around})


def view_npz(path: Path, request: Request) -> View:
    if request.structure.get("whole"):
        return {"": Item({BYTES: file_digest(path)})}
    archive = request.files.get(path, zipfile.ZipFile)
    listed = {array.name for array in request.arrays}
    view = {"": Item(packaging={"the comment": archive.comment})}
    for info in reversed(archive.infolist()):  # of members with one name, NumPy reads the last
        is_array = info.filename.endswith(".npy")
        name = info.filename.removesuffix(".npy") if is_array else f"the member {info.filename}"
        while name in view:
            name = f"{name} (hidden)"
        if request.skips(name):
            view[name] = Item(can_be_chosen=is_array and name + ".npy" == info.filename)
        else:
            view[name] = _member_item(path, request, info, name in listed)
    return view


def _view_one_array(
    path: Path, header: Path | None, declared: Declared | str, request: Request
) -> View:
    """No library for these formats is installed with tsvd, so tsvd itself reads the header."""
    unpacked = _Unpacked(partial(gzip.open, path))
    is_packed = "gzip" in request.structure if header else is_gzip(path)
    around = skeleton_digest(unpacked.path if is_packed else path, request.structure["lengths"])
    view = {"": Item({"the header": header and file_digest(header), _AROUND: around})}
    if not isinstance(declared, str):
        place = declared.placement
        layout: tuple[int, Shape, DType, Any] = place.offset, place.shape, place.dtype, place.order
        array = mapped(path, *layout)
        if is_packed:
            array = Variable(
                UNNAMED, place.shape, place.dtype, partial(_read_unpacked, unpacked, layout)
            )
        view[UNNAMED] = array_item(array, True)
    return view


def view_envi(path: Path, request: Request) -> View:
    pair = sidecars.pair_of(path, envi.data_size)
    return _view_one_array(pair.data, pair.header, envi.declared_in(pair.header), request)


def view_nifti(path: Path, request: Request) -> View:
    if "pair" not in request.structure:
        return _view_one_array(path, None, nifti.declared_in(path), request)
    pair = sidecars.pair_of(path, nifti.data_size)
    return _view_one_array(pair.data, pair.header, nifti.declared_in(pair.header), request)
