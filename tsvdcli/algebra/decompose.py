"""The paper's three t-SVD algorithms, on slices that are already transformed."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tsvdcli.algebra import lapack
from tsvdcli.algebra.sketch import Sketch, orth
from tsvdcli.algebra.slice_svd import SliceSvd, full_svd, projected_svd, square_root, wide_svd
from tsvdcli.algebra.transforms import Batch
from tsvdcli.arrays import Array, energy
from tsvdcli.options import Method
from tsvdcli.threads import thread_map

Progress = Callable[[float], None]
"""Told the share of the work that is done, from 0 to 1."""

_HIGH_RANK_SHARE = 0.2
"""From this share of the shorter side on, a sketch is slower than the Gram matrix's eigenvectors.

Measured on complex slices with 192 and 384 rows.
"""

_SLICES_PER_SCOUT = 48
_FEWEST_SLICES_TO_SCOUT = 3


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


def _rank_is_high(batches: list[Batch], budget: float, start: Callable[[Batch], Sketch]) -> bool:
    """Whether Algorithm 4, run ahead on a few slices, passes the rank up to which it pays."""
    slices = [Batch(one[None], batch.weight) for batch in batches for one in batch.slices]
    if len(slices) < _FEWEST_SLICES_TO_SCOUT:
        return False
    count = -(-len(slices) // _SLICES_PER_SCOUT)
    sample = [slices[(2 * i + 1) * len(slices) // (2 * count)] for i in range(count)]
    share = sum(one.weight for one in sample) / sum(one.weight for one in slices)
    scouts = thread_map(start, sample)
    most_rank = int(_HIGH_RANK_SHARE * scouts[0].X.shape[1])
    adaptive_qb(scouts, share * budget, most_rank, Method(oversample=0), ignore_progress)
    return sum(scout.E for scout in scouts) > share * budget


def _by_eigenvectors(batches: list[Batch], budget: float, progress: Progress) -> list[SliceSvd]:
    """Algorithm 2 by way of X·Xᴴ, at the least rank within `budget`."""
    problems = thread_map(lambda b: [lapack.GramEigenproblem(one) for one in b.slices], batches)
    progress(0.5)
    energies = sum(
        batch.weight * np.sum([problem.squares for problem in group], axis=0, dtype=np.float64)
        for batch, group in zip(batches, problems, strict=True)
    )
    rank = least_rank(np.maximum(energies, 0), budget)

    def finish(index: int) -> SliceSvd:
        U = np.stack([problem.leading_vectors(rank) for problem in problems[index]])
        problems[index].clear()
        return projected_svd(U, batches[index].slices)

    return thread_map(finish, range(len(batches)))


def decompose(
    batches: list[Batch],
    method: Method,
    budget: float = 0.0,
    rank: int | None = None,
    progress: Progress = ignore_progress,
    total: float | None = None,
) -> tuple[list[SliceSvd], float]:
    """The SVD of every slice, cut at `rank` or else at the least rank within `budget`.

    Also returns the weighted energy left out. `total` is that of the slices, if already known.
    """
    _, rows, columns = batches[0].slices.shape
    if rows > columns:
        flipped = [Batch(batch.slices.swapaxes(1, 2), batch.weight) for batch in batches]
        svds, missed = decompose(flipped, method, budget, rank, progress, total)
        return [svd.transposed() for svd in svds], missed

    if method.method == "truncated":  # Algorithm 2
        svds = thread_map(lambda batch: full_svd(batch.slices), batches)
        energies = _tube_energies(svds, batches)
        rank = rank or least_rank(energies, budget)
        return [svd.truncated(rank) for svd in svds], float(energies[rank:].sum())

    if total is None:
        total = sum(thread_map(lambda batch: batch.weight * energy(batch.slices), batches))
    noise = float(np.finfo(batches[0].slices.dtype).eps) * total
    explicit = budget < 1000 * noise
    # Wide slices are sketched through a square factor, which has the same Q at far less cost.
    squared = not explicit and rows <= 512 and columns >= 2 * rows
    large = lapack.worth_loading(rows, sum(batch.slices.size for batch in batches))
    if not explicit:
        budget -= 8 * noise

    def start(batch: Batch) -> Sketch:
        slices = square_root(batch.slices, large) if squared else batch.slices
        return Sketch(Batch(slices, batch.weight), explicit)

    def with_missed(svds: list[SliceSvd]) -> tuple[list[SliceSvd], float]:
        return svds, max(total - float(_tube_energies(svds, batches).sum()), 0.0)

    # Whoever sets b, q, P or the seed has asked for the sketch, whatever it costs.
    free_choice = large and not explicit and not rank and method in (Method(), Method("adaptive"))
    if free_choice and _rank_is_high(batches, budget, start):
        return with_missed(_by_eigenvectors(batches, budget, progress))

    sketches = thread_map(start, batches)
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
        return projected_svd(Q, batches[index].slices) if squared else inner._replace(U=Q)

    svds = thread_map(finish, range(len(batches)))
    return with_missed(svds) if squared else (svds, outside + float(energies[kept:].sum()))
