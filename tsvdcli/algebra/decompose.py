"""The paper's three t-SVD algorithms, on slices that are already transformed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tsvdcli.algebra.sketch import Sketch, orth
from tsvdcli.algebra.slice_svd import SliceSvd, full_svd, square_root, wide_svd
from tsvdcli.algebra.transforms import Batch, adjoint
from tsvdcli.arrays import Array, energy
from tsvdcli.options import Method
from tsvdcli.threads import thread_map

Progress = Callable[[float], None]
"""Told the share of the work that is done, from 0 to 1."""


def ignore_progress(share: float) -> None:
    """The progress callback of a caller who does not watch."""


def adaptive_qb(
    sketches: list[Sketch], budget: float, most_rank: int, method: Method, progress: Progress
) -> None:
    """Algorithm 4: grow Q and B until the energy E that they miss is within `budget` (ε²).

    Two things differ from the print. The power step works on the residual, as it must from
    q = 2 on. And a last block of P columns follows the one that meets the bound, since
    spare columns let Algorithm 5 reach a lower rank.
    """
    rng = np.random.default_rng(method.seed)
    _, rows, columns = sketches[0].X.shape
    full_rank = min(rows, columns)
    start = sum(sketch.E for sketch in sketches)

    def add_block(b: int) -> None:
        # A random tensor has one non-zero frontal slice, so all its FFT slices are the same.
        omega = rng.standard_normal((columns, b)).astype(sketches[0].X.real.dtype)

        def grow(sketch: Sketch) -> None:
            Qi = orth(sketch.residual_times(omega))
            for _ in range(method.power_iters):
                Qi = orth(sketch.residual_adjoint_times(Qi))
                Qi = orth(sketch.residual_times(Qi))
            sketch.append(sketch.orth_against_basis(Qi))

        thread_map(grow, sketches)

    rank = 0
    while rank < min(most_rank, full_rank):
        b = min(method.block_size or max(16, rank // 4), most_rank - rank, full_rank - rank)
        add_block(b)
        rank += b
        E = sum(sketch.E for sketch in sketches)
        if budget >= E:
            break
        progress(float(np.log(start / E) / np.log(start / budget)) if budget else rank / most_rank)
    if spare := min(method.oversample, full_rank - rank):
        add_block(spare)


def least_rank(energies: Array, budget: float) -> int:
    """Algorithm 5: the fewest leading components, at least one, that leave out `budget` or less."""
    tails = np.cumsum(energies[::-1])[::-1]
    return max(int(np.count_nonzero(tails > budget)), 1)


def randomized_qb(sketches: list[Sketch], rank: int, method: Method, progress: Progress) -> None:
    """The fixed-rank method of section III: a single block of R + P columns."""
    size = rank + method.oversample
    single_block = Method("randomized", size, method.power_iters, 0, method.seed)
    adaptive_qb(sketches, 0.0, size, single_block, progress)


def _tube_energies(svds: list[SliceSvd], batches: list[Batch]) -> Array:
    pairs = zip(svds, batches, strict=True)
    return np.sum([b.weight * (svd.s.astype(np.float64) ** 2).sum(axis=0) for svd, b in pairs], 0)


def decompose(
    batches: list[Batch],
    method: Method,
    budget: float = 0.0,
    rank: int | None = None,
    progress: Progress = ignore_progress,
) -> tuple[list[SliceSvd], float]:
    """The SVD of every slice, cut at `rank` or else at the least rank within `budget`.

    Also returns the weighted energy left out.
    """
    _, rows, columns = batches[0].slices.shape
    if rows > columns:
        flipped = [Batch(batch.slices.swapaxes(1, 2), batch.weight) for batch in batches]
        svds, missed = decompose(flipped, method, budget, rank, progress)
        return [svd.transposed() for svd in svds], missed

    if method.method == "truncated":  # Algorithm 2
        svds = thread_map(lambda batch: full_svd(batch.slices), batches)
        energies = _tube_energies(svds, batches)
        rank = rank or least_rank(energies, budget)
        return [svd.truncated(rank) for svd in svds], float(energies[rank:].sum())

    total = sum(thread_map(lambda batch: batch.weight * energy(batch.slices), batches))
    noise = float(np.finfo(batches[0].slices.dtype).eps) * total
    explicit = budget < 1000 * noise
    # Wide slices are sketched through a square factor, which has the same Q at far less cost.
    squared = not explicit and rows <= 512 and columns >= 2 * rows

    def start(batch: Batch) -> Sketch:
        return Sketch(
            Batch(square_root(batch.slices), batch.weight) if squared else batch, explicit
        )

    sketches = thread_map(start, batches)
    if not explicit:
        budget -= 8 * noise
    if rank and method.method == "randomized":
        randomized_qb(sketches, rank, method, progress)
    else:
        adaptive_qb(sketches, budget, rank or rows, method, progress)

    svds = thread_map(lambda sketch: wide_svd(sketch.B), sketches)
    outside = max(sum(sketch.E for sketch in sketches), 0.0)
    energies = _tube_energies(svds, batches)
    kept = rank or least_rank(energies, budget - outside)

    def finish(index: int) -> SliceSvd:
        inner = svds[index].truncated(kept)
        Q = sketches[index].Q @ inner.U
        if squared:
            inner = wide_svd(adjoint(Q) @ batches[index].slices)
            Q = Q @ inner.U
        return SliceSvd(Q, inner.s, inner.Vh)

    svds = thread_map(finish, range(len(batches)))
    if squared:
        return svds, max(total - float(_tube_energies(svds, batches).sum()), 0.0)
    return svds, outside + float(energies[kept:].sum())
