"""The t-SVD body of a tile: its header, and the way back from its slices."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tsvdcli.arrays import Array, DType, Shape
from tsvdcli.bases.basis import Basis
from tsvdcli.coding.wire import Reader, Writer
from tsvdcli.errors import require
from tsvdcli.layout import Layout
from tsvdcli.packing.slices import Levels, read_levels, read_ranks

_DOUBLE, _RESHAPED = 1, 2


@dataclass(frozen=True)
class Header:
    """A layout, the bases of its axes in slice order, and the working type."""

    layout: Layout
    bases: list[Basis]
    dtype: DType

    @property
    def tube_bases(self) -> list[Basis]:
        return self.bases[: len(self.layout.tubes)]

    def write(self, shape: Shape) -> Writer:
        layout = self.layout
        reshaped = layout.shape != shape
        out = Writer().count(_DOUBLE * (self.dtype.itemsize == 8) | _RESHAPED * reshaped)
        if reshaped:
            out.count(len(layout.shape), *layout.shape)
        out.count(len(layout.tubes), len(layout.rows), *layout.slice_order)
        return out.raw(b"".join(basis.stored for basis in self.bases))

    @classmethod
    def read(cls, source: Reader, shape: Shape) -> Header:
        flags, size = source.count(_DOUBLE | _RESHAPED), math.prod(shape)
        if flags & _RESHAPED:
            shape = tuple(source.count(size, 1) for _ in range(source.count(4, 1)))
            require(math.prod(shape) == size, "a layout does not fit its tile")
        tube_axes = source.count(len(shape))
        split = tube_axes + source.count(len(shape) - tube_axes)
        order = tuple(source.count(len(shape) - 1) for _ in shape)
        require(len(set(order)) == len(shape), "a layout repeats an axis")
        layout = Layout(shape, order[tube_axes:split], order[split:], order[:tube_axes])
        bases = [Basis.read(source, shape[axis]) for axis in order]
        return cls(layout, bases, np.dtype(np.float64 if flags & _DOUBLE else np.float32))

    def synthesise(self, levels: Levels, step: float, shape: Shape) -> Array:
        """The working values of the tile, as a view in the tile's own axis order."""
        order = self.layout.slice_order
        work = levels.multiply_out(self.layout, step, self.dtype).reshape(self.layout.sizes(order))
        for axis in reversed(range(work.ndim)):
            self.bases[axis].apply(work, axis, inverse=True)
        return work.transpose(np.argsort(order)).reshape(shape)


def decode(body: bytes, shape: Shape) -> Array:
    source = Reader(body)
    header = Header.read(source, shape)
    step = source.double()
    require(0 < step < 2.0**32, "a quantiser step is out of range")
    return header.synthesise(read_levels(source, header.layout), step, shape)


def describe(body: bytes, shape: Shape) -> tuple[Header, Array]:
    """The header and the rank of each slice, without decoding the slices."""
    source = Reader(body)
    header = Header.read(source, shape)
    source.double()
    return header, read_ranks(source, header.layout)
