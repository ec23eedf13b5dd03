"""The table of file formats, and how a file's format is found from its content.

All that other code may know of a format stands in its entry in `FORMATS`. `open_source` finds the
entry for a path and reads the input. A file in no known format is refused with a way out.
"""

from __future__ import annotations

import importlib
import re
import struct
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache
from pathlib import Path
from typing import Any, Literal

from tsvdcli.core.errors import InputError, TsvdError
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats import sidecars
from tsvdcli.formats.envi import is_envi
from tsvdcli.formats.protocol import Contents, Request, Source, Structure, View, reading_input
from tsvdcli.formats.sidecars import Pair
from tsvdcli.formats.storage import deflated

_HDF5 = b"\x89HDF\r\n\x1a\n"
IMAGE_SIGNATURE = rb"\x89PNG|\xff\xd8\xff|BM.{4}\0{4}|P[1-7Ff]\s+(\d|#|WIDTH)"
_SIGNATURES = {
    rb"\x93NUMPY": "npy",
    rb"II[*+]\0|MM\0[*+]": "tiff",
    IMAGE_SIGNATURE: "image",
    rb"CDF[\x01\x02\x05]": "netcdf",
    rb"MATLAB 7\.3": "hdf5",
    rb".{124}(\0\x01IM|\x01\0MI)": "mat",
}
_NIFTI = rb"(\x5c\x01\0\0|\0\0\x01\x5c).{340}n\+1\0|(\x1c\x02\0\0|\0\0\x02\x1c)n\+2\0"
_NIFTI_HEADERS = (b"\x5c\x01\0\0", b"\0\0\x01\x5c", b"\x1c\x02\0\0", b"\0\0\x02\x1c")
_HEAD = 512
_MARKS_OF_FACTORS = ({"tsvd_manifest"}, {"tsvd_tile"}, {"Q", "ranks", "name", "along0"})
_TAKEN_WHOLE = "it cannot be cut, so the arrays that are not chosen are in the archive too"

_MRC = "MRC; load it with the mrcfile package, and save its array as .npy"
_DICOM = "DICOM; convert it to NIfTI with `dcm2niix`, or save its array as .npy"
# Marks that lie deep in a header come first, since the numbers before them can spell anything.
_SCIENTIFIC = {
    rb".{208}MAP[ \0]": _MRC,
    rb".{128}DICM|[\x02\x08]\0[\0-\x16]\0(UL|CS|UI|OB|[\x04-\x40]\0\0\0)": _DICOM,
    rb"NRRD000\d": "NRRD; load it with the pynrrd package, and save its array as .npy",
    rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51": "JPEG 2000; convert it to TIFF with `gdal_translate`",
    rb"\x0e\x03\x13\x01": "HDF4; convert it with `h4toh5`",
    rb"GRIB": "GRIB; convert it to netCDF",
    rb"SIMPLE  =": "FITS; save its array as .npy",
}
_OTHERS = {
    rb"version https://git-lfs": "a Git LFS pointer, not the data; fetch that with `git lfs pull`",
    rb"\x1f\x8b": "compressed with gzip; unpack it first",
    rb"BZh\d": "compressed with bzip2; unpack it first",
    rb"\xfd7zXZ": "compressed with xz; unpack it first",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it first",
    rb".{257}ustar": "a tar archive; unpack it first",
    rb"\x80[\x02-\x05]": "a Python pickle, which is unsafe to load; save the array with np.save",
    rb"GIF8": "a GIF; save its frames as a folder of PNG files",
    rb".{4}ftyp|RIFF|\x1aE\xdf\xa3": "a video or WebP file; save its frames as PNG files",
    rb"(?i)\s*<(!doctype|html)": "a web page, perhaps from a failed download; fetch the data again",
    rb"[\t\n\r -~\xef\xbb\xbf]+\Z": "text, such as CSV; load it and save it with np.save",
}
# Early files of these formats bear no mark.
_BY_SUFFIX = {".mrc": _MRC, ".mrcs": _MRC, ".dcm": _DICOM}


@cache
def _module(name: str) -> Any:
    return importlib.import_module(f"{__package__}.{name}")


class FactorsError(InputError):
    """The input is a file of plain or stored factors, whose checksums any loss would break."""


class Part(Enum):
    """How a format writes a file of its own kind when only some of the arrays are asked for."""

    VALUES = auto()
    """It writes a new file from the values of the chosen arrays, without the side data."""

    FILTERED = auto()
    """Its writer is given everything, and applies the selection itself."""

    EXTRACT = auto()
    """Its writer is given the chosen arrays, and adds the coordinates that they need."""

    WHOLE = auto()
    """It holds one array under a header, so the part is the whole file."""


