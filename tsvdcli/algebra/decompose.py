"""The paper's t-SVD algorithms, on slices that are already transformed and lie in memory."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tsvdcli.algebra import lapack
from tsvdcli.algebra.blocks import Blocks
from tsvdcli.algebra.sampled import sampled_qb
from tsvdcli.algebra.single_pass import single_pass_qb
from tsvdcli.algebra.sketch import Sketch, orth
from tsvdcli.algebra.slice_svd import SliceSvd, full_svd, projected_svd, square_root, wide_svd
from tsvdcli.algebra.transforms import Batch
from tsvdcli.core.arrays import Array, adjoint, energy
from tsvdcli.core.options import Method
from tsvdcli.core.progress import Progress, ignore_progress
from tsvdcli.core.threads import thread_map

_HIGH_RANK_SHARE = 0.2
"""From this share of the shorter side on, a sketch is slower than the Gram matrix's eigenvectors.

Measured on complex slices with 192 and 384 rows.
"""

FEW_PASSES = {"sampled": sampled_qb, "single-pass": single_pass_qb}
"""The methods that trade error for fewer passes over the tensor."""

MOST_REFINEMENTS = 8

_SLICES_PER_SCOUT = 48
_FEWEST_SLICES_TO_SCOUT = 3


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


def missed_energy(svds: list[SliceSvd], batches: list[Batch]) -> float:
    """‖X − U·s·Vᴴ‖² from the difference itself, which does not cancel as ‖X‖² − ‖s‖² does."""

    def missed(index: int) -> float:
        (U, s, Vh), (X, weight) = svds[index], batches[index]
        return weight * energy((U * s[:, None]) @ Vh - X)

    return sum(thread_map(missed, range(len(svds))))


def could_drop_a_rank(energies: Array, outside: float, gain: float, budget: float) -> bool:
    """Whether a better Q might meet `budget` with one column less than the sketch needs.

    `energies` are those of B's singular tubes, and `outside` is what Q misses. Half a power step
    would win `gain` of that back, and all further steps are unlikely to win ten times as much.
    """
    rank = least_rank(energies, budget - outside)
    return rank > 1 and energies[rank - 1 :].sum() + outside - min(10 * gain, outside) <= budget


def _settle(sketches: list[Sketch], batches: list[Batch], budget: float) -> list[SliceSvd]:
    """The SVD of each B, after adding the columns that Q needs to reach the least rank."""
    full_rank = min(sketches[0].X.shape[1:])
    for rounds_left in reversed(range(MOST_REFINEMENTS)):
        svds = thread_map(lambda sketch: wide_svd(sketch.B), sketches)
        energies, outside = _tube_energies(svds, batches), sum(sketch.E for sketch in sketches)
        count = min(least_rank(energies, budget - outside), full_rank - len(energies))
        if not (count and rounds_left and could_drop_a_rank(energies, outside, outside, budget)):
            break
        lacking = thread_map(
            lambda pair: pair[0].residual_times(adjoint(pair[1].Vh)),
            zip(sketches, svds, strict=True),
        )
        gain = sum(b.weight * energy(part) for b, part in zip(batches, lacking, strict=True))
        if not could_drop_a_rank(energies, outside, gain, budget):
            break
        thread_map(
            lambda pair: pair[0].append(pair[0].orth_against_basis(pair[1])),
            zip(sketches, [part[:, :, :count] for part in lacking], strict=True),
        )
    return svds


def _in_few_passes(batches: list[Batch], method: Method, rank: int) -> list[SliceSvd]:
    B: dict[int, Array] = {}
    find_qb = FEW_PASSES[method.method or ""]
    Q = find_qb(
        Blocks.held(batches), rank, method, lambda index, _, part: B.update({index: part}), {}
    )

    def finish(index: int) -> SliceSvd:
        inner = wide_svd(B[index]).truncated(rank)
        return inner._replace(U=Q[index] @ inner.U)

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
    if rank and method.method in FEW_PASSES:
        svds = _in_few_passes(batches, method, rank)
        return svds, missed_energy(svds, batches)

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
    doubt = 0.0 if explicit else 8 * noise
    budget -= doubt

    def start(batch: Batch) -> Sketch:
        slices = square_root(batch.slices, large) if squared else batch.slices
        return Sketch(Batch(slices, batch.weight), explicit)

    def trimmed(svds: list[SliceSvd], missed: float | None) -> tuple[list[SliceSvd], float]:
        """Where the margin for rounding may have cost a rank, the error is measured directly."""
        energies = _tube_energies(svds, batches)
        missed = max(total - float(energies.sum()), 0.0) if missed is None else missed
        if rank or not doubt or missed + energies[-1] > budget + 2 * doubt:
            return svds, missed
        missed = missed_energy(svds, batches)
        kept = least_rank(energies, budget + doubt - missed)
        return [svd.truncated(kept) for svd in svds], missed + float(energies[kept:].sum())

    # Whoever sets b, q, P or the seed has asked for the sketch, whatever it costs.
    free_choice = large and not explicit and not rank and method in (Method(), Method("adaptive"))
    if free_choice and _rank_is_high(batches, budget, start):
        return trimmed(_by_eigenvectors(batches, budget, progress), None)

    sketches = thread_map(start, batches)
    if rank and method.method == "randomized":
        randomized_qb(sketches, rank, method, progress)
    else:
        adaptive_qb(sketches, budget, rank or rows, method, progress)

    if rank:
        svds = thread_map(lambda sketch: wide_svd(sketch.B), sketches)
    else:
        svds = _settle(sketches, batches, budget + doubt)
    outside = max(sum(sketch.E for sketch in sketches), 0.0)
    energies = _tube_energies(svds, batches)
    kept = rank or least_rank(energies, budget - outside)

    def finish(index: int) -> SliceSvd:
        inner = svds[index].truncated(kept)
        Q = sketches[index].Q @ inner.U
        return projected_svd(Q, batches[index].slices) if squared else inner._replace(U=Q)

    svds = thread_map(finish, range(len(batches)))
    return trimmed(svds, None if squared else outside + float(energies[kept:].sum()))
