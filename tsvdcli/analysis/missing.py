"""Values that stand for missing data although no attribute says so.

They repeat, and they stand apart from the other values at either end of the range. Mistaking a
true value for one does no harm: it comes back exactly, and the bound on the others is tighter.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.core.arrays import Array, DType, pieces, spread
from tsvdcli.core.measures import Fills, distance
from tsvdcli.core.statistics import Statistics
from tsvdcli.core.variable import Variable, fill_values

_USUAL_FILLS = (9.969209968386869e36, 9.96921e36, 1e20, -9999, -999)
_SAMPLE = 1 << 12

# The distance between two groups of values is measured against the range of the larger group.
_APART_IF_REPEATED, _APART_IF_SINGLE = 0.5, 16
_APART_IN_STEPS = 8
"""The distance must also exceed this many steps of the larger group, or it is just a level."""
_FEW, _MINORITY = 8, 8
"""At most `_FEW` distinct values stand apart, or one for every `_MINORITY` of the others."""
_LAST_NUMBERS = 4
"""Detectors flag pixels with the last numbers of their type, and one such pixel is enough."""


def sample_of(values: Array, missing: Array | None) -> Array:
    """Some thousands of the values that are not missing, from all over an array."""
    if values.size <= _SAMPLE:
        return values.ravel() if missing is None else values[~missing]
    if missing is not None and np.count_nonzero(missing) > 0.9 * missing.size:
        return sample_of(values[~missing], None)
    places = np.unravel_index(spread(values.size, _SAMPLE), values.shape)
    return values[places] if missing is None else values[places][~missing[places]]


@dataclass(frozen=True)
class Tally:
    """Distinct real values in rising order, and how often each was seen."""

    values: Array
    counts: Array

    @classmethod
    def of(cls, values: Array) -> Tally:
        return cls(*np.unique(values, return_counts=True))

    @classmethod
    def merge(cls, parts: Sequence[Tally]) -> Tally:
        if len(parts) == 1:
            return parts[0]
        values, places = np.unique(np.concatenate([p.values for p in parts]), return_inverse=True)
        counts = np.bincount(places, np.concatenate([p.counts for p in parts]), len(values))
        return cls(values, counts.astype(np.int64))

    @classmethod
    def of_tile(cls, values: Array, missing: Array | None, data: Statistics) -> Tally:
        """A sample, with the ends of the range. If those may stand apart, they are counted."""
        sample = cls.of(sample_of(values, missing))
        if values.size <= _SAMPLE or not len(sample.values):
            return sample
        ends = np.array([data.low, data.high], values.dtype)
        tally = cls.merge([sample, cls(ends, np.zeros(2, np.int64))])
        inner = tally.inner(is_complete=False)
        if inner == slice(0, len(tally.values)):
            return tally
        low, high = tally.values[inner][[0, -1]]
        found = cls(tally.values[inner], tally.counts[inner])
        for at in pieces(values.shape):
            with np.errstate(invalid="ignore"):
                is_outer = (values[at] < low) | (values[at] > high)
            outer = cls.of(values[at][is_outer if missing is None else is_outer & ~missing[at]])
            found = cls.merge([found, outer]).thinned()
        return found

    def thinned(self) -> Tally:
        """The same ends, with only a sample of the values between them."""
        between = len(self.values) - 2 * _SAMPLE
        if between <= 2 * _SAMPLE:
            return self
        kept = np.r_[:_SAMPLE, _SAMPLE + spread(between, _SAMPLE), -_SAMPLE:0]
        return Tally(self.values[kept], self.counts[kept])

    def inner(self, is_complete: bool = True) -> slice:
        """The values that are left when those that stand apart are taken from both ends.

        Unless the tally `is_complete` at its ends, any value there may prove to repeat.
        """
        start, stop = 0, len(self.values)
        while stop - start > 1:
            values, counts = self.values[start:stop], self.counts[start:stop]
            below = _count_apart(values, counts, is_complete)
            above = 0 if below else _count_apart(values[::-1], counts[::-1], is_complete)
            if not (below or above):
                break
            start, stop = start + below, stop - above
        return slice(start, stop)


def _count_apart(values: Array, counts: Array, is_complete: bool) -> int:
    """How many of the first values stand apart from all the others."""
    most = max(len(values) // (_MINORITY + 1), min(len(values) // 2, _FEW))
    steps = distance(values[1 : most + 1], values[:most])
    ranges = distance(values[1 : most + 1], values[-1:])
    for cut in np.flatnonzero(steps > _APART_IF_REPEATED * ranges)[::-1].tolist():
        kinds, others = cut + 1, len(values) - cut - 1
        step, width = float(steps[cut]), float(ranges[cut])
        if step > max(width, 2 * _LAST_NUMBERS) and _are_last_numbers(values[:kinds]):
            return kinds
        if others < 2 * kinds or step <= _APART_IN_STEPS * (width / (others - 1)):
            continue
        repeats = not is_complete or counts[:kinds].sum() >= 2 * kinds
        if repeats or (kinds <= _FEW and step / _APART_IF_SINGLE > width):
            return kinds
    return 0


def _are_last_numbers(values: Array) -> bool:
    if values.dtype.kind not in "iu":
        return False
    limits = np.iinfo(values.dtype)
    ends = [limits.max, *[limits.min] * bool(limits.min)]
    return all(min(abs(v - end) for end in ends) < _LAST_NUMBERS for v in values.tolist())


@functools.cache
def _usual_fills(dtype: DType) -> Fills:
    largest = float(np.finfo(dtype).max) if dtype.kind == "f" else math.nan
    return fill_values(dtype, [*_USUAL_FILLS, largest, -largest])


def _halfway(values: Array) -> float:
    first, second = values.tolist()
    return (first + second) // 2 if isinstance(first, int) else float(first / 2 + second / 2)


def with_found_missing_values(variable: Variable, data: Statistics, tally: Tally) -> Variable:
    """The variable itself, unless the ends of its range prove to be missing values.

    A number that is a fill value by custom joins the `fills`, so that other formats are told of
    it. Any other only narrows the range `valid`, since it may yet be a true value.
    """
    usual = [end for end in (data.low, data.high) if end in _usual_fills(variable.dtype)]
    if (fills := fill_values(variable.dtype, [*variable.fills, *usual])) != variable.fills:
        return replace(variable, fills=fills)
    inner, values, (low, high) = tally.inner(), tally.values, variable.valid
    if inner.start:
        low = _halfway(values[inner.start - 1 : inner.start + 1]) + (values.dtype.kind in "iu")
    if inner.stop < len(values):
        high = _halfway(values[inner.stop - 1 : inner.stop + 1])
    is_narrower = low > data.low or high < data.high
    return replace(variable, valid=(low, high)) if is_narrower else variable
