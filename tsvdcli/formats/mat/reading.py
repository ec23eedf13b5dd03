"""A MATLAB 5 to 7 file taken apart: each variable as its own bytes, with cutouts for values."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.analysis.exactness import NOT_NUMBERS, ONLY_CHOSEN, reason_to_keep, reason_warnings
from tsvdcli.core.arrays import DType
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.mat.elements import (
    COMPLEX,
    FIELD_KINDS,
    GLOBAL,
    HEADER,
    SUBSYSTEM,
    Element,
    Field,
    Matrix,
    byte_order,
)
from tsvdcli.formats.mat.walking import CROWD, survey
from tsvdcli.formats.protocol import Source, all_exact_warnings
from tsvdcli.formats.storage.skeleton import file_pieces

_NESTED = "inside a struct or cell"
_COMPLEX_INTEGERS = "complex integers"
_LONGEST_ELEMENT = 2**32 - 1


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
    matrices: list[Matrix]
    edits: list[_Edit] = field(default_factory=list)
    growth: dict[Field, int] = field(default_factory=dict)

    def cut_out(self, matrix: Matrix, index: int) -> None:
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


def _is_narrowed(element: Element, matrix: Matrix) -> bool:
    """Whether it is complex, with a part stored in a type that only whole numbers fit."""
    types = {element.part_type(part).str[1:] for part in matrix.parts}
    return len(matrix.parts) == 2 and types != {matrix.class_type}


def _storage_reason(cut: _Cut, matrix: Matrix) -> str:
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


def _reason(matrix: Matrix, dtype: DType, selection: Selection) -> str:
    name, is_nested = matrix.name, len(matrix.around) > 1
    reason = reason_to_keep(Variable(name, matrix.shape, dtype), selection, _NESTED * is_nested)
    stays_exact = matrix.flags & GLOBAL and not (is_nested or selection.has_lossy_rule(name))
    return reason or "a global variable" * bool(stays_exact)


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
        if not reason or (is_outermost and is_plain):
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
