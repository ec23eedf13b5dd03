"""How the axes of an array become the rows, columns and tubes of a third-order tensor."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from tsvdcli.arrays import Array, Shape
from tsvdcli.errors import InputError
from tsvdcli.options import resolve_sizes

Axes = tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """Three groups of the axes of `shape`, each merged in C order.

    `shape` is the array's own, except after a plain reshape.
    """

    shape: Shape
    rows: Axes
    columns: Axes
    tubes: Axes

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
        return Layout(self.shape, self.columns, self.rows, self.tubes)

    def to_tensor(self, array: Array) -> Array:
        return array.reshape(self.shape).transpose(self.order).reshape(self.tensor_shape)

    def from_tensor(self, tensor: Array) -> Array:
        return tensor.reshape(self.sizes(self.order)).transpose(np.argsort(self.order))

    def describe(self, array_shape: Shape) -> str:
        if self.shape[: len(array_shape)] != tuple(array_shape):
            return "plain reshape to " + "×".join(map(str, self.tensor_shape))
        groups = {"rows": self.rows, "columns": self.columns, "tubes": self.tubes}
        return "axes " + ", ".join(
            f"{'+'.join(map(str, axes)) or 'none'} as {name}" for name, axes in groups.items()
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
    return Layout(shape, *(tuple(a for a, g in enumerate(best) if g == k) for k in range(3)))