@dataclass(frozen=True)
class Format:
    """What a format can do.

    Its module has the functions `read` and `write`. It may have more, under the names of the
    other methods here, and each of those methods says what happens if it does not.
    """

    name: str
    """As an archive's manifest spells it."""

    module: str
    """In this package. It is imported when it is first needed."""

    viewer: str
    """The module in `views` and the function in it that show a file as other programs see it."""

    suffixes: tuple[str, ...] = ()
    """An output with one of these is written in this format, whatever the input was."""

    own_endings: tuple[str, ...] = ()
    """An output with one of these has this format only if the input had it too."""

    part: Part = Part.VALUES

    is_folder: bool = False
    """Whether it is a folder on disk."""

    holds_files: bool = False
    """Whether it holds other inputs, so that --include and --exclude choose files, not arrays."""

    is_one_array: bool = False
    """Whether a new file takes one array only, and an input cannot be archived in part."""

    has_names: bool = False
    """Whether its arrays bear names that the user gave them."""

    has_array_metadata: bool = False
    """Whether its exact arrays are metadata, so that a folder counts only its compressed ones."""

    is_uncompressed: bool = False
    """Whether a new file takes as many bytes as its values do."""

    can_stay_as_it_is: bool = False
    """Whether a file may be smaller than its archive, so that `read` heeds `Selection.as_is`."""

    is_raster: bool = False
    """Whether GDAL reads it, and applies the files beside it."""

    has_many_kinds: bool = False
    """Whether it covers several kinds of file, so that its suffix may ask for another of them."""

    has_attributes: bool = True
    """If not, an array's missing values and scale are shown under the attribute names of CF."""

    xarray_reader: Literal["zarr", "hdf5", "netcdf"] | None = None
    """Which of xarray's own readers can open its outline."""

    @property
    def usual_suffix(self) -> str:
        return next(iter(self.suffixes + self.own_endings), "")

    def _function(self, name: str) -> Any:
        return getattr(_module(self.module), name, None)

    def read(self, path: Path, selection: Selection) -> Source:
        source: Source = self._function("read")(path, selection)
        return source

    def write(self, path: Path, contents: Contents) -> None:
        self._function("write")(path, contents)

    def view(self, path: Path, request: Request) -> View:
        module, function = self.viewer.split(":")
        view: View = getattr(_module(f"views.{module}"), function)(path, request)
        return view

    @property
    def has_outline(self) -> bool:
        return self._function("outline") is not None

    def outline(self, path: Path, contents: Contents) -> list[Variable]:
        """Write the input at `path` without the values of `contents.arrays`, and list its arrays.

        Only the arrays that stayed among the side data can be read. Call it only if `has_outline`.
        """
        members: list[Variable] = self._function("outline")(path, contents)
        return members

    def data_size(self, header: Path) -> int | None:
        """The length of the data file that a header describes, if the format has such headers."""
        size = self._function("data_size")
        return size(header) if size else None

    def on_grids(self, source: Source) -> Source:
        """The source with its stacks laid out on grids that may have holes, if it has stacks."""
        lay_out = self._function("on_grids")
        return lay_out(source) if lay_out else source

    def counts(self, structure: Structure) -> dict[str, int]:
        """The report's keys that count the files of a folder. Other formats have none."""
        return dict(self._function("counts")(structure)) if self.holds_files else {}

    def paths(self, structure: Structure) -> Sequence[str]:
        """The paths that a folder's files, links and empty folders had in the original."""
        return list(self._function("paths")(structure)) if self.holds_files else []

    def files_of_arrays(self, structure: Structure) -> list[list[str]]:
        """Only for a folder: the paths of each array's files, if those can stay as they are."""
        return list(self._function("files_of_arrays")(structure))

    def reopen(self, path: Path, request: Request, view: View) -> Source:
        """An original folder, with its files stacked as the archive has them. Only for a folder."""
        source: Source = _module("views.folder").reopen(path, request, view)
        return source

    def is_pair(self, structure: Structure) -> bool:
        """Whether the input was a header and a data file. The header is the last attachment."""
        return "pair" in structure

    def pair_at(self, path: Path, structure: Structure) -> Pair | None:
        """The two files to write, one of which is `path`, if the input was a pair."""
        return Pair.named(path, structure["pair"]) if self.is_pair(structure) else None

    def renamed(self, structure: Structure, name: str) -> Structure:
        """The structure for an output whose `name` has another of the `own_endings`."""
        adapt = self._function("renamed")
        return adapt(structure, name) if adapt else structure


