"""Classic netCDF: CDF-1, CDF-2 (64-bit offsets) and CDF-5 (64-bit data). netCDF-4 is HDF5.

A whole file is kept as a skeleton, with cutouts where the compressed variables were. For some of
its variables alone, a new header is made from the bytes of the old one.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tsvdcli.analysis.attributes import coordinate_paths
from tsvdcli.analysis.conventions import interpret
from tsvdcli.analysis.exactness import NOT_CHOSEN, ONLY_CHOSEN, reason_for_member
from tsvdcli.core.arrays import DType, Region, pieces, region_shape
from tsvdcli.core.errors import InputError, require
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import Attachment, Contents, Source, all_exact_warnings
from tsvdcli.formats.storage import skeleton
from tsvdcli.formats.storage.placement import Placement, check_length
from tsvdcli.formats.storage.skeleton import PieceReader, alternating_lengths

_MAGIC_LENGTH = _WORD = 4
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12
_TYPES = dict(enumerate(("i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"), 1))
# For each version: the bytes of a count, and of an offset.
_WIDTHS = {1: (4, 4), 2: (4, 8), 5: (8, 8)}

_PIECE = 1 << 20

_OVERLAP = "the variables overlap in the file"


def _padded(size: int) -> int:
    return size + -size % _WORD


@dataclass(frozen=True)
class NetcdfVariable:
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
        read = place.reader(path)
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


def record_size(entries: Iterable[NetcdfVariable]) -> int:
    """Each variable is padded in a record, unless it is the only one."""
    slabs = [entry.slab for entry in entries if entry.has_records]
    return slabs[0] if len(slabs) == 1 else sum(map(_padded, slabs))


@dataclass(frozen=True)
class NetcdfHeader:
    """`text` is the bytes of its dimensions and global attributes."""

    version: int
    records: int
    attrs: dict[str, Any]
    entries: dict[str, NetcdfVariable]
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

    def variables(self, dimensions: list[tuple[str, int]]) -> dict[str, NetcdfVariable]:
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
            found[name] = NetcdfVariable(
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


def _kept_parts(start: int, count: int, lengths: list[int]) -> Iterator[tuple[Placement, Region]]:
    offsets = itertools.accumulate(lengths, initial=start)
    for offset, width in list(zip(offsets, lengths, strict=False))[::2]:
        column = Placement(offset, (count, width), np.dtype(np.uint8), stride=sum(lengths))
        if column.nbytes:
            yield from ((column, region) for region in pieces(column.shape, _PIECE))


def _cut_records(
    path: Path, start: int, count: int, size: int, cutouts: Iterable[tuple[int, int]]
) -> tuple[dict[str, Any], Attachment]:
    """The structure and kept bytes of `count` records of `size` bytes, each with `cutouts`.

    What lies between two cutouts is a column. Each is kept from the first record to the last, which
    deflates better than record by record, and takes one number to describe however many there are.
    """
    lengths = alternating_lengths(size, cutouts)

    def kept() -> Iterator[bytes]:
        for column, region in _kept_parts(start, count, lengths):
            yield column.read(path, region).tobytes()

    return {"start": start, "count": count, "lengths": lengths}, kept


def _rebuild_records(file: BinaryIO, structure: dict[str, Any], kept: Attachment) -> None:
    """Write the kept bytes into a file that has room for the records."""
    start, count, lengths = structure["start"], structure["count"], structure["lengths"]
    valid = all(type(number) is int and number >= 0 for number in (start, count, *lengths))
    require(valid and start + count * sum(lengths) <= file.seek(0, 2), "its records do not fit")
    reader = PieceReader(kept)
    for column, region in _kept_parts(start, count, lengths):
        rows, width = region_shape(region)
        block = np.frombuffer(b"".join(reader.take(rows * width)), np.uint8)
        column.write(file, [(region, block.reshape(rows, width))])
    reader.finish()


def _overlaps(header: NetcdfHeader) -> bool:
    """SciPy writes a scalar on top of the second record, where SciPy alone still reads it."""
    entries = [entry for entry in header.entries.values() if entry.end]
    extents = [(entry.place.offset, entry.end) for entry in entries if not entry.has_records]
    if recorded := [entry for entry in entries if entry.has_records]:
        extents.append((min(e.place.offset for e in recorded), max(e.end for e in recorded)))
    return any(one[1] > other[0] for one, other in itertools.pairwise(sorted(extents)))


def _stored_arrays(header: NetcdfHeader) -> Iterator[Placement]:
    """Each variable, or each record of one whose records lie apart."""
    for entry in header.entries.values():
        place = entry.place
        if not entry.has_records or place.stride == entry.slab:
            yield place
        elif entry.slab >= skeleton.LEAST_ARRAY:
            offsets = range(place.offset, entry.end, place.stride)
            yield from (Placement(at, place.shape[1:], place.dtype) for at in offsets)


def _cut(path: Path, header: NetcdfHeader, chosen: list[NetcdfVariable], source: Source) -> None:
    # The last record is cut like the fixed variables, since a file may end before its padding.
    earlier = header.records - 1
    cutouts = [(entry.end - entry.slab, entry.slab) for entry in chosen]
    repeated = []
    if earlier > 0 and (recorded := [entry for entry in chosen if entry.has_records]):
        start = min(entry.place.offset for entry in header.entries.values() if entry.has_records)
        size = recorded[0].place.stride
        inner = [(entry.place.offset - start, entry.slab) for entry in recorded]
        source.structure["records"], columns = _cut_records(path, start, earlier, size, inner)
        cutouts.append((start, earlier * size))
        repeated.append(columns)
    source.structure["lengths"], kept = skeleton.cut(path, cutouts, _stored_arrays(header))
    source.attachments = [kept, *repeated]


def read(path: Path, selection: Selection) -> Source:
    header, source = read_header(path), Source("netcdf", [])
    stored = [entry.variable(path) for entry in header.entries.values()]
    variables = interpret(stored, {"": header.attrs}, netcdf=True)
    picked = selection.pick(list(header.entries))
    storage_reason = _OVERLAP * (_overlaps(header) and not selection.is_partial)
    for name in header.with_coordinates(picked):
        variable, place = variables[name], header.entries[name].place
        reason = reason_for_member(variable, selection, "" if name in picked else NOT_CHOSEN)
        if storage_reason or (reason and not selection.is_partial):
            reason = reason or storage_reason
            source.kept.append(Variable.in_side_data(name, place.shape, str(place.dtype), reason))
        else:
            source.variables.append(variable.with_reason(reason))
    names = [variable.name for variable in source.variables]
    if selection.is_partial:
        text, size = header.reduced_to(names)
        source.structure["lengths"] = [len(text), size - len(text)]
        source.attachments = [lambda: [text]]
        source.warnings += [ONLY_CHOSEN] * (len(names) < len(header.entries))
    else:
        _cut(path, header, [header.entries[name] for name in names], source)
        advice = f"all is kept exactly, since {storage_reason}; --dataset compresses a variable"
        source.warnings += [advice] if storage_reason else all_exact_warnings(source)
    return source


def _rebuild(path: Path, contents: Contents) -> NetcdfHeader:
    """Write the file with zeros in its cutouts."""
    structure = contents.structure or {}
    with path.open("wb") as file:
        skeleton.rebuild(file, structure["lengths"], contents.attachments[0])
        if "records" in structure:
            _rebuild_records(file, structure["records"], contents.attachments[1])
    return read_header(path)


def _fill(file: BinaryIO, entry: NetcdfVariable, array: Variable) -> None:
    """The array differs from the variable in its sign if that is marked `_Unsigned`."""
    place = entry.place
    same = place.shape == array.shape and place.dtype.itemsize == array.dtype.itemsize
    require(same, "a variable does not match its array")
    blocks = array.blocks()
    place.write(
        file, ((at, b.astype(array.dtype, copy=False).view(place.dtype)) for at, b in blocks)
    )


def _write_part(path: Path, contents: Contents) -> None:
    whole, arrays = path.with_name("whole"), {array.name: array for array in contents.arrays}
    header = _rebuild(whole, contents)
    picked = contents.selection.pick(list(header.entries))
    text, size = header.reduced_to(header.with_coordinates(picked))
    with path.open("wb") as file:
        file.write(text)
        file.truncate(size)
        for name, entry in read_header(path).entries.items():
            if name in arrays:
                _fill(file, entry, arrays[name])
            else:
                kept = header.entries[name].place
                entry.place.write(file, ((at, kept.read(whole, at)) for at in pieces(kept.shape)))
    whole.unlink()


def write(path: Path, contents: Contents) -> None:
    """A partial selection picks among all the variables, also those that are in the skeleton."""
    if contents.selection.is_partial:
        _write_part(path, contents)
        return
    header = _rebuild(path, contents)
    with path.open("r+b") as file:
        for array in contents.arrays:
            _fill(file, header.entries[array.name], array)


def outline(path: Path, contents: Contents) -> list[Variable]:
    header = _rebuild(path, contents)
    with path.open("r+b") as file:
        file.write(header.opening())  # libraries misread a count of records that is left open
    return [entry.variable(path) for entry in header.entries.values()]
