"""How the axes of an array become the rows, columns and tubes of a third-order tensor."""

from __future__ import annotations

import functools
import itertools
import math
import re
import string
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tsvdcli.core.arrays import Array, Shape
from tsvdcli.core.errors import InputError
from tsvdcli.core.options import LEAST_SIDE, PLAIN_RESHAPE, resolve_sizes
from tsvdcli.core.variable import Variable

Axes = tuple[int, ...]

_MOST_MIRRORED = 2
_MOST_COLOURS = 4


class Split(NamedTuple):
    """An axis of `length` taken as two: stretches, and the `width` indices within each.

    Where `width` does not divide the length, the first stretch begins with padding.
    """

    axis: int
    length: int
    width: int

    @property
    def sizes(self) -> Shape:
        return -(-self.length // self.width), self.width

    def shape_of(self, shape: Shape) -> Shape:
        return (*shape[: self.axis], *self.sizes, *shape[self.axis + 1 :])

    def apply(self, array: Array) -> Array:
        """A little padding mirrors the axis. More pays only at a period, so it repeats that."""
        shape, extra = self.shape_of(array.shape), np.arange(-self.length % self.width)
        if len(extra):
            is_short = len(extra) <= _MOST_MIRRORED
            taken = extra[::-1] if is_short else extra + self.width - len(extra)
            array = np.concatenate([array.take(taken, self.axis), array], self.axis)
        return array.reshape(shape)

    def undo(self, array: Array) -> Array:
        joined = array.reshape(*array.shape[: self.axis], -1, *array.shape[self.axis + 2 :])
        return joined[(slice(None),) * self.axis + (slice(-self.length, None),)]


@dataclass(frozen=True)
class Layout:
    """Three groups of the axes of `shape`, each merged in C order.

    `shape` is the array's own, except after a plain reshape or where axes are split. A tile
    records its one `split`, which may be padded.
    """

    shape: Shape
    rows: Axes
    columns: Axes
    tubes: Axes
    split: Split | None = None

    def sizes(self, axes: Axes) -> Shape:
        return tuple(self.shape[axis] for axis in axes)

    @functools.cached_property
    def tensor_shape(self) -> Shape:
        return tuple(math.prod(self.sizes(axes)) for axes in (self.rows, self.columns, self.tubes))

    @property
    def order(self) -> Axes:
        return self.rows + self.columns + self.tubes

    @property
    def slice_order(self) -> Axes:
        """The axis order in which each frontal slice is contiguous."""
        return self.tubes + self.rows + self.columns

    def transposed(self) -> Layout:
        return replace(self, rows=self.columns, columns=self.rows)

    def to_tensor(self, array: Array) -> Array:
        array = self.split.apply(array) if self.split else array
        return array.reshape(self.shape).transpose(self.order).reshape(self.tensor_shape)

    def from_tensor(self, tensor: Array) -> Array:
        return self.in_array_order(tensor.reshape(self.sizes(self.order)), self.order)

    def in_array_order(self, work: Array, order: Axes) -> Array:
        """From this layout's axes in `order`, with any split undone; mostly as a view."""
        array = work.transpose(np.argsort(order))
        return self.split.undo(array) if self.split else array

    @property
    def is_in_c_order(self) -> bool:
        """Whether the tensor is the array's values as they lie, as after a plain reshape."""
        return (self.rows, self.columns, self.tubes) == ((0,), (1,), (2,))

    def parts_of(self, array_shape: Shape) -> list[Axes] | None:
        """Which of its axes make each of the array's, slowest first. None if they cut across."""
        if self.split:
            at = self.split.axis
            return [(a, a + 1) if a == at else (a + (a > at),) for a in range(len(self.shape) - 1)]
        parts, start = [], 0
        for size in array_shape:
            ends = range(start + 1, len(self.shape) + 1)
            end = next((end for end in ends if math.prod(self.shape[start:end]) == size), None)
            if end is None:
                return None
            parts.append(tuple(range(start, end)))
            start = end
        return parts + [(axis,) for axis in range(start, len(self.shape))]

    def _groups(self, parts: list[Axes]) -> list[str]:
        names = {
            part: f"{axis}{string.ascii_lowercase[own.index(part)] * (len(own) > 1)}"
            for axis, own in enumerate(parts)
            for part in own
        }
        groups = self.rows, self.columns, self.tubes
        return ["+".join(names[axis] for axis in axes) or "none" for axes in groups]

    def spelled(self, array_shape: Shape) -> str:
        """As --layout takes it, or '' for a reshape that cuts across axes."""
        parts = self.parts_of(array_shape)
        return ",".join(self._groups(parts)) if parts else ""

    def describe(self, array_shape: Shape) -> str:
        parts = self.parts_of(array_shape)
        if not parts or (self.is_in_c_order and len(parts) < 3 and not self.split):
            return f"{PLAIN_RESHAPE} to " + "×".join(map(str, self.tensor_shape))
        splits = (
            f"axis {axis} split into "
            + "×".join(f"{axis}{letter}" for letter in string.ascii_lowercase[: len(own)])
            + f" = {'×'.join(map(str, self.sizes(own)))}; "
            for axis, own in enumerate(parts)
            if len(own) > 1
        )
        return "".join(splits) + "axes {} as rows, {} as columns, {} as tubes".format(
            *self._groups(parts)
        )


def _in_x(shape: Shape) -> str:
    return "x".join(map(str, shape))


def numbered_axes(axes: str, variable: Variable) -> str:
    """A --layout with the numbers of this array's axes in place of their names.

    A stack of files that nearly fills a grid has one axis for its frames, where its archive shows
    those of the grid. Named in a row, they stand for that one.
    """
    dims = [name.lower() for name in variable.dims]
    words = re.split("([+,])", axes)
    axes = "".join(
        str(dims.index(word.lower())) if word.lower() in dims else word for word in words
    )
    order = len(variable.shape)
    extra = max(map(int, re.findall(r"\d+", axes)), default=0) + 1 - order
    if not (variable.files and order == variable.frame_axes + 1 and 0 < extra < order + 8):
        return axes
    merged, count = re.subn(
        r"\b" + r"\+".join(map(str, range(extra + 1))) + r"\b", str(extra), axes
    )
    return re.sub(r"\d+", lambda axis: str(int(axis[0]) - extra), merged) if count else axes


def on_grid(axes: str, extra: int) -> str:
    """The reverse of `numbered_axes`, for a grid with so many more axes than its stack has."""
    grid = "+".join(map(str, range(extra + 1)))
    return re.sub(r"\d+", lambda axis: str(int(axis[0]) + extra) if int(axis[0]) else grid, axes)


def _part_sizes(sets: list[tuple[list[int], int]]) -> dict[int, int]:
    """The size of each part that follows from the products of these sets of them."""
    sizes: dict[int, int] = {}
    for parts, product in sets * len(sets):
        if len(unknown := [part for part in parts if part not in sizes]) == 1:
            sizes[unknown[0]] = product // math.prod(sizes.get(part, 1) for part in parts) or 1
    return sizes


def _named_layout(shape: Shape, axes: str, sizes: Shape | None) -> Layout:
    """The parts of an axis are slowest first, unless letters give their order."""

    def misfit(way_out: str) -> InputError:
        return InputError(f"--layout {axes} does not fit the shape {_in_x(shape)}; {way_out}")

    named = []
    for group, words in enumerate(axes.split(",")):
        for word in words.split("+") if words != "none" else ():
            if not (found := re.fullmatch(r"(\d+)([a-z]?)", word)) or int(found[1]) >= len(shape):
                raise misfit(f"there is no axis {word}, so give numbers from 0 to {len(shape) - 1}")
            named.append((int(found[1]), found[2], group))
    for axis in sorted(set(range(len(shape))) - {axis for axis, _, _ in named}):
        if shape[axis] > 1:
            raise misfit(f"name every axis, also {axis}")
        named.append((axis, "", 2))

    slowest_first = sorted(range(len(named)), key=lambda part: named[part][:2])
    groups = [[part for part, name in enumerate(named) if name[2] == k] for k in range(3)]
    sets = [([p for p in slowest_first if named[p][0] == a], n) for a, n in enumerate(shape)]
    sets += zip(groups, sizes, strict=True) if sizes else ()
    size_of = _part_sizes(sets)
    if len(size_of) < len(named):
        raise misfit(
            "the sizes of its parts are not clear, so split fewer axes"
            if sizes
            else "it splits an axis, so give the tensor's three sizes with --reshape"
        )
    if sizes and any(math.prod(size_of[p] for p in parts) != product for parts, product in sets):
        raise misfit(f"those axes cannot make {_in_x(sizes)}, so give other sizes to --reshape")
    # A part of size 1 splits nothing.
    kept = [
        part
        for parts, _ in sets[: len(shape)]
        for part in [p for p in parts if size_of[p] > 1] or parts[:1]
    ]
    rows, columns, tubes = (tuple(kept.index(p) for p in parts if p in kept) for parts in groups)
    return Layout(tuple(size_of[part] for part in kept), rows, columns, tubes)


def requested_layout(shape: Shape, reshape: Shape | None, axes: str | None = None) -> Layout:
    """The layout that --reshape and --layout name, of which one may be None.

    Sizes alone give a permutation and merge of whole axes if one has them, else a plain reshape.
    """
    sizes = reshape and resolve_sizes(reshape, math.prod(shape))
    if reshape and not sizes:
        raise InputError(
            f"--reshape {_in_x(reshape)} does not fit its {math.prod(shape):,} values "
            f"({_in_x(shape)}); give sizes with that product, or one -1"
        )
    if axes:
        return _named_layout(shape, axes, sizes)
    assert sizes
    # Each partial match is (room left in the three groups, the group of each axis so far).
    matches: list[tuple[Shape, Axes]] = [(sizes, ())]
    for size in shape:
        matches = [
            ((*room[:group], room[group] // size, *room[group + 1 :]), (*groups, group))
            for room, groups in matches[:5000]
            for group in range(3)
            if room[group] % size == 0
        ]
    if not matches:
        return Layout(sizes, (0,), (1,), (2,))
    best = min(
        (groups for _, groups in matches),
        key=lambda groups: sum(a > b for a, b in itertools.combinations(groups, 2)),
    )
    rows, columns, tubes = (tuple(a for a, g in enumerate(best) if g == k) for k in range(3))
    return Layout(shape, rows, columns, tubes)


def _thinness(layout: Layout, sides: int = 2) -> int:
    """By how much the shorter side of a slice, or of the whole tensor, falls short."""
    return max(LEAST_SIDE - min(layout.tensor_shape[:sides]), 0)


def _with_sides(shape: Shape, rows: Axes, columns: Axes) -> Layout:
    tubes = tuple(axis for axis in range(len(shape)) if axis not in rows + columns)
    return Layout(shape, rows, columns, tubes)


def _of_pictures(variable: Variable) -> Layout | None:
    """The paper's height × pictures × width, with colour joining the height."""
    shape, channels = variable.shape, variable.channel_axis
    long = [axis for axis, size in enumerate(shape) if size > 1]
    if len(long) < 3:
        return None
    may_be_colour = [axis for axis in long[-3:] if axis in (channels, long[-1]) and len(long) > 3]
    colour = [axis for axis in may_be_colour if shape[axis] <= _MOST_COLOURS][:1]
    *pictures, height, width = (axis for axis in long if axis not in colour)
    are_frames = variable.frame_axes > 1 and pictures[0] < len(shape) - variable.frame_axes
    if are_frames or (len(long) > 3 and min(shape[height], shape[width]) >= LEAST_SIDE):
        return _with_sides(shape, (height, *colour), tuple(pictures))
    return None


def _by_shape(shape: Shape) -> Layout:
    """Slices of the first two axes, or else of the two longest, or else of merged ones."""
    long = tuple(axis for axis, size in enumerate(shape) if size > 1)
    longest = tuple(sorted(sorted(long, key=lambda axis: -shape[axis])[:2]))
    sides = [(axes[:1] or (0,), axes[1:2]) for axes in (long, longest)]
    sides += [(long[:i], long[i:j]) for i, j in itertools.combinations(range(1, len(long)), 2)]
    return min((_with_sides(shape, *pair) for pair in sides), key=_thinness)


def reported_layout(variable: Variable, stored: Layout | None = None) -> Layout:
    """The tensor that reports describe, unless the user names one. docs/method.md has the rule.

    `stored` is the one in which the whole array is stored, if there is one.
    """
    shape = variable.shape or (1,)
    usual = [layout for layout in (_of_pictures(variable), _by_shape(shape)) if layout]
    if not stored or stored.split or stored.shape != shape:
        return usual[0]
    is_thin = any(_thinness(stored, n) > min(_thinness(one, n) for one in usual) for n in (2, 3))
    return usual[0] if is_thin else stored


def parameter_ratio(tensor_shape: Shape, rank: int) -> float:
    """The paper's compression ratio, which counts numbers rather than bytes."""
    rows, columns = tensor_shape[:2]
    return rows * columns / (rank * (rows + columns + rank))
