"""The header of a classic netCDF file: CDF-1, CDF-2 (64-bit offsets) and CDF-5 (64-bit data)."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tsvdcli.analysis.attributes import coordinate_paths
from tsvdcli.core.arrays import DType
from tsvdcli.core.errors import InputError
from tsvdcli.core.variable import Variable
from tsvdcli.formats.storage.placement import Placement, check_length

_MAGIC_LENGTH = _WORD = 4
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12
_TYPES = dict(enumerate(("i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"), 1))
# For each version: the bytes of a count, and of an offset.
_WIDTHS = {1: (4, 4), 2: (4, 8), 5: (8, 8)}


def _padded(size: int) -> int:
    return size + -size % _WORD


@dataclass(frozen=True)
class Entry:
    """A variable. `text` is its bytes in the header, but for the offset that ends them."""

    name: str
    dims: tuple[str, ...]
    attrs: dict[str, Any]
    place: Placement
    has_records: bool
    text: bytes

    def variable(self, path: Path) -> Variable:
        """As it is stored in the file at `path`."""
        place = self.place
        read = partial(place.read, path)
        return Variable(
            self.name, place.shape, place.dtype, read, dims=self.dims, attributes=self.attrs
        )

    @property
    def slab(self) -> int:
        """Its bytes in one record, or in all if it has no records."""
        return math.prod(self.place.shape[self.has_records :]) * self.place.dtype.itemsize

    @property
    def end(self) -> int:
        """The length that a file needs to hold its values."""
        earlier = self.place.shape[0] - 1 if self.has_records else 0
        return self.place.offset + earlier * self.place.stride + self.slab if earlier >= 0 else 0


def record_size(entries: Iterable[Entry]) -> int:
    """Each variable is padded in a record, unless it is the only one."""
    slabs = [entry.slab for entry in entries if entry.has_records]
    return slabs[0] if len(slabs) == 1 else sum(map(_padded, slabs))


@dataclass(frozen=True)
class NetcdfHeader:
    """`text` is the bytes of its dimensions and global attributes."""

    version: int
    records: int
    attrs: dict[str, Any]
    entries: dict[str, Entry]
    text: bytes

    def opening(self) -> bytes:
        """The first bytes of the file, with the number of records spelled out."""
        return b"CDF" + bytes([self.version]) + self.records.to_bytes(_WIDTHS[self.version][0])

    def with_coordinates(self, names: Iterable[str]) -> list[str]:
        """These variables, and those that say where their values are, in the file's order."""
        found, pending = set(), list(names)
        while pending:
            name = pending.pop()
            if name in self.entries and name not in found:
                found.add(name)
                entry = self.entries[name]
                pending += [*entry.dims, *(at[0] for at in coordinate_paths(name, entry.attrs))]
        return [name for name in self.entries if name in found]

    def reduced_to(self, names: Iterable[str]) -> tuple[bytes, int]:
        """The header of a file that has these variables alone, and that file's length."""
        count_width, offset_width = _WIDTHS[self.version]
        wanted = set(names)
        entries = [entry for name, entry in self.entries.items() if name in wanted]
        front = self.opening() + self.text + _VARIABLES.to_bytes(_WORD)
        front += len(entries).to_bytes(count_width)
        offset = len(front) + sum(len(entry.text) + offset_width for entry in entries)
        size = offset + self.records * record_size(entries)
        size += sum(_padded(entry.slab) for entry in entries if not entry.has_records)
        offsets = {}
        for entry in sorted(entries, key=lambda entry: entry.has_records):
            offsets[entry.name] = offset.to_bytes(offset_width)
            offset += _padded(entry.slab)
        return front + b"".join(entry.text + offsets[entry.name] for entry in entries), size


class _Parser:
    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._size = file, size
        self.version = self.take(_MAGIC_LENGTH)[-1]
        self.check(self.version in _WIDTHS)
        self.count_width, self._offset_width = _WIDTHS[self.version]

    def check(self, condition: object) -> None:
        if not condition:
            raise InputError(
                f"its netCDF header is broken at byte {self._file.tell():,}; copy it again"
            )

    def take(self, size: int) -> bytes:
        check_length(self._size, self._file.tell() + _padded(size))
        return self._file.read(_padded(size))[:size]

    def since(self, start: int) -> bytes:
        size = self._file.tell() - start
        self._file.seek(start)
        return self._file.read(size)

    def count(self) -> int:
        return int.from_bytes(self.take(self.count_width))

    def _name(self) -> str:
        name = self.take(self.count()).partition(b"\0")[0]
        self.check(name)
        try:
            return name.decode()
        except UnicodeDecodeError:  # written before netCDF settled on UTF-8
            return name.decode("latin-1")

    def _list(self, tag: int) -> range:
        found, count = int.from_bytes(self.take(_WORD)), self.count()
        self.check(found == tag or not count)
        return range(count)

    def _type(self) -> DType:
        code = int.from_bytes(self.take(_WORD))
        self.check(code in _TYPES)
        return np.dtype(">" + _TYPES[code])

    def dimensions(self) -> list[tuple[str, int]]:
        return [(self._name(), self.count()) for _ in self._list(_DIMENSIONS)]

    def attributes(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for _ in self._list(_ATTRIBUTES):
            name, dtype = self._name(), self._type()
            data = self.take(self.count() * dtype.itemsize)
            if dtype.kind == "S":
                found[name] = data.decode(errors="replace").replace("\0", "")
            else:
                values = np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
                found[name] = values[0] if len(values) == 1 else values
        return found

    def variables(self, dimensions: list[tuple[str, int]]) -> dict[str, Entry]:
        """As yet without records."""
        found = {}
        for _ in self._list(_VARIABLES):
            start, name = self._file.tell(), self._name()
            numbers = np.frombuffer(
                self.take(self.count() * self.count_width), f">u{self.count_width}"
            ).tolist()
            self.check(name not in found and all(k < len(dimensions) for k in numbers))
            dims, shape = (tuple(dimensions[k][part] for k in numbers) for part in (0, 1))
            self.check(0 not in shape[1:])
            attrs, dtype = self.attributes(), self._type()
            self.count()  # its size, which overflows for a large variable
            text, offset = self.since(start), int.from_bytes(self.take(self._offset_width))
            found[name] = Entry(
                name, dims, attrs, Placement(offset, shape, dtype), 0 in shape, text
            )
        return found


def read_header(path: Path) -> NetcdfHeader:
    size = path.stat().st_size
    with path.open("rb") as file:
        parser = _Parser(file, size)
        records, start = parser.count(), file.tell()
        dimensions, attrs = parser.dimensions(), parser.attributes()
        text = parser.since(start)
        entries = parser.variables(dimensions)
        parser.check(all(entry.place.offset >= file.tell() for entry in entries.values()))
    stride = record_size(entries.values())
    recorded = [entry for entry in entries.values() if entry.has_records]
    if records == 256**parser.count_width - 1:  # a writer that streams leaves the count open
        first_end = max((entry.place.offset + entry.slab for entry in recorded), default=0)
        records = max((size - first_end) // stride + 1, 0) if recorded else 0
    for entry in recorded:
        place = replace(entry.place, shape=(records, *entry.place.shape[1:]), stride=stride)
        entries[entry.name] = replace(entry, place=place)
    check_length(size, max((entry.end for entry in entries.values()), default=0))
    return NetcdfHeader(parser.version, records, attrs, entries, text)
