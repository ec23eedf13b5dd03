"""The t-SVD body of format 1, where a slice is two coded factors or is multiplied out. Frozen."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tsvdcli.bitstream.bases.basis import apply_bases
from tsvdcli.bitstream.entropy.blocks import decode_block
from tsvdcli.bitstream.header import TileHeader, in_tile_order, read_step
from tsvdcli.bitstream.restoring import rounding_slack
from tsvdcli.bitstream.wire import Reader
from tsvdcli.core.arrays import Array, Shape, pieces
from tsvdcli.core.errors import require

_MULTIPLIED_OUT = -1


@dataclass(frozen=True)
class Body:
    """`blocks` hold the slices multiplied out, the left factors and the right factors."""

    shape: Shape
    header: TileHeader
    step: float
    slice_ranks: Array
    blocks: list[bytes]

    @classmethod
    def read(cls, data: bytes, shape: Shape) -> Body:
        source = Reader(data)
        header, step, coded = TileHeader.read(source, shape), read_step(source), source.blob()
        *sides, count = header.layout.tensor_shape
        ranks = decode_block(coded, (count,)).astype(np.int64) - 1 if coded else np.full(count, -1)
        require(ranks.min() >= -1 and ranks.max() <= min(sides), "a rank is out of range")
        return cls(shape, header, step, ranks, [source.blob() for _ in range(3)])

    def ranks(self) -> tuple[Array, int]:
        dense = self.slice_ranks == _MULTIPLIED_OUT
        full = min(self.header.layout.tensor_shape[:2])
        return np.where(dense, full, self.slice_ranks), int(dense.sum())

    def _factors(self) -> tuple[Array, Array]:
        """The vectors q and b of the factored slices, each (slices, rank, the side's sizes)."""
        layout, ranks = self.header.layout, self.slice_ranks[self.slice_ranks != _MULTIPLIED_OUT]
        front = len(ranks), int(ranks.max(initial=0))
        left, right = (
            decode_block(data, front + layout.sizes(axes)).astype(self.header.dtype)
            for data, axes in zip(self.blocks[1:], (layout.rows, layout.columns), strict=True)
        )
        left[np.arange(front[1]) >= ranks[:, None]] = 0
        sums = np.square(left, dtype=np.float64).sum(tuple(range(2, left.ndim)), keepdims=True)
        left /= np.maximum(np.sqrt(sums), 1)
        right *= self.step
        return left, right

    def decode(self) -> tuple[Array, float]:
        layout, dtype = self.header.layout, self.header.dtype
        rows, columns, count = layout.tensor_shape
        factored = np.flatnonzero(self.slice_ranks != _MULTIPLIED_OUT)
        places = np.flatnonzero(self.slice_ranks == _MULTIPLIED_OUT)
        stack = (len(places),) if len(factored) else layout.sizes(layout.tubes)
        dense = decode_block(self.blocks[0], stack + layout.sizes(layout.rows + layout.columns))
        dense = dense.reshape(-1, rows, columns)
        in_place = not len(factored) and dense.itemsize == dtype.itemsize
        slices = dense.view(dtype) if in_place else np.zeros((count, rows, columns), dtype)
        for at in pieces(dense.shape):
            slices[places[at[0]], at[1], at[2]] = dense[at].astype(dtype) * self.step
        for index, q, b in zip(factored, *self._factors(), strict=True):
            slices[index] = q.reshape(len(q), rows).T @ b.reshape(len(b), columns)
        work = slices.reshape(layout.sizes(layout.slice_order))
        apply_bases(work, 0, self.header.bases_of(layout.slice_order), inverse=True)
        return in_tile_order(work, layout.slice_order, self.shape), rounding_slack(dtype)

    @property
    def has_factors(self) -> bool:
        return not self.ranks()[1]

    def slice_factors(self) -> tuple[Array, Array]:
        layout, (left, right) = self.header.layout, self._factors()
        apply_bases(left, 2, self.header.bases_of(layout.rows), inverse=True)
        apply_bases(right, 2, self.header.bases_of(layout.columns), inverse=True)
        rows, columns, _ = layout.tensor_shape
        return left.reshape(*left.shape[:2], rows).swapaxes(1, 2), right.reshape(
            *right.shape[:2], columns
        )
