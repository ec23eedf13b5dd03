"""Which frames of a folder make an array together, and what that array is called."""

from __future__ import annotations

import hashlib
import math
import posixpath
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tsvdcli.analysis.exactness import reason_by_name
from tsvdcli.core.arrays import Shape, pieces
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.folder.files import DataFile, FolderFrame, FrameOrigin, FrameReader
from tsvdcli.formats.folder.names import grid_shape, grid_with_holes
from tsvdcli.formats.protocol import Source, reading_input

_ALL_MASKS, _SOME_MASKS = 0.75, 0.1
"""Files whose names differ only in their numbers are judged together. If the share of them that
looks like labels reaches `_ALL_MASKS`, all are masks. Below `_SOME_MASKS` none is, so that a few
flat frames stay in their sequence."""

_LEAST_REPEATED_BYTES = 1024
"""A smaller frame that only some of the files share is cheaper in their stack than by itself."""

_DIGESTED_AT_ONCE = 1 << 22

_SEQUENCE = 8
"""So many files of one kind are a sequence, whatever their names."""


def family_of(path: str) -> str:
    """What the paths of a sequence have in common."""
    return re.sub(r"[-+]?\d+(\.\d+)?(e[-+]\d+)?", "0", path)


def _reason_by_file_name(frame: FolderFrame) -> str:
    """A file's name stands for that of its one array, as in train_labels.npy or lat.npy."""
    if frame.is_imagery or not frame.is_main:
        return ""
    stem = posixpath.basename(frame.path).partition(".")[0]
    return reason_by_name(stem, frame.declared.dtype)


def stacked(
    variable: Variable, reader: FrameReader, origins: Sequence[FrameOrigin | None], stack: Shape
) -> Variable:
    """The variable with these axes before those of its frames, in place of any that it has."""
    before = len(variable.shape) - variable.frame_axes
    shift, channels, alpha = len(stack) - before, variable.channel_axis, variable.alpha
    names = ["frame"] if len(stack) == 1 else [f"frame{axis}" for axis in range(len(stack))]
    reader = replace(reader, origins=origins, stack=stack)
    return replace(
        variable,
        shape=stack + variable.shape[before:],
        reader=reader,
        mask=replace(reader, is_of_mask=True) if variable.mask else None,
        files=tuple(origin.opening.path if origin else "" for origin in origins),
        dims=(*names, *variable.dims[before:]) if variable.dims else (),
        channel_axis=None if channels is None else channels + shift,
        watched_axes=tuple(axis + shift for axis in variable.watched_axes),
        alpha=alpha and (alpha[0] + shift, alpha[1]),
    )


@dataclass(frozen=True)
class Group:
    """The frames of one array. If it `is_repeated`, they are all equal and it holds only one.

    `alias` is the name that it would have if its frames had none, such as arrays_40x50_float32.
    """

    frames: list[FolderFrame]
    is_masks: bool = False
    is_repeated: bool = False
    name: str = ""
    alias: str = ""

    @property
    def paths(self) -> list[str]:
        return [frame.path for frame in self.frames]

    @property
    def aliases(self) -> tuple[str, ...]:
        """All other names by which a rule or --dataset reaches it, apart from its files."""
        names = [name for frame in self.frames for name in frame.names]
        names += [self.alias, _description(self)] if self.alias else []
        return tuple(dict.fromkeys(names))

    @property
    def reason(self) -> str:
        """What its files declare, or else what their names do."""
        return self.frames[0].declared.reason or _reason_by_file_name(self.frames[0])

    def is_imagery(self, selection: Selection) -> bool:
        """Whether it is pictures or a sequence, and not different arrays that share a size.

        The format of a file of several arrays has judged those already.
        """
        first, count = self.frames[0], len(self.frames)
        if first.is_imagery or selection.stack or not first.is_main:
            return True
        if count == 1 or all(frame.is_list_of_whole_numbers for frame in self.frames):
            return False
        return count >= _SEQUENCE or len(set(map(family_of, self.paths))) == 1

    def is_wanted(self, selection: Selection) -> bool | None:
        """Like `Selection.compresses`, going by all the array's names and by its files."""
        first = self.frames[0]
        names = [self.name, *replace(self, frames=[first]).aliases]
        if (rule := selection.rule_for(first.path, *names)) is not None:
            return selection.rules[rule][1]
        return any(map(selection.compresses, names)) or None

    def variable(self, root: Path) -> Variable:
        declared, frames = self.frames[0].declared, self.frames[: 1 if self.is_repeated else None]
        reader = FrameReader(root, (), (), declared.shape, declared.dtype)
        mask = reader if any(frame.has_mask for frame in frames) else None
        declared = replace(declared, name=self.name, mask=mask)
        stack = grid_shape([frame.path for frame in frames])
        return stacked(declared, reader, [frame.origin for frame in frames], stack)


def _masks(frames: list[FolderFrame]) -> set[str]:
    families: dict[str, list[FolderFrame]] = {}
    for frame in frames:
        families.setdefault(re.sub(r"\d+", "0", frame.path), []).append(frame)
    masks: set[str] = set()
    for family in families.values():
        evident = [frame for frame in family if frame.is_labels]
        share = len(evident) / max(sum(not frame.is_blank for frame in family), 1)
        if share >= _SOME_MASKS:
            masks.update(frame.path for frame in (family if share >= _ALL_MASKS else evident))
    return masks


