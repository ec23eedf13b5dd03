"""Cheap estimates of what the quantiser loses and the coder spends. Sizes are in steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tsvdcli.arrays import CHUNK, Array, pieces
from tsvdcli.coding.streams import BIT_PRICE
from tsvdcli.threads import thread_map

# Squared error against magnitude, measured on images and simulation fields.
_MAGNITUDES = (0.0, 0.125, 0.25, 0.375, 0.5, 0.625, 0.875, 1.125, 1.375, 1.625, 1.875)
_LOSSES = (0.0, 0.0156, 0.0625, 0.14, 0.245, 0.355, 0.6, 0.74, 0.64, 0.41, 0.29)
FINE_LOSS = 0.35
"""The squared error for each value well above the step, with a little to spare."""


def loss(sizes: Array) -> Array:
    return np.where(sizes < 0.25, np.square(sizes), np.interp(sizes, _MAGNITUDES, _LOSSES))


def bits(sizes: Array) -> Array:
    fourth = np.square(sizes, dtype=np.float64) ** 2
    sparse = 1.1 * fourth / (4 + fourth)
    return np.asarray(0.25 * np.log2(1 + fourth) + sparse)


def cost(sizes: Array) -> Array:
    """Bits spent plus error left, the error counted in bits at its price."""
    squares = np.square(sizes)
    return np.asarray(np.minimum(squares / BIT_PRICE, 4 + 0.5 * np.log2(1 + squares)))


def gaussian_cost(variance: Array) -> Array:
    """`cost` for each of many normal values whose variance alone is known."""
    floor = BIT_PRICE / math.log(4)
    return np.asarray(
        0.5 * np.log2(np.maximum(variance / floor, 1)) + np.minimum(variance, floor) / BIT_PRICE
    )


def solve_step(rising: Callable[[float], float], goal: float) -> float:
    """The step at which a rising function of it reaches `goal`."""
    low, high = -64.0, 16.0
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (low, middle) if rising(2.0**middle) > goal else (middle, high)
    return float(2.0**low)


@dataclass(frozen=True)
class Histogram:
    """Magnitudes of coefficients, in eighths of an octave."""

    sizes: Array
    counts: Array

    @classmethod
    def of(cls, coefficients: Array, most: int = 1 << 21) -> Histogram:
        """From every value, or from an even spread of about `most` of them."""
        flat = coefficients.reshape(-1)
        stride = max(flat.size // most, 1)
        while math.gcd(stride, flat.size) > 1:
            stride += 1
        sample = flat[::stride]

        def count(at: tuple[slice, ...]) -> Array:
            exponents = (sample[at].astype(np.float32).view(np.int32) >> 20) & 2047
            return np.bincount(exponents, minlength=2048)

        counts = np.sum(thread_map(count, pieces(sample.shape, CHUNK)), axis=0)
        used = np.flatnonzero(counts)
        sizes = (used << 20 | 1 << 19).astype(np.int32).view(np.float32).astype(np.float64)
        return cls(sizes, counts[used] * (flat.size / sample.size))

    def squared_error(self, step: float) -> float:
        return float(loss(self.sizes / step) @ self.counts) * step**2

    def bytes(self, step: float) -> float:
        return float(bits(self.sizes / step) @ self.counts) / 8

    def step_for_error(self, squared_error: float) -> float:
        step = solve_step(self.squared_error, squared_error)
        return min(step, max(float(self.sizes[-1]), 2.0**-60))

    def step_for_bytes(self, size: float) -> float:
        return solve_step(lambda step: -self.bytes(step), -0.6 * size)  # `bits` runs low
