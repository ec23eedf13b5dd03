"""Cheap estimates of what the quantiser loses and the coder spends. Sizes are in steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tsvdcli.core.arrays import Array
from tsvdcli.encoder import trial_kernels, tuning

BIT_PRICE = trial_kernels.BIT_PRICE
"""The squared error, in squared steps, that is worth one bit."""

WORTH_CODING = 1.22
"""A segment with no value above this many steps is left at zero without a search."""


# Squared error against magnitude, as the coder leaves it on images and simulation fields.
_MAGNITUDES = np.array([0.0, 0.125, 0.25, 0.375, 0.5, 0.625, 0.875, 1.125, 1.375, 1.625, 1.875])
_LOSSES = np.array([0.0, 0.0156, 0.0625, 0.14, 0.245, 0.355, 0.6, 0.74, 0.64, 0.41, 0.29])
_LOSS_CURVE = np.array(
    [_MAGNITUDES**2, _LOSSES, np.append(np.diff(_LOSSES) / np.diff(_MAGNITUDES**2), 0)]
)


def bits(sizes: Array) -> Array:
    fourth = np.square(sizes, dtype=np.float64) ** 2
    significance = tuning.SIGNIFICANCE_BITS * fourth / (tuning.SIGNIFICANCE_KNEE + fourth)
    return np.asarray(0.25 * np.log2(1 + fourth) + significance)


def costs(fibres: Array) -> Array:
    """For each column, the bits spent plus the error left, which counts in bits at its price."""
    sums = np.empty(fibres.shape[1], np.float32)
    trial_kernels.column_costs(fibres, sums)
    return sums


def gaussian_cost(variance: Array) -> Array:
    """The cost of each of many normal values whose variance alone is known."""
    floor = BIT_PRICE / math.log(4)
    return np.asarray(
        0.5 * np.log2(np.maximum(variance / floor, 1)) + np.minimum(variance, floor) / BIT_PRICE
    )


def solve_step(rising: Callable[[float], float], goal: float) -> float:
    """The step at which a rising function of the step reaches `goal`."""
    low, width = -64.0, 80.0
    while width > tuning.STEP_RESOLUTION:
        width /= 2
        low += 0 if rising(2.0 ** (low + width)) > goal else width
    return float(2.0 ** (low + width / 2))


@dataclass(frozen=True)
class Histogram:
    """Rising magnitudes of coefficients, in eighths of an octave, and how many have each."""

    sizes: Array
    counts: Array

    @classmethod
    def of(cls, counts: Array) -> Histogram:
        """From a count for each pattern of a float32's exponent and three leading bits."""
        used = np.flatnonzero(counts)
        sizes = (used << 20 | 1 << 19).astype(np.int32).view(np.float32).astype(np.float64)
        return cls(sizes, counts[used])

    def at(self, step: float) -> tuple[float, float]:
        """The squared error at a step, and the share of the values that lie above it."""
        return trial_kernels.squared_error(self.sizes, self.counts, _LOSS_CURVE, step)

    def squared_error(self, step: float) -> float:
        return self.at(step)[0]

    def busy_share(self, step: float) -> float:
        return self.at(step)[1]

    def cost(self, step: float) -> float:
        return float(costs(self.sizes[None] / step) @ self.counts)

    def bytes(self, step: float) -> float:
        ideal = float(bits(self.sizes / step) @ self.counts)
        return (ideal + min(tuning.PLACING_SHARE * ideal, float(self.counts.sum()))) / 8

    def step_for_bytes(self, size: float) -> float:
        return solve_step(lambda step: -self.bytes(step), -size)