_ENTRIES = (
    Format("npy", "npy", "raw_values:view_npy", (".npy",), is_one_array=True, is_uncompressed=True),
    Format(
        "raw", "raw", "raw_values:view_raw", (".raw", ".bin", ".dat"),
        is_one_array=True, is_uncompressed=True,
    ),
    Format(
        "npz", "npz", "raw_values:view_npz", (".npz",),
        has_names=True, is_uncompressed=True, can_stay_as_it_is=True,
    ),
    Format(
        "hdf5", "hdf5", "hdf5:view", (".h5", ".hdf5", ".hdf", ".nc", ".nc4"),
        part=Part.EXTRACT, has_names=True, has_array_metadata=True, xarray_reader="hdf5",
        can_stay_as_it_is=True,
    ),
    Format("mat", "mat", "mat:view", (".mat",), has_names=True, can_stay_as_it_is=True),
    Format(
        "mat73", "hdf5", "hdf5:view", own_endings=(".mat",),
        part=Part.EXTRACT, has_names=True, has_array_metadata=True, can_stay_as_it_is=True,
    ),
    Format(
        "netcdf", "netcdf", "netcdf:view", own_endings=(".nc", ".cdf"),
        part=Part.FILTERED, has_names=True, has_array_metadata=True, xarray_reader="netcdf",
    ),
    Format(
        "zarr", "zarr_store", "zarr_store:view", (".zarr",),
        part=Part.FILTERED, is_folder=True, has_names=True, xarray_reader="zarr",
        can_stay_as_it_is=True,
    ),
    Format(
        "tiff", "tiff", "pictures:view_tiff", (".tif", ".tiff"),
        is_one_array=True, has_attributes=False, can_stay_as_it_is=True, is_raster=True,
    ),
    Format(
        "image", "image", "pictures:view_image", (".png",),
        is_one_array=True, has_many_kinds=True, can_stay_as_it_is=True, is_raster=True,
    ),
    Format("envi", "envi", "raw_values:view_envi", part=Part.WHOLE, is_raster=True),
    Format(
        "nifti", "nifti", "raw_values:view_nifti", own_endings=(".nii", ".nii.gz"), part=Part.WHOLE
    ),
    Format(
        "folder", "folder", "folder:view",
        part=Part.FILTERED, is_folder=True, holds_files=True, has_attributes=False,
    ),
)  # fmt: skip
FORMATS = {entry.name: entry for entry in _ENTRIES}
BY_SUFFIX = {suffix: entry for entry in _ENTRIES for suffix in entry.suffixes}
PLAIN_ARRAY = FORMATS["npy"]
"""The format of an array that came from no file, and of an output whose name asks for none."""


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
    if re.match(_NIFTI, deflated.plain_head(path, _HEAD), re.DOTALL):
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
    header = sidecars.header_beside(path)
    name = _header_format(_head(header)) if header else None
    if not header or not name:
        return None
    is_usual = sidecars.Pair(header, path).is_usual
    if is_usual != is_marked:
        return name if is_usual else None
    with suppress(InputError):
        if FORMATS[name].data_size(header) == path.stat().st_size:
            return name
    return None


def detect(path: Path) -> str:
    if path.is_dir():
        marks = ("zarr.json", ".zarray", ".zgroup")
        return "zarr" if any((path / mark).is_file() for mark in marks) else "folder"
    head = _head(path)
    if sidecars.is_header(path) and (name := _header_format(head)):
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
        source = FORMATS[name].read(path.absolute(), selection)
        if any(marks <= {array.name for array in source.arrays} for marks in _MARKS_OF_FACTORS):
            raise FactorsError(
                "it holds factors that tsvd wrote, which no further loss may touch; give the array "
                "that they stand for, which `tsvd decompress` or tsvdcli.load_factors restores"
            )
        if selection.is_partial and FORMATS[name].is_one_array:
            names = [array.name for array in source.arrays]
            source.warnings += [_TAKEN_WHOLE] * (len(selection.pick(names)) < len(names))
        source.path = path.absolute()
        if FORMATS[name].is_raster:
            sidecars.apply_sidecars(source, selection)
        if source.suffix is None:
            source.suffix = path.suffix or FORMATS[source.format].usual_suffix
        if source.size is None:
            source.size = path.stat().st_size
    return source


def data_file_of(header: Path) -> Path | None:
    """The other file of a pair, if this is the header of one."""
    with suppress(TsvdError), reading_input():
        if sidecars.is_header(header) and (name := _header_format(_head(header))):
            return sidecars.pair_of(header, FORMATS[name].data_size).data
    return None


def _is_matlab_4(head: bytes) -> bool:
    """It has no mark, but opens with a type of four digits, two sizes, a flag and a name."""
    for order, machine in (("<", 0), (">", 1)):
        kind, _, _, imaginary, length = struct.unpack_from(order + "5I", head.ljust(20))
        is_type = re.fullmatch(f"{machine}0[0-5][0-2]", f"{kind:04}")
        if is_type and imaginary <= 1 and re.fullmatch(rb"[A-Za-z]\w*\0", head[20 : 20 + length]):
            return True
    return False


def _kind(marks: dict[bytes, str], head: bytes) -> str | None:
    return next((name for mark, name in marks.items() if re.match(mark, head, re.DOTALL)), None)


def scientific_kind(path: Path, head: bytes) -> str | None:
    """The name of a format of arrays that is not read, with a way out."""
    by_suffix = None if _kind(_OTHERS, head) else _BY_SUFFIX.get(path.suffix.lower())
    return _kind(_SCIENTIFIC, head) or by_suffix


def refusal(path: Path, head: bytes) -> str:
    """Why a file that begins with `head` is not read."""
    if not head:
        return "it is empty; check the step that wrote it"
    if _is_matlab_4(head):
        return "it is a MATLAB 4 file; load it and save it again with -v7"
    if name := scientific_kind(path, head) or _kind(_OTHERS, head):
        return f"it is {name}"
    return "its format is unknown; if it is raw binary, give --shape and --dtype"
