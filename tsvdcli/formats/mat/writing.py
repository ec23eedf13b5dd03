"""A MATLAB 5 file from an archive: the original, or a new one."""

from __future__ import annotations

import re
import struct
import tempfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from tsvdcli.core.errors import OutputError, require
from tsvdcli.core.variable import Variable
from tsvdcli.formats.mat.elements import (
    CLASSES,
    COMPLEX,
    COMPRESSED,
    FIELD_KINDS,
    HEADER,
    LOGICAL,
    MATRIX,
    SUBSYSTEM,
    byte_order,
)
from tsvdcli.formats.mat.walking import survey
from tsvdcli.formats.protocol import Contents
from tsvdcli.formats.storage.placement import Placement
from tsvdcli.formats.storage.skeleton import PieceReader

_NEW_HEADER = b"MATLAB 5.0 MAT-file, written by tsvd".ljust(116) + bytes(8) + b"\0\1IM"
_PIECE = 1 << 22


def _write_deflated(file: BinaryIO, plain: BinaryIO, order: str) -> None:
    start, stream = file.tell(), zlib.compressobj(3)
    plain.seek(0)
    file.write(bytes(8))
    file.writelines(map(stream.compress, iter(partial(plain.read, _PIECE), b"")))
    file.write(stream.flush())
    _patch(file, start, struct.pack(order + "II", COMPRESSED, file.tell() - start - 8))


def _patch(file: BinaryIO, offset: int, data: bytes) -> None:
    end = file.tell()
    file.seek(offset)
    file.write(data)
    file.seek(end)


def _write_with_cutouts(
    file: BinaryIO, part: dict[str, Any], kept: PieceReader, arrays: Sequence[Variable] | None
) -> None:
    """One element, with the values of `arrays` in its cutouts unless that is None."""
    lengths, places = part["lengths"], defaultdict(list)
    valid = all(type(length) is int and length >= 0 for length in lengths)
    require(valid and sum(lengths) < 1 << 33, "the outline of a variable is not valid")
    file.writelines(kept.take(lengths[0]))
    for (index, dtype), size, after in zip(
        part["holes"], lengths[1::2], lengths[2::2], strict=True
    ):
        require(dtype[1:] in FIELD_KINDS, "a type is not allowed")
        places[index].append((file.tell(), np.dtype(dtype), size))
        file.seek(size, 1)
        file.writelines(kept.take(after))
    end = file.truncate()
    for index, cutouts in places.items() if arrays is not None else ():
        array = cast(Sequence[Variable], arrays)[index]
        axes = tuple(reversed(range(len(array.shape))))
        placed = [Placement(offset, array.shape, dtype, axes) for offset, dtype, _ in cutouts]
        fits = [p.nbytes for p in placed] == [size for *_, size in cutouts]
        require(fits and len(cutouts) == 1 + (array.dtype.kind == "c"), "an array has no room")
        for region, block in array.blocks():
            for placement, take in zip(placed, (np.real, np.imag), strict=False):
                placement.write(file, [(region, take(block))])
    file.seek(end)


def _write_array(file: BinaryIO, array: Variable, name: str, order: str) -> None:
    """A variable from values alone. SciPy cannot write it in the byte order of a given file."""
    part_type = np.zeros(0, array.dtype).real.dtype
    code = "u1" if part_type.kind == "b" else part_type.str[1:]
    size = np.prod(array.shape, dtype=float) * array.dtype.itemsize
    if code not in CLASSES or size >= 2**32 - 999:
        raise OutputError(f"a .mat file cannot hold {array.name}; write .h5 or .npy instead")

    def field(kind: int, data: bytes) -> bytes:
        return struct.pack(order + "II", kind, len(data)) + data + bytes(-len(data) % 8)

    values = array.read()
    parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
    flags = CLASSES[code] | COMPLEX * (len(parts) == 2) | LOGICAL * (part_type.kind == "b")
    shape = (1, 1, *array.shape)[-max(values.ndim, 2) :]
    body = [
        field(FIELD_KINDS["u4"], struct.pack(order + "II", flags, 0)),
        field(FIELD_KINDS["i4"], np.array(shape, order + "i4").tobytes()),
        field(FIELD_KINDS["i1"], name.encode()),
        *(field(FIELD_KINDS[code], part.astype(order + code).tobytes("F")) for part in parts),
    ]
    file.write(field(MATRIX, b"".join(body)))


def _legal_names(arrays: Sequence[Variable]) -> Iterator[str]:
    """Names that MATLAB accepts, no two alike."""
    used = set()
    for array in arrays:
        name = re.sub(r"\W", "_", array.name, flags=re.ASCII)
        name = name if name[:1].isalpha() else "x" + name
        while name in used:
            name += "_"
        used.add(name)
        yield name


def _write_original(path: Path, contents: Contents, with_values: bool) -> None:
    structure, kept = contents.structure or {}, PieceReader(contents.attachments[0])
    header = b"".join(kept.take(HEADER))
    order, in_turn = byte_order(header), iter(contents.arrays)
    with path.open("wb") as file, tempfile.TemporaryFile(dir=path.parent) as scratch:
        file.write(header)
        for part in structure["parts"]:
            if "size" in part:
                if part["subsystem"]:  # the header points at the element that defines objects
                    _patch(file, SUBSYSTEM.start, struct.pack(order + "Q", file.tell()))
                file.writelines(kept.take(part["size"]))
                continue
            is_deflated = with_values and part["deflated"]
            plain = cast(BinaryIO, scratch) if is_deflated else file
            scratch.truncate(scratch.seek(0))
            if "lengths" in part:
                _write_with_cutouts(plain, part, kept, contents.arrays if with_values else None)
            elif with_values:  # format 1 kept nothing of a variable but its name and values
                array = next(in_turn)
                _write_array(plain, array, array.name, order)
            if is_deflated:
                _write_deflated(file, plain, order)
    kept.finish()


def write(path: Path, contents: Contents) -> None:
    if contents.structure:
        return _write_original(path, contents, with_values=True)
    with path.open("wb") as file:
        file.write(_NEW_HEADER)
        for array, name in zip(contents.arrays, _legal_names(contents.arrays), strict=True):
            _write_array(file, array, name, "<")


def outline(path: Path, contents: Contents) -> list[Variable]:
    _write_original(path, contents, with_values=False)
    with path.open("rb") as file:
        order = byte_order(file.read(HEADER))
    members = {
        matrix.name: Variable(matrix.name, matrix.shape, dtype, partial(element.read, matrix))
        for element, _, matrices in survey(path, order)
        for matrix in matrices
        if (dtype := element.shown_type(matrix)) is not None
    }
    for array in contents.arrays:  # format 1 has no trace of these in its side data
        members.setdefault(array.name, array)
    return list(members.values())
