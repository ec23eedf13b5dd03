"""A sample of a tile's coefficients, from which every trial draws."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from tsvdcli.core.arrays import Array, Shape, around_axis, spread
from tsvdcli.encoder import rates, trial_kernels, tuning
from tsvdcli.encoder.rate_control import RateControl


def draw(running_worth: Array, count: int, is_even: bool = False) -> Array:
    """`count` rising indices, each as likely as its share of the worth that is summed up to it."""
    marks = (np.arange(count) + 0.5) / count if is_even else (spread(1 << 40, count) + 0.5) / 2**40
    return np.searchsorted(running_worth, marks * running_worth[-1])


def draw_few(worth: Array, count: int) -> tuple[Array, Array]:
    """The distinct indices of an even draw by `worth`, and how many indices each stands for."""
    drawn, times = np.unique(draw(np.cumsum(worth), count, True), return_counts=True)
    return drawn, times * worth.sum() / count / worth[drawn]


class Places(NamedTuple):
    """Flat indices into an array, and how many of its values each stands for."""

    indices: Array
    weights: Array

    @classmethod
    def within(cls, shape: Shape, scale: float = 1.0) -> Places:
        """An even spread, and all of the first corner, where a basis puts its few large values."""
        size = math.prod(shape)
        wanted = int(scale * max(tuning.LEAST_SAMPLED, size // tuning.VALUES_PER_SAMPLED))
        if size <= 2 * wanted:
            return cls(np.arange(size), np.ones(size, np.float32))
        sides = list(shape)
        while math.prod(sides) > tuning.CORNER_SHARE * wanted:
            sides[int(np.argmax(sides))] = max(sides) * 3 // 4
        corner = np.ravel_multi_index(np.ix_(*map(np.arange, sides)), shape).reshape(-1)
        starts = spread(size - tuning.SAMPLE_RUN + 1, wanted // tuning.SAMPLE_RUN)
        starts = starts[np.any(np.unravel_index(starts, shape) >= np.c_[sides], axis=0)]
        others = (starts[:, None] + np.arange(tuning.SAMPLE_RUN)).reshape(-1)
        weights = np.ones(len(corner) + len(others), np.float32)
        weights[len(corner) :] = (size - len(corner)) / len(others)
        return cls(np.concatenate([corner, others]), weights)

    def read(self, work: Array) -> tuple[Array, rates.Histogram]:
        """The values here, and the histogram that they suggest for the whole array."""
        values, counts = np.empty(len(self.indices), np.float32), np.zeros(2048)
        trial_kernels.read_places(work.reshape(-1), *self, values, counts)
        return values, rates.Histogram.of(counts)

    def histogram(self, work: Array) -> rates.Histogram:
        return self.read(work)[1]


class Sample:
    """Coefficients at `places`, and the step that they suggest."""

    def __init__(self, work: Array, places: Places, rate: RateControl) -> None:
        self._work, self._places = work, places
        self._values, self.histogram = places.read(work)
        self.step = rate.guess(self.histogram)
        self.cost = self.histogram.cost(self.step) + 1e-9
        self.busy_share = self.histogram.busy_share(self.step)

    @functools.cached_property
    def _running_cost(self) -> Array:
        running = np.empty(len(self._values))
        trial_kernels.running_costs(self._values, self._places.weights, self.step, running)
        return running

    def fibres(self, axis: int, count: int) -> tuple[Array, Array, Array]:
        """Fibres along `axis` as columns, in steps, drawn by their cost.

        Their weights make a weighted sum of costs an estimate of the tile's, as a share of what it
        is now. Last come the flat indices at which they start.
        """
        view = around_axis(self._work, axis)
        _, length, inner = view.shape
        if view.size <= count * length:
            numbers, times = np.arange(view.size // length), None
        else:
            points = self._places.indices[draw(self._running_cost, count)]
            numbers, times = np.unique(
                points // (length * inner) * inner + points % inner, return_counts=True
            )
        starts = numbers + numbers // inner * (inner * (length - 1))
        fibres = np.empty((length, len(starts)), view.dtype)
        trial_kernels.read_fibres(view, starts, self.step, fibres)
        costs = rates.costs(fibres).astype(np.float64) + 1e-9
        weights = np.full(len(costs), 1 / costs.sum()) if times is None else times / count / costs
        return fibres, weights, starts
