"""Turns each run's Q within its span, so that fewer values of B survive quantisation.

Singular vectors pack energy best, but bytes are spent on the count of large values. So B is
thresholded, the Q that fits that B best is found by orthogonal Procrustes, and so on in turn.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tsvdcli.core.arrays import Array
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder import tuning
from tsvdcli.encoder.rates import WORTH_CODING
from tsvdcli.encoder.transform.reflectors import Directions, Runs


def refitted(directions: Directions, runs: Runs, step: float, rounds: int) -> Directions:
    if not rounds or runs.slices.is_complex:
        return directions

    def refit(run: int) -> tuple[Array, Array]:
        vectors = directions.vectors[run]
        projection, busy = (vectors / step).astype(runs.stored.dtype), []
        members = np.flatnonzero(runs.numbers == run)
        for part in np.array_split(
            members, len(members) * runs.stored[0].size // tuning.MOST_REFITTED_VALUES + 1
        ):
            B = projection @ runs.stored[part]
            busy.append(B.swapaxes(1, 2)[np.einsum("kij,kij->kj", B, B) > WORTH_CODING**2])
        X = np.concatenate(busy)
        X, turn = X[:: X.size // tuning.MOST_REFITTED_VALUES + 1], np.eye(len(vectors))
        for _ in range(rounds):
            B = X @ turn.T.astype(X.dtype)
            B *= np.abs(B) > WORTH_CODING
            left, _, right = np.linalg.svd(B.T @ X + tuning.REFIT_INERTIA * turn)
            turn = left @ right
        energies = turn**2 @ directions.energies[run]
        order = np.argsort(-energies, kind="stable")
        return turn[order] @ vectors, energies[order]

    vectors, energies = zip(*thread_map(refit, range(len(directions.vectors))), strict=True)
    return replace(directions, vectors=np.array(vectors), energies=np.array(energies))
