"""The elements of a MATLAB 5 to 7 file, and the values in them."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tsvdcli.core.arrays import Array, DType, Region, Shape
from tsvdcli.formats.storage.placement import RawReader, check_length
from tsvdcli.formats.storage.stretch import ZLIB, StreamedReader, Stretch

HEADER = 128
SUBSYSTEM = slice(116, 124)
MATRIX, COMPRESSED = 14, 15
COMPLEX, GLOBAL, LOGICAL = 0x800, 0x400, 0x200
CLASSES = {
    "f8": 6, "f4": 7, "i1": 8, "u1": 9, "i2": 10, "u2": 11, "i4": 12, "u4": 13, "i8": 14, "u8": 15,
}  # fmt: skip
FIELD_KINDS = {
    "i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 9, "i8": 12, "u8": 13,
}  # fmt: skip
_CLASS_TYPES = {number: code for code, number in CLASSES.items()}
_FIELD_TYPES = {number: code for code, number in FIELD_KINDS.items()}
_TEXT_CODECS = {1: "latin-1", 2: "latin-1", 16: "utf-8", 4: "utf-16", 17: "utf-16", 18: "utf-32"}
CELL, STRUCT, CHAR, SPARSE, OPAQUE = 1, 2, 4, 5, 17
_CLASS_NAMES = {CELL: "cell", STRUCT: "struct", CHAR: "char", SPARSE: "sparse", 16: "function"}


def byte_order(header: bytes) -> str:
    return "<" if header[126:128] == b"IM" else ">"


class Field(NamedTuple):
    """Tagged data in an element: where its tag, its bytes and the next field start."""

    kind: int
    tag: int
    start: int
    size: int
    next: int


@dataclass(frozen=True)
class Matrix:
    """What MATLAB shows as one value. `parts` are its real and imaginary values, or its text.

    `around` has its own field, and those of the structs and cells that hold it.
    """

    name: str
    shape: Shape
    flags: int
    around: tuple[Field, ...]
    parts: tuple[Field, ...] = ()
    is_crowded: bool = False

    @property
    def kind(self) -> int:
        return self.flags & 255

    @property
    def class_type(self) -> str | None:
        return _CLASS_TYPES.get(self.kind)

    @property
    def class_name(self) -> str:
        return _CLASS_NAMES.get(self.kind, "object")


@dataclass(frozen=True)
class Element:
    """One variable: the bytes from `start` to `stop` of the file, and its `body` once inflated."""

    start: int
    stop: int
    body: Stretch
    order: str

    def part_type(self, part: Field) -> DType:
        return np.dtype(self.order + _FIELD_TYPES[part.kind])

    def value_type(self, matrix: Matrix) -> DType | None:
        """As SciPy returns it: MATLAB stores whole numbers in the narrowest type that fits."""
        if not matrix.parts:
            return None
        if not matrix.class_type:
            return np.dtype("U1") if matrix.parts[0].kind in _TEXT_CODECS else None
        if matrix.flags & LOGICAL:
            return np.dtype(bool)
        if matrix.flags & COMPLEX:
            return np.result_type(matrix.class_type, "c8")
        return self.part_type(matrix.parts[0]).newbyteorder("=")

    def shown_type(self, matrix: Matrix) -> DType | None:
        """As MATLAB shows it, where that is a float that holds every stored value."""
        stored, shown = self.value_type(matrix), matrix.class_type
        if stored is not None and stored.kind in "iu" and shown in ("f4", "f8"):
            is_held = stored.itemsize < np.dtype(shown).itemsize
            return np.dtype(shown) if is_held else stored
        return stored

    def _part(self, part: Field, shape: Shape, region: Region) -> Array:
        body, layout = self.body, (shape, self.part_type(part), True)
        if body.wrapping:
            return StreamedReader(body.read, part.start, *layout)(region)
        return RawReader(body.path, body.start + part.start, *layout)(region)

    def _text(self, matrix: Matrix) -> Array:
        part = matrix.parts[0]
        codec = _TEXT_CODECS[part.kind]
        codec += {"<": "-le", ">": "-be"}[self.order] * (codec in ("utf-16", "utf-32"))
        count = math.prod(matrix.shape)
        text = self.body.read(part.start, part.size).decode(codec, "replace").ljust(count)[:count]
        return np.array(list(text), "U1").reshape(matrix.shape, order="F")

    def read(self, matrix: Matrix, region: Region) -> Array:
        if not matrix.class_type:
            return self._text(matrix)[region]
        real, *imaginary = (self._part(part, matrix.shape, region) for part in matrix.parts)
        values = real.astype(self.value_type(matrix), copy=False)
        if imaginary:
            values.imag = imaginary[0]
        return values


def elements_of(path: Path, order: str) -> Iterator[Element]:
    """They cover the file after its header. The last may be padding, or bytes of another kind."""
    start, size = HEADER, path.stat().st_size
    with path.open("rb") as file:
        while start < size:
            file.seek(start)
            kind, length = struct.unpack(order + "II", file.read(8).ljust(8, b"\0"))
            stop = start + 8 + length if kind in (MATRIX, COMPRESSED) else size
            check_length(size, stop)
            if kind == COMPRESSED:
                yield Element(start, stop, Stretch(path, start + 8, stop, ZLIB), order)
            else:
                yield Element(start, stop, Stretch(path, start, stop), order)
            start = stop
