"""An .npz file from an archive: the original, or a new one."""

from __future__ import annotations

import shutil
import tempfile
import zipfile
from pathlib import Path
from typing import IO, Any, BinaryIO, cast

from tsvdcli.core.errors import require
from tsvdcli.core.threads import ignoring_warnings
from tsvdcli.core.variable import Variable
from tsvdcli.formats import npy
from tsvdcli.formats.protocol import Contents
from tsvdcli.formats.storage.placement import write_values
from tsvdcli.formats.storage.skeleton import PieceReader

_PIECE = 1 << 22


def _entry(member: dict[str, Any]) -> zipfile.ZipInfo:
    name, time, method, attributes, system, comment = member["entry"]
    info = zipfile.ZipInfo(name)
    info.date_time, info.compress_type, info.create_system = tuple(time), method, system
    info.external_attr, info.comment = attributes, bytes.fromhex(comment)
    return info


def _copy_values(array: Variable, fortran: bool, scratch: IO[bytes], out: IO[bytes]) -> None:
    """Tiles do not arrive in the order of the values, so they go through a file."""
    scratch.truncate(0)
    write_values(cast(BinaryIO, scratch), 0, array, fortran)
    scratch.seek(0)
    shutil.copyfileobj(scratch, out, _PIECE)


def _write_original(archive: zipfile.ZipFile, contents: Contents, scratch: IO[bytes]) -> None:
    structure, kept = contents.structure or {}, PieceReader(contents.attachments[0])
    arrays = {array.name + ".npy": array for array in contents.arrays}
    archive.comment = bytes.fromhex(structure["comment"])
    for member in structure["members"]:
        info, (before, *after) = _entry(member), member["lengths"]
        with archive.open(info, "w", force_zip64=True) as out:
            out.writelines(kept.take(before))
            if after:
                _copy_values(arrays.pop(info.filename), member["fortran"], scratch, out)
                out.writelines(kept.take(*after))
    require(not arrays, "an array has no member")
    kept.finish()


def _write_new(archive: zipfile.ZipFile, contents: Contents, scratch: IO[bytes]) -> None:
    """From arrays alone, or from the little more that format 1 kept."""
    structure = contents.structure or {"fortran": [False] * len(contents.arrays), "others": []}
    archive.compression = zipfile.ZIP_DEFLATED if structure.get("deflated") else zipfile.ZIP_STORED
    for array, fortran in zip(contents.arrays, structure["fortran"], strict=True):
        with archive.open(array.name + ".npy", "w", force_zip64=True) as out:
            npy.write_header(out, array.shape, fortran, array.dtype)
            _copy_values(array, fortran, scratch, out)
    for name, attachment in zip(structure["others"], contents.attachments, strict=True):
        with archive.open(name, "w", force_zip64=True) as out:
            out.writelines(attachment())


def write(path: Path, contents: Contents) -> None:
    structure = contents.structure or {}
    if structure.get("whole"):
        with path.open("wb") as file:
            return file.writelines(contents.attachments[0]())
    with (
        zipfile.ZipFile(path, "w") as archive,
        tempfile.TemporaryFile(dir=path.parent) as scratch,
        ignoring_warnings(UserWarning),  # of a name used twice
    ):
        (_write_original if "members" in structure else _write_new)(archive, contents, scratch)
