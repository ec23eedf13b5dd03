"""The SVD of transformed slices at a rank or within a budget, by the way that suits them.

`leading_basis` finds the left singular vectors, for a tensor of any size. `decompose` makes the
whole SVD of one in memory.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tsvdcli.algebra import lapack
from tsvdcli.algebra.adaptive import adaptive_qb, least_rank, refine, squares_of
from tsvdcli.algebra.blocks import Blocks
from tsvdcli.algebra.few_passes import FEW_PASSES
from tsvdcli.algebra.sketch import Sketch
from tsvdcli.algebra.slice_svd import (
    Eigenproblems,
    SliceSvd,
    full_svd,
    in_double,
    projected_svd,
    square_root,
    wide_svd,
)
from tsvdcli.algebra.spectrum import GRAM_RESOLUTION, drawn_by_worth, tube_energies, worth
from tsvdcli.algebra.transforms import Batch
from tsvdcli.core.arrays import Array, DType, energy, spread
from tsvdcli.core.options import Method
from tsvdcli.core.progress import Progress, ignore_progress
from tsvdcli.core.threads import thread_map

_ROUNDINGS_RESOLVED, _ROUNDINGS_OF_DOUBT = 1000, 8
"""Squares resolve a budget of so many roundings of ‖X‖², and are then off by at most so many."""

_MOST_ROWS_TO_SQUARE = 512
"""Up to here, X·Xᴴ of a wide slice is cheaper than the products of a sketch with the slice."""

_EIGEN_COST, _EIGEN_COST_IN_NUMPY, _SKETCH_COST = 0.6, 2.5, 8.0
"""Relative times: the eigenvectors of n×n take n³ times the first or second, X·Xᴴ takes half of
n²·I2, and a refined sketch of rank R takes R·n·I2 times the third. Fitted to faces and objects."""

_LEAST_RANK_TO_SKETCH = 16
"""Where eigenvectors are as quick as a sketch's first block, no sketch is tried."""

_SLICES_PER_SCOUT, _FEWEST_SLICES_TO_SCOUT = 32, 3
"""Scouts then add 3% to a large tensor's work, and at most a third to a small one's."""

_VALUES_GLIMPSED = 64
"""Of each slice, to tell the strong ones, which need more scouts."""


class Basis(NamedTuple):
    """The leading left singular vectors of each batch, and the weighted energy that they miss.

    `svds` is the whole decomposition, if it was at hand.
    """

    U: list[Array]
    missed: float
    svds: list[SliceSvd] | None = None


def _doubt(dtype: DType, budget: float, total: float) -> float | None:
    """How far an energy from squares in this precision may be off, or None if that is too far."""
    rounding = float(np.finfo(dtype).eps) * total
    return None if budget < _ROUNDINGS_RESOLVED * rounding else _ROUNDINGS_OF_DOUBT * rounding


def _energy_of(batches: list[Batch]) -> float:
    return sum(thread_map(lambda batch: batch.weight * energy(batch.slices), batches))


def _tube_energies(svds: list[SliceSvd], batches: list[Batch]) -> Array:
    return np.sum([b.weight * squares_of(svd) for svd, b in zip(svds, batches, strict=True)], 0)


def _truncated(batches: list[Batch], budget: float, rank: int | None) -> Basis:
    """Algorithm 2: a full SVD of each slice."""
    svds = thread_map(lambda batch: full_svd(batch.slices), batches)
    energies = _tube_energies(svds, batches)
    rank = rank or least_rank(energies, budget)
    svds = [svd.truncated(rank) for svd in svds]
    return Basis([svd.U for svd in svds], float(energies[rank:].sum()), svds)


def _by_eigenvectors(X: Blocks, budget: float, total: float) -> Basis:
    """Algorithm 2 by way of X·Xᴴ, in the lowest precision whose squares resolve the budget."""
    batches, doubt = X.load(0), _doubt(X.real_type, budget, total)
    needs_double = doubt is None
    if doubt is None and (doubt := _doubt(np.dtype(float), budget, total)) is None:
        return _truncated(batches, budget, None)
    large = lapack.worth_loading(X.rows, X.size)
    problems = thread_map(
        lambda b: Eigenproblems(in_double(b.slices) if needs_double else b.slices, large), batches
    )
    energies = sum(b.weight * group.squares for b, group in zip(batches, problems, strict=True))
    rank = min(least_rank(np.maximum(energies, 0), budget - doubt), X.columns)
    U = thread_map(lambda group: group.take_leading_vectors(rank), problems)
    return Basis(U, max(float(np.sum(np.asarray(energies)[rank:])), 0.0))


