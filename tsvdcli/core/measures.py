"""Statistics of the data, and the errors of its restoration.

Both are kept as root mean squares and never as sums of squares, which would leave the range of
floats for values near 1e-300 or 1e300. An argument `gaps` is true where a value does not count.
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
    indices_of,
    is_numeric,
    part_of,
    pieces,
    real_parts,
    union,
)
from tsvdcli.core.threads import thread_map

Fills = Sequence[float]
"""Values that stand for "no data", such as netCDF's _FillValue."""

_KERNEL_TYPES = frozenset(map(np.dtype, ("u1", "i2", "u2", "f4", "f8")))
_MODEST = 1e100
"""Numbers between this and its inverse can be squared and summed as they are."""
_LONG_RUN = 128


def find_gaps(values: Array, fills: Fills) -> Array | None:
    """Where values are NaN, infinite or a fill value, or None if that is nowhere."""
    if values.dtype.kind in "iu" and not fills:
        return None
    gaps = np.asarray(~np.isfinite(values))
    for fill in fills:
        gaps |= values == values.dtype.type(fill)
    return gaps if gaps.any() else None


def gaps_at(gaps: Array | None, region: Region) -> Array | None:
    return None if gaps is None else gaps[region]


def pooled(parts: Iterable[tuple[int, float]]) -> float:
    """The root mean square of a whole, from each part's count and root mean square."""
    pairs = list(parts)
    total = sum(count for count, _ in pairs)
    return math.hypot(*(rms * math.sqrt(count / total) for count, rms in pairs if count))


def _unit_near(size: float) -> float:
    """A power of two by which numbers of this size become modest."""
    if not size or 1 / _MODEST < size < _MODEST:
        return 1.0
    return 2.0 ** min(max(math.frexp(size)[1], -1000), 1000)


def _for_kernels(values: Array, gaps: Array | None) -> Array | None:
    """The same real numbers in a type that the kernels take, with NaN in the gaps.

    It is None where that would lose digits, or where their squares could leave the range of floats.
    """
    if values.dtype.kind == "c" or values.itemsize > (8 if values.dtype.kind == "f" else 4):
        return None
    if gaps is not None or values.dtype not in _KERNEL_TYPES:
        values = values.astype(np.result_type(values.dtype, np.float32).newbyteorder("="), "C")
        if gaps is not None:
            values[gaps] = np.nan
    values = np.require(values, requirements=("C", "A"))
    if values.itemsize == 8:
        peak = max(np.fmax.reduce(values, None), -np.fmin.reduce(values, None))
        if peak == peak and (peak == math.inf or _unit_near(peak) != 1):
            return None
    return values


def _summaries(values: Array) -> Array:
    out = np.empty((6, values.shape[0], values.shape[2]))
    measure_kernels.summarise(values, out)
    return out


@dataclass(frozen=True)
class _Modest:
    """Values as `parts` that the kernels take. A value is `origin` + `unit` · its part.

    Complex values have two parts, and others one.
    """

    parts: list[Array]
    origin: float = 0
    unit: float = 1.0

    @classmethod
    def of(cls, values: Array, gaps: Array | None) -> _Modest:
        if (plain := _for_kernels(values, gaps)) is not None:
            return cls([plain])
        gaps = union(gaps, find_gaps(values, ()))
        valid = real_parts(values if gaps is None else values[~gaps])
        origin, unit = 0, 1.0
        with np.errstate(all="ignore"):
            if values.dtype.kind in "iu":
                origin = int(valid.min()) if valid.size else 0
                parts = [_unwrapped(values - values.dtype.type(origin))]
            else:
                unit = _unit_near(float(np.abs(valid).max(initial=0)))
                parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
                parts = [np.asarray(part / np.float64(unit)).astype("f8", "C") for part in parts]
        parts = [part if gaps is None else np.where(gaps, np.nan, part) for part in parts]
        return cls(list(map(np.ascontiguousarray, parts)), origin, unit)


