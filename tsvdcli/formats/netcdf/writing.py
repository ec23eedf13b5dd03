"""A classic netCDF file from an archive: the original, or some of its variables."""

from __future__ import annotations

from pathlib import Path
from typing import BinaryIO

from tsvdcli.core.arrays import pieces
from tsvdcli.core.errors import require
from tsvdcli.core.variable import Variable
from tsvdcli.formats.netcdf.header import Entry, NetcdfHeader, read_header
from tsvdcli.formats.protocol import Contents
from tsvdcli.formats.storage import records, skeleton


def _rebuild(path: Path, contents: Contents) -> NetcdfHeader:
    """Write the file with zeros in its cutouts."""
    structure = contents.structure or {}
    with path.open("wb") as file:
        skeleton.rebuild(file, structure["lengths"], contents.attachments[0])
        if "records" in structure:
            records.rebuild(file, structure["records"], contents.attachments[1])
    return read_header(path)


def _fill(file: BinaryIO, entry: Entry, array: Variable) -> None:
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
