"""The frontal slices of a tile: each stored as two factors, or multiplied out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tsvdcli.arrays import Array, DType, Region, pieces
from tsvdcli.coding.blocks import decode_block
from tsvdcli.coding.wire import Reader
from tsvdcli.errors import require
from tsvdcli.layout import Layout
from tsvdcli.threads import thread_map

MULTIPLIED_OUT = -1
"""Stands in a list of ranks for a slice that is not factored."""


def unit_rows(vectors: Array) -> Array:
    vectors = vectors.astype(np.float64)
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1))


@dataclass(frozen=True)
class Levels:
    """A tile's slices in whole steps, as decoded.

    `dense` holds the slices multiplied out; `left` and `right` are (slices, rank, length).
    """

    ranks: Array
    dense: Array
    left: Array
    right: Array

    def multiply_out(self, layout: Layout, step: float, dtype: DType) -> Array:
        """The coefficients of all slices. The memory of `dense` may be taken over for them."""
        rows, columns, count = layout.tensor_shape
        factored = np.flatnonzero(self.ranks != MULTIPLIED_OUT)
        places = np.flatnonzero(self.ranks == MULTIPLIED_OUT)
        dense = self.dense.reshape(-1, rows, columns)
        in_place = not factored.size and dense.itemsize == dtype.itemsize
        slices = dense.view(dtype) if in_place else np.zeros((count, rows, columns), dtype)

        def scale(at: Region) -> None:
            part = dense[at].astype(dtype)
            part *= step
            slices[places[at[0]], at[1], at[2]] = part

        def multiply(place: int) -> None:
            rank = self.ranks[factored[place]]
            Q = unit_rows(self.left[place, :rank].reshape(rank, rows)) * step
            B = self.right[place, :rank].reshape(rank, columns)
            np.matmul(Q.T.astype(dtype), B.astype(dtype), out=slices[factored[place]])

        thread_map(scale, pieces(dense.shape))
        thread_map(multiply, np.flatnonzero(self.ranks[factored]).tolist())
        return slices


def block_shapes(layout: Layout, ranks: Array) -> list[tuple[int, ...]]:
    factored = int(np.count_nonzero(ranks != MULTIPLIED_OUT))
    rows, columns = layout.sizes(layout.rows), layout.sizes(layout.columns)
    stack = (len(ranks) - factored,) if factored else layout.sizes(layout.tubes)
    front = (factored, int(ranks.max(initial=0)))
    return [stack + rows + columns, front + rows, front + columns]


def read_ranks(source: Reader, layout: Layout) -> Array:
    rows, columns, count = layout.tensor_shape
    data = source.blob()
    ranks = decode_block(data, (count,)).astype(np.int64) - 1 if data else np.full(count, -1)
    require(ranks.min() >= -1 and ranks.max() <= min(rows, columns), "a rank is out of range")
    return ranks


def read_levels(source: Reader, layout: Layout) -> Levels:
    ranks = read_ranks(source, layout)
    return Levels(ranks, *(decode_block(source.blob(), s) for s in block_shapes(layout, ranks)))
