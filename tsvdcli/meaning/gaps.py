"""Values that mark missing data although no attribute says so.

Taking a true value for a gap only keeps it exact, and tightens the bound on the others.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tsvdcli.arrays import Array, DType, pieces, spread
from tsvdcli.meaning.variable import Variable, fill_values
from tsvdcli.measures import Fills, Statistics, find_gaps

_USUAL_FILLS = (9.969209968386869e36, 9.96921e36, 1e20, -9999, -999)
_FLAGS = 4
"""Detectors and packed files flag pixels with the last few numbers of their type."""

_RULING = 0.5
_SAMPLE = 1 << 15
_RARE = 30
"""A value this many times the root mean square can rule the norm, yet be absent from a sample."""

_APART = 4
"""A marker is this many times the root mean square of the others; a white background is not."""

_SATURATING = 0.9
"""Other values come within this share of saturated pixels, and not of a marker."""

_FAR = 8
"""Standard deviations of the other values. An object on black, or rain, is nearer to its zero."""

Range = tuple[float, float]


def _sample(values: Array) -> Array:
    return values.ravel() if values.size <= _SAMPLE else values.flat[spread(values.size, _SAMPLE)]


def _valid(values: Array, fills: Fills) -> Array:
    gaps = find_gaps(values, fills)
    return values if gaps is None else values[~gaps]


def _ordinary(dtype: DType) -> Range:
    """The numbers of a type that are no flags."""
    if dtype.kind not in "iu":
        return -math.inf, math.inf
    limits = np.iinfo(dtype)
    return limits.min + _FLAGS if limits.min else 0, limits.max - _FLAGS


def _hull(ranges: Sequence[Range]) -> Range:
    return min(low for low, _ in ranges), max(high for _, high in ranges)


def _ordinary_range(values: Array, fills: Fills) -> Range:
    least, most = _ordinary(values.dtype)
    values = _valid(values, fills)
    values = values[(least <= values) & (values <= most)]
    return (int(values.min()), int(values.max())) if values.size else (math.inf, -math.inf)


def _far_flags(dtype: DType, data: Statistics, others: Range) -> list[float]:
    """The ends of the range that are flags, and further from the others than those are apart.

    Saturated pixels are not, since values lead up to them.
    """
    (least, most), (low, high) = _ordinary(dtype), others
    ends = [
        (data.low, data.low < least, low - data.low),
        (data.high, data.high > most, data.high - high),
    ]
    return [end for end, is_flag, gap in ends if is_flag and gap > max(high - low, 2 * _FLAGS)]


def _share_of_norm(value: float, repeats: float, data: Statistics) -> float:
    """Of the sum of squares."""
    return repeats / data.count * (value / data.rms) ** 2


@dataclass(frozen=True)
class Extremes:
    """What a tile shows of the ends of its range.

    `others` is the range of its values that are no flags. About `repeats` of them equal `peak`,
    the one of the largest magnitude, if that weighs much and stands apart.
    """

    others: Range
    peak: float = 0.0
    repeats: float = 0.0

    @classmethod
    def of(cls, values: Array, fills: Fills, data: Statistics) -> Extremes:
        """A sample tells, unless it hints at a marker."""
        others, (least, most) = (data.low, data.high), _ordinary(values.dtype)
        if not data.rms or values.dtype.kind == "c":
            return cls(others)
        sample = _sample(values)
        if data.low < least or data.high > most:
            others = _ordinary_range(sample, fills)
            if sample.size < values.size and _far_flags(values.dtype, data, others):
                others = _hull([_ordinary_range(values[at], fills) for at in pieces(values.shape)])
        peak = max(data.high, data.low, key=abs)
        counted = values if abs(peak) > _RARE * data.rms else sample
        repeats = int(np.count_nonzero(counted == peak)) * values.size / counted.size
        is_chance = repeats < 2 and abs(peak) <= _RARE * data.rms
        if is_chance or _share_of_norm(peak, repeats, data) < _RULING / 2:
            return cls(others)
        if Statistics.of(sample, (*fills, peak)).rms > abs(peak) / _APART:
            return cls(others)
        rest = Statistics.of(values, (*fills, peak))
        nearest = rest.high if peak > 0 else rest.low
        return cls(others) if nearest / peak > _SATURATING else cls(others, peak, repeats)


@functools.cache
def _usual_fills(dtype: DType) -> Fills:
    return fill_values(dtype, _USUAL_FILLS)


def new_gaps(variable: Variable, data: Statistics, tiles: Sequence[Extremes]) -> list[float]:
    """The ends of an array's range that are outside its valid range, or are marks of gaps."""
    dtype, (low, high) = variable.dtype, variable.valid
    if not data.count or dtype.kind == "c":
        return []
    largest = float(np.finfo(dtype).max) if dtype.kind == "f" else None
    others = _hull([tile.others for tile in tiles])
    flags = _far_flags(dtype, data, others) if others[0] <= others[1] else []
    marks = (*_usual_fills(dtype), *flags)
    ends = sorted({data.low, data.high})
    return [end for end in ends if end in marks or abs(end) == largest or not low <= end <= high]


def ruling_value(data: Statistics, tiles: Sequence[Extremes]) -> float | None:
    """An end of the range that makes up most of an array's norm, if there is one."""
    peak = max(data.high, data.low, key=abs)
    repeats = sum(tile.repeats for tile in tiles if tile.peak == peak)
    is_ruling = repeats and data.deviation and _share_of_norm(peak, repeats, data) > _RULING
    return peak if is_ruling else None


def _is_far(end: float, others: Statistics) -> bool:
    return abs(end - others.mean.real) > _FAR * others.deviation > 0


def without_backdrop(values: Array, fills: Fills, data: Statistics) -> dict[float, Statistics]:
    """A tile's other values, if one end of its range is common and far off, as 0 on land is."""
    if not data.deviation or values.dtype.kind == "c":
        return {}
    sample = _sample(values)
    return {
        end: Statistics.of(values, (*fills, end))
        for end in (data.low, data.high)
        if np.count_nonzero(sample == end) > max(sample.size // 200, 1)
        and _is_far(end, Statistics.of(sample, (*fills, end)))
    }


def backdrop(
    tiles: Sequence[tuple[Statistics, dict[float, Statistics]]],
) -> tuple[float, float] | None:
    """Such a value of a whole array, and the standard deviation of the others."""
    for end in sorted({end for _, ends in tiles for end in ends}):
        others = Statistics.merge(
            ends.get(end, data) for data, ends in tiles if not data.low == end == data.high
        )
        if _is_far(end, others):
            return end, others.deviation
    return None
