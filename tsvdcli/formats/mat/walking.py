"""The arrays inside the elements of a MATLAB 5 to 7 file, at any depth."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from tsvdcli.formats.mat.elements import (
    CELL,
    CHAR,
    COMPLEX,
    MATRIX,
    OPAQUE,
    STRUCT,
    Element,
    Field,
    Matrix,
    elements_of,
)

CROWD = 1000
"""In a struct or cell of more values, those under `_SMALL` bytes are not looked at."""
_SMALL = 4096
_DEEPEST = 32
_READ_AHEAD = 1 << 14


def _name(data: bytes) -> str:
    return data.partition(b"\0")[0].decode(errors="backslashreplace")


def _next(fields: Iterator[Field]) -> Field:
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

    def _fields(self, at: int, end: int) -> Iterator[Field]:
        while at + 8 <= end:
            kind, size = struct.unpack(self._element.order + "II", self._read(at, 8))
            if kind >> 16:  # up to four bytes lie in the tag itself
                found = Field(kind & 0xFFFF, at, at + 4, kind >> 16, at + 8)
            else:
                found = Field(kind, at, at + 8, size, at + 8 + size + -size % 8)
            if found.start + found.size > min(end, found.next):
                raise ValueError("a field is longer than what holds it")
            yield found
            at = found.next

    def _bytes(self, fields: Iterator[Field]) -> bytes:
        field = _next(fields)
        return self._read(field.start, field.size)

    def _integers(self, fields: Iterator[Field]) -> list[int]:
        return np.frombuffer(self._bytes(fields), self._element.order + "i4").tolist()

    def _parts(self, matrix: Matrix, fields: Iterator[Field]) -> tuple[Field, ...]:
        parts = tuple(_next(fields) for _ in range(1 + bool(matrix.flags & COMPLEX)))
        for part in parts if matrix.class_type else ():
            if part.size != math.prod(matrix.shape) * self._element.part_type(part).itemsize:
                raise ValueError("values do not match their shape")
        return parts

    def _inside(self, matrix: Matrix, fields: Iterator[Field]) -> Iterator[Matrix]:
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

    def _matrices(self, name: str, around: tuple[Field, ...]) -> Iterator[Matrix]:
        fields = self._fields(around[-1].start, around[-1].start + around[-1].size)
        flags = self._integers(fields)[0]
        shape = () if flags & 255 == OPAQUE else tuple(self._integers(fields))
        own_name = _name(self._bytes(fields))
        matrix = Matrix(name or own_name, shape, flags, around)
        if min(shape, default=0) < 0:
            raise ValueError("a size is negative")
        if matrix.kind in (CELL, STRUCT) and len(around) < _DEEPEST:
            yield from self._inside(matrix, fields)
        elif matrix.class_type or matrix.kind == CHAR:
            yield replace(matrix, parts=self._parts(matrix, fields))
        else:
            yield matrix

    def matrices(self) -> list[Matrix]:
        try:
            whole = _next(self._fields(0, self._size))
            return list(self._matrices("", (whole,))) if whole.kind == MATRIX else []
        except (ValueError, LookupError):
            return []


def matrices_in(element: Element, size: int) -> list[Matrix]:
    """The variable, then all that it holds; nothing if it is not understood."""
    return _Walk(element, size).matrices()


def survey(path: Path, order: str) -> Iterator[tuple[Element, int, list[Matrix]]]:
    """Each element with its size and matrices. Of those with one name, only the last has any."""
    found = [(element, element.body.measure()) for element in elements_of(path, order)]
    contents = [matrices_in(element, size) for element, size in found]
    last = {matrices[0].name: matrices for matrices in contents if matrices}
    for (element, size), matrices in zip(found, contents, strict=True):
        is_seen = matrices and matrices[0].name and last[matrices[0].name] is matrices
        yield element, size, list({m.name: m for m in matrices}.values()) if is_seen else []
