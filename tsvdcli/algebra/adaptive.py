"""The paper's Algorithms 4 and 5, and the refinement that takes their rank down to the least."""

from __future__ import annotations

import math

import numpy as np

from tsvdcli.algebra.blocks import TooLarge
from tsvdcli.algebra.sketch import Sketch, orth
from tsvdcli.algebra.slice_svd import SliceSvd
from tsvdcli.core.arrays import Array
from tsvdcli.core.options import Method
from tsvdcli.core.progress import Progress, ignore_progress
from tsvdcli.core.threads import thread_map

_FIRST_BLOCK = 16
"""Narrower products wait for the memory, and so are hardly quicker."""

_SPARE_COLUMNS = 10
"""While Q is refined. The last useful column gains on the first one that Q lacks."""

_MOST_ROUNDS = 6
"""Real data settles in up to three. Where six are too few, the spectrum is too flat for more."""

_CAUTION = 3.0
"""The margin on the estimate of what further rounds can win."""

_LEAST_GAP = 1e-4
"""Squared singular values that are closer than this share count as equal."""


def _block_size(sketch: Sketch, budget: float) -> int:
    """Where none is named. A pass over a tensor on disk costs far more than a block of columns."""
    if sketch.X.is_held:
        return max(_FIRST_BLOCK, sketch.width // 4)
    room = max(sketch.most_width - sketch.width, 1)
    return min(max(2 * _FIRST_BLOCK, sketch.width), room) if budget else room


def adaptive_qb(
    sketch: Sketch,
    budget: float,
    most_rank: int,
    method: Method,
    progress: Progress = ignore_progress,
) -> None:
    """Algorithm 4: grow Q and B until the energy E that they miss is within `budget` (ε²).

    Two things differ from the print. The power step works on the residual, as it must from
    q = 2 on. And a last block of P columns follows the one that meets the bound, since
    spare columns let Algorithm 5 reach a lower rank.
    """
    X, rng = sketch.X, np.random.default_rng(method.seed)
    full_rank = min(X.rows, X.columns)
    most_rank, first = min(most_rank, full_rank), None

    def add_block(b: int) -> None:
        if sketch.width + b > sketch.most_width:
            raise TooLarge(sketch.bytes_at(min(2 * sketch.width + b, full_rank)))
        # A random tensor has one non-zero frontal slice, so all its FFT slices are the same.
        omega = rng.standard_normal((X.columns, b)).astype(X.real_type)
        Qi = thread_map(orth, sketch.times(omega))  # line 5
        for _ in range(method.q):  # lines 6 to 9
            Qi = thread_map(orth, sketch.power(Qi))
        sketch.append(Qi)  # lines 10 to 14

    while sketch.width < most_rank:
        add_block(min(method.block_size or _block_size(sketch, budget), most_rank - sketch.width))
        if sketch.width == most_rank or budget >= (E := sketch.E):  # line 15
            break
        first = first or E
        progress(math.log(first / E, first / budget) if budget else sketch.width / most_rank)
    if spare := min(method.p, full_rank - sketch.width):
        add_block(spare)


def least_rank(energies: Array, budget: float) -> int:
    """Algorithm 5: the fewest leading components, at least one, that leave out `budget` or less."""
    tails = np.cumsum(energies[::-1])[::-1]
    return max(int(np.count_nonzero(tails > budget)), 1)


def squares_of(svd: SliceSvd) -> Array:
    """What a batch adds to the energy of each singular tube, before its weight."""
    return np.asarray((svd.s.astype(np.float64) ** 2).sum(axis=0))


def _hope(sketch: Sketch, rank: int) -> float:
    """About the most energy that a better Q could add to the first `rank` singular tubes.

    A vector's Ritz value falls short by its squared residual over its gap to the values outside Q.
    The last value within Q stands for those.
    """

    def of_batch(index: int) -> float:
        (_, s, _), lacking, _ = found[index]
        gains = np.square(np.abs(lacking[:, :, :rank])).sum(axis=1, dtype=np.float64)
        gaps = 1 - (s[:, -1:] / np.maximum(s[:, :rank], np.finfo(s.dtype).tiny)) ** 2
        return float((gains / np.maximum(gaps, _LEAST_GAP)).sum())

    found = sketch.projections()
    return _CAUTION * float(sketch.weighted(thread_map(of_batch, range(len(found)))))


def refine(sketch: Sketch, budget: float, doubt: float) -> bool:
    """Improves Q until no better one could meet `budget` at a lower rank. False if it gives up.

    `doubt` is how far rounding may have moved the sketch's energies.
    """
    for _ in range(_MOST_ROUNDS):
        energies = sketch.weighted([squares_of(part.svd) for part in sketch.projections()])
        outside = max(sketch.E, 0.0)
        rank = least_rank(energies, budget - doubt - outside)
        hope = min(_hope(sketch, rank - 1), outside + doubt)
        if hope <= doubt / 8 or least_rank(energies, budget + doubt + hope - outside) == rank:
            return True
        sketch.step(min(rank + _SPARE_COLUMNS, sketch.most_width))
    return False
