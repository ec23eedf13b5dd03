"""The t-SVD of a tensor that does not fit in memory, in passes over blocks of its columns.

The methods touch X only through X·Ω, X·Xᴴ and Qᴴ·X. The first two are sums over the blocks, and
the last is their concatenation. So only Q stays in memory, and V is made a block at a time.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tsvdcli.algebra.blocks import Blocks, Shelf, TooLarge, project, times_random
from tsvdcli.algebra.decompose import (
    FEW_PASSES,
    MOST_REFINEMENTS,
    could_drop_a_rank,
    decompose,
    least_rank,
)
from tsvdcli.algebra.slice_svd import (
    gram,
    in_double,
    precise_root,
    root_of_gram,
    sign_weights,
    turns,
)
from tsvdcli.algebra.transforms import Batch
from tsvdcli.core.arrays import Array, adjoint, energy
from tsvdcli.core.options import Method
from tsvdcli.core.threads import thread_map

FEW_ROWS = 256
"""Up to here, one pass that adds up X·Xᴴ is cheaper than the passes of a sketch."""

_COPIES_OF_Q = 3


def _gram(X: Array, columns: slice, _: None) -> Array:
    return gram(in_double(X))


def _root(X: Array, columns: slice, _: None) -> Array:
    return precise_root(X)


def _merged_roots(first: Array, second: Array) -> Array:
    return precise_root(np.concatenate([first, second], axis=2))


def root_bytes(batch: Batch) -> int:
    count, rows, _ = batch.slices.shape
    return count * rows * rows * in_double(batch.slices).itemsize


def square_roots(X: Blocks, chosen: Iterable[int], is_precise: bool) -> list[Batch]:
    """One pass, for small slices with the left singular vectors and values of the chosen batches.

    Unless it `is_precise`, singular values below 1e-7 of a slice's largest are lost.
    """
    given = dict.fromkeys(chosen)
    roots = (
        X.fold(_root, _merged_roots, given) if is_precise else X.fold(_gram, operator.iadd, given)
    )
    for place in () if is_precise else range(len(roots)):
        roots[place] = root_of_gram(roots[place])
    return [Batch(root, X.batches[k].weight) for k, root in zip(given, roots, strict=True)]


class _Measured(NamedTuple):
    """With B = Qᴴ·X: L·Lᴴ = B·Bᴴ, C = (X − Q·B)·Bᴴ, and E = ‖X − Q·B‖²."""

    L: Array
    C: Array
    E: float

    def merged(self, other: _Measured) -> _Measured:
        np.add(self.C, other.C, out=self.C)
        return _Measured(_merged_roots(self.L, other.L), self.C, self.E + other.E)


def _measure(X: Array, columns: slice, Q: Array) -> _Measured:
    B = adjoint(Q) @ X
    residual = Q @ B
    np.subtract(X, residual, out=residual)
    return _Measured(precise_root(B), residual @ adjoint(B), energy(residual))


class Basis(NamedTuple):
    """Q of each batch, and the weighted energy that it misses at most."""

    Q: list[Array]
    missed: float


class _PassSketch:
    """Q for a tensor in blocks. Each pass measures Q, and gathers what would improve it."""

    def __init__(self, X: Blocks, width: int, seed: int) -> None:
        X.reserve(_COPIES_OF_Q * width * X.column_bytes)
        self._X, self._numbers = X, range(len(X.batches))
        self.Q = X.fold(times_random, operator.iadd, [(seed, width)] * len(X.batches))
        self._lacking: list[Array] = []
        self._squares: list[Array] = []
        thread_map(lambda index: self._orth(index, self.Q[index]), self._numbers)

    def _orth(self, index: int, slices: Array) -> None:
        self.Q[index] = np.linalg.qr(slices).Q.astype(self.Q[index].dtype, copy=False)

    def measure(self) -> tuple[Array, float, float]:
        """One pass. It turns Q to the singular vectors of B, and returns three weighted energies:

        that of each singular tube, what Q misses, and what half a power step would win back.
        """
        self._lacking = []
        found = self._X.fold(_measure, _Measured.merged, self.Q)

        def turn(index: int) -> tuple[Array, float]:
            (L, C, _), Q = found[index], self.Q[index]
            U, s, _ = np.linalg.svd(L)
            self.Q[index], C[...] = (Q @ U).astype(Q.dtype), C @ U
            lengths = np.square(np.abs(in_double(C))).sum(axis=1)
            return s**2, float(np.divide(lengths, s**2, out=lengths * 0, where=s**2 > 0).sum())

        squares, gains = zip(*thread_map(turn, self._numbers), strict=True)
        self._squares, self._lacking = list(squares), [part.C for part in found]
        weights = np.array([batch.weight for batch in self._X.batches])
        energies = weights @ np.array([part.sum(axis=0) for part in squares])
        return energies, float(weights @ [part.E for part in found]), float(weights @ gains)

    def power_step(self, width: int) -> None:
        """Q = orth(X·Xᴴ·Q), of the first `width` columns."""

        def step(index: int) -> None:
            product = self.Q[index] * self._squares[index][:, None] + self._lacking[index]
            self._orth(index, product[:, :, :width])

        thread_map(step, self._numbers)

    def grow(self, width: int) -> None:
        """Adds the directions in which X·Xᴴ·Q leaves Q, up to `width` columns in all."""

        def step(index: int) -> None:
            joined = np.concatenate([self.Q[index], self._lacking[index]], axis=2)
            self._orth(index, joined[:, :, :width])

        thread_map(step, self._numbers)


def adaptive_basis(
    X: Blocks, method: Method, budget: float, rank: int | None = None, most_rank: int | None = None
) -> Basis:
    """Algorithms 4 and 5 in passes: Q at `rank`, or else at the least rank within `budget`.

    A pass costs far more than a block of columns, so Q doubles until it meets the budget. Power
    steps follow until the rank can fall no further. If the rank must pass `most_rank`, or Q
    the room that X has, it raises `TooLarge`.
    """
    full_rank, spare = min(X.rows, X.columns), method.oversample
    width = min((rank or method.block_size or 16) + spare, full_rank)
    sketch, steps = _PassSketch(X, width, method.seed), 0
    while True:
        energies, outside, gain = sketch.measure()
        if not rank and outside > budget and width < full_rank:
            # No later tube is likely to hold more than the middle one of these.
            least = min(width + (outside - budget) / (energies[width // 2] + 1e-300), full_rank)
            least, size = max(least, width + 1), _COPIES_OF_Q * X.column_bytes
            if least > (most_rank or full_rank) or least * size > X.room:
                raise TooLarge(int(min(2 * least, full_rank) * size))
            width = int(min(2 * width, full_rank, X.room / size))
            sketch.grow(width)
            continue
        kept = rank or least_rank(energies, budget - outside)
        if rank:
            is_done = steps + 1 >= method.power_iters
        else:
            is_done = not could_drop_a_rank(energies, outside, gain, budget)
        if is_done or width == X.rows or steps == MOST_REFINEMENTS:
            break
        roomy = int(
            min(kept + max(spare, kept // 2), full_rank, X.room / _COPIES_OF_Q / X.column_bytes)
        )
        if roomy > width and not rank:
            width = min(roomy, 2 * width)
            sketch.grow(width)
        else:
            sketch.power_step(width)
        steps += 1
    if method.power_iters:
        sketch.power_step(kept)  # this one needs no further pass, and cannot raise the error
    return Basis([Q[:, :, :kept].copy() for Q in sketch.Q], outside + float(energies[kept:].sum()))


def _basis(X: Blocks, method: Method, budget: float, rank: int | None) -> Basis:
    size = 2 * sum(map(root_bytes, X.batches))
    is_wide = X.rows <= FEW_ROWS and X.columns >= 2 * X.rows
    if method.method != "truncated" and not (is_wide and size <= X.room):
        return adaptive_basis(X, method, budget, rank)
    X.reserve(size)
    is_single = np.finfo(X.batches[0].slices.dtype).bits == 32
    roots = square_roots(X, range(len(X.batches)), not is_single)
    svds, missed = decompose(roots, method, budget, rank)
    pairs = zip(svds, X.batches, strict=True)
    return Basis([svd.U.astype(batch.slices.dtype) for svd, batch in pairs], missed)


class _WideSvd:
    """The SVD of one batch's B, whose columns come in blocks and whose V lies on a shelf.

    Each block extends a QR decomposition of Bᴴ, so V is orthonormal even where B lacks full rank.
    """

    def __init__(self, shelf: Shelf, index: int) -> None:
        self._shelf, self._index = shelf, index
        self._R: Array | None = None

    def extend(self, columns: slice, B: Array) -> None:
        tall = adjoint(in_double(B))
        Z, self._R = np.linalg.qr(tall if self._R is None else np.concatenate([self._R, tall], 1))
        self._shelf["Z", self._index, columns.start] = Z.astype(B.dtype)

    def finish(self, spans: list[slice], rank: int) -> tuple[Array, Array, Array]:
        """Returns U, s, and the sums by which V's signs can be fixed."""
        assert self._R is not None
        carried, s, Uh = np.linalg.svd(self._R, full_matrices=False)
        carried, sums = carried[:, :, :rank], 0.0
        for columns in reversed(spans):
            Z = self._shelf["Z", self._index, columns.start]
            carried, V = np.split(Z @ carried, [Z.shape[1] - columns.stop + columns.start], axis=1)
            self._shelf["V", self._index, columns.start] = V.astype(Z.dtype)
            sums += sign_weights(columns) @ V
        return adjoint(Uh[:, :rank]), s[:, :rank], np.asarray(sums)