def _by_square_roots(X: Blocks, method: Method, budget: float, rank: int | None) -> Basis:
    """For a tensor in several blocks. One pass gives a small one with the same left vectors.

    If that does not fit at once, its groups of slices are read for the rank, and then again.
    """
    groups, is_precise = X.groups_that_fit(), X.real_type != np.float32
    if len(groups) > 1 and not rank:
        rank = least_rank(tube_energies(X, 0.0 if is_precise else GRAM_RESOLUTION), budget)
    parts = [
        leading_basis(Blocks.held(X.square_roots(group, is_precise)), method, budget, rank)
        for group in groups
    ]
    found = [U[:, :, : X.columns] for part in parts for U in part.U]
    U = [U.astype(batch.slices.dtype) for U, batch in zip(found, X.batches, strict=True)]
    return Basis(U, sum(part.missed for part in parts))


def _break_even_rank(X: Blocks, is_squared_in_double: bool) -> int:
    """From this rank on, the eigenvectors of X·Xᴴ are quicker than a refined sketch."""
    short, long = sorted((X.rows, X.columns)) if X.is_held else (X.rows, X.columns)
    large = lapack.worth_loading(short, X.size)
    cost = short * long / 2 + (_EIGEN_COST if large else _EIGEN_COST_IN_NUMPY) * short**2
    return int(cost * (1 + is_squared_in_double) / (_SKETCH_COST * long))


def _scouts_reach(X: Blocks, budget: float, most_rank: int, explicit: bool) -> bool:
    """Whether Algorithm 4, run ahead on a few slices that stand for all, meets the budget."""
    slices = [Batch(one[None], batch.weight) for batch in X.load(0) for one in batch.slices]
    if len(slices) < _FEWEST_SLICES_TO_SCOUT:
        return True
    places = np.divmod(spread(X.rows * X.columns, _VALUES_GLIMPSED), X.columns)
    sizes = worth(np.array([np.abs(one.slices[0][places]).mean() for one in slices], float))
    count = 1 + len(slices) // _SLICES_PER_SCOUT
    drawn = zip(*drawn_by_worth(sizes, count), strict=True)
    sample = [Batch(slices[k].slices, slices[k].weight * times) for k, times in drawn]
    scouts = Sketch(Blocks.held(sample), explicit)
    adaptive_qb(scouts, budget, most_rank, Method(oversample=0))
    return budget >= scouts.E


def _cut(sketch: Sketch, budget: float, rank: int | None) -> Basis:
    """The SVD of B, cut at `rank` or else by Algorithm 5."""
    inner = [part.svd for part in sketch.projections(with_lacking=False)]
    energies, outside = _tube_energies(inner, sketch.X.batches), max(sketch.E, 0.0)
    kept = rank or least_rank(energies, budget - outside)
    U = thread_map(lambda k: sketch.Q[k] @ inner[k].U[:, :, :kept], range(len(inner)))
    svds = [svd.truncated(kept)._replace(U=left) for svd, left in zip(inner, U, strict=True)]
    return Basis(U, outside + float(energies[kept:].sum()), svds if sketch.X.is_held else None)


def _sketch_doubt(X: Blocks, budget: float, total: float) -> float | None:
    """None if the residual is kept explicitly, as that of a block which is read anew always is."""
    return _doubt(X.real_type, budget, total) if X.is_held else None


