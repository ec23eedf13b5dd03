"""A tile in which whole indices of an axis come back exactly, such as an alpha channel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tsvdcli.bitstream.tile import PartedTile
from tsvdcli.core.arrays import Array, Indices
from tsvdcli.core.measures import Errors, IndexErrors
from tsvdcli.encoder.checker import PackedTile
from tsvdcli.encoder.goal import Goal
from tsvdcli.encoder.tile import store_exactly


def pack_in_parts(
    values: Array, exact: Indices, goal: Goal, encode: Callable[[Array, Goal], PackedTile]
) -> PackedTile:
    """`encode` packs the other indices, and only their values count in the errors."""
    axis = exact[0]
    is_exact = np.isin(np.arange(values.shape[axis]), exact[1])
    if is_exact.all():
        return store_exactly(values, 0)

    def others(array: Array | None) -> Array | None:
        return None if array is None else array.compress(~is_exact, axis)

    kept, gaps = store_exactly(values.compress(is_exact, axis), 0), others(goal.gaps)
    rest = replace(
        goal,
        size=goal.size and goal.size - kept.size - len(is_exact) // 8 - 8,
        along={a: each[~is_exact] if a == axis else each for a, each in goal.along.items()},
        gaps=gaps if gaps is not None and gaps.any() else None,
        holes=others(goal.holes),
    )
    if goal.each and goal.axis == axis:
        rest = replace(rest, each=tuple(np.compress(~is_exact, goal.each).tolist()))
    tile = encode(values.compress(~is_exact, axis), rest)
    along = dict(tile.errors.along)
    if found := along.get(axis):
        spread = np.zeros((3, len(is_exact)))
        spread[:, ~is_exact] = found.counts, found.rmse, found.max_error
        along[axis] = IndexErrors(0, *spread)
    errors = Errors.merge([replace(tile.errors, along=along), kept.errors])
    data = PartedTile(axis, is_exact, kept.data, tile.data).to_bytes()
    return replace(tile, data=data, errors=errors)