@dataclass(frozen=True)
class BlockSvd:
    """X ≈ U·s·Vᴴ in every slice. `missed` is the weighted energy left out, where it is known."""

    U: Array
    s: Array
    missed: float | None
    _spans: list[slice]
    _turns: list[Array]
    _shelf: Shelf

    def blocks_of_v(self) -> Iterator[Array]:
        for columns in self._spans:
            yield np.concatenate(
                [self._shelf["V", k, columns.start] * turn for k, turn in enumerate(self._turns)]
            )


def decompose_in_passes(
    X: Blocks, method: Method, budget: float, rank: int | None, shelf: Shelf, is_transposed: bool
) -> BlockSvd:
    """Like `decompose`. If X `is_transposed`, the signs follow the rule for the conjugate of V."""
    svds = [_WideSvd(shelf, index) for index in range(len(X.batches))]

    def take(index: int, columns: slice, B: Array) -> None:
        svds[index].extend(columns, B)

    if rank and method.method in FEW_PASSES:
        Q, missed = FEW_PASSES[method.method](X, rank, method, take, shelf), None
    else:
        Q, missed = _basis(X, method, budget, rank)
        X.sweep(project, take, Q)

    def finish(index: int) -> tuple[Array, Array, Array]:
        inner, s, sums = svds[index].finish(X.spans, rank or X.rows)
        U, dtype = Q[index] @ inner, Q[index].dtype
        turn = turns(sums if is_transposed else sign_weights(slice(0, X.rows)) @ U)[:, None]
        return (U * turn).astype(dtype), s, turn.astype(dtype)

    U, s, turned = zip(*thread_map(finish, range(len(svds))), strict=True)
    return BlockSvd(np.concatenate(U), np.concatenate(s), missed, X.spans, list(turned), shelf)
