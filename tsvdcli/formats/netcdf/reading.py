"""A classic netCDF file taken apart: whole, or as a new header for some variables."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from pathlib import Path

from tsvdcli.analysis.conventions import interpret
from tsvdcli.analysis.exactness import NOT_CHOSEN, ONLY_CHOSEN, reason_to_keep
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.netcdf.header import Entry, NetcdfHeader, read_header
from tsvdcli.formats.protocol import Source, all_exact_warnings
from tsvdcli.formats.storage import records, skeleton

_OVERLAP = "the variables overlap in the file"


def _overlaps(header: NetcdfHeader) -> bool:
    """SciPy writes a scalar on top of the second record, where SciPy alone still reads it."""
    entries = [entry for entry in header.entries.values() if entry.end]
    extents = [(entry.place.offset, entry.end) for entry in entries if not entry.has_records]
    if recorded := [entry for entry in entries if entry.has_records]:
        extents.append((min(e.place.offset for e in recorded), max(e.end for e in recorded)))
    return any(one[1] > other[0] for one, other in itertools.pairwise(sorted(extents)))


def _stored_arrays(header: NetcdfHeader) -> Iterator[skeleton.Stored]:
    """Each variable, or each record of one whose records lie apart."""
    for entry in header.entries.values():
        place = entry.place
        if not entry.has_records or place.stride == entry.slab:
            yield skeleton.Stored(place.offset, place.dtype, place.shape)
        elif entry.slab >= skeleton.LEAST_ARRAY:
            offsets = range(place.offset, entry.end, place.stride)
            yield from (skeleton.Stored(at, place.dtype, place.shape[1:]) for at in offsets)


def _cut(path: Path, header: NetcdfHeader, chosen: list[Entry], source: Source) -> None:
    # The last record is cut like the fixed variables, since a file may end before its padding.
    earlier = header.records - 1
    cutouts = [(entry.end - entry.slab, entry.slab) for entry in chosen]
    repeated = []
    if earlier > 0 and (recorded := [entry for entry in chosen if entry.has_records]):
        start = min(entry.place.offset for entry in header.entries.values() if entry.has_records)
        size = recorded[0].place.stride
        inner = [(entry.place.offset - start, entry.slab) for entry in recorded]
        source.structure["records"], columns = records.cut(path, start, earlier, size, inner)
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
        reason = reason_to_keep(variable, selection, "" if name in picked else NOT_CHOSEN)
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
