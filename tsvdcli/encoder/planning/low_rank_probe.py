"""Finds low tubal rank that no basis shows, where every slice has directions of its own."""

from __future__ import annotations

from typing import Any

import numpy as np

from tsvdcli.algebra.slice_svd import gram
from tsvdcli.bitstream.bases.basis import LONGEST_MATRIX, Basis, Kind
from tsvdcli.core.arrays import Array, adjoint, spread
from tsvdcli.core.layout import Layout
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder import rates, tuning
from tsvdcli.encoder.plan import layout_of
from tsvdcli.encoder.planning.learned import can_learn
from tsvdcli.encoder.planning.sample import draw_few
from tsvdcli.encoder.working import WorkingTile


def _held_out_cost(slices: Array, rows: int, columns: int) -> Array:
    """The cost as factors of (rows, columns) slices, of which `slices` are random parts.

    Singular vectors come from half the columns and are judged on the other half, since
    any small or sparse sample looks low in rank by itself.
    """
    fitted, unseen = np.array_split(slices, 2, axis=2)
    vectors = np.linalg.eigh(gram(fitted))[1][:, :, ::-1]
    squares = np.square(np.abs(adjoint(vectors) @ unseen)).mean(axis=2)
    rank = int(tuning.SIGNAL_SHARE * min(fitted.shape[1:]))
    noise = squares[:, rank:].mean(axis=1, keepdims=True)
    signal = np.maximum(squares[:, :rank] - 2 * noise, 0) * (rows * columns / slices.shape[1])
    kept = sum(size * rates.gaussian_cost(signal / size) for size in (rows, columns))
    costs = np.minimum(kept, signal / rates.BIT_PRICE).sum(axis=1)
    return np.where(
        noise[:, 0] < 1, costs + noise[:, 0] * (rows * columns / rates.BIT_PRICE), np.inf
    )


def _probed_cost(working: WorkingTile, layout: Layout, step: float) -> tuple[float, Kind]:
    """The least cost for each value as factors, and the tube transform that gives it.

    Rank survives a random choice of rows and columns, so small slices are enough to see it.
    """
    rows, columns, length = layout.tensor_shape
    side = (
        tuning.PROBED_ROWS
        if working.values.size > tuning.VALUES_WORTH_A_FULL_PROBE
        else tuning.FEWER_PROBED_ROWS
    )
    sides, rng = (min(side, rows), min(2 * side, columns)), np.random.default_rng(0)
    picked = [
        rng.choice(*sizes, replace=False) for sizes in zip((rows, columns), sides, strict=True)
    ]
    places = np.unravel_index(picked[0][:, None], layout.sizes(layout.rows))
    places += np.unravel_index(picked[1], layout.sizes(layout.columns))
    key: tuple[Any, ...] = (..., *places)
    tubes = (
        working.convert(working.values.transpose(layout.slice_order)[key]).reshape(length, -1)
        / step
    )
    costs = {}
    for kind in (Kind.IDENTITY, Kind.FFT, Kind.DCT) if length > 1 else (Kind.IDENTITY,):
        matrix = Basis(kind, length).matrix.astype(tubes.dtype)
        glimpse = matrix @ tubes[:, spread(tubes.shape[1], tuning.GLIMPSED_TUBES)]
        worth = np.log1p(4 * np.square(glimpse).mean(axis=1)) ** 1.5 + 1e-12
        drawn, weights = draw_few(worth, 2)
        if kind == Kind.FFT:  # two real slices are one of the paper's complex ones
            first = np.maximum((drawn + 1) // 2 * 2 - 1, 0)
            mixes = (
                matrix[first] + 1j * matrix[np.minimum(first + (drawn > 0), length - 1)]
            ) / 2**0.5
        else:  # every second DCT slice is a mix of two Fourier ones, so neighbours are tried too
            mixes, weights = (
                matrix[np.append(drawn, np.minimum(drawn ^ 1, length - 1))],
                np.tile(weights / 2, 2),
            )
        slices = (mixes @ tubes).reshape(-1, *sides).astype(np.result_type(mixes, np.float64))
        costs[kind] = float(_held_out_cost(slices, rows, columns) @ weights)
    best = min(costs, key=costs.__getitem__)
    return costs[best] / working.values.size, best


def _raw_cost(working: WorkingTile, step: float) -> float:
    """The cost for each value under no basis at all."""
    places = np.unravel_index(
        spread(working.values.size, tuning.GLIMPSED_VALUES), working.values.shape
    )
    return float(
        rates.gaussian_cost(np.var(working.convert(working.values[places]) / step, keepdims=True))[
            0
        ]
    )


def probe_low_rank(
    working: WorkingTile, fixed: Layout | None, step: float, rival: float, is_thorough: bool
) -> tuple[Layout, Kind] | None:
    """A layout and tube transform whose slices have so low a rank that they beat `rival`.

    `rival` is the cost for each value under the planned bases. Where that is high, any axis
    may hide low tubal rank. An axis too long for a learned basis may have low rank anyway,
    which a single slice with that axis as its rows would catch. Unless it `is_thorough`, the search
    leaves out data on which the bases gain much.
    """
    shape, long = working.shape, working.long_axes
    is_poor = rival > tuning.POOR_COST and (
        is_thorough or _raw_cost(working, step) - rival < tuning.SMOOTH_GAIN
    )
    layouts = [fixed] if fixed and rival > tuning.POOR_COST else []
    if not fixed and len(long) > 1:
        for tubes in long if is_poor and len(long) > 2 else ():
            sides = [axis for axis in long if axis != tubes]
            layouts.append(layout_of(shape, tuple(sides[:-1]), (tubes,)))
        unlearned = [axis for axis in long if not can_learn(shape, axis)]
        layouts += [
            layout_of(shape, (axis,), ()) for axis in unlearned[: None if len(long) > 2 else 1]
        ]
    feasible = [
        layout
        for layout in layouts
        if len(layout.tubes) < 2
        and layout.tensor_shape[2] <= LONGEST_MATRIX
        and tuning.MEANINGFUL_SIDE <= min(layout.tensor_shape[:2]) <= tuning.LONGEST_PROBED_SIDE
    ]
    costs = thread_map(lambda layout: _probed_cost(working, layout, step), feasible)
    if not costs or min(costs)[0] > tuning.PROBE_CLEARLY_WINS * rival:
        return None
    return feasible[costs.index(min(costs))], min(costs)[1]
