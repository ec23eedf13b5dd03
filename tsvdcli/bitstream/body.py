"""The body of a transformed tile, and the way back from it to working values."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from tsvdcli.bitstream.bases.basis import apply_bases
from tsvdcli.bitstream.entropy.blocks import decode_differences, dequantise, five_axes, read_rows
from tsvdcli.bitstream.entropy.rows import Rows
from tsvdcli.bitstream.factors import LeftFactors, Slices, coded_rows
from tsvdcli.bitstream.filter import Filter
from tsvdcli.bitstream.header import TileHeader, read_order, read_step
from tsvdcli.bitstream.restoring import rounding_slack
from tsvdcli.bitstream.wire import Reader, Writer
from tsvdcli.core.arrays import Array, Shape
from tsvdcli.core.errors import require
from tsvdcli.core.layout import Axes

GAINS_PER_OCTAVE = 16
MOST_OCTAVES = 60


def decode_gains(data: bytes, shape: Shape) -> Array:
    """A factor for each index of one axis, in a shape that broadcasts over the tile."""
    source = Reader(data)
    axis = source.count(len(shape) - 1)
    octaves = decode_differences(source.rest(), (shape[axis],)) / GAINS_PER_OCTAVE
    require(np.abs(octaves).max() <= MOST_OCTAVES, "a gain is out of range")
    return np.exp2(octaves).reshape(-1, *[1] * (len(shape) - axis - 1))


def synthesise(work: Array, header: TileHeader, order: Axes, factors: LeftFactors | None) -> Array:
    """Turn coefficients, whose axes are in `order`, into the values before the filter, in place."""
    if factors:
        factors.multiply_out(work.reshape(factors.slices.shape))
    apply_bases(work, 0, header.bases_of(header.layout.tubes if factors else order), inverse=True)
    return work


@dataclass(frozen=True)
class TransformBody:
    """`order` is that of the layout's axes in the coefficients. The last four parts are coded.

    Without `left`, the tile has no factors.
    """

    shape: Shape
    header: TileHeader
    order: Axes
    step: float
    left: bytes
    filter: bytes
    gains: bytes
    block: bytes

    def to_bytes(self) -> bytes:
        out: Writer = self.header.write(self.shape).count(*self.order).double(self.step)
        return out.blob(self.left).blob(self.filter).blob(self.gains).raw(self.block).finish()

    @classmethod
    def read(cls, data: bytes, shape: Shape) -> TransformBody:
        source = Reader(data)
        header = TileHeader.read(source, shape)
        order, step = read_order(source, len(header.bases)), read_step(source)
        return cls(
            shape, header, order, step, source.blob(), source.blob(), source.blob(), source.rest()
        )

    @functools.cached_property
    def factors(self) -> LeftFactors | None:
        return (
            LeftFactors.read(self.left, Slices.of(self.header, self.order)) if self.left else None
        )

    def ranks(self) -> tuple[Array, int]:
        """The rank of each slice as it is stored, and how many are multiplied out."""
        rows, columns, count = self.header.layout.tensor_shape
        if not self.factors:
            return np.full(count, min(rows, columns)), count
        return np.minimum(self.factors.slice_ranks, min(rows, columns)), self.factors.multiplied_out

    def levels(self) -> Rows:
        if not self.factors:
            return read_rows(self.block, five_axes(self.header.layout.sizes(self.order)))
        slices = self.factors.slices
        return read_rows(self.block, slices.dims, coded_rows(slices, self.factors.slice_ranks))

    def coefficients(self, levels: Rows) -> Array:
        """With their axes in `order`. `levels` is used up."""
        sizes = self.header.layout.sizes(self.order)
        return dequantise(levels, self.step, self.header.dtype).reshape(sizes)

    def synthesise(self, work: Array) -> Array:
        return synthesise(work, self.header, self.order, self.factors)

    def finish(self, work: Array) -> tuple[Array, Array | float]:
        """The working values from `synthesise`'s, and how far another machine's may stray."""
        slack: Array | float = rounding_slack(work.dtype)
        if self.filter:
            restoring = Filter.read(self.filter, work.size)
            restoring.apply(work.reshape(-1), self.step)
            slack *= restoring.amplification
        working = self.header.layout.in_array_order(work, self.order).reshape(self.shape)
        if self.gains:
            gains = decode_gains(self.gains, self.shape).astype(work.dtype)
            working *= gains
            slack = slack * gains
        return working, slack

    def decode(self) -> tuple[Array, Array | float]:
        return self.finish(self.synthesise(self.coefficients(self.levels())))

    @property
    def has_factors(self) -> bool:
        return bool(self.left)

    def slice_factors(self) -> tuple[Array, Array]:
        """Two factors of each matrix of the slices, whose product has only tubes transformed."""
        factors = self.factors
        assert factors
        stored = self.coefficients(self.levels())
        B = factors.right_factors(stored.reshape(factors.slices.shape), slice(0, len(factors.runs)))
        Q = factors.matrices(stored.dtype)[factors.runs]
        return (B.swapaxes(1, 2), Q.swapaxes(1, 2)) if factors.slices.is_transposed else (Q, B)
