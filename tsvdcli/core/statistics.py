"""What an array's values are like: as a whole, at each index of some axes, and along each axis.

As in `measures`, no sum of squares is kept, and `missing` is true where a value does not count.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from tsvdcli.core import measure_kernels
from tsvdcli.core.arrays import (
    Array,
    Indices,
    Region,
    Shape,
    around_axis,
    indices_of,
    is_numeric,
    mask_of,
    pieces,
    real_parts,
    spread,
    union,
)
from tsvdcli.core.frames import Frames
from tsvdcli.core.measures import (
    KERNEL_TYPES,
    find_missing,
    missing_at,
    pooled,
    unit_near,
    unwrapped,
)
from tsvdcli.core.threads import thread_map

SHORT_AXIS = 16
"""Each index of an axis that is no longer than this is judged by itself."""

_SAMPLED_VALUES, _FEWEST_LINES = 1 << 15, 64
_MOST_LINES = 1 << 24
"""The lines that run through several tiles are held in memory, so more than this are sampled."""
_LONG_RUN = 128
_NO_LINES = np.zeros(0)


def _for_kernels(values: Array, missing: Array | None) -> Array | None:
    """The same real numbers in a type that the kernels take, with NaN in the gaps.

    It is None where that would lose digits, or where their squares could leave the range of floats.
    """
    if values.dtype.kind == "c" or values.itemsize > (8 if values.dtype.kind == "f" else 4):
        return None
    if missing is not None or values.dtype not in KERNEL_TYPES:
        values = values.astype(np.result_type(values.dtype, np.float32).newbyteorder("="), "C")
        if missing is not None:
            values[missing] = np.nan
    values = np.require(values, requirements=("C", "A"))
    if values.itemsize == 8:
        peak = max(np.fmax.reduce(values, None), -np.fmin.reduce(values, None))
        if peak == peak and (peak == math.inf or unit_near(peak) != 1):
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
    def of(cls, values: Array, missing: Array | None) -> _Modest:
        if (plain := _for_kernels(values, missing)) is not None:
            return cls([plain])
        missing = union(missing, find_missing(values, ()))
        valid = real_parts(values if missing is None else values[~missing])
        origin, unit = 0, 1.0
        with np.errstate(all="ignore"):
            if values.dtype.kind in "iu":
                origin = int(valid.min()) if valid.size else 0
                parts = [unwrapped(values - values.dtype.type(origin))]
            else:
                unit = unit_near(float(np.abs(valid).max(initial=0)))
                parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
                parts = [np.asarray(part / np.float64(unit)).astype("f8", "C") for part in parts]
        parts = [part if missing is None else np.where(missing, np.nan, part) for part in parts]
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
    def of(cls, values: Array, missing: Array | None = None) -> Statistics:
        if not is_numeric(values.dtype):
            return cls()
        regions = pieces(values.shape)
        return cls.merge(
            thread_map(lambda at: cls._of(values[at], missing_at(missing, at)), regions)
        )

    @classmethod
    def _of(cls, values: Array, missing: Array | None) -> Statistics:
        values, missing = np.atleast_1d(values), None if missing is None else np.atleast_1d(missing)
        modest = _Modest.of(values, missing)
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
                valid = values if missing is None else values[~missing]
                low, high, magnitude = origin, int(valid.max()), np.abs(valid.astype("f8")).mean()
        mean = origin + complex(*(part * unit for part in means))
        return cls(count, low, high, mean, math.sqrt(sum(squares) / count) * unit, float(magnitude))

    @classmethod
    def along(cls, values: Array, missing: Array | None, axis: int) -> list[Statistics]:
        """Those of each index of an axis."""

        def of_piece(at: Region) -> Array | None:
            plain = _for_kernels(values[at], missing_at(missing, at))
            return None if plain is None else _by_index(around_axis(plain, axis))

        regions = pieces(values.shape)
        found = thread_map(of_piece, regions)
        together = np.zeros((6, values.shape[axis]))
        together[3], together[4] = math.inf, -math.inf
        for at, summary in zip(regions, found, strict=True):
            if summary is None:
                indices = indices_of(values.shape, axis)
                return thread_map(lambda at: cls.of(values[at], missing_at(missing, at)), indices)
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
    def of(cls, values: Array, missing: Array | None, axis: int) -> Lines:
        """`values` are few enough to take at once."""
        modest = _Modest.of(values, missing)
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
        unit = unit_near(float(sizes.max(initial=0)))
        between = 2 * math.sqrt(float(np.square(sizes / unit).sum())) * unit
        within = pooled([(self.count, self.variation), (other.count, other.variation)])
        means = np.where(self.counts > 0, self.means + 2 * share * halves, other.means)
        return Lines(count, math.hypot(within, between), counts, means)


def short_axes(shape: Shape) -> list[int]:
    return [axis for axis, size in enumerate(shape) if 1 < size <= SHORT_AXIS]


@dataclass(frozen=True)
class ArrayStatistics:
    """`by_index` has the statistics of each index of some axes.

    `variation` has, for each axis, the standard deviation of the values about their mean along
    that axis. For a time axis, that is how much a typical place changes over time.
    `alpha` describes the bands that stay exact. They loosen no bound, so they are in none of the
    other figures, but the report's errors are those of the whole array. `by_frame` has the
    statistics of each of the `frames` of a folder's array.
    """

    overall: Statistics
    by_index: Mapping[int, Sequence[Statistics]] = field(default_factory=dict)
    variation: Mapping[int, float] = field(default_factory=dict)
    alpha: Statistics = field(default_factory=Statistics)
    frames: Frames | None = None
    by_frame: Sequence[Statistics] = ()

    @property
    def dilution(self) -> float:
        """The RMSE over all the values, as a share of that over the ones outside `alpha`."""
        count = self.overall.count
        return math.sqrt(count / (count + self.alpha.count)) if count else 1.0


def _lines(values: Array, missing: Array | None, axis: int, count: int, keep: bool) -> Lines:
    """About `count` of the lines along an axis. Their means are dropped unless asked to `keep`."""
    others = values.shape[:axis] + values.shape[axis + 1 :]
    if count < math.prod(others):
        chosen = np.unravel_index(spread(math.prod(others), count), others)
        missing = None if missing is None else np.moveaxis(missing, axis, -1)[chosen]
        return Lines.of(np.moveaxis(values, axis, -1)[chosen], missing, 1)

    def of_piece(across: Region) -> Lines:
        at = (*across[:axis], slice(None), *across[axis:])
        found = Lines.of(values[at], missing_at(missing, at), axis)
        return found if keep else Lines(found.count, found.variation, _NO_LINES, _NO_LINES)

    parts = thread_map(of_piece, pieces(others, max((1 << 18) // values.shape[axis], 256)))
    if len(parts) == 1:
        return parts[0]
    return Lines(
        sum(part.count for part in parts),
        pooled((part.count, part.variation) for part in parts),
        np.concatenate([part.counts for part in parts]),
        np.concatenate([part.means for part in parts]),
    )


@dataclass(frozen=True)
class TileStatistics:
    """One tile's part of an array's statistics."""

    region: Region
    overall: Statistics
    by_index: Mapping[int, Sequence[Statistics]]
    lines: Mapping[int, Lines]
    alpha: Statistics
    by_frame: Mapping[int, Statistics] = field(default_factory=dict)


@dataclass(frozen=True)
class StatisticsPlan:
    """What to find out about an array of this `shape`.

    The variation is exact if it is to be a bound. For a warning, a sample of it is enough.
    """

    shape: Shape
    axes: Sequence[int] = ()
    with_variation: bool = False
    is_exact: bool = False
    frames: Frames | None = None

    def of_tile(
        self, values: Array, missing: Array | None, region: Region, alpha: Indices | None = None
    ) -> TileStatistics:
        apart = Statistics()
        if (is_alpha := mask_of(alpha, region)) is not None:
            apart = Statistics.of(values, union(missing, ~is_alpha))
            missing = union(missing, is_alpha)
        by_index = {axis: Statistics.along(values, missing, axis) for axis in self.axes}
        by_frame = {}
        if self.frames:
            own = self.frames.within(region)
            absent = None if missing is None else own.in_rows(missing)
            found = Statistics.along(own.in_rows(values), absent, 0)
            by_frame = dict(zip(own.numbers.ravel().tolist(), found, strict=True))
        parts = by_index[self.axes[0]] if by_index else list(by_frame.values())
        data = Statistics.merge(parts) if parts else Statistics.of(values, missing)
        lines = {}
        for axis, length in enumerate(self.shape if self.with_variation else ()):
            count, is_cut = values.size // values.shape[axis], values.shape[axis] < length
            if not self.is_exact:
                count = min(count, max(_SAMPLED_VALUES // length, _FEWEST_LINES))
            elif is_cut:
                count = math.ceil(count * min(_MOST_LINES * length / math.prod(self.shape), 1))
            if length > 1:
                lines[axis] = _lines(values, missing, axis, count, is_cut)
        return TileStatistics(region, data, by_index, lines, apart, by_frame)

    def merge(self, tiles: Iterable[TileStatistics]) -> ArrayStatistics:
        """The tiles are the cells of a grid in C order, and are let go as they come."""
        whole, apart = [], []
        by_index: dict[int, list[list[Statistics]]] = {
            axis: [[] for _ in range(self.shape[axis])] for axis in self.axes
        }
        by_frame: list[list[Statistics]] = [[] for _ in (self.frames.names if self.frames else ())]
        begun: dict[tuple[int, ...], Lines] = {}
        variations: dict[int, list[tuple[int, float]]] = {}
        for tile in tiles:
            whole.append(tile.overall)
            apart.append(tile.alpha)
            for number, data in tile.by_frame.items():
                by_frame[number].append(data)
            for axis, found in tile.by_index.items():
                for index, data in enumerate(found, tile.region[axis].start):
                    by_index[axis][index].append(data)
            for axis, lines in tile.lines.items():
                place = (axis, *(part.start for k, part in enumerate(tile.region) if k != axis))
                lines = begun.pop(place).joined(lines) if place in begun else lines
                if tile.region[axis].stop < self.shape[axis]:
                    begun[place] = lines
                else:
                    variations.setdefault(axis, []).append((lines.count, lines.variation))
        return ArrayStatistics(
            Statistics.merge(whole),
            {axis: list(map(Statistics.merge, found)) for axis, found in by_index.items()},
            {axis: pooled(parts) for axis, parts in variations.items()},
            Statistics.merge(apart),
            self.frames,
            list(map(Statistics.merge, by_frame)),
        )
