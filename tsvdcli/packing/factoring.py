"""Which slices of a tile are worth storing as factors, and at what rank."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tsvdcli.algebra.decompose import decompose
from tsvdcli.algebra.slice_svd import gram
from tsvdcli.algebra.transforms import Batch
from tsvdcli.arrays import Array, energy, peak_of, spread
from tsvdcli.coding.blocks import Tuning, encode_reals
from tsvdcli.coding.streams import BIT_PRICE
from tsvdcli.layout import Layout
from tsvdcli.options import Method
from tsvdcli.packing import rates
from tsvdcli.packing.slices import unit_rows
from tsvdcli.threads import thread_map

_PROMISING = 1.6
"""Real factors are sparse and unstructured ones are not, so the estimate may be this much over."""


class Components(NamedTuple):
    """The rows σ·q and σ·v of a slice's leading components."""

    left: Array
    right: Array

    def savings(self, step: float) -> Array:
        """The bits that the first 0, 1, 2, ... components save against dropping them all."""
        left, right = self.left / step, self.right / step
        dropped = np.square(left).sum(axis=1, dtype=np.float64) / BIT_PRICE
        kept = rates.cost(left).sum(axis=1) + rates.cost(right).sum(axis=1)
        return np.cumsum(np.append(0, dropped - 0.85 * kept - 8))

    def best_rank(self, step: float) -> int:
        return int(np.argmax(self.savings(step)))


def leading_components(matrix: Array, rank: int) -> Components:
    """From the Gram matrix, which is cheaper than sketching once the rank is high."""
    if matrix.shape[0] > matrix.shape[1]:
        return Components(*leading_components(matrix.T, rank)[::-1])
    vectors = np.linalg.eigh(gram(matrix.astype(np.float64)))[1][:, ::-1][:, :rank].T.astype(
        matrix.dtype
    )
    right = vectors @ matrix
    return Components(vectors * np.linalg.norm(right, axis=1, keepdims=True), right)


def gaussian_factor_cost(squares: Array, rows: int, columns: int) -> Array:
    """The cost of each slice as factors with no structure, from its σ² in squared steps."""
    kept = sum(size * rates.gaussian_cost(squares / size) for size in (rows, columns))
    return np.asarray(np.minimum(kept, squares / BIT_PRICE).sum(axis=1))


def project(left_levels: Array, matrix: Array) -> Array:
    """The right factor that fits `matrix` best, given the left one that the decoder will see."""
    if not len(left_levels):
        return matrix[:0]
    Q = unit_rows(left_levels)
    inverse = np.linalg.pinv(Q @ Q.T, rcond=1e-3, hermitian=True)
    return np.asarray((inverse @ Q).astype(matrix.dtype) @ matrix)


class Factoring:
    def __init__(self, slices: Array, layout: Layout, squares: Array, method: Method) -> None:
        """`squares` holds each slice's squared singular values, or a fair estimate of them."""
        self.slices, self.layout, self._squares, self._method = slices, layout, squares, method

    def _decompose(self, index: int, budget: float, rank: int) -> Components:
        [(U, s, Vh)], _ = decompose([Batch(self.slices[index][None])], self._method, budget, rank)
        return Components(U[0].T * s[0, :, None], Vh[0] * s[0, :, None])

    def _factor(self, index: int, step: float) -> Components:
        """Every component of a slice that may be worth its bits."""
        matrix, squares = self.slices[index], self._squares[index]
        large = np.abs(matrix) > step
        busy = np.count_nonzero(large.any(axis=0)) + np.count_nonzero(large.any(axis=1))
        worthy = squares >= 0.15 * max(busy, sum(matrix.shape) / 8) * step**2
        rank = min(int(worthy.sum()) + 1, len(squares))
        resolvable = squares[0] * 1e-13 < step**2
        if self._method.method == "adaptive" and 6 * rank > len(squares) and resolvable:
            return leading_components(matrix, rank)
        return self._decompose(index, float(squares[rank:].sum()), rank)

    def every_slice(self, step: float, rank: int | None) -> dict[int, Components]:
        def factor(index: int) -> Components:
            return self._decompose(index, 0.0, rank) if rank else self._factor(index, step)

        return dict(enumerate(thread_map(factor, range(len(self.slices)))))

    def _promising(self, step: float) -> list[int]:
        """The slices whose singular values fall fast enough for a trial as factors, best first."""
        count, rows, columns = self.slices.shape
        wanted = min(max(60_000 // count, 200), rows * columns)
        sample = self.slices.reshape(count, -1)[:, spread(rows * columns, wanted)]
        dense = rates.cost(sample / step).mean(axis=1) * (rows * columns)
        factored = gaussian_factor_cost(self._squares / step**2, rows, columns)
        dropped = self._squares.sum(axis=1) / (BIT_PRICE * step**2)
        promise = (factored + 200) / (dense + 1)
        worthy = np.flatnonzero((promise < _PROMISING) & (factored < 0.95 * dropped))
        return [int(index) for index in worthy[np.argsort(promise[worthy], kind="stable")]]

    def _trial(self, index: int, step: float) -> Components | None:
        """Code a slice both ways; its components if they win on bits plus priced error."""
        matrix = self.slices[index]

        def code(values: Array, axes: tuple[int, ...]) -> tuple[int, Array]:
            block = values.reshape(-1, *self.layout.sizes(axes))
            data, levels = encode_reals(block, step, peak_of(values), Tuning())
            return len(data), levels.reshape(values.shape)

        def total(size: int, restored: Array) -> float:
            return 8 * size + energy(restored.astype(matrix.dtype) - matrix / step) / BIT_PRICE

        def multiplied_out() -> tuple[float, Components | None]:
            return 0.97 * total(*code(matrix, self.layout.columns)), None

        def factored() -> tuple[float, Components | None]:
            components = self._factor(index, step)
            if not (rank := components.best_rank(step)):
                return math.inf, None
            left_size, left = code(components.left[:rank], self.layout.rows)
            right_size, right = code(project(left, matrix), self.layout.columns)
            return total(left_size + right_size, unit_rows(left).T @ right), components

        results = thread_map(lambda way: way(), (multiplied_out, factored))
        return min(results, key=lambda result: result[0])[1]

    def winning_slices(self, step: float) -> dict[int, Components]:
        def winners(indices: list[int]) -> dict[int, Components]:
            results = thread_map(lambda index: self._trial(index, step), indices)
            return {k: found for k, found in zip(indices, results, strict=True) if found}

        waiting = self._promising(step)
        won, waiting = winners(waiting[:2]), waiting[2:]
        # If the first two and a spread down to the least promising all win, so will the rest.
        if len(won) == 2 and len(waiting) > 8:
            spread_out = waiting[:: -(len(waiting) // 4 + 1)]
            if len(winners(spread_out)) == len(spread_out):
                rest = thread_map(lambda index: self._factor(index, step), waiting)
                won, waiting = won | dict(zip(waiting, rest, strict=True)), []
        size, more = 4, won
        while more and waiting:  # rounds double in size, until one has no winner
            more, waiting, size = winners(waiting[:size]), waiting[size:], 2 * size
            won = won | more
        return dict(sorted(won.items()))
