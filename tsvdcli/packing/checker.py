"""Holds a tile's goal in working units, and measures candidate codings against it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.arrays import Array, DType
from tsvdcli.measures import Errors, Fills, Statistics, find_gaps
from tsvdcli.packing.field import Field, make_field
from tsvdcli.packing.gaps import Gaps
from tsvdcli.packing.goal import Goal
from tsvdcli.packing.restoring import Restoration, rounding_slack
from tsvdcli.packing.scaling import Scaling
from tsvdcli.packing.tile_format import Coding, LossyTile, part_type

_SUMMING_MARGIN = 1e-6
"""Left unused, so that the bound holds however the user adds up the squares."""

_CORRECTION_STEPS = (1.5, 0.9, 0.45)
"""In units of the largest error. Coarse is cheapest; finer leaves room for a coarse type."""


@dataclass(frozen=True)
class PackedTile:
    data: bytes
    errors: Errors
    tubal_rank: int | None = None
    by_index: tuple[Errors, ...] = ()

    @property
    def size(self) -> int:
        return len(self.data)


class Checker:
    """In working units, for each real part of a value: `rmse` and `reach` are the bounds
    (infinite if absent), `spread` is the standard deviation, and `unit` is 1 for integers.
    """

    def __init__(
        self, values: Array, fills: Fills, data: Statistics, goal: Goal, centred: bool
    ) -> None:
        self.values, self.goal, self._fills, self._data = values, goal, fills, data
        self._parts = 2 if values.dtype.kind == "c" else 1
        origin = data.mean.real if centred and self._parts == 1 else 0.0
        self._scaling = Scaling.fit(part_type(values.dtype), data, origin, fills)
        self._mask = find_gaps(values, fills) if data.count < values.size else None
        self.gap_data = b"" if self._mask is None else Gaps.encode(values, self._mask)
        self._gaps = (
            Gaps.decode(self.gap_data, values.shape, values.dtype) if self.gap_data else None
        )

        self.count = values.size * self._parts
        self.spread = self.in_working_units(data.deviation)
        self.rmse = self.in_working_units(goal.rmse)
        self.reach = self.in_working_units(goal.max_error)
        self.unit = self.spacing = 0.0
        if values.dtype.kind in "iu":
            self.unit = self.in_working_units(1.0)
            if goal.max_error is not None:
                self.reach = (math.floor(goal.max_error) + 0.5) * self.unit
        else:  # the widest gap between neighbouring floats in the data's range
            peak = self._scaling.to_working_units(max(data.high, -data.low))
            self.spacing = peak * float(np.finfo(values.dtype).eps)

    def in_working_units(self, amount: float | None) -> float:
        if amount is None:
            return math.inf
        return self._scaling.to_working_units(amount) / math.sqrt(self._parts)

    def field(self, dtype: DType, smooth: bool = True) -> Field:
        return make_field(self.values, self._mask, self._scaling, dtype, smooth)

    def tile(self, coding: Coding, body: bytes = b"") -> LossyTile:
        return LossyTile(coding, self._scaling, self.gap_data, b"", body)

    def _restoration(self, working: Array) -> Restoration:
        return Restoration(working, self._scaling, self.values.dtype, self._gaps)

    def _share(self, errors: Errors) -> float:
        if not errors.within(None, self.goal.max_error):
            return math.inf
        return errors.rmse / self.goal.rmse / (1 - _SUMMING_MARGIN) if self.goal.rmse else 1.0

    def glance(self, working: Array, with_max_error: bool) -> float:
        """The share of the bound that these working values use. It proves nothing of any bytes."""
        errors, _ = self._restoration(working).measure(self.values, self._fills, 0.0, False)
        return self._share(errors if with_max_error else replace(errors, max_error=0.0))

    def check(self, tile: LossyTile) -> tuple[float, PackedTile | None]:
        """Decode the tile's bytes, correct outliers, and measure the share of the bound used."""
        transformed = tile.coding == Coding.TSVD
        correcting = transformed and self.goal.max_error is not None
        for step in _CORRECTION_STEPS if correcting else (0,):
            restored = self._restoration(tile.working_values(self.values.shape, self.values.dtype))
            slack = rounding_slack(restored.working.dtype) if transformed else 0.0
            if correcting:
                allowed = (
                    self.reach * min(step / _CORRECTION_STEPS[0], 1) - self.spacing - 2 * slack
                )
                fixes = restored.corrections(self.values, max(allowed, 0), step * self.reach)
                restored.apply_corrections(fixes)
                tile = replace(tile, corrections=fixes)
            errors, worst = restored.measure(self.values, self._fills, slack, correcting)
            del restored
            if (share := self._share(worst)) < math.inf:
                return share, PackedTile(tile.to_bytes(), errors)
        return math.inf, None

    def constant(self) -> PackedTile | None:
        """The tile as its origin alone, if that meets the goal."""
        data, goal, origin = self._data, self.goal, self._scaling.origin
        farthest = max(data.high - origin, origin - data.low)
        near = Errors(data.count, data.deviation, farthest).within(goal.rmse, goal.max_error)
        if farthest and not (near and goal.is_bound):
            return None
        share, packed = self.check(self.tile(Coding.CONSTANT))
        return packed if share <= 1 else None
