"""MATLAB files of versions 5 to 7. Version 7.3 is HDF5.

Every variable keeps the bytes that were written for it, but for the values that are cut out. So
names, flags, cells, structs and objects survive whether or not they are understood.
"""

from __future__ import annotations

import math
import re
import struct
import tempfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from tsvdcli.analysis.exactness import (
    GLOBAL_VARIABLE,
    NESTED,
    NOT_NUMBERS,
    ONLY_CHOSEN,
    reason_for_member,
    reason_warnings,
)
from tsvdcli.core.arrays import DType
from tsvdcli.core.errors import OutputError, require
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.mat.elements import (
    CLASSES,
    COMPLEX,
    COMPRESSED,
    CROWD,
    FIELD_KINDS,
    GLOBAL,
    HEADER,
    LOGICAL,
    MATRIX,
    SUBSYSTEM,
    Element,
    MatlabValue,
    TaggedData,
    byte_order,
    survey,
)
from tsvdcli.formats.protocol import Contents, Source, all_exact_warnings
from tsvdcli.formats.storage.placement import Placement
from tsvdcli.formats.storage.skeleton import PieceReader, file_pieces

_COMPLEX_INTEGERS = "complex integers"
_LONGEST_ELEMENT = 2**32 - 1

_NEW_HEADER = b"MATLAB 5.0 MAT-file, written by tsvd".ljust(116) + bytes(8) + b"\0\1IM"
_PIECE = 1 << 22


@dataclass(frozen=True)
class _Edit:
    """The bytes from `start` to `stop` give way to `new` ones, and then perhaps to a cutout."""

    start: int
    stop: int
    new: bytes = b""
    cutout: tuple[int, str, int] | None = None


@dataclass
class _Cut:
    """An element of `size` bytes once inflated. `growth` is by the tag of each matrix."""

    element: Element
    size: int
    matrices: list[MatlabValue]
    edits: list[_Edit] = field(default_factory=list)
    growth: dict[TaggedData, int] = field(default_factory=dict)

    def cut_out(self, matrix: MatlabValue, index: int) -> None:
        element = self.element
        for part in matrix.parts:
            dtype = element.part_type(part)
            edit = _Edit(part.start, part.start + part.size, b"", (index, dtype.str, part.size))
            if not _is_narrowed(element, matrix):
                self.edits.append(edit)
                continue
            dtype = np.dtype(element.order + str(matrix.class_type))
            size = math.prod(matrix.shape) * dtype.itemsize
            tag = struct.pack(element.order + "II", FIELD_KINDS[dtype.str[1:]], size)
            self.edits.append(_Edit(part.tag, part.next, tag, (index, dtype.str, size)))
            self.edits.append(_Edit(part.next, part.next, bytes(-size % 8)))
            for outer in matrix.around:
                grown = 8 + size + -size % 8 - (part.next - part.tag)
                self.growth[outer] = self.growth.get(outer, 0) + grown

    def _all_edits(self) -> list[_Edit]:
        sizes = [
            _Edit(
                outer.tag + 4, outer.start, struct.pack(self.element.order + "I", outer.size + by)
            )
            for outer, by in self.growth.items()
        ]
        edits = sorted([*self.edits, *sizes], key=lambda edit: (edit.start, edit.stop))
        return [*edits, _Edit(self.size, self.size)]

    def describe(self, subsystem: int) -> dict[str, Any]:
        element = self.element
        if not self.edits:
            return {"size": element.stop - element.start, "subsystem": element.start == subsystem}
        lengths, cutouts, at = [0], [], 0
        for edit in self._all_edits():
            lengths[-1] += edit.start - at + len(edit.new)
            if edit.cutout:
                cutouts.append(edit.cutout[:2])
                lengths += [edit.cutout[2], 0]
            at = edit.stop
        return {"deflated": bool(element.body.wrapping), "lengths": lengths, "holes": cutouts}

    def kept_bytes(self) -> Iterator[bytes]:
        element, at = self.element, 0
        if not self.edits:
            yield from file_pieces(element.body.path, element.start, element.stop)
            return
        for edit in self._all_edits():
            yield from element.body.pieces(at, edit.start - at)
            if edit.new:
                yield edit.new
            at = edit.stop


