"""The rows of `tsvd list`, from an archive's manifest alone."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from tsvdcli.archive.container import reading_archive
from tsvdcli.archive.damage import Inventory
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.manifest import Manifest
from tsvdcli.core.arrays import Shape
from tsvdcli.core.variable import Variable
from tsvdcli.reports.report import Report
from tsvdcli.reports.wording import printable, sizes


@dataclass(frozen=True)
class Row:
    """A file, link or empty folder of a folder, or else an array. The fields are its JSON keys.

    `size` counts the bytes of its values and side data. `array` is the stack that a file's largest
    array is a frame of, and `index` its place there.
    """

    name: str
    kind: str
    size: int | None
    exact: bool
    shape: Shape | None = None
    dtype: str | None = None
    array: str | None = None
    index: Shape | None = None


@dataclass(kw_only=True)
class Listing(Report):
    rows: list[Row]
    warnings: list[str] = field(default_factory=list)

    def lines(self) -> Iterator[str]:
        """The name comes last, so that a long one moves no other column."""
        table = [("Bytes", "Kept", "Shape", "In a stack", "Name"), *map(_cells, self.rows)]
        widths = [max(len(cells[k]) for cells in table) for k in range(4)]
        shown = [k for k in (1, 2, 3) if any(cells[k] for cells in table[1:])]
        for cells in table:
            middle = (cells[k].ljust(widths[k]) for k in shown)
            yield "  ".join([cells[0].rjust(widths[0]), *middle, cells[-1]])


def _cells(row: Row) -> tuple[str, ...]:
    kept = row.kind if row.kind in ("link", "folder") else "exact" if row.exact else "lossy"
    place = f"[{','.join(map(str, row.index))}]" if row.index else ""
    return (
        "" if row.size is None else f"{row.size:,}",
        kept,
        printable(f"{sizes(list(row.shape))} {row.dtype}".strip()) if row.shape is not None else "",
        printable(row.array or "") + place,
        printable(row.name),
    )


def _is_exact(entry: ArrayEntry, cell: Shape = ()) -> bool:
    """Whether the frame at this cell, or else the whole array, has no error at all."""
    part = entry.placed_parts[entry.part_at(cell)].entry if cell else entry
    return not part.errors.max_error


def _files(manifest: Manifest, inventory: Inventory) -> Iterator[Row]:
    structure, entries = manifest.structure, manifest.arrays
    for file in inventory.record.inputs:
        frames = [(entries[u.array], inventory.cells[u.array][u.frame]) for u in file.uses]
        each = [math.prod(e.shape[len(cell) :]) * e.dtype.itemsize for e, cell in frames]
        is_exact = file.path == file.former_path and all(_is_exact(*frame) for frame in frames)
        size = sum(each) + sum(file.sizes)
        if not frames:
            yield Row(file.path, "file", size, is_exact)
            continue
        entry, cell = frames[each.index(max(each))]
        shape, dtype = entry.shape[len(cell) :], str(entry.dtype)
        yield Row(file.path, "file", size, is_exact, shape, dtype, entry.name, cell)
    stacks = structure.get("kept", {}).items()
    places = {n: (name, (k,)) for name, numbers in stacks for k, n in enumerate(numbers)}
    for number, (path, size, _) in enumerate(structure["files"]):
        array, index = places.get(number, (None, None))
        yield Row(path, "file", size, True, array=array, index=index)
    yield from (Row(path, "file", f.sizes[-1], True) for path, f in inventory.headers.items())
    yield from (Row(path, "link", None, True) for path in structure["links"])
    yield from (Row(path, "folder", None, True) for path in structure["folders"])


def _arrays(manifest: Manifest) -> Iterator[Row]:
    for entry in manifest.arrays:
        yield Row(
            entry.name, "array", entry.nbytes, _is_exact(entry), entry.shape, str(entry.dtype)
        )
    for kept in manifest.kept:
        yield Row(kept.name, "array", _bytes_of(kept), True, kept.shape, kept.type_name)


def _bytes_of(kept: Variable) -> int | None:
    """None for a type that NumPy lacks, such as MATLAB's struct."""
    if not re.fullmatch(r"bool|(u?int|float|complex)(8|16|32|64|128)", kept.type_name):
        return None
    return math.prod(kept.shape) * int(re.sub(r"\D", "", kept.type_name) or 8) // 8


def rows_of(manifest: Manifest) -> list[Row]:
    inventory = Inventory(manifest)
    with reading_archive():
        return list(_files(manifest, inventory) if inventory.has_files else _arrays(manifest))
