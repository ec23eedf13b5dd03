"""Whether the files that a folder's archive has already are still those that went in."""

from __future__ import annotations

import filecmp
import math
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tsvdcli.archive.container import restoring
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.reader import ChosenFiles, FolderReader
from tsvdcli.core.arrays import is_numeric, pieces, whole
from tsvdcli.core.errors import InputError
from tsvdcli.core.measures import Errors, pooled, same_bits
from tsvdcli.core.selection import Selection
from tsvdcli.core.statistics import Statistics
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import Item, OpenFiles, Request, read_region
from tsvdcli.formats.views.items import as_listed
from tsvdcli.pipeline.checking.comparison import Comparison, have_same_bits

_SLACK = 1.01
"""Another machine's decoder may round otherwise."""


def _errors(part: ArrayEntry, original: Variable, restored: Variable) -> Errors | None:
    """Those of one frame, or None if they are beyond what is recorded for any of its part."""
    marked = Variable("", original.shape, original.dtype, fills=part.fills, valid=part.valid)
    found, statistics = [], []
    for region in pieces(original.shape) if original.shape else [whole(())]:
        before, after = read_region(original, region), read_region(restored, region)
        missing = marked.missing_in(before, region)
        if missing is not None and not same_bits(before[missing], after[missing]):
            return None
        found.append(Errors.of_piece(before, np.asarray(after, before.dtype), missing, ()))
        statistics.append(Statistics.of(before, missing))
    errors, scale = Errors.merge(found), part.bound.seen_rms(Statistics.merge(statistics))
    is_worst = part.worst_file and errors.rmse > _SLACK * part.worst_file[1] * scale
    return errors if errors.max_error <= _SLACK * part.errors.max_error and not is_worst else None


class _Check:
    """A bound is for a whole part of a stack, whose other files may be gone.

    So each file is held to the largest error and the worst file that are recorded for its part, and
    those that are at hand must together stay within the part's whole error.
    """

    def __init__(self, reader: FolderReader, root: Path, restored: Path, files: OpenFiles) -> None:
        self._reader, self._root, self._restored, self._files = reader, root, restored, files
        self._by_part: dict[tuple[int, int], list[tuple[str, Errors]]] = defaultdict(list)

    def _part_at(self, array: int, number: int) -> ArrayEntry:
        return self._reader.manifest.arrays[array].placed_parts[number].entry

    def _is_within_bound(self, name: str, path: str) -> bool:
        reader, file = self._reader.file(path), self._reader.files[path]
        is_part = bool(reader.manifest.selection.dataset)
        request = Request(file.structure or {}, reader.stored, Selection(), self._files, is_part)
        try:
            comparison = Comparison(reader, self._root / name, self._restored / path, request)
        except InputError:  # it is no longer a file of its format
            return False
        for use, listed in zip(file.uses, reader.stored, strict=True):
            sides = comparison.original, comparison.restored
            viewed = [side.get(use.name, Item()).array for side in sides]
            original, restored = (array and as_listed(array, listed) for array in viewed)
            if not (original and restored):
                return False
            number = self._reader.manifest.arrays[use.array].part_at(self._reader.cell_of(use))
            part = self._part_at(use.array, number)
            if have_same_bits(original, restored):
                self._by_part[use.array, number].append((name, Errors()))
                continue
            if not (part.errors.max_error and is_numeric(part.dtype)):
                return False
            if not (errors := _errors(part, original, restored)):
                return False
            self._by_part[use.array, number].append((name, errors))
        return not comparison.differences()

    def is_same(self, name: str, path: str) -> bool:
        """The file is called `name` in the folder, and `path` in the archive."""
        given, restored = self._root / name, self._restored / path
        if restored.is_symlink():
            return given.is_symlink() and os.readlink(given) == os.readlink(restored)
        if restored.is_dir() or not given.is_file():
            return restored.is_dir() and given.is_dir()
        if path in self._reader.files:
            return self._is_within_bound(name, path)
        return filecmp.cmp(given, restored, shallow=False)

    def unproven(self) -> Iterator[str]:
        """The files whose bound is on an average that takes in files which are not at hand."""
        for (array, number), found in self._by_part.items():
            entry, cells = self._reader.manifest.arrays[array], self._reader.inventory.cells[array]
            is_whole = len(found) == sum(entry.part_at(cell) == number for cell in cells)
            if not is_whole and set(self._part_at(array, number).bound.target.as_dict()) != {
                "max_error"
            }:
                yield from (name for name, errors in found if errors.max_error)

    def over_together(self) -> Iterator[str]:
        """The furthest file of each part whose files have too large an error together."""
        for (array, number), found in self._by_part.items():
            part = self._part_at(array, number)
            measured = [(errors.count, errors.rmse) for _, errors in found]
            rest = max(math.prod(part.shape) - sum(count for count, _ in measured), 0)
            if pooled([*measured, (rest, 0.0)]) > _SLACK * part.errors.rmse:
                yield max(found, key=lambda pair: pair[1].rmse)[0]


class Findings(NamedTuple):
    """The files that are not within their bound, and those that only may be."""

    changed: list[str]
    unproven: list[str]


def check_files(reader: FolderReader, root: Path, names: Sequence[str], scratch: Path) -> Findings:
    """Compares these files under `root` with what the archive restores into `scratch`."""
    headers = reader.inventory.headers
    paths = {name: name if name in headers else reader.paths[name] for name in names}
    chosen = {headers[path].path if path in headers else path for path in paths.values()}
    with restoring():
        reader.format.write(scratch, reader.contents_for(ChosenFiles(paths=chosen)))
    with closing(OpenFiles()) as files:
        check = _Check(reader, root, scratch, files)
        changed = [name for name, path in paths.items() if not check.is_same(name, path)]
    return Findings(changed + list(check.over_together()), list(dict.fromkeys(check.unproven())))
