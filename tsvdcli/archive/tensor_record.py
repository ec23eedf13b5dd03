"""What an archive records of an array's tensor, and of the files that its frames come from."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tsvdcli.archive.container import Archive, reading_archive
from tsvdcli.archive.factor_file import PlainArchive
from tsvdcli.core.arrays import Array
from tsvdcli.core.errors import InputError, damaged
from tsvdcli.core.layout import Layout, numbered_axes, reported_layout, requested_layout
from tsvdcli.core.variable import Variable
from tsvdcli.formats.folder.record import Record
from tsvdcli.formats.registry import FORMATS


class Setting(NamedTuple):
    """Which t-SVD of an array is meant. Without a `transform`, the options name it."""

    layout: Layout
    transform: Array | str | None = None
    rank: int | None = None


def with_files(archive: Archive, array: int, variable: Variable) -> Variable:
    """The variable of that array with the file of each frame, if it is a stack of files."""
    manifest, shape = archive.manifest, variable.shape
    with reading_archive():
        if FORMATS[manifest.format].holds_files:
            record = Record(manifest.structure)
            cells = record.cells(array, shape)
            stack = shape[: len(cells[0])] if cells else ()
            users = zip(cells, record.users[array], strict=True)
            paths = {cell: file.former_path for cell, (file, _) in users}
            files = [paths.get(cell, "") for cell in np.ndindex(stack)] if stack else []
        else:
            files = archive.frames(array) if isinstance(archive, PlainArchive) else []
    counts = range(1, len(shape) + 1)
    lead = next((n for n in counts if math.prod(shape[:n]) == len(files)), 0)
    return replace(variable, files=tuple(files), frame_axes=len(shape) - lead) if lead else variable


def _recorded_layout(
    archive: Archive, array: int, variable: Variable, stored: Layout | None
) -> Layout | None:
    """Version 3.0.0 recorded only the sizes, which are mostly those of the stored layout."""
    entry, shape = archive.manifest.arrays[array], variable.shape or (1,)
    if math.prod(entry.whole_shape or (0,)) != math.prod(shape):
        return None
    is_stored = stored and stored.tensor_shape == entry.whole_shape and not stored.split
    if is_stored and not (entry.whole_axes or entry.holes):
        return stored
    try:
        return requested_layout(shape, entry.whole_shape, numbered_axes(entry.whole_axes, variable))
    except InputError as error:
        raise damaged("a layout does not fit its array") from error


def tensor_settings(archive: Archive, array: int, variable: Variable) -> tuple[Setting, Setting]:
    """The reported t-SVD of a variable without holes, and that nearest to how it is stored.

    The first has no rank if the report has none. The second is of the same tensor, but has the
    archive's own transform where that is the stored tensor too.
    """
    entry = archive.manifest.arrays[array]
    found = archive.tube_setting(array) if entry.tile_count == 1 else None
    stored, transform = found or (None, None)
    recorded = _recorded_layout(archive, array, variable, stored)
    layout = recorded or reported_layout(variable, stored)
    if stored and stored.split and not stored.split.length % stored.split.width:
        stored = replace(stored, split=None)
    own = Setting(layout, transform if layout == stored else None)
    if recorded:
        return Setting(layout, None, entry.whole_rank), own
    return own._replace(rank=entry.tubal_rank if layout == stored else None), own
