"""Holds a tile's goal in working units, and measures candidate codings against it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.bitstream.palette import Gaps
from tsvdcli.bitstream.restoring import Restoration
from tsvdcli.bitstream.tile import Coding, LossyTile
from tsvdcli.core.arrays import Array, DType, Shape
from tsvdcli.core.layout import Layout
from tsvdcli.core.limits import largest_share
from tsvdcli.core.measures import Errors, Fills, Statistics
from tsvdcli.encoder.field import Field, fit_scaling, make_field
from tsvdcli.encoder.gaps import encode_gaps
from tsvdcli.encoder.goal import Goal
from tsvdcli.encoder.measuring import corrections, measure
from tsvdcli.encoder.planning.plan import Plan

_SUMMING_MARGIN = 1e-6
"""Left unused, so that the bound holds however the user adds up the squares."""

_CORRECTION_STEPS = (1.5, 0.9, 0.45)
"""In units of the largest error. Coarse is cheapest; finer leaves room for a coarse type."""


@dataclass(frozen=True)
class PackedTile:
    """`plan` can start the next tile off.

    `tensor_shape` is that of the layout in which the tile has its `tubal_rank`. `layout` is the
    tile's t-SVD layout with no axis split, and `is_fourier` says that `tubal_rank` holds for it
    under the FFT.
    """

    data: bytes
    errors: Errors
    tubal_rank: int | None = None
    plan: Plan | None = None
    tensor_shape: Shape | None = None
    layout: Layout | None = None
    is_fourier: bool = False

    @property
    def size(self) -> int:
        return len(self.data)


@dataclass(frozen=True)
class Aim:
    """In working units, for each real part of a value: `rmse` and `reach` are the bounds
    (infinite if absent), `spread` is the standard deviation, and `unit` is 1 for integers.
    """

    rmse: float
    reach: float
    spread: float
    unit: float


class Checker:
    def __init__(
        self, values: Array, fills: Fills, data: Statistics, goal: Goal, origin: float
    ) -> None:
        self.values, self.goal, self._fills, self._data = values, goal, fills, data
        self._parts = 2 if values.dtype.kind == "c" else 1
        self.count = values.size * self._parts
        self.scaling = fit_scaling(values.dtype, data, origin if self._parts == 1 else 0.0, fills)
        self._mask = goal.gaps
        self.gap_data = encode_gaps(values, self._mask)

        reach, unit, self.spacing = self.in_working_units(goal.max_error), 0.0, 0.0
        if values.dtype.kind in "iu":
            unit = self.in_working_units(1.0)
            reach = reach if goal.max_error is None else (math.floor(goal.max_error) + 0.5) * unit
        else:  # the widest gap between neighbouring floats in the data's range
            peak = self.scaling.to_working_units(max(data.high, -data.low))
            self.spacing = peak * float(np.finfo(values.dtype).eps)
        rmse = min(map(self.in_working_units, (goal.rmse, *(goal.each or ()))))
        self.aim = Aim(rmse, reach, self.in_working_units(data.deviation), unit)

    def in_working_units(self, amount: float | None) -> float:
        if amount is None:
            return math.inf
        return self.scaling.to_working_units(amount) / math.sqrt(self._parts)

    def field(self, dtype: DType, smooth: bool = True, gains: Array | None = None) -> Field:
        return make_field(self.values, self._mask, self.scaling, dtype, smooth, gains)

    def tile(self, coding: Coding, body: bytes = b"") -> LossyTile:
        return LossyTile(coding, self.scaling, self.gap_data, b"", body)

    def _measure(self, restored: Restoration, with_max_error: bool) -> tuple[float, Errors]:
        """The share of the goal that the errors could use on another machine, and those here."""
        goal = self.goal
        everywhere = with_max_error and (goal.max_error, goal.relative) != (None, None)
        here, worst = measure(restored, self.values, self._fills, goal, everywhere)
        singles = goal.on_each_value(worst) if with_max_error else ()
        if worst.max_error == math.inf or any(error > limit for _, error, limit in singles):
            return math.inf, here
        share = largest_share(list(goal.on_average(worst)))
        return 1.0 if share is None else share / (1 - _SUMMING_MARGIN), here

    def glance(self, working: Array, with_max_error: bool) -> tuple[float, Errors]:
        """`_measure` of working values that come from no bytes, so it proves nothing."""
        gaps = Gaps.read(self.gap_data, self.values.shape, self.values.dtype)
        return self._measure(
            Restoration(working, self.scaling, self.values.dtype, gaps), with_max_error
        )

    def check(self, tile: LossyTile) -> tuple[float, PackedTile | None]:
        """Read the tile from its bytes as a decoder does, and measure the share of the bound used.

        Values that are too far off get corrections, which are then read from the bytes too.
        """
        shape, dtype, reach = self.values.shape, self.values.dtype, self.aim.reach
        correcting = tile.coding == Coding.TSVD and self.goal.max_error is not None
        for step in _CORRECTION_STEPS if correcting else (0,):
            data = tile.to_bytes()
            restored = (stored := LossyTile.read(data, dtype)).restoration(shape, dtype)
            if correcting:
                allowed = reach * min(step / _CORRECTION_STEPS[0], 1) - self.spacing
                allowed -= 2 * float(np.max(restored.slack))
                fixes = corrections(restored, self.values, max(allowed, 0), step * reach)
                data = replace(tile, corrections=fixes).to_bytes()
                stored = LossyTile.read(data, dtype)
            restored.apply_corrections(stored.corrections)
            share, errors = self._measure(restored, True)
            del restored
            if share < math.inf:
                return share, PackedTile(data, errors)
        return math.inf, None

    def constant(self) -> PackedTile | None:
        """The tile as its origin alone, if that meets the goal."""
        data, goal, origin = self._data, self.goal, self.scaling.origin
        farthest = max(data.high - origin, origin - data.low)
        loosest = min(goal.rmse or math.inf, max(goal.each or [math.inf]))
        near = Errors(data.count, data.deviation, farthest).within(loosest, goal.max_error)
        if farthest and not (near and goal.is_bound):
            return None
        share, packed = self.check(self.tile(Coding.CONSTANT))
        return packed if share <= 1 else None
