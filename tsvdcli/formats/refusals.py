"""The names of the formats that are not read, each with a way out."""

from __future__ import annotations

import re
import struct
from pathlib import Path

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
