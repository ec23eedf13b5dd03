"""What a transformed tile says of its axes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tsvdcli.bitstream.bases.basis import Basis
from tsvdcli.bitstream.wire import Reader, Writer
from tsvdcli.core.arrays import Array, DType, Shape
from tsvdcli.core.errors import require
from tsvdcli.core.layout import Axes, Layout, Split

_DOUBLE, _RESHAPED, _SPLIT = 1, 2, 4


def read_order(source: Reader, axes: int) -> Axes:
    order = tuple(source.count(axes - 1) for _ in range(axes))
    require(len(set(order)) == axes, "a layout repeats an axis")
    return order


def read_step(source: Reader) -> float:
    step = source.double()
    require(0 < step < 2.0**32, "a quantiser step is out of range")
    return step


@dataclass(frozen=True)
class TileHeader:
    """A layout, the basis of each of its axes, and the type that they are undone in."""

    layout: Layout
    bases: tuple[Basis, ...]
    dtype: DType

    def bases_of(self, axes: Axes) -> list[Basis]:
        return [self.bases[axis] for axis in axes]

    def write(self, shape: Shape) -> Writer:
        layout = self.layout
        form = _SPLIT if layout.split else _RESHAPED * (layout.shape != shape)
        out = Writer().count(_DOUBLE * (self.dtype.itemsize == 8) | form)
        if layout.split:
            out.count(layout.split.axis, layout.split.width)
        elif form:
            out.count(len(layout.shape), *layout.shape)
        out.count(len(layout.tubes), len(layout.rows), *layout.slice_order)
        return out.raw(b"".join(basis.stored for basis in self.bases_of(layout.slice_order)))

    @classmethod
    def read(cls, source: Reader, shape: Shape) -> TileHeader:
        flags, size = source.count(_DOUBLE | _SPLIT), math.prod(shape)
        split = None
        if flags & _SPLIT:
            axis = source.count(len(shape) - 1)
            split = Split(axis, shape[axis], source.count(shape[axis], 2))
            shape = split.shape_of(shape)
        if flags & _RESHAPED:
            shape = tuple(source.count(size, 1) for _ in range(source.count(4, 1)))
            require(math.prod(shape) == size, "a layout does not fit its tile")
        tube_axes = source.count(len(shape))
        row_end = tube_axes + source.count(len(shape) - tube_axes)
        order = read_order(source, len(shape))
        bases = {axis: Basis.read(source, shape[axis]) for axis in order}
        return cls(
            Layout(shape, order[tube_axes:row_end], order[row_end:], order[:tube_axes], split),
            tuple(bases[axis] for axis in range(len(shape))),
            np.dtype(np.float64 if flags & _DOUBLE else np.float32),
        )


def in_tile_order(work: Array, order: Axes, shape: Shape) -> Array:
    """An array whose axes are a layout's in `order`, in the tile's own shape; mostly as a view."""
    return work.transpose(np.argsort(order)).reshape(shape)
