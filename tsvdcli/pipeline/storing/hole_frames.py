"""Frames to stand in the holes of a grid. They are made to be cheap to store."""

from __future__ import annotations

import numpy as np

from tsvdcli.core.arrays import Array, Region, spread
from tsvdcli.core.holes import hole_mask
from tsvdcli.core.variable import Variable

_NEIGHBOURS, _ROWS, _VALUES = 32, 64, 256
"""A stand-in mixes so many frames, by weights fitted to so many rows and values of a frame."""

_RIDGE = 1e-3


def _mixture(rows: Array, samples: Array, mask: Array, row: int, column: int) -> Array | None:
    """The mix of its row's frames that best gives this column's frame in the other rows."""
    present, examples = np.flatnonzero(~mask[row]), np.flatnonzero(~mask[:, column])
    if not (present.size and examples.size):
        return None
    columns = present[np.argsort(abs(present - column), kind="stable")[:_NEIGHBOURS]]
    lacking = mask[np.ix_(examples, columns)].sum(1)
    examples = examples[lacking == lacking.min()][:_ROWS]
    columns = columns[~mask[np.ix_(examples, columns)].any(0)]
    known = samples[np.ix_(examples, columns)].swapaxes(1, 2).reshape(-1, max(len(columns), 1))
    if not 0 < (peak := np.abs(known).max(initial=0)) < 1e30:
        return None
    known, wanted = known / peak, samples[examples, column].ravel() / peak
    gram = known.T @ known
    gram += np.eye(len(gram)) * _RIDGE * gram.trace() / len(gram)
    mixed = np.zeros(rows.shape[2])
    for weight, k in zip(np.linalg.solve(gram, known.T @ wanted), columns, strict=True):
        mixed += weight * rows[row, k]
    mixed = mixed if rows.dtype.kind == "f" else np.rint(mixed)
    return np.asarray(mixed.clip(rows[row, columns].min(), rows[row, columns].max()))


def with_stand_ins(values: Array, variable: Variable, region: Region) -> Array:
    """Gaps and alpha cannot be mixed, so frames that have them are copied instead."""
    if not variable.holes or (mask := hole_mask(variable.holes, region)).all() or not mask.any():
        return values
    mask = mask.reshape(-1, mask.shape[-1])
    rows = values.reshape(*mask.shape, -1).copy()
    can_mix = values.dtype.kind == "f" or (values.dtype.kind in "iu" and values.itemsize < 8)
    can_mix = can_mix and not variable.alpha and variable.gaps_in(values, region) is None
    samples = rows[:, :, spread(rows.shape[2], _VALUES)].astype(
        np.float64 if can_mix else rows.dtype
    )
    present = np.argwhere(~mask)
    for row, column in np.argwhere(mask).tolist():
        mixed = _mixture(rows, samples, mask, row, column) if can_mix else None
        nearest = present[np.abs(present - (row, column)).sum(1).argmin()]
        rows[row, column] = rows[tuple(nearest)] if mixed is None else mixed
    return rows.reshape(values.shape)
