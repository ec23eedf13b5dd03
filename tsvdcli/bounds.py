"""What a target allows one array, given what its file declares and what its values are like."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tsvdcli.arrays import Array, DType, Region
from tsvdcli.measures import Errors, Fills, Statistics
from tsvdcli.options import DEFAULT_SHARE_OF_DEVIATION, Target

Indices = tuple[int, tuple[int, ...]]
"""An axis, and some indices along it."""

UNSCALED = (1.0, 0.0)


def within(indices: Indices | None, region: Region) -> Indices | None:
    """Those that lie in a region, counted from its start; None if none do."""
    if not indices:
        return None
    axis, span = indices[0], region[indices[0]]
    inside = tuple(k - span.start for k in indices[1] if span.start <= k < span.stop)
    return (axis, inside) if inside else None


@dataclass(frozen=True)
class Census:
    """The statistics of a tile or an array, and of each index of one of its axes.

    `opaque` is the same without the alpha channel, where there is one.
    """

    data: Statistics
    by_index: dict[int, Statistics] = field(default_factory=dict)
    opaque: Census | None = None

    @classmethod
    def of(
        cls, values: Array, region: Region, fills: Fills, axis: int | None, alpha: Indices | None
    ) -> Census:
        """`values` are those of `region`. Indices count from the start of the whole array."""
        numbers = [] if axis is None else list(range(region[axis].start, region[axis].stop))
        census = cls._of(values, fills, axis, numbers)
        if not (here := within(alpha, region)):
            return census
        numbers = [n for k, n in enumerate(numbers) if axis != here[0] or k not in here[1]]
        colours = np.delete(values, here[1], here[0])
        return replace(census, opaque=cls._of(colours, fills, axis, numbers))

    @classmethod
    def _of(cls, values: Array, fills: Fills, axis: int | None, numbers: list[int]) -> Census:
        if not values.size:
            return cls(Statistics())
        if axis is None:
            return cls(Statistics.of(values, fills))
        each = Statistics.along(values, fills, axis)
        return cls(Statistics.merge(each), dict(zip(numbers, each, strict=True)))

    @classmethod
    def merge(cls, parts: Sequence[Census]) -> Census:
        if len(parts) == 1:
            return parts[0]
        grouped: dict[int, list[Statistics]] = {}
        for part in parts:
            for number, data in part.by_index.items():
                grouped.setdefault(number, []).append(data)
        has_alpha = any(part.opaque for part in parts)
        return cls(
            Statistics.merge(part.data for part in parts),
            {number: Statistics.merge(grouped[number]) for number in sorted(grouped)},
            cls.merge([part.opaque or part for part in parts]) if has_alpha else None,
        )


@dataclass(frozen=True)
class Limits:
    """In the units that are stored. `each` has an RMSE for each index, in place of `rmse`.

    Under the default target, `decided_by` is the tighter of its halves: "tol", "deviation",
    or "both" where the indices differ.
    """

    rmse: float | None = None
    max_error: float | None = None
    each: tuple[float, ...] | None = None
    decided_by: str | None = None

    def fault(self, name: str, errors: Errors, by_index: Sequence[Errors]) -> str | None:
        """How the errors break these limits, if they do."""
        if errors.max_error == math.inf:
            return f"values of {name} that must be exact differ"
        if not errors.within(self.rmse, None):
            return f"the RMSE of {name} is {errors.rmse:.6g}, over the {self.rmse:.6g} allowed"
        if not errors.within(None, self.max_error):
            return f"{name} is off by {errors.max_error:.6g}, over the {self.max_error:.6g} allowed"
        for index, limit in enumerate(self.each or ()):
            if (rmse := by_index[index].rmse) > limit:
                where = f"{name} at index {index}"
                return f"the RMSE of {where} is {rmse:.6g}, over the {limit:.6g} allowed"
        return None


@dataclass(frozen=True)
class Bound:
    """A target as it holds for one array.

    Each index of the axis `per` meets it by itself. `alpha` is exact, and counts in no norm. A
    reader sees value·scale + offset, given as `scaling`; the target holds on both, but under
    `physical` its absolute amounts hold only on what the reader sees.
    """

    target: Target = Target()
    per: int | None = None
    alpha: Indices | None = None
    scaling: tuple[float, float] = UNSCALED
    physical: bool = False

    def limits(self, census: Census) -> Limits:
        opaque, target = census.opaque or census, self.target
        max_error = self._absolute(target.max_error, opaque.data)
        if target.allowed_rmse(1.0, 1.0) is None:
            return Limits(None, max_error)
        pairs = [(census.data, opaque.data)]
        if self.per is not None:
            pairs = [(d, opaque.by_index.get(k, Statistics())) for k, d in census.by_index.items()]
        rmses, deciders = [], set()
        for whole, counted in pairs:
            rmse, decider = self._allowed_rmse(counted)
            # The alpha channel has no error, and must not lend the colours its share.
            share = math.sqrt(counted.count / max(whole.count, 1))
            rmses.append(rmse * share if whole.count or self.per is None else math.inf)
            deciders |= {decider} if counted.deviation else set()
        decided_by = "both" if len(deciders) > 1 else next(iter(deciders), "deviation")
        limits = Limits(None, max_error, None, decided_by if target.is_default else None)
        if self.per is None:
            return replace(limits, rmse=rmses[0])
        return replace(limits, each=tuple(rmses))

    def as_stored(self, values: Sequence[float], dtype: DType) -> list[float]:
        """The values, and the stored numbers that a reader sees as them."""
        scale, offset = self.scaling
        unscaled = [(value - offset) / scale for value in values if self.scaling != UNSCALED]
        if dtype.kind in "iu":
            unscaled = [round(value) for value in unscaled if math.isfinite(value)]
        return [*values, *unscaled]

    def seen_rms(self, data: Statistics) -> float:
        """The root mean square of what a reader sees, divided by the scale."""
        scale, offset = self.scaling
        return replace(data, mean=data.mean + offset / scale).rms

    def _allowed_rmse(self, data: Statistics) -> tuple[float, str]:
        target, slack = self.target, self._rounding(data)
        if (rmse := self._absolute(target.rmse, data)) is not None:
            return rmse, "rmse"
        stored = target.allowed_rmse(data.rms, data.half_range) or 0.0
        seen = target.allowed_rmse(self.seen_rms(data), data.half_range) or 0.0
        rmse = max(min(stored, seen - slack), 0.0)
        by_deviation = max(DEFAULT_SHARE_OF_DEVIATION * data.deviation - slack, 0.0)
        if target.is_default and by_deviation < rmse:
            return by_deviation, "deviation"
        return rmse, "tol"

    def _absolute(self, amount: float | None, data: Statistics) -> float | None:
        if amount is None:
            return None
        seen = max(amount / abs(self.scaling[0]) - self._rounding(data), 0.0)
        return seen if self.physical else min(seen, amount)

    def _rounding(self, data: Statistics) -> float:
        """How much a reader's own arithmetic may add to an error, as it scales the values."""
        scale, offset = self.scaling
        if self.scaling == UNSCALED or not data.count:
            return 0.0
        peak = max(data.high, -data.low) + abs(offset / scale)
        is_whole = isinstance(data.low, int) and scale % 1 == offset % 1 == 0
        if is_whole and peak * abs(scale) < 1 << 24:
            return 0.0
        with np.errstate(over="ignore"):
            is_single = float(np.float32(scale)) == scale  # readers work in the attribute's type
        return 2 * peak * float(np.finfo(np.float32 if is_single else np.float64).eps)


def merged_by_index(tiles: Iterable[tuple[int, Sequence[Errors]]]) -> list[Errors]:
    """The errors of each index of an axis, from each tile's first index and its errors."""
    grouped: dict[int, list[Errors]] = {}
    for start, errors in tiles:
        for number, part in enumerate(errors, start):
            grouped.setdefault(number, []).append(part)
    return [Errors.merge(grouped[number]) for number in sorted(grouped)]
