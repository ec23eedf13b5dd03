"""Further files for a folder's archive: the stacks that their frames continue, and the record."""

from __future__ import annotations

import math
import posixpath
import re
from collections.abc import Container, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tsvdcli.analysis.exactness import FEW_AXES
from tsvdcli.core.arrays import Shape
from tsvdcli.core.measures import same_bits
from tsvdcli.core.variable import Variable
from tsvdcli.formats.folder.files import FrameReader
from tsvdcli.formats.folder.names import grid_shape
from tsvdcli.formats.folder.record import Record, recorded_inputs
from tsvdcli.formats.folder.stacking import family_of, stacked
from tsvdcli.formats.protocol import Source, Structure, reading_input

NUMBERS = "numbers"
"""A key that no archive keeps: the number that each array of an addition has once it has joined."""


def kind_of(name: str) -> str:
    """The first word in the name of a stack of files that have one array each, or else ''."""
    found = re.fullmatch(r"(masks|images|arrays)_[^/]*", name)
    return found[1] if found else ""


def folders_of(paths: Iterable[str]) -> set[str]:
    """All that lead to any of these paths."""
    return {path[: slash.start()] for path in paths for slash in re.finditer("/", path)}


def unused(name: str, taken: Container[str]) -> str:
    number, free = 1, name
    while free in taken:
        number += 1
        free = f"{name}_{number}"
    return free


class _Stack:
    """An array of a folder, with the files that hold its frames."""

    def __init__(self, array: Variable, record: Record, number: int) -> None:
        self.array, self.number = array, number
        self.paths = [file.former_path for file, _ in record.users[number]]
        front = len(record.cells(number, array.shape)[0])
        self.grid, self.frame = array.shape[:front], array.shape[front:]
        self.likeness = record.users[number][0][1].name, self.frame, array.dtype, array.scaling
        self.families = set(map(family_of, self.paths))
        self.folders = set(map(posixpath.dirname, self.paths))
        self.kind = kind_of(record.alias(number) or array.name), array.exact

    def grid_for(self, new: _Stack) -> Shape | None:
        """The leading axes of the new frames, if they can follow these along the first one."""
        if not self.grid or not set(new.array.fills) <= set(self.array.fills):
            return None
        row = math.prod(self.grid[1:])
        grid = len(new.paths) // row, *self.grid[1:]
        continues = row == 1 or grid_shape(self.paths[-row:] + new.paths) == (
            1 + grid[0],
            *grid[1:],
        )
        return grid if continues else None

    def has_values_of(self, new: _Stack) -> bool:
        """Whether the new files only repeat an exact array that all of these have, like a grid."""
        if self.grid or new.grid or not self.array.exact:
            return False
        before = self.array.read()
        with reading_input():
            return same_bits(np.asarray(before), np.asarray(new.array.read(), before.dtype))

    def on_grid(self, grid: Shape) -> Variable:
        reader = self.array.reader
        assert isinstance(reader, FrameReader)
        origins = list(reader.origins) * (1 if self.grid else len(self.paths))
        return stacked(self.array, reader, origins, grid)


def _continued(new: _Stack, old: Sequence[_Stack], by_folder: bool) -> _Stack | None:
    """Frames follow those of like names, or else those of their kind."""

    def closeness(stack: _Stack) -> tuple[bool, bool]:
        return not new.families.isdisjoint(stack.families), stack.kind == new.kind

    alike = sorted((s for s in old if s.likeness == new.likeness), key=closeness, reverse=True)
    for stack in alike:
        is_family, is_kind = closeness(stack)
        if not (is_family or is_kind) or (by_folder and new.folders != stack.folders):
            continue
        if stack.has_values_of(new) or stack.grid_for(new):
            return stack
    return None


