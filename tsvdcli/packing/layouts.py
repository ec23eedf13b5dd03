"""Chooses the third-order layout of a packed tile."""

from __future__ import annotations

import math

import numpy as np

from tsvdcli.algebra.slice_svd import full_svd, squared_singular_values
from tsvdcli.arrays import Array, Shape
from tsvdcli.bases.basis import Basis, Kind
from tsvdcli.layout import Layout, candidate_layouts
from tsvdcli.packing import rates
from tsvdcli.packing.field import Field
from tsvdcli.packing.slices import component_gains, gaussian_factor_cost
from tsvdcli.threads import thread_map

_PROBE_SIDE = 64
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
            matrix = stacked[index].reshape(1, rows, columns) / step
            U, s, Vh = full_svd(matrix)
            gains = component_gains(U[0].T * s[0, :, None], Vh[0] * s[0, :, None])
            saved = float(np.cumsum(gains).max(initial=0))
            factored += weight * (energies[index] / rates.BIT_PRICE - saved)
            dense += weight * float(rates.cost(matrix).sum())
        return factored / dense

    layouts = candidate_layouts(coefficients.shape)
    return layouts[int(np.argmin(thread_map(relative_cost, layouts))) if len(layouts) > 1 else 0]


def probe_low_rank(
    field: Field, fixed: Layout | None, step: float, rival: float
) -> tuple[Layout, Kind] | None:
    """A layout and tube transform under which slices have so low a rank that they beat `rival`.

    `rival` is a cost for each value. Rank survives a random choice of rows and columns, so
    small slices are enough to see it.
    """
    rng = np.random.default_rng(0)
    shape = field.shape
    long = [axis for axis, size in enumerate(shape) if size > 1]
    free = [layout_with_tubes(shape, (axis,)) for axis in long] if len(long) > 2 else []
    best, least = None, 0.7 * rival
    for layout in [fixed] if fixed else free:
        rows, columns, length = layout.tensor_shape
        if min(rows, columns) < 16 or length > 4096 or len(layout.tubes) != 1:
            continue
        side = min(_PROBE_SIDE, rows, columns)
        picked = [rng.choice(size, side, replace=False) for size in (rows, columns)]
        places = np.unravel_index(picked[0][:, None], layout.sizes(layout.rows))
        places += np.unravel_index(picked[1], layout.sizes(layout.columns))
        stacked = field.values.transpose(layout.slice_order)
        tubes = field.convert(stacked[(slice(None), *places)]) / step
        for kind in (Kind.FFT, Kind.DCT, Kind.IDENTITY):
            slices = tubes.copy()
            Basis(kind, length).apply(slices, 0)
            drawn, weights = _draw_slices(np.square(slices).sum(axis=(1, 2)), side**2, 3)
            squares = squared_singular_values(slices[drawn], 1e-9)
            if (squares[:, -side // 8] > side).any():
                continue
            squares *= rows * columns / side**2
            total = gaussian_factor_cost(squares, rows, columns) @ weights
            if (each := float(total) / math.prod(shape)) < least:
                best, least = (layout, kind), each
    return best
