"""The noise of an array, and errors that are held against it at each level of brightness."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.core.arrays import Array, Region, indices_of, whole
from tsvdcli.core.measures import distance

LEVELS = 32
"""The noise doubles from one level of brightness to the next. The last level has no end."""


@dataclass(frozen=True)
class Noise:
    """The noise of one channel, in the units that are stored.

    `sigma` is its standard deviation at the mean value. Its variance is a line in the value, which
    levels off at `knee`: least² · (1 + max(growth · (value − knee) / least, 0)). This form holds
    no square, so it stays within the range of floats. Uniform noise has no `growth`.

    `coverage` is the share of the values that have noise, which those in a constant region lack.
    Noise that `is_faint` is no more than rounding, or is not white.
    """

    sigma: float = 0.0
    least: float = 0.0
    knee: float = 0.0
    growth: float = 0.0
    coverage: float = 1.0
    is_faint: bool = True

    @property
    def overall(self) -> float:
        """The root mean square of uniform noise, over the constant regions too."""
        return self.sigma * math.sqrt(self.coverage)

    def variances(self, values: Array) -> Array:
        """The variance at each value, as a multiple of the least."""
        if not self.growth:
            return np.ones(values.shape)
        with np.errstate(all="ignore"):
            rise = np.subtract(values, self.knee, dtype=np.float64) / self.least * self.growth
        return np.asarray(1 + np.fmax(rise, 0))

    def at(self, values: Array) -> Array:
        """The standard deviation at each value."""
        return np.asarray(self.least * np.sqrt(self.variances(values)))

    def line(self, scale: float, offset: float) -> tuple[float, float]:
        """The gain and the variance at zero, for a reader who sees value·scale + offset."""
        least, gain = self.least * scale, self.growth * self.least * scale
        return gain + 0.0, least * least - gain * (self.knee * scale + offset)

    def levels(self, variances: Array) -> Array:
        """The level of brightness of values with these variances.

        The first reaches up to four photons at least, since fewer say little of the brightness.
        """
        exponents = np.frexp(variances / max(self.growth * self.growth, 1))[1]
        return np.asarray(np.clip((exponents - 1) // 2, 0, LEVELS - 1))

    def terms(self, before: Array, after: Array) -> tuple[Array, Array, Array]:
        """Of each value: its level, its squared error and its variance, both over the least."""
        variances = self.variances(before)
        levels = self.levels(variances)
        with np.errstate(all="ignore"):
            return levels, np.square(distance(after, before) / np.float64(self.least)), variances


def error_over_noise(sums: Array) -> Array:
    """At each level of a channel, from its sums of squared errors and of variances."""
    return np.asarray(np.sqrt(sums[0] / np.maximum(sums[1], 1)))


@dataclass(frozen=True)
class NoiseLimit:
    """At each level of brightness in each channel, the RMSE stays within `share` of the noise.

    `channels` has the noise at each index of `axis`, under that index's number in the whole array.
    With no axis, it has one item.
    """

    share: float
    channels: Mapping[int, Noise]
    axis: int | None = None

    def only(self, axis: int, chosen: Array | slice) -> NoiseLimit:
        """The limit for the `chosen` indices of an axis."""
        if axis != self.axis:
            return self
        numbers = np.array(list(self.channels))[chosen].tolist()
        return replace(self, channels={number: self.channels[number] for number in numbers})

    def within(self, region: Region) -> NoiseLimit:
        return self if self.axis is None else self.only(self.axis, region[self.axis])

    def each_channel(self, values: Array) -> Iterator[tuple[int, Noise, Region]]:
        """The number, the noise and the region of each channel of these values."""
        shape = values.shape
        regions = [whole(shape)] if self.axis is None else indices_of(shape, self.axis)
        for (number, noise), at in zip(self.channels.items(), regions, strict=True):
            yield number, noise, at

    def sums(self, before: Array, after: Array, missing: Array | None) -> dict[int, Array]:
        """For each channel, the sums of squared errors and of variances at each level."""
        found = {}
        counts = np.isfinite(before) if missing is None else np.isfinite(before) & ~missing
        for number, noise, at in self.each_channel(before):
            if noise.least:  # a channel without noise is held to be exact by another limit
                levels, *terms = noise.terms(before[at][counts[at]], after[at][counts[at]])
                found[number] = np.array([np.bincount(levels, t, LEVELS) for t in terms], float)
        return found

    @staticmethod
    def worst(sums: Mapping[int, Array]) -> float:
        """The largest error over noise, at any level of any channel."""
        return float(np.max([error_over_noise(each) for each in sums.values()], initial=0))
