"""Classic netCDF, kept as a skeleton. netCDF-4 is HDF5."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import BinaryIO

from tsvdcli.arrays import pieces
from tsvdcli.errors import require
from tsvdcli.formats import conventions, records, skeleton
from tsvdcli.formats.choice import NOT_CHOSEN, all_exact_warnings
from tsvdcli.formats.members import Member
from tsvdcli.formats.netcdf_header import Entry, Header, read_header
from tsvdcli.formats.protocol import (
    ONLY_CHOSEN,
    Contents,
    Selection,
    Source,
    StoredArray,
)

_REFERENCES = ("coordinates", "bounds", "climatology", "grid_mapping")
_OVERLAP = "the variables overlap in the file"


def _with_coordinates(header: Header, names: Iterable[str]) -> list[str]:
    """These variables, and those that say where their values are, in the file's order."""
    found, pending = set(), list(names)
    while pending:
        name = pending.pop()
        if name in header.entries and name not in found:
            found.add(name)
            entry = header.entries[name]
            named = " ".join(conventions.text_of(entry.attrs, key) for key in _REFERENCES)
            pending += [*entry.dims, *named.replace(":", " ").split()]
    return [name for name in header.entries if name in found]


def _overlaps(header: Header) -> bool:
    """SciPy writes a scalar on top of the second record, where SciPy alone still reads it."""
    entries = [entry for entry in header.entries.values() if entry.end]
    extents = [(entry.place.offset, entry.end) for entry in entries if not entry.has_records]
    if recorded := [entry for entry in entries if entry.has_records]:
        extents.append((min(e.place.offset for e in recorded), max(e.end for e in recorded)))
    return any(one[1] > other[0] for one, other in itertools.pairwise(sorted(extents)))


def _cut(path: Path, header: Header, chosen: list[Entry], source: Source) -> None:
    # The last record is cut like the fixed variables, since a file may end before its padding.
    earlier = header.records - 1
    holes = [(entry.end - entry.slab, entry.slab) for entry in chosen]
    repeated = []
    if earlier > 0 and (recorded := [entry for entry in chosen if entry.has_records]):
        start = min(entry.place.offset for entry in header.entries.values() if entry.has_records)
        size = recorded[0].place.stride
        inner = [(entry.place.offset - start, entry.slab) for entry in recorded]
        source.structure["records"], columns = records.cut(path, start, earlier, size, inner)
        holes.append((start, earlier * size))
        repeated.append(columns)
    source.structure["lengths"], kept = skeleton.cut(path, holes)
    source.attachments = [kept, *repeated]


def read(path: Path, selection: Selection) -> Source:
    header, source = read_header(path), Source("netcdf", [])
    described = [
        conventions.Header(name, entry.place.shape, entry.place.dtype, entry.dims, entry.attrs)
        for name, entry in header.entries.items()
    ]
    meanings = conventions.interpret(described, {"": header.attrs}, netcdf=True)
    picked = selection.pick(list(header.entries))
    obstacle = _OVERLAP * (_overlaps(header) and not selection.is_partial)
    for name in _with_coordinates(header, picked):
        reason = meanings[name].reason(selection, "" if name in picked else NOT_CHOSEN)
        if obstacle or (reason and not selection.is_partial):
            source.kept.append(meanings[name].kept(reason or obstacle))
        else:
            reader = partial(header.entries[name].place.read, path)
            source.variables.append(meanings[name].variable(reader, reason))
    names = [variable.name for variable in source.variables]
    if selection.is_partial:
        text, size = header.reduced_to(names)
        source.structure["lengths"] = [len(text), size - len(text)]
        source.attachments = [lambda: [text]]
        source.warnings += [ONLY_CHOSEN] * (len(names) < len(header.entries))
    else:
        _cut(path, header, [header.entries[name] for name in names], source)
        advice = f"all is kept exactly, since {obstacle}; --dataset compresses a variable"
        source.warnings += [advice] if obstacle else all_exact_warnings(source)
    return source


def _rebuild(path: Path, contents: Contents) -> Header:
    """Write the file with zeros in its holes."""
    structure = contents.structure or {}
    with path.open("wb") as file:
        skeleton.rebuild(file, structure["lengths"], contents.attachments[0])
        if "records" in structure:
            records.rebuild(file, structure["records"], contents.attachments[1])
    return read_header(path)


def _fill(file: BinaryIO, entry: Entry, array: StoredArray) -> None:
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
    text, size = header.reduced_to(_with_coordinates(header, picked))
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


def outline(path: Path, contents: Contents) -> list[Member]:
    header = _rebuild(path, contents)
    with path.open("r+b") as file:
        file.write(header.opening())  # libraries misread a count of records that is left open
    return [
        Member(name, e.place.shape, e.place.dtype, partial(e.place.read, path), e.attrs, e.dims)
        for name, e in header.entries.items()
    ]
