"""How the axes of an array become the rows, columns and tubes of a third-order tensor."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tsvdcli.core.arrays import Array, Shape
from tsvdcli.core.errors import InputError
from tsvdcli.core.options import resolve_sizes

Axes = tuple[int, ...]

_MOST_MIRRORED = 2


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

    `shape` is the array's own, except after a plain reshape or a `split`.
    """

    shape: Shape
    rows: Axes
    columns: Axes
    tubes: Axes
    split: Split | None = None

    def sizes(self, axes: Axes) -> Shape:
        return tuple(self.shape[axis] for axis in axes)

    @property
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

    def describe(self, array_shape: Shape) -> str:
        if not self.split and self.shape[: len(array_shape)] != tuple(array_shape):
            return "plain reshape to " + "×".join(map(str, self.tensor_shape))
        names, opening = list(map(str, range(len(self.shape)))), "axes "
        if self.split:
            axis, (stretches, width) = self.split.axis, self.split.sizes
            names[axis : axis + 1] = f"{axis}a", f"{axis}b"
            opening = f"axis {axis} split into {axis}a×{axis}b = {stretches}×{width}; axes "
        groups = {"rows": self.rows, "columns": self.columns, "tubes": self.tubes}
        return opening + ", ".join(
            f"{'+'.join(names[axis] for axis in axes) or 'none'} as {name}"
            for name, axes in groups.items()
        )


def requested_layout(shape: Shape, reshape: Shape) -> Layout:
    """A permutation and merge of whole axes if one gives `reshape`, else a plain reshape."""
    sizes = resolve_sizes(reshape, math.prod(shape))
    if sizes is None:
        raise InputError(
            f"--reshape {'x'.join(map(str, reshape))} does not fit its {math.prod(shape):,} values "
            f"({'x'.join(map(str, shape))}); give sizes with that product, or one -1"
        )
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


def parameter_ratio(tensor_shape: Shape, rank: int) -> float:
    """The paper's compression ratio, which counts numbers rather than bytes."""
    rows, columns = tensor_shape[:2]
    return rows * columns / (rank * (rows + columns + rank))
