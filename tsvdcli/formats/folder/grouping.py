"""Which frames of a folder make an array together, and what becomes of it."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from tsvdcli.arrays import Shape
from tsvdcli.formats.folder.frames import Frame, FrameReader
from tsvdcli.formats.folder.names import grid_shape
from tsvdcli.meaning.variable import Variable
from tsvdcli.selection import Selection

_ALL_MASKS, _SOME_MASKS = 0.75, 0.1
"""Files whose names differ only in their numbers are judged together, by the share that looks like
labels. From the first share on, all of them are masks. Below the second, none is: a few flat
frames stay in their sequence."""


def stacked(variable: Variable, stack: Shape) -> Variable:
    """The variable with these axes before those of its frames, in place of any that it has."""
    before = len(variable.shape) - variable.frame_axes
    shift, channels, alpha = len(stack) - before, variable.channel_axis, variable.alpha
    names = ["frame"] if len(stack) == 1 else [f"frame{axis}" for axis in range(len(stack))]
    return replace(
        variable,
        shape=stack + variable.shape[before:],
        dims=(*names, *variable.dims[before:]) if variable.dims else (),
        channel_axis=None if channels is None else channels + shift,
        watched_axes=tuple(axis + shift for axis in variable.watched_axes),
        alpha=alpha and (alpha[0] + shift, alpha[1]),
    )


@dataclass(frozen=True)
class Group:
    name: str
    frames: list[Frame]
    is_masks: bool

    @property
    def paths(self) -> list[str]:
        return [frame.path for frame in self.frames]

    def is_wanted(self, selection: Selection) -> bool | None:
        """Like `Selection.compresses`, going by the array's name and by its files."""
        rules = [selection.rule_for(name) for name in (self.name, self.frames[0].path)]
        last = max((rule for rule in rules if rule is not None), default=None)
        return selection.compresses(self.name) if last is None else selection.rules[last][1]

    def variable(self, root: Path, reason: str) -> Variable:
        declared, stack = self.frames[0].declared, grid_shape(self.paths)
        openings = [frame.opening for frame in self.frames]
        return replace(
            stacked(replace(declared, frame_axes=len(declared.shape)), stack),
            name=self.name,
            read=FrameReader(root, openings, stack, declared.shape, declared.dtype),
            exact=bool(reason),
            reason=reason,
            files=tuple(self.paths),
        )


def _masks(frames: list[Frame]) -> set[str]:
    families: dict[str, list[Frame]] = {}
    for frame in frames:
        families.setdefault(re.sub(r"\d+", "0", frame.path), []).append(frame)
    masks: set[str] = set()
    for family in families.values():
        evident = [frame for frame in family if frame.is_labels]
        share = len(evident) / max(sum(not frame.is_blank for frame in family), 1)
        if share >= _SOME_MASKS:
            masks.update(frame.path for frame in (family if share >= _ALL_MASKS else evident))
    return masks


def _name(frame: Frame, is_mask: bool) -> str:
    declared = frame.declared
    words = ["masks" if is_mask else "images" if frame.is_picture else "arrays"]
    words += ["x".join(map(str, declared.shape)), declared.dtype.name]
    words += [f"max{frame.maximum}"] * bool(frame.maximum)
    return "_".join(words + [f"nodata{fill}" for fill in declared.fills])


def group_frames(frames: list[Frame], selection: Selection) -> list[Group]:
    """Frames go together if they declare the same, and fall under the same rule."""
    masks = _masks(frames)
    alike: dict[tuple[object, ...], list[Frame]] = {}
    for frame in frames:
        # Names of axes must not part a PNG from a TIFF of the same size.
        declared = replace(frame.declared, dims=())
        key = (declared, frame.maximum, frame.is_picture or selection.stack, frame.path in masks)
        alike.setdefault((*key, selection.rule_for(frame.path)), []).append(frame)
    groups, seen = [], Counter[str]()
    for members in alike.values():
        is_masks = members[0].path in masks
        name = _name(members[0], is_masks)
        seen[name] += 1
        groups.append(Group(f"{name}_{seen[name]}" if seen[name] > 1 else name, members, is_masks))
    return groups
