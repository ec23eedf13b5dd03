"""Cheap estimates of what the quantiser loses and the coder spends. Sizes are in steps.

Every number here was fitted to the coder's results on images and simulation fields.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tsvdcli.arrays import Array

BIT_PRICE = 0.33
"""The squared error, in squared steps, that is worth one bit."""

WORTH_CODING = 1.22
"""A segment with no value above this many steps is left at zero without a search."""

FINE_LOSS = 0.35
"""The squared error for each value well above the step, with a little to spare."""

# Squared error against magnitude.
_MAGNITUDES = np.array([0.0, 0.125, 0.25, 0.375, 0.5, 0.625, 0.875, 1.125, 1.375, 1.625, 1.875])
_LOSSES = np.array([0.0, 0.0156, 0.0625, 0.14, 0.245, 0.355, 0.6, 0.74, 0.64, 0.41, 0.29])

_LONE_VALUE_BITS = 4
"""What it costs to say that a value among zeros is not one, and its sign."""
_PLACING_SHARE = 0.8
"""Saying where the zeros are adds this share to `bits`, but no more than a bit for each value."""
_SIGNIFICANCE_BITS, _SIGNIFICANCE_KNEE = 1.1, 4


def loss(sizes: Array) -> Array:
    return np.asarray(np.interp(np.square(sizes), _MAGNITUDES**2, _LOSSES))


def bits(sizes: Array) -> Array:
    fourth = np.square(sizes, dtype=np.float64) ** 2
    significance = _SIGNIFICANCE_BITS * fourth / (_SIGNIFICANCE_KNEE + fourth)
    return np.asarray(0.25 * np.log2(1 + fourth) + significance)


def cost(sizes: Array) -> Array:
    """Bits spent plus error left, the error counted in bits at its price."""
    if sizes.dtype.kind == "c":
        return np.asarray(cost(sizes.real) + cost(sizes.imag))
    squares = np.square(sizes)
    kept = np.log2(squares + 1)
    kept *= 0.5
    kept += _LONE_VALUE_BITS
    squares *= 1 / BIT_PRICE
    return np.asarray(np.minimum(squares, kept, out=kept))


def gaussian_cost(variance: Array) -> Array:
    """`cost` for each of many normal values whose variance alone is known."""
    floor = BIT_PRICE / math.log(4)
    return np.asarray(
        0.5 * np.log2(np.maximum(variance / floor, 1)) + np.minimum(variance, floor) / BIT_PRICE
    )


def solve_step(rising: Callable[[Array], Array], goal: float) -> float:
    """The step at which a rising function of steps reaches `goal`."""
    low, width = -64.0, 80.0
    for points in (16, 16, 16):
        width /= points
        beyond = rising(np.exp2(low + width * np.arange(1, points + 1))) > goal
        beyond[-1] = True
        low += width * int(beyond.argmax())
    return float(2.0 ** (low + width / 2))


@dataclass(frozen=True)
class Histogram:
    """Magnitudes of coefficients, in eighths of an octave. Its methods take one step or many."""

    sizes: Array
    counts: Array

    @classmethod
    def of(cls, sample: Array, weights: Array) -> Histogram:
        """From a sample of coefficients, each of which stands for its weight."""
        exponents = (np.ascontiguousarray(sample, np.float32).view(np.int32) >> 20) & 2047
        counts = np.bincount(exponents, weights)
        used = np.flatnonzero(counts)
        sizes = (used << 20 | 1 << 19).astype(np.int32).view(np.float32).astype(np.float64)
        return cls(sizes, counts[used])

    def squared_error(self, step: Array | float) -> Array:
        return np.asarray(loss(self.sizes / np.asarray(step)[..., None]) @ self.counts * step**2)

    def bytes(self, step: Array | float) -> Array:
        ideal = bits(self.sizes / np.asarray(step)[..., None]) @ self.counts
        return np.asarray((ideal + np.minimum(_PLACING_SHARE * ideal, self.counts.sum())) / 8)

    def busy_share(self, step: Array | float) -> Array:
        return np.asarray(
            (self.sizes > np.asarray(step)[..., None]) @ self.counts / self.counts.sum()
        )

    def step_for_bytes(self, size: float) -> float:
        return solve_step(lambda steps: -self.bytes(steps), -size)
