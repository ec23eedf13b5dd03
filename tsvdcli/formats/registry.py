"""Which format a file has, going by its content, and which one a suffix asks for."""

from __future__ import annotations

import importlib
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import cast

from tsvdcli.errors import InputError, TsvdError
from tsvdcli.formats.protocol import Format, Selection, Source

_MODULES = {
    "npy": "npy", "npz": "npz", "hdf5": "hdf5", "mat73": "hdf5", "mat": "mat", "tiff": "tiff",
    "image": "image", "raw": "raw", "folder": "folder", "zarr": "zarr_store",
}  # fmt: skip
FORMATS = frozenset(_MODULES)
FOLDER_FORMATS = frozenset({"folder", "zarr"})
BY_SUFFIX = {
    ".npy": "npy", ".npz": "npz", ".h5": "hdf5", ".hdf5": "hdf5", ".hdf": "hdf5", ".nc": "hdf5",
    ".nc4": "hdf5", ".mat": "mat", ".tif": "tiff", ".tiff": "tiff", ".png": "image",
    ".raw": "raw", ".bin": "raw", ".dat": "raw", ".zarr": "zarr",
}  # fmt: skip
_USUAL_SUFFIX = {name: suffix for suffix, name in reversed(BY_SUFFIX.items())}

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    rb"\x93NUMPY": "npy",
    rb"II[*+]\0|MM\0[*+]": "tiff",
    rb"\x89PNG|\xff\xd8\xff|BM.{4}\0{4}|P[2356]\s": "image",
    rb"MATLAB 7\.3": "hdf5",
    rb".{124}(\0\x01IM|\x01\0MI)": "mat",
}
_REFUSED = {
    rb"CDF[\x01\x02\x05]": "classic netCDF; convert it with `nccopy -k nc4 IN OUT`",
    rb"version https://git-lfs": "a Git LFS pointer, not the data; fetch that with `git lfs pull`",
    rb"\x0e\x03\x13\x01": "HDF4; convert it with `h4toh5`",
    rb"\x1f\x8b": "compressed with gzip; unpack it first",
    rb"BZh\d": "compressed with bzip2; unpack it first",
    rb"\xfd7zXZ": "compressed with xz; unpack it first",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it first",
    rb".{257}ustar": "a tar archive; unpack it first",
    rb"\x80[\x02-\x05]": "a Python pickle, which is unsafe to load; save the array with np.save",
    rb"GRIB": "GRIB; convert it to netCDF-4",
    rb"SIMPLE  =": "FITS; save its array as .npy",
    rb".{128}DICM": "DICOM; save its array as .npy",
    rb".{344}n\+1\0": "NIfTI; save its array as .npy",
    rb"GIF8": "a GIF; save its frames as a folder of PNG files",
    rb".{4}ftyp|RIFF|\x1aE\xdf\xa3": "a video or WebP file; save its frames as PNG files",
    rb"(?i)\s*<(!doctype|html)": "a web page, perhaps from a failed download; fetch the data again",
    rb"[\t\n\r -~\xef\xbb\xbf]+\Z": "text, such as CSV; load it and save it with np.save",
}


def load_format(name: str) -> Format:
    return cast(Format, importlib.import_module(f"tsvdcli.formats.{_MODULES[name]}"))


def _zip_format(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "manifest" in names:
        raise InputError("it is a tsvd archive already; to restore it, use `tsvd decompress`")
    if not any(name.endswith(".npy") for name in names):
        raise InputError("it is a ZIP archive without .npy files; unpack it first")
    return "npz"


def detect(path: Path) -> str:
    if path.is_dir():
        marks = ("zarr.json", ".zarray", ".zgroup")
        return "zarr" if any((path / mark).is_file() for mark in marks) else "folder"
    with path.open("rb") as file:
        head = file.read(512)
        for pattern, name in _SIGNATURES.items():
            if re.match(pattern, head, re.DOTALL):
                return name
        if head.startswith(b"PK\3\4"):
            return _zip_format(path)
        for offset in (0, *(512 << power for power in range(16))):  # after any user block
            file.seek(offset)
            if file.read(8) == _HDF5:
                return "hdf5"
    if not head:
        raise InputError("it is empty; check the step that wrote it")
    for pattern, refusal in _REFUSED.items():
        if re.match(pattern, head, re.DOTALL):
            raise InputError(f"it is {refusal}")
    raise InputError("its format is unknown; if it is raw binary, give --shape and --dtype")


@contextmanager
def reading_input() -> Iterator[None]:
    """Turn whatever a library raises about a bad file into one clear error."""
    try:
        yield
    except (TsvdError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            where = Path(error.filename).name
            raise InputError(
                f"cannot read {where}: {error.strerror}; check the path and its permissions"
            ) from error
        detail = (str(error).splitlines() or [type(error).__name__])[0][:200]
        raise InputError(f"it cannot be read ({detail}); check that the file is whole") from error


def open_source(path: Path, selection: Selection) -> Source:
    with reading_input():
        is_raw = bool(selection.shape or selection.dtype) and not path.is_dir()
        if is_raw:
            with path.open("rb") as file:  # a real header outranks flags meant for other inputs
                is_raw = not file.read(8).startswith((b"\x93NUMPY", _HDF5))
        name = "raw" if is_raw else detect(path)
        if selection.is_partial and name in ("npy", "raw", "tiff", "image"):
            raise InputError("it has no parts to choose; drop --dataset, --include and --exclude")
        source = load_format(name).read(path.absolute(), selection)
        if source.suffix is None:
            source.suffix = path.suffix or _USUAL_SUFFIX.get(source.format, "")
        if source.size is None:
            source.size = path.stat().st_size
    return source