@dataclass(frozen=True)
class Statistics:
    """Of the values that count. A complex value counts once, and both its parts set the range.

    `magnitude` is the mean of the absolute values, or a little less for complex ones.
    """

    count: int = 0
    low: float = math.inf
    high: float = -math.inf
    mean: complex = 0.0
    deviation: float = 0.0
    magnitude: float = 0.0

    @property
    def rms(self) -> float:
        return math.hypot(self.mean.real, self.mean.imag, self.deviation)

    @property
    def peak(self) -> float:
        return max(self.high, -self.low, 0)

    @property
    def half_range(self) -> float:
        if not self.count:
            return 0.0
        width = self.high - self.low  # exact for integers, however large
        return width / 2 if math.isfinite(width) else self.high / 2 - self.low / 2

    @classmethod
    def merge(cls, parts: Iterable[Statistics]) -> Statistics:
        filled = [part for part in parts if part.count]
        if len(filled) < 2:
            return filled[0] if filled else cls()
        count = sum(part.count for part in filled)
        first = filled[0].mean
        mean = first + 2 * sum((p.mean / 2 - first / 2) * (p.count / count) for p in filled)
        shifts = [part.mean - mean for part in filled]
        deviation = pooled(
            (part.count, math.hypot(part.deviation, shift.real, shift.imag))
            for part, shift in zip(filled, shifts, strict=True)
        )
        low, high = min(p.low for p in filled), max(p.high for p in filled)
        magnitude = sum(part.magnitude * (part.count / count) for part in filled)
        return cls(count, low, high, mean, deviation, magnitude)

    @classmethod
    def of(cls, values: Array, gaps: Array | None = None) -> Statistics:
        if not is_numeric(values.dtype):
            return cls()
        regions = pieces(values.shape)
        return cls.merge(thread_map(lambda at: cls._of(values[at], gaps_at(gaps, at)), regions))

    @classmethod
    def _of(cls, values: Array, gaps: Array | None) -> Statistics:
        values, gaps = np.atleast_1d(values), None if gaps is None else np.atleast_1d(gaps)
        modest = _Modest.of(values, gaps)
        rows = [_summaries(part.reshape(1, -1, 1)).ravel().tolist() for part in modest.parts]
        counts, means, squares, lows, highs, magnitudes = zip(*rows, strict=True)
        if not (count := int(counts[0])):
            return cls()
        origin, unit = modest.origin, modest.unit
        low: float = min(lows) * unit
        high: float = max(highs) * unit
        magnitude = math.hypot(*magnitudes) / count * unit
        if values.dtype.kind in "iu":
            low, high = int(low), int(high)
            if values.itemsize == 8:
                valid = values if gaps is None else values[~gaps]
                low, high, magnitude = origin, int(valid.max()), np.abs(valid.astype("f8")).mean()
        mean = origin + complex(*(part * unit for part in means))
        return cls(count, low, high, mean, math.sqrt(sum(squares) / count) * unit, float(magnitude))

    @classmethod
    def along(cls, values: Array, gaps: Array | None, axis: int) -> list[Statistics]:
        """Those of each index of an axis."""

        def of_piece(at: Region) -> Array | None:
            plain = _for_kernels(values[at], gaps_at(gaps, at))
            return None if plain is None else _by_index(around_axis(plain, axis))

        regions = pieces(values.shape)
        found = thread_map(of_piece, regions)
        together = np.zeros((6, values.shape[axis]))
        together[3], together[4] = math.inf, -math.inf
        for at, summary in zip(regions, found, strict=True):
            if summary is None:
                indices = indices_of(values.shape, axis)
                return thread_map(lambda at: cls.of(values[at], gaps_at(gaps, at)), indices)
            if len(found) > 1:
                summary = _combined(np.stack([together[:, at[axis]], summary], -1))
            together[:, at[axis]] = summary
        number = int if values.dtype.kind in "iu" else float
        return [
            cls(int(n), number(low), number(high), mean, math.sqrt(squares / n), magnitudes / n)
            if n
            else cls()
            for n, mean, squares, low, high, magnitudes in together.T.tolist()
        ]


