"""Statistics of the data and errors of its restoration.

Both are kept as root mean squares, never as sums of squares, which would leave the
floating-point range for values near 1e-300 or 1e300.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tsvdcli.arrays import Array, energy, indices_of, is_numeric, pieces, real_parts
from tsvdcli.jit import WORTH_COMPILING, kernel
from tsvdcli.threads import thread_map

Fills = Sequence[float]
"""Values that stand for "no data", such as netCDF's _FillValue."""


_LANES = 256
"""Floats may not be added in another order, so only separate sums can run side by side."""


@kernel
def _sum_up(first: Array, second: Array, period: int, lanes: Array) -> None:
    """The sum, sum of squares and largest magnitude of first − second, in each of the lanes.

    `second` has the same length, or with `period` 0 only that of the lanes.
    """
    sums, squares, peaks = lanes[0], lanes[1], lanes[2]
    for start in range(0, first.size, sums.size):
        ours, theirs = first[start : start + sums.size], second[start * period :]
        for lane in range(ours.size):
            difference = np.float64(ours[lane]) - np.float64(theirs[lane])
            sums[lane] += difference
            squares[lane] += difference * difference
            peaks[lane] = abs(difference) if abs(difference) > peaks[lane] else peaks[lane]


def _sums(values: Array, other: Array, fills: Fills) -> tuple[float, float, float] | None:
    """`_sum_up` of values less an array or one value. None unless they are plain and finite."""
    is_plain = values.dtype.kind in "iuf" and values.itemsize <= 4 and values.dtype.char != "e"
    if fills or values.size < WORTH_COMPILING or not (is_plain and values.dtype.isnative):
        return None
    lanes = np.zeros((3, _LANES))
    second = np.full(_LANES, other) if other.size == 1 else other
    _sum_up(values, second, int(other.size > 1), lanes)
    if not np.isfinite(lanes[1]).all():
        return None
    return float(lanes[0].sum()), float(lanes[1].sum()), float(lanes[2].max())


def find_gaps(values: Array, fills: Fills) -> Array | None:
    """Where values are NaN, infinite or a fill value; None if nowhere."""
    if values.dtype.kind in "iu" and not fills:
        return None
    gaps = np.asarray(~np.isfinite(values))
    for fill in fills:
        gaps |= values == values.dtype.type(fill)
    return gaps if gaps.any() else None


def pooled(parts: Iterable[tuple[int, float]]) -> float:
    """The root mean square of a whole, from each part's count and root mean square."""
    pairs = list(parts)
    total = sum(count for count, _ in pairs)
    return math.hypot(*(rms * math.sqrt(count / total) for count, rms in pairs if count))


@dataclass(frozen=True)
class Statistics:
    """Of the valid values. A complex value counts once, and both its parts set the range."""

    count: int = 0
    low: float = math.inf
    high: float = -math.inf
    mean: complex = 0.0
    deviation: float = 0.0

    @property
    def rms(self) -> float:
        return math.hypot(self.mean.real, self.mean.imag, self.deviation)

    @property
    def half_range(self) -> float:
        if not self.count:
            return 0.0
        width = self.high - self.low  # exact for integers, however large
        return width / 2 if math.isfinite(width) else self.high / 2 - self.low / 2

    @classmethod
    def merge(cls, parts: Iterable[Statistics]) -> Statistics:
        filled = [part for part in parts if part.count]
        if not filled:
            return cls()
        count = sum(part.count for part in filled)
        first = filled[0].mean
        mean = first + 2 * sum((p.mean / 2 - first / 2) * (p.count / count) for p in filled)
        shifts = [part.mean - mean for part in filled]
        deviation = pooled(
            (part.count, math.hypot(part.deviation, shift.real, shift.imag))
            for part, shift in zip(filled, shifts, strict=True)
        )
        low, high = min(p.low for p in filled), max(p.high for p in filled)
        return cls(count, low, high, mean, deviation)

    @classmethod
    def of(cls, values: Array, fills: Fills = ()) -> Statistics:
        if not is_numeric(values.dtype):
            return cls()
        return cls.merge(thread_map(lambda at: cls._of(values[at], fills), pieces(values.shape)))

    @classmethod
    def along(cls, values: Array, fills: Fills, axis: int) -> list[Statistics]:
        """Those of each index of an axis."""
        return thread_map(lambda at: cls.of(values[at], fills), indices_of(values.shape, axis))

    @classmethod
    def _of(cls, values: Array, fills: Fills) -> Statistics:
        values = np.ravel(values)
        if sums := _sums(values, values[:1], fills):
            shift, squares = sums[0] / values.size, sums[1] / values.size
            deviation = math.sqrt(max(squares - shift**2, 0))
            return cls(
                values.size,
                values.min().item(),
                values.max().item(),
                complex(values[0].item() + shift),
                deviation,
            )
        gaps = find_gaps(values, fills)
        values = values if gaps is None else values[~gaps]
        if not values.size:
            return cls()
        parts = real_parts(values).reshape(values.size, -1)
        least, number = parts.min(), int if values.dtype.kind in "iu" else float
        low, high = number(least), number(parts.max())
        with np.errstate(all="ignore"):
            if values.dtype.kind in "iu":
                unit = 1.0
                centred = _unwrapped(parts - least)
            else:
                unit = 2.0 ** min(max(math.frexp(max(high, -low))[1], -1000), 1000)
                centred = np.multiply(parts, 1 / unit, dtype=np.float64)
                centred -= low / unit
            means = [float(np.einsum("i->", column)) / len(column) for column in centred.T]
            centred -= np.array(means, centred.dtype)
            mean = complex(*((low / unit + part) * unit for part in means))
            return cls(
                values.size, low, high, mean, math.sqrt(energy(centred) / values.size) * unit
            )


