"""The errors of restored values.

They are kept as root mean squares and never as sums of squares, which would leave the range of
floats for values near 1e-300 or 1e300. An argument `missing` is true where a value does not count.
NaN and infinities never count, whether or not it says so.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tsvdcli.core import measure_kernels
from tsvdcli.core.arrays import (
    Array,
    Region,
    around_axis,
    is_numeric,
    part_of,
    pieces,
    real_parts,
    union,
)
from tsvdcli.core.threads import thread_map

Fills = Sequence[float]
"""Values that stand for "no data", such as netCDF's _FillValue."""

KERNEL_TYPES = frozenset(map(np.dtype, ("u1", "i2", "u2", "f4", "f8")))
_MODEST = 1e100
"""Numbers between this and its inverse can be squared and summed as they are."""


def find_missing(values: Array, fills: Fills) -> Array | None:
    """Where values are NaN, infinite or a fill value, or None if that is nowhere."""
    if values.dtype.kind in "iu" and not fills:
        return None
    missing = np.asarray(~np.isfinite(values))
    for fill in fills:
        missing |= values == values.dtype.type(fill)
    return missing if missing.any() else None


def missing_at(missing: Array | None, region: Region) -> Array | None:
    return None if missing is None else missing[region]


def pooled(parts: Iterable[tuple[int, float]]) -> float:
    """The root mean square of a whole, from each part's count and root mean square."""
    pairs = list(parts)
    total = sum(count for count, _ in pairs)
    return math.hypot(*(rms * math.sqrt(count / total) for count, rms in pairs if count))


def unit_near(size: float) -> float:
    """A power of two by which numbers of this size become modest."""
    if not size or 1 / _MODEST < size < _MODEST:
        return 1.0
    return 2.0 ** min(max(math.frexp(size)[1], -1000), 1000)


def unwrapped(differences: Array) -> Array:
    """Differences of integers that are known not to be negative, as floats."""
    size = differences.itemsize
    return np.asarray(differences).view(f"u{size}").astype("f4" if size < 4 else "f8")


def distance(first: Array, second: Array) -> Array:
    """|first − second| as floats, with no wrap-around and no digits lost to large integers."""
    return np.asarray(np.abs(_difference(first, second)))


def _difference(first: Array, second: Array) -> Array:
    if first.dtype.kind in "iu":
        size = unwrapped(np.maximum(first, second) - np.minimum(first, second))
        return np.where(first < second, -size, size)
    with np.errstate(all="ignore"):
        wide = np.subtract(first, second, dtype=np.result_type(first, np.float64))
        return np.asarray(wide, np.complex128 if first.dtype.kind == "c" else np.float64)


def same_bits(first: Array, second: Array) -> bool:
    """Equality that tells NaNs and signed zeros apart."""
    if first.dtype.char in "gG":  # long doubles carry padding of any content
        return bool(np.array_equal(real_parts(first), real_parts(second), equal_nan=True))
    return first.tobytes() == second.astype(first.dtype, copy=False).tobytes()


@dataclass(frozen=True)
class IndexErrors:
    """The errors at some consecutive indices of an axis, of which the first is `start`."""

    start: int
    counts: Array
    rmse: Array
    max_error: Array

    @classmethod
    def merge(cls, parts: Sequence[IndexErrors]) -> IndexErrors:
        if len(parts) == 1:
            return parts[0]
        start = min(part.start for part in parts)
        counts, rmse, worst = np.zeros((3, max(p.start + len(p.rmse) for p in parts) - start))
        places = [slice(part.start - start, part.start - start + len(part.rmse)) for part in parts]
        for at, part in zip(places, parts, strict=True):
            counts[at] += part.counts
        for at, part in zip(places, parts, strict=True):
            weights = np.sqrt(part.counts / np.maximum(counts[at], 1))
            rmse[at] = np.hypot(rmse[at], part.rmse * weights)
            worst[at] = np.maximum(worst[at], part.max_error)
        return cls(start, counts, rmse, worst)

    def among(self, counts: Array) -> IndexErrors:
        """The errors of all indices, which hold `counts` values. The added ones have no error."""
        at, added = slice(self.start, self.start + len(self.rmse)), np.array(counts, float)
        added[at] -= self.counts
        return self.merge([self, IndexErrors(0, added, *np.zeros((2, len(added))))])