def _combined(summaries: Array) -> Array:
    """Merges what `measure_kernels.summarise` gives, along the last axis."""
    counts, means, squares, lows, highs, magnitudes = summaries
    count, low, high = counts.sum(-1), lows.min(-1), highs.max(-1)
    origin = np.where(count > 0, low, 0)  # so that equal values have exactly their own mean
    mean = origin + np.vecdot(counts, means - origin[..., None]) / np.maximum(count, 1)
    between = np.vecdot(counts, np.square(means - mean[..., None]))
    return np.stack([count, mean, squares.sum(-1) + between, low, high, magnitudes.sum(-1)])


def _by_index(values: Array) -> Array:
    """The summary of each index of the middle axis, from whichever lines the kernel sums fast."""
    before, length, after = values.shape
    lines: Array
    if after >= _LONG_RUN or before == 1:
        lines = _summaries(values.reshape(-1, after, 1)).reshape(6, before, length, 1)
    else:
        rows = math.gcd(before, 64) if length * after < _LONG_RUN < before else 1
        lines = _summaries(values.reshape(1, -1, rows * length * after))
        lines = lines.reshape(6, rows, length, after)
    lines = lines.swapaxes(1, 2).reshape(6, length, -1)
    return lines[..., 0] if lines.shape[-1] == 1 else _combined(lines)


@dataclass(frozen=True)
class Lines:
    """The lines of an array along one axis, each of which has a count and a mean.

    `variation` is the root mean square of the values about the means of their lines.
    """

    count: int
    variation: float
    counts: Array
    means: Array

    @classmethod
    def of(cls, values: Array, gaps: Array | None, axis: int) -> Lines:
        """`values` are few enough to take at once."""
        modest = _Modest.of(values, gaps)
        found = [_summaries(around_axis(part, axis)).reshape(6, -1) for part in modest.parts]
        count, squares = int(found[0][0].sum()), sum(float(part[2].sum()) for part in found)
        means = found[0][1] if len(found) == 1 else found[0][1] + 1j * found[1][1]
        variation = math.sqrt(squares / max(count, 1)) * modest.unit
        return cls(count, variation, found[0][0], means * modest.unit + float(modest.origin))

    def joined(self, other: Lines) -> Lines:
        """These lines, continued by the other's."""
        count, counts = self.count + other.count, self.counts + other.counts
        share = other.counts / np.maximum(counts, 1)
        halves = other.means / 2 - self.means / 2
        sizes = np.abs(halves) * np.sqrt(self.counts * share / max(count, 1))
        # Means that differ only by their own rounding are equal.
        sizes[np.abs(halves) < 1e-15 * np.abs(self.means)] = 0
        unit = _unit_near(float(sizes.max(initial=0)))
        between = 2 * math.sqrt(float(np.square(sizes / unit).sum())) * unit
        within = pooled([(self.count, self.variation), (other.count, other.variation)])
        means = np.where(self.counts > 0, self.means + 2 * share * halves, other.means)
        return Lines(count, math.hypot(within, between), counts, means)


def _unwrapped(differences: Array) -> Array:
    """Differences of integers that are known not to be negative, as floats."""
    size = differences.itemsize
    return np.asarray(differences).view(f"u{size}").astype("f4" if size < 4 else "f8")


def distance(first: Array, second: Array) -> Array:
    """|first − second| as floats, with no wrap-around and no digits lost to large integers."""
    return np.asarray(np.abs(_difference(first, second)))