def _unwrapped(differences: Array) -> Array:
    """Differences of integers that are known not to be negative, as floats."""
    size = differences.itemsize
    return np.asarray(differences).view(f"u{size}").astype("f4" if size < 4 else "f8")


def distance(first: Array, second: Array) -> Array:
    """|first − second| as floats, with no wrap-around and no digits lost to large integers."""
    if first.dtype.kind in "iu":
        return _unwrapped(np.maximum(first, second) - np.minimum(first, second))
    with np.errstate(over="ignore"):
        wide = np.result_type(first, np.float64)
        return np.asarray(np.abs(np.subtract(first, second, dtype=wide)), np.float64)


def same_bits(first: Array, second: Array) -> bool:
    """Equality that tells NaNs and signed zeros apart."""
    if first.dtype.char in "gG":  # long doubles carry padding of any content
        return bool(np.array_equal(real_parts(first), real_parts(second), equal_nan=True))
    return first.tobytes() == second.astype(first.dtype, copy=False).tobytes()


@dataclass(frozen=True)
class Errors:
    """Over the valid values. A gap, or a value that is no number, must come back exactly."""

    count: int = 0
    rmse: float = 0.0
    max_error: float = 0.0

    @classmethod
    def merge(cls, parts: Iterable[Errors]) -> Errors:
        listed = list(parts)
        rmse = pooled((part.count, part.rmse) for part in listed)
        worst = max((part.max_error for part in listed), default=0.0)
        return cls(sum(part.count for part in listed), rmse, worst)

    @classmethod
    def from_distances(cls, distances: Array) -> Errors:
        worst = float(distances.max(initial=0))
        if not 0 < worst < math.inf:
            return cls(distances.size, *[0.0 if worst == 0 else math.inf] * 2)
        unit = 1.0 if 1e-12 < worst < 1e12 else worst
        squares = energy(distances if unit == 1 else distances / unit)
        return cls(distances.size, math.sqrt(squares / distances.size) * unit, worst)

    @classmethod
    def between(cls, original: Array, restored: Array, fills: Fills = ()) -> Errors:
        regions = pieces(original.shape)
        return cls.merge(
            thread_map(lambda at: cls.of_piece(original[at], restored[at], fills), regions)
        )

    @classmethod
    def along(cls, original: Array, restored: Array, fills: Fills, axis: int) -> list[Errors]:
        """Those of each index of an axis."""
        regions = indices_of(original.shape, axis)
        return thread_map(lambda at: cls.between(original[at], restored[at], fills), regions)

    @classmethod
    def of_piece(cls, original: Array, restored: Array, fills: Fills) -> Errors:
        """Like `between`, for arrays that are small enough to take at once."""
        before, after = np.ravel(original), np.ravel(restored)
        broken = cls(before.size, math.inf, math.inf)
        if not is_numeric(before.dtype):
            return cls() if same_bits(before, after) else broken
        if before.dtype == after.dtype and (sums := _sums(before, after, fills)):
            return cls(before.size, math.sqrt(sums[1] / before.size), sums[2])
        gaps = find_gaps(before, fills)
        if gaps is not None:
            if not same_bits(before[gaps], after[gaps]):
                return broken
            before, after = before[~gaps], after[~gaps]
        if find_gaps(after, fills) is not None:
            return broken
        return cls.from_distances(distance(before, after))

    def within(self, rmse: float | None, max_error: float | None) -> bool:
        limits = ((self.rmse, rmse), (self.max_error, max_error))
        return self.max_error < math.inf and all(
            limit is None or error <= limit for error, limit in limits
        )