def _identity(frame: FolderFrame, selection: Selection) -> tuple[object, ...]:
    """What frames share if they are one variable, or are to be taken for one."""
    # Names of axes must not part a PNG from a TIFF of the same size.
    declared = replace(frame.declared, dims=()) if frame.declared.dims else frame.declared
    if not frame.is_main:  # the first page of one TIFF file need not be like that of another
        return declared, frame.name, "" if frame.is_named or selection.stack else frame.path
    if selection.stack:
        return replace(declared, units=""), frame.maximum
    name = frame.is_named and frame.name
    return declared, frame.maximum, frame.is_picture, name, _reason_by_file_name(frame)


def _place(frame: FolderFrame) -> tuple[str, str]:
    """Under --each, a stack is a folder's pictures, or its files that differ only in numbers."""
    folder, name = posixpath.split(frame.path)
    return folder, "" if frame.is_picture else family_of(name)


def _digest(root: Path, frame: FolderFrame) -> bytes:
    digest, shape = hashlib.sha256(), frame.declared.shape
    with reading_input():
        for read in filter(None, frame.origin.opened(root, shape)):
            digest.update(frame.byte_order.encode())
            for region in pieces(shape, _DIGESTED_AT_ONCE) if frame.declared.nbytes else ():
                digest.update(np.asarray(read(region)).tobytes())
    return digest.digest()


def _without_repeats(root: Path, group: Group) -> Iterator[Group]:
    """The group, or the groups that it falls into, such that a grid is stored only once."""
    first, *others = group.frames
    if first.is_main or not others:
        yield group
    elif not first.declared.exact or first.declared.nbytes < _LEAST_REPEATED_BYTES:
        digest = _digest(root, first)
        yield replace(group, is_repeated=all(_digest(root, frame) == digest for frame in others))
    else:
        equal: dict[bytes, list[FolderFrame]] = {}
        for frame in group.frames:
            equal.setdefault(_digest(root, frame), []).append(frame)
        yield from (Group(same, is_repeated=True) for same in equal.values() if same[1:])
        if single := [same[0] for same in equal.values() if not same[1:]]:
            yield Group(single)


def _description(group: Group) -> str:
    frame, declared = group.frames[0], group.frames[0].declared
    words = ["masks" if group.is_masks else "images" if frame.is_picture else "arrays"]
    words += ["x".join(map(str, declared.shape)), declared.dtype.name]
    words += [f"max{frame.maximum}"] * bool(frame.maximum)
    return "_".join(words + [f"nodata{fill}" for fill in declared.fills if frame.is_main])


def _variable_name(group: Group) -> str:
    """The name that all its frames have in their files, or '' for frames without one."""
    first = group.frames[0]
    is_shared = all(frame.name == first.name and frame.names for frame in group.frames)
    return first.name if is_shared else ""


def _named(groups: list[Group]) -> list[Group]:
    """An array is called as its variable is. Where that is not enough, its file goes before it.

    For several files, or frames without a name, a description such as images_48x48_uint8 does.
    """
    uses, seen = Counter(map(_variable_name, groups)), Counter[tuple[str, str]]()

    def numbered(place: str, name: str = "") -> str:
        seen[place, name] += 1
        return f"{place}_{seen[place, name]}" if seen[place, name] > 1 else place

    described = [numbered(_description(g)) if g.frames[0].is_main else "" for g in groups]
    named = []
    for group, description in zip(groups, described, strict=True):
        name, first = _variable_name(group), group.frames[0]
        if name and (uses[name] > 1 or name in described or not first.is_named):
            place = (description or _description(group)) if group.frames[1:] else first.path
            name = f"{numbered(place, name)}/{name}"
        named.append(replace(group, name=name or description, alias=description if name else ""))
    return named


def group_frames(root: Path, files: Sequence[DataFile], selection: Selection) -> list[Group]:
    """Frames go together if they are one variable, declare the same, and fall under one rule."""
    masks = _masks([frame for file in files for frame in file.frames if frame.is_main])
    alike: dict[tuple[object, ...], Group] = {}
    for file in files:
        for frame in file.frames:
            is_mask = frame.is_main and frame.path in masks
            rule = selection.rule_for(frame.path, *frame.names)
            place = _place(frame) if selection.each else None
            kind = file.has_one_array, file.keeps_its_name
            key = _identity(frame, selection), kind, is_mask, rule, place
            alike.setdefault(key, Group([], is_mask)).frames.append(frame)
    return _named([part for group in alike.values() for part in _without_repeats(root, group)])


def on_grids(source: Source) -> Source:
    """The source, with each stack whose names nearly fill a grid laid out on that grid.

    This is not part of `read`, since plain factors and --reshape have no place for holes.
    """
    variables, records = list(source.variables), list(source.structure["arrays"])
    for number, variable in enumerate(variables):
        reader = variable.reader
        assert isinstance(reader, FrameReader)
        if variable.exact or len(reader.stack) != 1:
            continue
        if not (found := grid_with_holes(variable.files)):
            continue
        grid, cells = found
        origins: list[FrameOrigin | None] = [None] * math.prod(grid)
        for cell, origin in zip(cells, reader.origins, strict=True):
            origins[cell] = origin
        variables[number] = stacked(variable, reader, origins, grid)
        holes = [cell for cell, origin in enumerate(origins) if not origin]
        records[number] = records[number] | {"holes": holes}
    return replace(source, variables=variables, structure=source.structure | {"arrays": records})