def _is_narrowed(element: Element, matrix: MatlabValue) -> bool:
    """Whether it is complex, with a part stored in a type that only whole numbers fit."""
    types = {element.part_type(part).str[1:] for part in matrix.parts}
    return len(matrix.parts) == 2 and types != {matrix.class_type}


def _storage_reason(cut: _Cut, matrix: MatlabValue) -> str:
    if not matrix.flags & COMPLEX:
        return ""
    if matrix.class_type not in ("f4", "f8"):
        return _COMPLEX_INTEGERS
    widest = cut.size + sum(cut.growth.values()) + 16 * math.prod(matrix.shape)
    if _is_narrowed(cut.element, matrix) and widest > _LONGEST_ELEMENT:
        return "too large once its values have fractions"
    return ""


def _choose(cuts: list[_Cut], selection: Selection) -> list[_Cut]:
    picked = set(selection.pick([matrix.name for cut in cuts for matrix in cut.matrices]))
    return [cut for cut in cuts if any(matrix.name in picked for matrix in cut.matrices)]


def _reason(matrix: MatlabValue, dtype: DType, selection: Selection) -> str:
    declared = NESTED if len(matrix.around) > 1 else GLOBAL_VARIABLE * bool(matrix.flags & GLOBAL)
    return reason_for_member(Variable(matrix.name, matrix.shape, dtype), selection, declared)


def _take_apart(cut: _Cut, selection: Selection, source: Source, blocked: dict[str, str]) -> None:
    """A struct or cell is listed by its arrays, or if they are many, as one beside its cubes."""
    element = cut.element
    is_crowded = len(cut.matrices) > CROWD or any(matrix.is_crowded for matrix in cut.matrices)
    for matrix in cut.matrices:
        name, dtype, is_outermost = matrix.name, element.value_type(matrix), len(matrix.around) == 1
        if dtype is None:
            if is_outermost and (is_crowded or len(cut.matrices) == 1):
                reason = "many small arrays" if is_crowded else NOT_NUMBERS
                source.kept.append(
                    Variable.in_side_data(name, matrix.shape, matrix.class_name, reason)
                )
            continue
        reason = _reason(matrix, dtype, selection)
        storage_reason = _storage_reason(cut, matrix)
        if storage_reason and not reason:
            reason = blocked[name] = storage_reason
        is_plain = reason != NOT_NUMBERS and not (storage_reason or _is_narrowed(element, matrix))
        if not reason or (is_outermost and is_plain and not selection.as_is):
            cut.cut_out(matrix, len(source.variables))
            read = partial(element.read, matrix)
            if (shown := np.dtype(element.shown_type(matrix))) != dtype:
                source.structure.setdefault("shown_as", {})[name] = shown.str[1:]
            source.variables.append(Variable(name, matrix.shape, dtype, read).with_reason(reason))
        elif not is_crowded or len(matrix.shape) >= 3:
            source.kept.append(Variable.in_side_data(name, matrix.shape, str(dtype), reason))


def read(path: Path, selection: Selection) -> Source:
    header = b"".join(file_pieces(path, 0, HEADER))
    order, source = byte_order(header), Source("mat", [])
    (subsystem,) = struct.unpack(order + "Q", header[SUBSYSTEM])
    cuts = [_Cut(*found) for found in survey(path, order)]
    if selection.is_partial:
        chosen = {cut.element.start for cut in _choose(cuts, selection)} | {subsystem}
        source.warnings += [ONLY_CHOSEN] * any(cut.element.start not in chosen for cut in cuts)
        cuts = [cut for cut in cuts if cut.element.start in chosen]
    blocked = {
        f"the element at byte {cut.element.start:,}": "it is no variable that SciPy would load"
        for cut in cuts
        if not cut.matrices and cut.element.start != subsystem
    }
    for cut in cuts:
        _take_apart(cut, selection, source, blocked)

    def kept_bytes() -> Iterator[bytes]:
        yield header
        for cut in cuts:
            yield from cut.kept_bytes()

    source.structure["parts"] = [cut.describe(subsystem) for cut in cuts]
    source.attachments = [kept_bytes]
    source.warnings += reason_warnings(blocked) + all_exact_warnings(source)
    return source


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
        placed = [Placement.dense(at, array.shape, dtype, fortran=True) for at, dtype, _ in cutouts]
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
