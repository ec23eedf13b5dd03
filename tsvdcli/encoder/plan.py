"""What was chosen for a tile. The next tile or array like it can start from there."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from tsvdcli.bitstream.bases.basis import Basis, Kind
from tsvdcli.core.arrays import Array, Shape
from tsvdcli.core.layout import Axes, Layout
from tsvdcli.encoder import tuning

WHOLE_BANDS = 1 << 30
"""The run length that cuts no band."""
ALL_SLICES = 1 << 31
"""The run length at which all slices share one Q, which is their learned basis as it is."""


@dataclass(frozen=True)
class Factoring:
    """A layout, and the most slices in a run. Without a run length no factors are stored.

    Q spans the rows, or with `transposed` the columns.
    """

    layout: Layout
    run_length: int | None = None
    transposed: bool = False

    @property
    def sides(self) -> Layout:
        """The layout whose rows Q spans."""
        return self.layout.transposed() if self.transposed else self.layout

    @property
    def order(self) -> Axes:
        return self.sides.slice_order if self.run_length else quick_order(self.layout.shape)


@dataclass(frozen=True)
class Plan:
    """Learned `bases` stand only for their kind. `cost` is in bits for each value.

    `step_factor` is the step that met the limits over the first guess at it, `error_factor` the
    coefficients' squared error then over the one allowed, and `filter` the restoring filter that
    it did so with, which holds only within one array.
    """

    bases: tuple[Basis, ...]
    factoring: Factoring
    cost: float
    step_factor: float | None = None
    error_factor: float = 0.0
    filter: bytes | None = None

    def costs_like(self, cost: float) -> bool:
        bits = max(cost, self.cost) * math.prod(self.factoring.layout.shape)
        factor = tuning.RESEMBLANCE if bits > tuning.FEW_BITS else tuning.LOOSE_RESEMBLANCE
        return 1 / factor < cost / self.cost < factor

    def is_like(self, other: Plan) -> bool:
        """Whether what one of the two learned of its step and filter should hold for the other."""
        kinds = [[basis.kind for basis in plan.bases] for plan in (self, other)]
        return (
            kinds[0] == kinds[1]
            and self.factoring.order == other.factoring.order
            and self.factoring.layout.shape == other.factoring.layout.shape
            and self.costs_like(other.cost)
        )


def quick_order(shape: tuple[int, ...]) -> Axes:
    """Transforms and coders are slow across a short last axis, such as colour, so those lead."""
    return tuple(sorted(range(len(shape)), key=lambda axis: shape[axis] > tuning.SHORT_LAST_AXIS))


def layout_of(shape: Shape, rows: Axes, tubes: Axes) -> Layout:
    columns = tuple(axis for axis in quick_order(shape) if axis not in rows + tubes)
    return Layout(shape, rows, columns, tubes)


def natural_layout(shape: Shape, long: list[int]) -> Layout:
    """Where no factors pay: the shortest axis as tubes, which leaves the fewest, largest slices."""
    tubes = (min(long[::-1], key=shape.__getitem__),) if len(long) > 2 else ()
    sides = [axis for axis in long if axis not in tubes]
    return layout_of(shape, tuple(sides[:-1] or sides), tubes)


def number_runs_along(basis: Basis, count: int, run_length: int) -> Array:
    """The run of each of `count` indices. Runs end where a wavelet's bands do, or at octaves."""
    if run_length == ALL_SLICES:
        return np.zeros(count, np.int64)
    is_wavelet = basis.kind in (Kind.WAVELET, Kind.ORTHOGONAL_WAVELET)
    levels = (
        basis.levels
        if is_wavelet
        else 0
        if basis.kind == Kind.IDENTITY
        else tuning.MOST_RUN_OCTAVES
    )
    edges = sorted({0, *(-(-count // 2**level) for level in range(levels + 1))})
    starts = np.zeros(count, np.int64)
    for first, stop in itertools.pairwise(edges):
        parts = -(-(stop - first) // run_length)
        starts[first + np.arange(parts) * (stop - first) // parts] = 1
    return np.cumsum(starts) - 1
