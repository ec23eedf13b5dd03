"""Packing a tile that has holes. The encoder gets a stand-in frame for each, cheap to store."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tsvdcli.arrays import Array, Region, spread, whole
from tsvdcli.bitstream.tile import decode_tile
from tsvdcli.bounds import Census
from tsvdcli.holes import around_holes, hole_mask
from tsvdcli.meaning.variable import Variable
from tsvdcli.measures import Errors, Statistics, find_gaps
from tsvdcli.packing.checker import PackedTile
from tsvdcli.packing.goal import Goal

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
    can_mix = can_mix and not variable.alpha and find_gaps(values, variable.fills) is None
    samples = rows[:, :, spread(rows.shape[2], _VALUES)].astype(
        np.float64 if can_mix else rows.dtype
    )
    present = np.argwhere(~mask)
    for row, column in np.argwhere(mask).tolist():
        mixed = _mixture(rows, samples, mask, row, column) if can_mix else None
        nearest = present[np.abs(present - (row, column)).sum(1).argmin()]
        rows[row, column] = rows[tuple(nearest)] if mixed is None else mixed
    return rows.reshape(values.shape)


def _tightened(goal: Goal, real: Census, filled: Census) -> Goal:
    """The stand-ins' errors come out of what the real frames are allowed, and add nothing to it."""

    def scaled(limit: float, counted: Statistics | None, among: Statistics) -> float:
        count = counted.count if counted else 0
        return limit * math.sqrt(count / among.count) if count else math.inf

    if goal.rmse:
        return replace(goal, rmse=scaled(goal.rmse, real.data, filled.data))
    if goal.each is None:
        return goal
    pairs = zip(goal.each, filled.by_index.items(), strict=True)
    return replace(goal, each=tuple(scaled(a, real.by_index.get(k), b) for a, (k, b) in pairs))


def pack_with_holes(
    values: Array,
    variable: Variable,
    region: Region,
    goal: Goal,
    encode: Callable[[Array, Statistics, Goal], PackedTile],
) -> PackedTile:
    """The errors are those of the real frames, measured on what the bytes decode to."""
    fills, axis, everything = variable.fills, goal.axis, whole(values.shape)
    holes = tuple(map(tuple, np.argwhere(hole_mask(variable.holes, region)).tolist()))
    if not holes:
        return encode(values, Statistics.of(values, fills), goal)
    parts = [part for _, part in around_holes(holes, everything)]
    real = Census.merge([Census.of(values[part], part, fills, axis, None) for part in parts])
    values = with_stand_ins(values, variable, region)
    filled = Census.of(values, everything, fills, axis, None)
    tile = encode(values, filled.data, _tightened(goal, real, filled) if real.data.count else goal)
    restored = decode_tile(tile.data, values.shape, values.dtype)
    errors = Errors.merge(Errors.between(values[part], restored[part], fills) for part in parts)
    if axis is None:
        return replace(tile, errors=errors)
    by_index: list[list[Errors]] = [[] for _ in range(values.shape[axis])]
    for part in parts:
        found = Errors.along(values[part], restored[part], fills, axis)
        for index, one in enumerate(found, part[axis].start):
            by_index[index].append(one)
    return replace(tile, errors=errors, by_index=tuple(map(Errors.merge, by_index)))