@dataclass(frozen=True)
class Errors:
    """Over the values that count. One that is missing, or is no number, must come back exactly.

    `shift` is how far the mean has moved. `along` has the errors at each index of some axes.
    `relative` is the largest error of a value over its own magnitude, if that was measured.
    `by_level` has what `NoiseLimit.sums` gives, where the noise grows with the value.
    `by_frame` has the error of each of a folder's frames by its number, as `Frames` defines it.
    """

    count: int = 0
    rmse: float = 0.0
    max_error: float = 0.0
    shift: complex = 0.0
    along: Mapping[int, IndexErrors] = field(default_factory=dict, compare=False)
    relative: float | None = None
    by_level: Mapping[int, Array] = field(default_factory=dict, compare=False)
    by_frame: Mapping[int, float] = field(default_factory=dict, compare=False)

    @classmethod
    def merge(cls, parts: Iterable[Errors]) -> Errors:
        listed = list(parts)
        if len(listed) == 1:
            return listed[0]
        count = sum(part.count for part in listed)
        axes = sorted({axis for part in listed for axis in part.along})
        by_level: dict[int, Array] = {}
        for channel, sums in (item for part in listed for item in part.by_level.items()):
            by_level[channel] = by_level.get(channel, 0) + sums
        by_frame: dict[int, float] = {}
        for number, error in (item for part in listed for item in part.by_frame.items()):
            by_frame[number] = math.hypot(by_frame.get(number, 0.0), error)
        return cls(
            count,
            pooled((part.count, part.rmse) for part in listed),
            max((part.max_error for part in listed), default=0.0),
            sum(part.shift * (part.count / count) for part in listed if part.count),
            {a: IndexErrors.merge([p.along[a] for p in listed if a in p.along]) for a in axes},
            max((part.relative for part in listed if part.relative is not None), default=None),
            by_level,
            by_frame,
        )

    def within_region(self, region: Region) -> Errors:
        """The errors of a region, with its indices counted as those of the array around it."""
        along = {a: replace(e, start=e.start + region[a].start) for a, e in self.along.items()}
        return replace(self, along=along) if along else self

    @classmethod
    def between(
        cls,
        original: Array,
        restored: Array,
        missing: Array | None = None,
        axes: Iterable[int] = (),
    ) -> Errors:
        def of_piece(at: Region) -> Errors:
            before, after = part_of(original, at), part_of(restored, at)
            return cls.of_piece(before, after, missing_at(missing, at), axes).within_region(at)

        return cls.merge(thread_map(of_piece, pieces(original.shape)))

    @classmethod
    def of_piece(
        cls, before: Array, after: Array, missing: Array | None, axes: Iterable[int] = ()
    ) -> Errors:
        """Like `between`, for arrays that are small enough to take at once."""
        broken = cls(before.size, math.inf, math.inf)
        if not is_numeric(before.dtype) or not before.size:
            return cls() if same_bits(before, after) else broken
        if before.dtype == after.dtype and before.dtype in KERNEL_TYPES and before.ndim:
            if missing is not None and not same_bits(before[missing], after[missing]):
                return broken
            before, after = (np.require(v, requirements=("C", "A")) for v in (before, after))
            found = cls._summed(before, after, missing, axes)
            if found.rmse < math.inf and unit_near(found.max_error) == 1:
                return found
        before, after = np.atleast_1d(before, after)
        missing = union(
            None if missing is None else np.atleast_1d(missing), find_missing(before, ())
        )
        if missing is not None and not same_bits(before[missing], after[missing]):
            return broken
        errors = _difference(after, before)
        if missing is not None:
            errors[missing] = 0
        sizes = np.abs(errors) if errors.dtype.kind == "c" else errors
        if not (worst := max(float(sizes.max()), -float(sizes.min()))) < math.inf:
            return broken
        unit = unit_near(worst)
        modest = np.ascontiguousarray(sizes if unit == 1 else sizes / unit, np.float64)
        found = cls._summed(np.zeros(sizes.shape), modest, missing, axes, unit)
        if errors.dtype.kind == "c":
            return replace(found, shift=complex((errors / max(found.count, 1)).sum()))
        return found

    @classmethod
    def _summed(
        cls,
        before: Array,
        after: Array,
        missing: Array | None,
        axes: Iterable[int],
        unit: float = 1.0,
    ) -> Errors:
        """The errors between two arrays that the kernel takes, and that agree in the gaps."""
        size, along, sums = before.size, {}, None
        for axis in axes:
            sums = np.zeros((3, before.shape[axis]))
            measure_kernels.sum_errors(around_axis(before, axis), around_axis(after, axis), sums)
            counts = np.full(sums.shape[1], size / sums.shape[1])
            if missing is not None:
                counts -= np.count_nonzero(around_axis(missing, axis), (0, 2))
            rmse = np.sqrt(sums[1] / np.maximum(counts, 1))
            along[axis] = IndexErrors(0, counts, rmse * unit, sums[2] * unit)
        if sums is None:
            sums = np.zeros((3, 1))
            measure_kernels.sum_errors(before.reshape(1, 1, -1), after.reshape(1, 1, -1), sums)
        totals, squares, peaks = sums.tolist()
        count = size - (0 if missing is None else int(np.count_nonzero(missing)))
        rmse, shift = math.sqrt(sum(squares) / max(count, 1)), sum(totals) / max(count, 1)
        return cls(count, float(rmse) * unit, max(peaks) * unit, shift * unit, along)

    def within(self, rmse: float | None, max_error: float | None) -> bool:
        limits = ((self.rmse, rmse), (self.max_error, max_error))
        return self.max_error < math.inf and all(
            limit is None or error <= limit for error, limit in limits
        )
