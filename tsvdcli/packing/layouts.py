"""Chooses the third-order layout of a packed tile."""

from __future__ import annotations

from typing import Any

import numpy as np

from tsvdcli.algebra.slice_svd import gram
from tsvdcli.arrays import Array, Shape, spread
from tsvdcli.bases.basis import LONGEST_MATRIX, Basis, Kind
from tsvdcli.coding.streams import BIT_PRICE
from tsvdcli.layout import Layout, candidate_layouts
from tsvdcli.packing import rates
from tsvdcli.packing.factoring import gaussian_factor_cost, leading_components
from tsvdcli.packing.field import Field
from tsvdcli.packing.planner import can_learn
from tsvdcli.threads import thread_map

_POOR_COST = 2
_TUBE_PREFERENCE = (Kind.LEARNED, Kind.DCT, Kind.FFT, Kind.IDENTITY, Kind.WAVELET)


def layout_with_tubes(shape: Shape, tubes: tuple[int, ...]) -> Layout:
    """The other axes in their own order, except that the columns are not left short."""
    rest = [axis for axis in range(len(shape)) if axis not in tubes]
    long_enough = min(max(shape[axis] for axis in rest), 16)
    column = max(axis for axis in rest if shape[axis] >= long_enough)
    rows = sorted((axis for axis in rest if axis != column), key=lambda axis: shape[axis] >= 16)
    return Layout(shape, tuple(rows), (column,), tubes)


def natural_layout(bases: list[Basis]) -> Layout:
    """For slices that will mostly be multiplied out: tubes where a basis packs energy best."""
    shape = tuple(basis.length for basis in bases)
    long = [axis for axis, size in enumerate(shape) if size > 1]

    def preference(axis: int) -> tuple[int, int]:
        kind = bases[axis].kind
        return _TUBE_PREFERENCE.index(kind), shape[axis] * (1 if kind == Kind.WAVELET else -1)

    return layout_with_tubes(shape, (min(long, key=preference),) if len(long) > 2 else ())


def _draw_slices(energies: Array, area: int, count: int) -> tuple[Array, Array]:
    """Slices drawn by the bits that their energy suggests, and how many each stands for."""
    worth = np.log1p(4 * energies / area) ** 1.5 + 1e-12
    marks = (np.arange(count) + 0.5) / count * worth.sum()
    drawn, times = np.unique(np.searchsorted(np.cumsum(worth), marks), return_counts=True)
    return drawn, times * worth.sum() / count / worth[drawn]


def best_factored_layout(coefficients: Array, step: float) -> Layout:
    """The layout whose slices cost least as factors, against the same slices multiplied out."""

    def relative_cost(layout: Layout) -> float:
        rows, columns, _ = layout.tensor_shape
        stacked = coefficients.transpose(layout.slice_order)
        energies = np.array([np.square(part / step).sum(dtype=float) for part in stacked])
        factored = dense = 1e-9
        for index, weight in zip(*_draw_slices(energies, rows * columns, 6), strict=True):
            matrix = stacked[index].reshape(rows, columns) / step
            saved = float(leading_components(matrix, min(rows, columns)).savings(1.0).max())
            factored += weight * (energies[index] / BIT_PRICE - saved)
            dense += weight * float(rates.cost(matrix).sum())
        return factored / dense

    layouts = candidate_layouts(coefficients.shape)
    return layouts[int(np.argmin(thread_map(relative_cost, layouts))) if len(layouts) > 1 else 0]


def _held_out_cost(slices: Array, rows: int, columns: int) -> Array:
    """The cost as factors of (rows, columns) slices, of which `slices` are random parts.

    Singular vectors come from half the columns and are judged on the other half, since
    any small or sparse sample looks low in rank by itself.
    """
    fitted, unseen = np.array_split(slices, 2, axis=2)
    vectors = np.linalg.eigh(gram(fitted))[1][:, :, ::-1]
    squares = np.square(vectors.swapaxes(1, 2) @ unseen).mean(axis=2)
    rank = slices.shape[1] * 5 // 8
    noise = squares[:, rank:].mean(axis=1, keepdims=True)
    signal = np.maximum(squares[:, :rank] - 2 * noise, 0) * (rows * columns / slices.shape[1])
    left_over = noise[:, 0] * (rows * columns / BIT_PRICE)
    return np.where(
        noise[:, 0] < 1, gaussian_factor_cost(signal, rows, columns) + left_over, np.inf
    )


def _probed_cost(field: Field, layout: Layout, step: float) -> tuple[float, Kind]:
    """The least cost for each value as factors, and the tube transform that gives it.

    Rank survives a random choice of rows and columns, so small slices are enough to see it.
    """
    rows, columns, length = layout.tensor_shape
    side = 64 if field.values.size > 1_000_000 else 40
    sides, rng = (min(side, rows), min(2 * side, columns)), np.random.default_rng(0)
    picked = [
        rng.choice(*sizes, replace=False) for sizes in zip((rows, columns), sides, strict=True)
    ]
    places = np.unravel_index(picked[0][:, None], layout.sizes(layout.rows))
    places += np.unravel_index(picked[1], layout.sizes(layout.columns))
    key: tuple[Any, ...] = (..., *places)
    tubes = (
        field.convert(field.values.transpose(layout.slice_order)[key]).reshape(length, -1) / step
    )
    costs = {}
    for kind in (Kind.IDENTITY, Kind.FFT, Kind.DCT) if length > 1 else (Kind.IDENTITY,):
        matrix = Basis(kind, length).matrix.astype(tubes.dtype)
        glimpse = matrix @ tubes[:, spread(tubes.shape[1], 64)]
        drawn, weights = _draw_slices(np.square(glimpse).sum(axis=1), glimpse.shape[1], 2)
        # Every second DCT slice is a mix of two Fourier ones, so neighbours are tried too.
        drawn = np.concatenate([drawn, np.minimum(drawn ^ 1, length - 1)])
        weights = np.tile(weights / 2, 2)
        slices = (matrix[drawn] @ tubes).reshape(-1, *sides).astype(np.float64)
        costs[kind] = float(_held_out_cost(slices, rows, columns) @ weights)
    best = min(costs, key=costs.__getitem__)
    return costs[best] / field.values.size, best


def probe_low_rank(
    field: Field, fixed: Layout | None, step: float, rival: float
) -> tuple[Layout, Kind] | None:
    """A layout and tube transform whose slices have so low a rank that they beat `rival`.

    `rival` is the cost for each value under the planned bases. Where that is high, any axis
    may hide low tubal rank. An axis too long for a learned basis may have low rank anyway,
    which a single slice with that axis as its rows would catch.
    """
    shape = field.shape
    long = [axis for axis, size in enumerate(shape) if size > 1]
    layouts = [fixed] if fixed and rival > _POOR_COST else []
    if not fixed and len(long) > 2:
        layouts = [layout_with_tubes(shape, (axis,)) for axis in long if rival > _POOR_COST]
        layouts += [
            Layout(shape, (axis,), tuple(a for a in range(len(shape)) if a != axis), ())
            for axis in long
            if not can_learn(shape, axis)
        ]
    feasible = [
        layout
        for layout in layouts
        if len(layout.tubes) < 2
        and layout.tensor_shape[2] <= LONGEST_MATRIX
        and 16 <= min(layout.tensor_shape[:2]) <= 2048
    ]
    costs = thread_map(lambda layout: _probed_cost(field, layout, step), feasible)
    if not costs or min(costs)[0] > 0.7 * rival:
        return None
    return feasible[costs.index(min(costs))], min(costs)[1]
