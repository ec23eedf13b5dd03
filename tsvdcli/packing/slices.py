"""The frontal slices of a tile: each stored as two factors, or multiplied out."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tsvdcli.algebra.decompose import decompose
from tsvdcli.algebra.transforms import Batch
from tsvdcli.arrays import Array, DType, energy, peak_of, pieces
from tsvdcli.coding.blocks import Tuning, decode_block, encode_integers, encode_reals
from tsvdcli.coding.streams import BIT_PRICE
from tsvdcli.coding.wire import Reader, Writer
from tsvdcli.errors import require
from tsvdcli.layout import Layout
from tsvdcli.options import Method
from tsvdcli.packing import rates
from tsvdcli.threads import thread_map

MULTIPLIED_OUT = -1
"""Stands in a list of ranks for a slice that is not factored."""

_LEFT_FINENESS = 0.85
"""The left factor can be coarser, since the projection wins back part of its error."""


def component_gains(left: Array, right: Array) -> Array:
    """The bits that each pair of rows σ·q and σ·v, in steps, saves against being dropped."""
    dropped = np.square(left).sum(axis=1, dtype=np.float64) / BIT_PRICE
    kept = rates.cost(left).sum(axis=1) + rates.cost(right).sum(axis=1)
    return np.asarray(dropped - 0.85 * kept - 8)


def gaussian_factor_cost(squares: Array, rows: int, columns: int) -> Array:
    """The cost of each slice as factors with no structure, from its σ² in squared steps."""
    kept = sum(size * rates.gaussian_cost(squares / size) for size in (rows, columns))
    return np.asarray(np.minimum(kept, squares / BIT_PRICE).sum(axis=1))


def _unit_rows(vectors: Array) -> Array:
    vectors = vectors.astype(np.float64)
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1))


def _project(left_levels: Array, matrix: Array) -> Array:
    """The right factor that fits `matrix` best, given the left one that the decoder will see."""
    Q = _unit_rows(left_levels)
    inverse = np.linalg.pinv(Q @ Q.T, rcond=1e-3, hermitian=True)
    return np.asarray((inverse @ Q).astype(matrix.dtype) @ matrix)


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
        dense = self.dense.reshape(-1)
        scaled = dense.view(dtype) if dense.itemsize == dtype.itemsize else dense.astype(dtype)

        def scale(at: tuple[slice, ...]) -> None:
            part = dense[at].astype(dtype)
            np.multiply(part, step, out=scaled[at])

        thread_map(scale, pieces(dense.shape))
        factored = np.flatnonzero(self.ranks != MULTIPLIED_OUT)
        if not factored.size:
            return scaled.reshape(count, rows, columns)
        slices = np.zeros((count, rows, columns), dtype)
        slices[self.ranks == MULTIPLIED_OUT] = scaled.reshape(-1, rows, columns)

        def multiply(place: int) -> None:
            rank = self.ranks[factored[place]]
            Q = _unit_rows(self.left[place, :rank].reshape(rank, rows)) * step
            B = self.right[place, :rank].reshape(rank, columns)
            np.matmul(Q.T.astype(dtype), B.astype(dtype), out=slices[factored[place]])

        thread_map(multiply, np.flatnonzero(self.ranks[factored]))
        return slices


def _block_shapes(layout: Layout, ranks: Array) -> list[tuple[int, ...]]:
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
    return Levels(ranks, *(decode_block(source.blob(), s) for s in _block_shapes(layout, ranks)))


class SliceEncoder:
    """Decides how each slice is stored, then codes them at whatever step it is asked for."""

    def __init__(
        self, slices: Array, layout: Layout, squares: Array, method: Method, only_factors: bool
    ) -> None:
        """`squares` holds each slice's squared singular values, or a fair estimate of them."""
        self._slices, self._layout, self._squares = slices, layout, squares
        self._method, self._only_factors = method, only_factors
        self._prepared_for = math.inf
        self._fixed_rank: int | None = None

    def fix_rank(self, rank: int) -> None:
        """Keep this many components of every slice, whatever they cost."""
        self._fixed_rank = min(rank, *self._slices.shape[1:])

    def _factor(self, index: int, step: float) -> tuple[Array, Array]:
        """The rows σ·q and σ·v of every component of a slice that may be worth its bits."""
        matrix = self._slices[index]
        if self._fixed_rank is None:
            large = np.abs(matrix) > step
            busy = large.any(axis=0).sum() + large.any(axis=1).sum()
            squares = self._squares[index]
            budget = float(squares[squares < 0.15 * busy * step**2].sum())
            if not busy and energy(matrix) <= budget * 1.01:
                return matrix.T[:0], matrix[:0]
        else:
            budget = 0.0
        [(U, s, Vh)], _ = decompose([Batch(matrix[None])], self._method, budget, self._fixed_rank)
        return U[0].T * s[0, :, None], Vh[0] * s[0, :, None]

    def _rank(self, pair: tuple[Array, Array], step: float) -> int:
        gains = component_gains(pair[0] / step, pair[1] / step)
        return self._fixed_rank or int(np.argmax(np.cumsum(np.append(0, gains))))

    def _promising(self, step: float) -> Array:
        """The slices whose singular values fall fast enough for a trial as factors, best first."""
        count, rows, columns = self._slices.shape
        flat = self._slices.reshape(count, -1)
        drawn = np.random.default_rng(0).integers(0, rows * columns, max(100_000 // count, 200))
        dense = rates.cost(flat[:, np.sort(drawn)] / step).mean(axis=1) * (rows * columns)
        factored = gaussian_factor_cost(self._squares / step**2, rows, columns)
        dropped = self._squares.sum(axis=1) / (BIT_PRICE * step**2)
        promise = (factored + 200) / (dense + 1)
        worthy = np.flatnonzero((promise < 2) & (factored < 0.95 * dropped))
        return worthy[np.argsort(promise[worthy], kind="stable")]

    def _factors_win(self, index: int, pair: tuple[Array, Array], step: float) -> bool:
        """Code the slice both ways, and compare bits plus priced error."""
        matrix = self._slices[index]

        def code(values: Array, axes: tuple[int, ...]) -> tuple[int, Array]:
            block = values.reshape(-1, *self._layout.sizes(axes))
            data, levels = encode_reals(block, step, peak_of(values), Tuning())
            return len(data), levels.reshape(values.shape)

        def total(size: int, restored: Array) -> float:
            return 8 * size + energy(restored - matrix / step) / BIT_PRICE

        rank = self._rank(pair, step)
        if not rank:
            return False
        left_size, left = code(pair[0][:rank], self._layout.rows)
        right_size, right = code(_project(left, matrix), self._layout.columns)
        factored = total(left_size + right_size, _unit_rows(left).T @ right)
        return factored < 0.97 * total(*code(matrix, self._layout.columns))

    def _prepare(self, step: float) -> None:
        def attempt(index: int) -> tuple[Array, Array] | None:
            pair = self._factor(index, step)
            return pair if self._only_factors or self._factors_win(index, pair, step) else None

        tried = np.arange(len(self._slices)) if self._only_factors else self._promising(step)
        won: dict[int, tuple[Array, Array]] = {}
        # Rounds double in size, and one without a winner ends the trials.
        for contenders in np.split(tried, [2, 6, 14, 30, 62]):
            results = zip(contenders.tolist(), thread_map(attempt, contenders), strict=True)
            winners = {index: pair for index, pair in results if pair is not None}
            if not winners:
                break
            won |= winners
        self._pairs = dict(sorted(won.items()))
        self._dense = self._slices
        if self._pairs:
            self._dense = np.delete(self._slices, list(self._pairs), axis=0)
        flat = self._dense.reshape(-1)
        self._peak = max(thread_map(lambda at: peak_of(flat[at]), pieces(flat.shape)), default=0)
        self._dense_tuning: Tuning | None = None
        self._prepared_for = step

    def encode(self, step: float) -> tuple[bytes, Levels]:
        if not 0.7 < step / self._prepared_for < 1.6:
            self._prepare(step)
        count, rows, columns = self._slices.shape
        factored = list(self._pairs)
        ranks = np.full(count, MULTIPLIED_OUT)
        ranks[factored] = thread_map(lambda pair: self._rank(pair, step), self._pairs.values())
        shapes = _block_shapes(self._layout, ranks)

        dense = self._dense.reshape(shapes[0])
        self._dense_tuning = self._dense_tuning or Tuning.fit(dense, step)
        dense_data, dense_levels = encode_reals(dense, step, self._peak, self._dense_tuning)

        def code(vectors: list[Array], shape: tuple[int, ...]) -> tuple[bytes, Array]:
            block = np.zeros(shape, self._slices.dtype)
            for place, part in enumerate(vectors):
                block[place, : len(part)] = part.reshape(len(part), *shape[2:])
            return encode_reals(block, step, peak_of(block), Tuning.fit(block, step))

        def project(place: int) -> Array:
            rank = ranks[factored[place]]
            if not rank:
                return np.zeros((0, columns))
            return _project(left[place, :rank].reshape(rank, rows), self._slices[factored[place]])

        lefts = [self._pairs[index][0][: ranks[index]] for index in factored]
        left_data, left = code([_LEFT_FINENESS * v for v in lefts], shapes[1])
        right_data, right = code(thread_map(project, range(len(factored))), shapes[2])
        out = Writer().blob(encode_integers(ranks + 1) if factored else b"")
        out.blob(dense_data).blob(left_data).blob(right_data)
        return out.finish(), Levels(ranks, dense_levels, left, right)
