"""Finds a file's format from its content, and opens the file as a source."""

from __future__ import annotations

import re
import zipfile
from contextlib import suppress
from pathlib import Path

from tsvdcli.core.errors import InputError, TsvdError
from tsvdcli.core.selection import Selection
from tsvdcli.formats import pairs, table
from tsvdcli.formats.envi.header import is_envi
from tsvdcli.formats.protocol import Source
from tsvdcli.formats.reading import reading_input
from tsvdcli.formats.refusals import refusal
from tsvdcli.formats.storage import gzipped

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    rb"\x93NUMPY": "npy",
    rb"II[*+]\0|MM\0[*+]": "tiff",
    rb"\x89PNG|\xff\xd8\xff|BM.{4}\0{4}|P[1-7Ff]\s+(\d|#|WIDTH)": "image",
    rb"CDF[\x01\x02\x05]": "netcdf",
    rb"MATLAB 7\.3": "hdf5",
    rb".{124}(\0\x01IM|\x01\0MI)": "mat",
}
_NIFTI = rb"(\x5c\x01\0\0|\0\0\x01\x5c).{340}n\+1\0|(\x1c\x02\0\0|\0\0\x02\x1c)n\+2\0"
_NIFTI_HEADERS = (b"\x5c\x01\0\0", b"\0\0\x01\x5c", b"\x1c\x02\0\0", b"\0\0\x02\x1c")
_HEAD = 512
_TAKEN_WHOLE = "it cannot be cut, so the arrays that are not chosen are in the archive too"


def _zip_format(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "manifest" in names:
        raise InputError("it is a tsvd archive already; to restore it, use `tsvd decompress`")
    if not any(name.endswith(".npy") for name in names):
        raise InputError("it is a ZIP archive without .npy files; unpack it first")
    return "npz"


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD)


def _marked_format(path: Path, head: bytes) -> str | None:
    for pattern, name in _SIGNATURES.items():
        if re.match(pattern, head, re.DOTALL):
            return name
    if head.startswith(b"PK\3\4"):
        return _zip_format(path)
    if re.match(_NIFTI, gzipped.plain_head(path, _HEAD), re.DOTALL):
        return "nifti"
    with path.open("rb") as file:
        for offset in (0, *(512 << power for power in range(16))):  # after any user block
            file.seek(offset)
            if file.read(8) == _HDF5:
                return "hdf5"
    return None


def _header_format(head: bytes) -> str | None:
    return "nifti" if head.startswith(_NIFTI_HEADERS) else "envi" if is_envi(head) else None


def _paired_format(path: Path, is_marked: bool) -> str | None:
    """The format of a header beside the file, if the file is the one that it describes.

    Raw values can begin like any format by chance, and any file can share a header's name.
    """
    header = pairs.header_beside(path)
    name = _header_format(_head(header)) if header else None
    if not header or not name:
        return None
    is_usual = pairs.Pair(header, path).is_usual
    if is_usual != is_marked:
        return name if is_usual else None
    with suppress(InputError):
        if table.FORMATS[name].data_size(header) == path.stat().st_size:
            return name
    return None


def detect(path: Path) -> str:
    if path.is_dir():
        marks = ("zarr.json", ".zarray", ".zgroup")
        return "zarr" if any((path / mark).is_file() for mark in marks) else "folder"
    head = _head(path)
    if pairs.is_header(path) and (name := _header_format(head)):
        return name
    marked = _marked_format(path, head)
    if name := _paired_format(path, bool(marked)) or marked:
        return name
    if is_envi(head):
        raise InputError("it is an ENVI header; name it like its data file, but ending in .hdr")
    raise InputError(refusal(path, head))


def open_source(path: Path, selection: Selection, known_format: str = "") -> Source:
    with reading_input():
        is_raw = bool(selection.shape or selection.dtype) and not path.is_dir()
        if is_raw:
            with path.open("rb") as file:  # a real header outranks flags meant for other inputs
                is_raw = not file.read(8).startswith((b"\x93NUMPY", _HDF5))
        name = "raw" if is_raw else known_format or detect(path)
        source = table.FORMATS[name].read(path.absolute(), selection)
        if selection.is_partial and table.FORMATS[name].is_one_array:
            names = [array.name for array in source.arrays]
            source.warnings += [_TAKEN_WHOLE] * (len(selection.pick(names)) < len(names))
        source.path = path.absolute()
        if source.suffix is None:
            source.suffix = path.suffix or table.FORMATS[source.format].usual_suffix
        if source.size is None:
            source.size = path.stat().st_size
    return source


def data_file_of(header: Path) -> Path | None:
    """The other file of a pair, if this is the header of one."""
    with suppress(TsvdError), reading_input():
        if pairs.is_header(header) and (name := _header_format(_head(header))):
            return pairs.pair_of(header, table.FORMATS[name].data_size).data
    return None
