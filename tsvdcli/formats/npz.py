"""NumPy's .npz files."""

from __future__ import annotations

import shutil
import zipfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from tsvdcli.arrays import Array, Region, region_shape, spans
from tsvdcli.formats import npy
from tsvdcli.formats.protocol import (
    NO_TENSOR,
    ONLY_CHOSEN,
    Contents,
    Selection,
    Source,
    Variable,
    is_tensor,
)

_PIECE = 1 << 24


@dataclass(frozen=True)
class _MemberReader:
    """A member may be deflated, so it is read in order, a few leading rows at a time."""

    path: Path
    member: str

    def __call__(self, region: Region) -> Array:
        with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as file:
            shape, fortran, dtype = npy.read_header(file)
            if not shape:
                return np.frombuffer(file.read(), dtype).reshape(())
            if fortran:
                shape, region = shape[::-1], region[::-1]
            values = np.empty(region_shape(region), dtype)
            row = int(np.prod(shape[1:])) * dtype.itemsize
            file.seek(region[0].start * row, 1)
            for part in spans(len(values), _PIECE // row):
                rows = np.frombuffer(file.read((part.stop - part.start) * row), dtype)
                values[part] = rows.reshape(-1, *shape[1:])[(slice(None), *region[1:])]
        return values.T if fortran else values


def _member_pieces(path: Path, member: str) -> list[bytes]:
    with zipfile.ZipFile(path) as archive:
        return [archive.read(member)]


def read(path: Path, selection: Selection) -> Source:
    source = Source("npz", [], {"fortran": [], "others": []})
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        source.structure["deflated"] = any(info.compress_type for info in archive.infolist())
        names = [member.removesuffix(".npy") for member in members if member.endswith(".npy")]
        for name in selection.pick(names):
            with archive.open(name + ".npy") as file:
                shape, fortran, dtype = npy.read_header(file)
            exact = not (selection.dataset or is_tensor(shape, dtype))
            reader = _MemberReader(path, name + ".npy")
            source.variables.append(Variable(name, shape, dtype, reader, exact=exact))
            source.structure["fortran"].append(fortran)
    if selection.is_partial:
        source.warnings += [ONLY_CHOSEN] * (len(source.variables) < len(members))
    else:
        others = source.structure["others"] = [m for m in members if not m.endswith(".npy")]
        source.attachments = [partial(_member_pieces, path, member) for member in others]
    source.warnings += [NO_TENSOR] * all(variable.exact for variable in source.variables)
    return source


def write(path: Path, contents: Contents) -> None:
    structure = contents.structure or {"fortran": [False] * len(contents.arrays), "others": []}
    method = zipfile.ZIP_DEFLATED if structure.get("deflated") else zipfile.ZIP_STORED
    # Tiles do not arrive in the order of the values, so each member goes through a file.
    member = path.with_name("member")
    with zipfile.ZipFile(path, "w", method) as archive:
        for array, fortran in zip(contents.arrays, structure["fortran"], strict=True):
            npy.write(member, Contents([array], {"fortran": fortran}))
            with (
                member.open("rb") as values,
                archive.open(array.name + ".npy", "w", force_zip64=True) as out,
            ):
                shutil.copyfileobj(values, out, _PIECE)
        for name, attachment in zip(structure["others"], contents.attachments, strict=True):
            with archive.open(name, "w", force_zip64=True) as out:
                out.writelines(attachment())