def fitted(
    source: Source, structure: Structure, arrays: Sequence[Variable], by_folder: bool
) -> Source:
    """The new files with their stacks laid out to continue the archive's `arrays`.

    Its structure gains the key `NUMBERS`.
    """
    before, now = Record(structure), Record(source.structure)
    old = [_Stack(array, before, number) for number, array in enumerate(arrays)]
    variables, numbers, count, imagery = [], [], len(old), set(source.imagery)
    for own, array in enumerate(source.variables):
        new = _Stack(array, now, own)
        if stack := _continued(new, old, by_folder):
            old.remove(stack)
            array = new.on_grid(grid) if (grid := stack.grid_for(new)) else array
            if stack.array.exact and not array.exact:  # such as masks, which one frame may not show
                array = replace(array, exact=True, reason=stack.array.reason)
            elif not stack.array.exact and not new.families.isdisjoint(stack.families):
                imagery.add(array.name)  # one frame does not show that it is of a sequence
                array = array.with_reason("") if array.reason == FEW_AXES else array
        elif len(new.paths) == 1 and new.frame:  # so that the next file can continue it
            array = new.on_grid((1,))
        variables.append(array)
        numbers.append(stack.number if stack else count)
        count += not stack
    structure = source.structure | {NUMBERS: numbers}
    return replace(source, variables=variables, structure=structure, imagery=imagery)


def _paths_of(structure: Structure, name: str) -> list[str]:
    return [structure["files"][number][0] for number in structure["kept"][name]]


def joined_kept(
    old: Structure, new: Structure, before: Sequence[Variable], added: Sequence[Variable]
) -> tuple[dict[str, list[int]], list[Variable]]:
    """The key `kept` of the joined structure, and the arrays that stay in the side data."""
    stacks, kept = dict(old.get("kept", {})), list(before)
    for array in added:
        if array.name not in new.get("kept", ()):
            kept += [] if replace(array, files=()) in kept else [replace(array, files=())]
            continue
        paths = _paths_of(new, array.name)
        numbers = [len(old["files"]) + number for number in new["kept"][array.name]]
        frame = array.shape[len(grid_shape(paths)) :]
        earlier = _paths_of(old, array.name) if array.name in old.get("kept", ()) else []
        like = array.name, grid_shape(earlier) + frame, array.type_name
        place = next(
            (k for k, a in enumerate(kept) if (a.name, a.shape, a.type_name) == like), None
        )
        if earlier and place is not None:
            stacks[array.name] = stacks[array.name] + numbers
            kept[place] = replace(kept[place], shape=grid_shape(earlier + paths) + frame)
        else:
            name = unused(array.name, {*stacks, *(other.name for other in kept)})
            stacks[name] = numbers
            kept.append(replace(array, name=name))
    return stacks, kept


def joined_structure(old: Structure, new: Structure) -> dict[str, Any]:
    """The record of both, in today's form."""
    before, now, numbers = Record(old), Record(new), new[NUMBERS]
    styled = list(before.styled_paths()) + [
        (path, style | {"arrays": [[numbers[k], *rest] for k, *rest in style["arrays"]]})
        for path, style in now.styled_paths()
    ]
    arrays = [
        {key: value for key, value in about.items() if key not in ("paths", "styles")}
        for about in before.arrays
    ]
    aliases = {about.get("alias") for about in arrays}
    for number, about in zip(numbers, now.arrays, strict=True):
        if number == len(arrays):
            is_free = about.get("alias") not in aliases
            arrays.append(about if is_free else {"frame_axes": about["frame_axes"]})
    filled = folders_of(now.former_paths)
    passed_over = old.get("passed_over", 0) + new.get("passed_over", 0)
    return {key: value for key, value in old.items() if key != "images"} | {
        **({"passed_over": passed_over} if passed_over else {}),
        "files": [*old["files"], *new["files"]],
        "links": old["links"] | new["links"],
        "folders": [name for name in old["folders"] if name not in filled] + new["folders"],
        "renamed": old["renamed"] | new["renamed"],
        "arrays": arrays,
        **recorded_inputs([path for path, _ in styled], [style for _, style in styled]),
    }
