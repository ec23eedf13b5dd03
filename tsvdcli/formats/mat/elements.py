"""The elements of a MATLAB 5 to 7 file, the arrays inside them at any depth, and their values.

An element is one variable. `survey` walks each of them once, and finds where its values lie.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tsvdcli.core.arrays import Array, DType, Region, Shape
from tsvdcli.formats.storage.deflated import ZLIB, Stretch
from tsvdcli.formats.storage.placement import Placement, check_length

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

CROWD = 1000
"""In a struct or cell of more values, those under `_SMALL` bytes are not looked at."""
_SMALL = 4096
_DEEPEST = 32
_READ_AHEAD = 1 << 14


def byte_order(header: bytes) -> str:
    return "<" if header[126:128] == b"IM" else ">"


class TaggedData(NamedTuple):
    """Tagged data in an element: where its tag, its bytes and the next field start."""

    kind: int
    tag: int
    start: int
    size: int
    next: int


@dataclass(frozen=True)
class MatlabValue:
    """What MATLAB shows as one value. `parts` are its real and imaginary values, or its text.

    `around` has its own field, and those of the structs and cells that hold it.
    """

    name: str
    shape: Shape
    flags: int
    around: tuple[TaggedData, ...]
    parts: tuple[TaggedData, ...] = ()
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

    def part_type(self, part: TaggedData) -> DType:
        return np.dtype(self.order + _FIELD_TYPES[part.kind])

    def value_type(self, matrix: MatlabValue) -> DType | None:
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

    def shown_type(self, matrix: MatlabValue) -> DType | None:
        """As MATLAB shows it, where that is a float that holds every stored value."""
        stored, shown = self.value_type(matrix), matrix.class_type
        if stored is not None and stored.kind in "iu" and shown in ("f4", "f8"):
            is_held = stored.itemsize < np.dtype(shown).itemsize
            return np.dtype(shown) if is_held else stored
        return stored

    def _part(self, part: TaggedData, shape: Shape, region: Region) -> Array:
        place = Placement.dense(part.start, shape, self.part_type(part), fortran=True)
        return self.body.reader(place)(region)

    def _text(self, matrix: MatlabValue) -> Array:
        part = matrix.parts[0]
        codec = _TEXT_CODECS[part.kind]
        codec += {"<": "-le", ">": "-be"}[self.order] * (codec in ("utf-16", "utf-32"))
        count = math.prod(matrix.shape)
        text = self.body.read(part.start, part.size).decode(codec, "replace").ljust(count)[:count]
        return np.array(list(text), "U1").reshape(matrix.shape, order="F")

    def read(self, matrix: MatlabValue, region: Region) -> Array:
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


def _name(data: bytes) -> str:
    return data.partition(b"\0")[0].decode(errors="backslashreplace")


def _next(fields: Iterator[TaggedData]) -> TaggedData:
    if found := next(fields, None):
        return found
    raise ValueError("a field is missing")


class _Walk:
    """One pass over an element of `size` bytes. It never goes back."""

    def __init__(self, element: Element, size: int) -> None:
        self._element, self._size = element, size
        self._held, self._end = b"", 0

    def _read(self, at: int, size: int) -> bytes:
        if at + size > self._end:
            start, stop = max(at, self._end), min(at + size + _READ_AHEAD, self._size)
            rest = self._held[len(self._held) - (start - at) :]
            self._held, self._end = rest + self._element.body.read(start, stop - start), stop
        first = len(self._held) - (self._end - at)
        return self._held[first : first + size]

    def _fields(self, at: int, end: int) -> Iterator[TaggedData]:
        while at + 8 <= end:
            kind, size = struct.unpack(self._element.order + "II", self._read(at, 8))
            if kind >> 16:  # up to four bytes lie in the tag itself
                found = TaggedData(kind & 0xFFFF, at, at + 4, kind >> 16, at + 8)
            else:
                found = TaggedData(kind, at, at + 8, size, at + 8 + size + -size % 8)
            if found.start + found.size > min(end, found.next):
                raise ValueError("a field is longer than what holds it")
            yield found
            at = found.next

    def _bytes(self, fields: Iterator[TaggedData]) -> bytes:
        field = _next(fields)
        return self._read(field.start, field.size)

    def _integers(self, fields: Iterator[TaggedData]) -> list[int]:
        return np.frombuffer(self._bytes(fields), self._element.order + "i4").tolist()

    def _parts(self, matrix: MatlabValue, fields: Iterator[TaggedData]) -> tuple[TaggedData, ...]:
        parts = tuple(_next(fields) for _ in range(1 + bool(matrix.flags & COMPLEX)))
        for part in parts if matrix.class_type else ():
            if part.size != math.prod(matrix.shape) * self._element.part_type(part).itemsize:
                raise ValueError("values do not match their shape")
        return parts

    def _inside(self, matrix: MatlabValue, fields: Iterator[TaggedData]) -> Iterator[MatlabValue]:
        """A struct or cell and its contents, named by a place counted from 1 and by a field."""
        is_cell, count, names = matrix.kind == CELL, math.prod(matrix.shape), [""]
        if not is_cell:
            width = max(self._integers(fields)[0], 1)
            table = self._bytes(fields)
            names = ["/" + _name(table[at : at + width]) for at in range(0, len(table), width)]
        yield replace(matrix, is_crowded=count > CROWD)
        for number, inner in enumerate(fields if names else ()):
            if inner.kind == MATRIX and inner.size >= (_SMALL if count > CROWD else 1):
                place, which = divmod(number, len(names))
                step = f"/{place + 1}" * (is_cell or count > 1) + names[which]
                yield from self._matrices(matrix.name + step, (*matrix.around, inner))

    def _matrices(self, name: str, around: tuple[TaggedData, ...]) -> Iterator[MatlabValue]:
        fields = self._fields(around[-1].start, around[-1].start + around[-1].size)
        flags = self._integers(fields)[0]
        shape = () if flags & 255 == OPAQUE else tuple(self._integers(fields))
        own_name = _name(self._bytes(fields))
        matrix = MatlabValue(name or own_name, shape, flags, around)
        if min(shape, default=0) < 0:
            raise ValueError("a size is negative")
        if matrix.kind in (CELL, STRUCT) and len(around) < _DEEPEST:
            yield from self._inside(matrix, fields)
        elif matrix.class_type or matrix.kind == CHAR:
            yield replace(matrix, parts=self._parts(matrix, fields))
        else:
            yield matrix

    def matrices(self) -> list[MatlabValue]:
        try:
            whole = _next(self._fields(0, self._size))
            return list(self._matrices("", (whole,))) if whole.kind == MATRIX else []
        except (ValueError, LookupError):
            return []


def matrices_in(element: Element, size: int) -> list[MatlabValue]:
    """The variable, then all that it holds; nothing if it is not understood."""
    return _Walk(element, size).matrices()


def survey(path: Path, order: str) -> Iterator[tuple[Element, int, list[MatlabValue]]]:
    """Each element with its size and matrices. Of those with one name, only the last has any."""
    found = [(element, element.body.measure()) for element in elements_of(path, order)]
    contents = [matrices_in(element, size) for element, size in found]
    last = {matrices[0].name: matrices for matrices in contents if matrices}
    for (element, size), matrices in zip(found, contents, strict=True):
        is_seen = matrices and matrices[0].name and last[matrices[0].name] is matrices
        yield element, size, list({m.name: m for m in matrices}.values()) if is_seen else []