def _difference(first: Array, second: Array) -> Array:
    if first.dtype.kind in "iu":
        size = _unwrapped(np.maximum(first, second) - np.minimum(first, second))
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
    """Over the values that count. A gap, or a value that is no number, must come back exactly.

    `shift` is how far the mean has moved. `along` has the errors at each index of some axes.
    `relative` is the largest error of a value over its own magnitude, if that was measured.
    """

    count: int = 0
    rmse: float = 0.0
    max_error: float = 0.0
    shift: complex = 0.0
    along: Mapping[int, IndexErrors] = field(default_factory=dict, compare=False)
    relative: float | None = None

    @classmethod
    def merge(cls, parts: Iterable[Errors]) -> Errors:
        listed = list(parts)
        if len(listed) == 1:
            return listed[0]
        count = sum(part.count for part in listed)
        axes = sorted({axis for part in listed for axis in part.along})
        return cls(
            count,
            pooled((part.count, part.rmse) for part in listed),
            max((part.max_error for part in listed), default=0.0),
            sum(part.shift * (part.count / count) for part in listed if part.count),
            {a: IndexErrors.merge([p.along[a] for p in listed if a in p.along]) for a in axes},
            max((part.relative for part in listed if part.relative is not None), default=None),
        )

    def within_region(self, region: Region) -> Errors:
        """The errors of a region, with its indices counted as those of the array around it."""
        along = {a: replace(e, start=e.start + region[a].start) for a, e in self.along.items()}
        return replace(self, along=along) if along else self

    @classmethod
    def between(
        cls, original: Array, restored: Array, gaps: Array | None = None, axes: Iterable[int] = ()
    ) -> Errors:
        def of_piece(at: Region) -> Errors:
            before, after = part_of(original, at), part_of(restored, at)
            return cls.of_piece(before, after, gaps_at(gaps, at), axes).within_region(at)

        return cls.merge(thread_map(of_piece, pieces(original.shape)))

    @classmethod
    def of_piece(
        cls, before: Array, after: Array, gaps: Array | None, axes: Iterable[int] = ()
    ) -> Errors:
        """Like `between`, for arrays that are small enough to take at once."""
        broken = cls(before.size, math.inf, math.inf)
        if not is_numeric(before.dtype) or not before.size:
            return cls() if same_bits(before, after) else broken
        if gaps is None and before.dtype == after.dtype and before.dtype in _KERNEL_TYPES:
            before, after = (np.require(v, requirements=("C", "A")) for v in (before, after))
            found = cls._summed(before, after, None, axes)
            if found.rmse < math.inf and _unit_near(found.max_error) == 1:
                return found
        before, after = np.atleast_1d(before, after)
        gaps = union(None if gaps is None else np.atleast_1d(gaps), find_gaps(before, ()))
        if gaps is not None and not same_bits(before[gaps], after[gaps]):
            return broken
        errors = _difference(after, before)
        if gaps is not None:
            errors[gaps] = 0
        sizes = np.abs(errors) if errors.dtype.kind == "c" else errors
        if not (worst := max(float(sizes.max()), -float(sizes.min()))) < math.inf:
            return broken
        unit = _unit_near(worst)
        modest = np.ascontiguousarray(sizes if unit == 1 else sizes / unit, np.float64)
        found = cls._summed(np.zeros(sizes.shape), modest, gaps, axes, unit)
        if errors.dtype.kind == "c":
            return replace(found, shift=complex((errors / max(found.count, 1)).sum()))
        return found

    @classmethod
    def _summed(
        cls, before: Array, after: Array, gaps: Array | None, axes: Iterable[int], unit: float = 1.0
    ) -> Errors:
        """The errors between two arrays that the kernel takes, and that agree in the gaps."""
        size, along, sums = before.size, {}, None
        for axis in axes:
            sums = np.zeros((3, before.shape[axis]))
            measure_kernels.sum_errors(around_axis(before, axis), around_axis(after, axis), sums)
            counts = np.full(sums.shape[1], size / sums.shape[1])
            if gaps is not None:
                counts -= np.count_nonzero(around_axis(gaps, axis), (0, 2))
            rmse = np.sqrt(sums[1] / np.maximum(counts, 1))
            along[axis] = IndexErrors(0, counts, rmse * unit, sums[2] * unit)
        if sums is None:
            sums = np.zeros((3, 1))
            measure_kernels.sum_errors(before.reshape(1, 1, -1), after.reshape(1, 1, -1), sums)
        totals, squares, peaks = sums.tolist()
        count = size - (0 if gaps is None else int(np.count_nonzero(gaps)))
        rmse, shift = math.sqrt(sum(squares) / max(count, 1)), sum(totals) / max(count, 1)
        return cls(count, float(rmse) * unit, max(peaks) * unit, shift * unit, along)

    def within(self, rmse: float | None, max_error: float | None) -> bool:
        limits = ((self.rmse, rmse), (self.max_error, max_error))
        return self.max_error < math.inf and all(
            limit is None or error <= limit for error, limit in limits
        )