def by_refined_sketch(
    X: Blocks,
    budget: float,
    total: float,
    seed: int = 0,
    progress: Progress = ignore_progress,
    needs_vectors: bool = True,
) -> Basis | None:
    """At the least rank within `budget`, or None where eigenvectors are the quicker way to it.

    Rounding may leave one vector too many, which `decompose` finds. Unless the caller
    `needs_vectors`, such a result is None too.
    """
    doubt, side = _sketch_doubt(X, budget, total), min(X.rows, X.columns)
    most_rank = _break_even_rank(X, doubt is None and X.real_type == np.float32)
    if not X.is_held:  # each further group of square roots takes two more passes
        most_rank *= max(int(X.all_root_bytes / X.room), 1)
        most_rank = side if X.root_bytes(len(X.batches) // 2) > X.room else most_rank
    if most_rank < min(_LEAST_RANK_TO_SKETCH, side):
        return None
    if X.is_held and not _scouts_reach(X, budget, most_rank, doubt is None):
        return None
    sketch, aim = Sketch(X, doubt is None), budget - (doubt or 0.0)
    # On disk, the rounds of refinement do the work of power steps in fewer passes.
    method = Method(power_iters=int(X.is_held), oversample=0, seed=seed)
    adaptive_qb(sketch, aim, most_rank * 3 // 2, method, progress)
    if (aim < sketch.E and sketch.width < side) or not refine(sketch, budget, doubt or 0.0):
        return None
    energies = _tube_energies([part.svd for part in sketch.projections()], X.batches)
    ranks = {least_rank(energies, edge - sketch.E) for edge in (aim, 2 * budget - aim)}
    return _cut(sketch, aim, None) if needs_vectors or len(ranks) == 1 else None


def _by_plain_sketch(
    X: Blocks, method: Method, budget: float, rank: int | None, total: float, progress: Progress
) -> Basis:
    """Algorithms 4 and 5 with the method's b, q and P, and nothing more."""
    doubt = _sketch_doubt(X, budget, total)
    # Wide slices are sketched through a square factor, which has the same Q at far less cost.
    if is_squared := doubt is not None and _is_wide(X):
        large = lapack.worth_loading(X.rows, X.size)
        roots = thread_map(lambda b: Batch(square_root(b.slices, large), b.weight), X.load(0))
        X = Blocks.held(roots)
    sketch, aim = Sketch(X, doubt is None), budget - (doubt or 0.0)
    if rank and (method.method == "randomized" or not (X.is_held or method.block_size)):
        width = rank + method.p  # the fixed-rank method of section III is a single block
        adaptive_qb(sketch, 0.0, width, replace(method, block_size=width, oversample=0), progress)
    else:
        adaptive_qb(sketch, aim, rank or X.rows, method, progress)
    if rank and not X.is_held:  # the pass that makes V also cuts it, so this one is spared
        return Basis(sketch.Q, math.nan)
    basis = _cut(sketch, aim, rank)
    return basis._replace(svds=None) if is_squared else basis


def _is_wide(X: Blocks) -> bool:
    return X.rows <= _MOST_ROWS_TO_SQUARE and X.columns >= 2 * X.rows


def leading_basis(
    X: Blocks,
    method: Method,
    budget: float,
    rank: int | None,
    total: float | None = None,
    progress: Progress = ignore_progress,
) -> Basis:
    """The left singular vectors at `rank`, or else within `budget`. `total` is ‖X‖², if known.

    The rank is the least there is, unless the method names the paper's parameters. At a fixed
    `rank`, a tensor in several blocks may get spare vectors, and no energy.
    """
    if total is None:  # only in memory do energies come from differences, which need it
        total = _energy_of(X.load(0)) if X.is_held else 0.0
    is_truncated = method.method == "truncated"
    if X.is_held and is_truncated:
        return _truncated(X.load(0), budget, rank)
    if not X.is_held and (is_truncated or (_is_wide(X) and X.roots_fit)):
        return _by_square_roots(X, method, budget, rank)
    if rank or method.names_the_sketch:
        return _by_plain_sketch(X, method, budget, rank, total, progress)
    if basis := by_refined_sketch(X, budget, total, method.seed, progress):
        return basis
    if X.is_held:
        return _by_eigenvectors(X, budget, total)
    return _by_square_roots(X, Method("truncated"), budget, None)


def _missed_energy(svds: list[SliceSvd], batches: list[Batch]) -> float:
    """‖X − U·s·Vᴴ‖² from the difference itself, which does not cancel as ‖X‖² − ‖s‖² does."""

    def missed(index: int) -> float:
        (U, s, Vh), (X, weight) = svds[index], batches[index]
        return weight * energy((U * s[:, None]) @ Vh - X)

    return sum(thread_map(missed, range(len(svds))))


def _in_few_passes(X: Blocks, method: Method, rank: int) -> list[SliceSvd]:
    B: dict[int, Array] = {}
    find_qb = FEW_PASSES[method.method or ""]
    Q = find_qb(X, rank, method, lambda index, _, part: B.update({index: part}), {})

    def finish(index: int) -> SliceSvd:
        inner = wide_svd(B[index]).truncated(rank)
        return inner._replace(U=Q[index] @ inner.U)

    return thread_map(finish, range(len(Q)))


def decompose(
    batches: list[Batch],
    method: Method,
    budget: float = 0.0,
    rank: int | None = None,
    progress: Progress = ignore_progress,
    total: float | None = None,
) -> tuple[list[SliceSvd], float]:
    """The SVD of every slice in memory, cut at `rank` or else within `budget`.

    Also returns the weighted energy left out. `total` is that of the slices, if already known.
    """
    X = Blocks.held(batches)
    if rank and method.method in FEW_PASSES:
        svds = _in_few_passes(X, method, rank)
        return svds, _missed_energy(svds, batches)
    if X.rows > X.columns:
        flipped = [Batch(batch.slices.swapaxes(1, 2), batch.weight) for batch in batches]
        svds, missed = decompose(flipped, method, budget, rank, progress, total)
        return [svd.transposed() for svd in svds], missed

    if total is None:
        total = _energy_of(batches)
    U, missed, at_hand = leading_basis(X, method, budget, rank, total, progress)

    def project(index: int) -> SliceSvd:
        slices = batches[index].slices
        return projected_svd(U[index].astype(slices.dtype, copy=False), slices)

    svds = at_hand or thread_map(project, range(len(U)))
    energies, doubt = _tube_energies(svds, batches), _doubt(X.real_type, budget, total)
    if doubt and not at_hand:
        missed = max(total - float(energies.sum()), 0.0)
    if rank or not doubt or missed + energies[-1] > budget + doubt:
        return svds, missed
    # The margin for rounding may have cost a rank, so the error is measured directly.
    missed = _missed_energy(svds, batches)
    kept = least_rank(energies, budget - missed)
    return [svd.truncated(kept) for svd in svds], missed + float(energies[kept:].sum())
