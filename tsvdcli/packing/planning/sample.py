"""A sample of a tile's coefficients, from which every trial draws."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from tsvdcli.arrays import Array, around_axis, spread
from tsvdcli.packing import rates

StepRule = Callable[[rates.Histogram], float]
"""The step that would meet the goal for coefficients of these magnitudes."""

_RUN = 8
"""Values are read this many at a time, since they share a cache line."""
_LEAST_VALUES, _VALUES_PER_DRAW = 80_000, 100


def sample_places(size: int, scale: float = 1.0) -> Array:
    """Flat indices, evenly spread; all of them if there are few."""
    wanted = int(scale * max(_LEAST_VALUES, size // _VALUES_PER_DRAW))
    if size <= 2 * wanted:
        return np.arange(size)
    return (spread(size - _RUN + 1, wanted // _RUN)[:, None] + np.arange(_RUN)).reshape(-1)


class Sample:
    """Coefficients at `places`, and the step that they suggest."""

    def __init__(self, work: Array, places: Array, step_rule: StepRule) -> None:
        self._work, self._places = work, places
        self._values = work.reshape(-1).take(places)
        self.histogram = rates.Histogram.of(self._values, work.size)
        self.step = step_rule(self.histogram)
        self.cost = (
            float(rates.cost(self.histogram.sizes / self.step) @ self.histogram.counts) + 1e-9
        )

    @functools.cached_property
    def _running_cost(self) -> Array:
        return np.cumsum(rates.cost(self._values * (1 / self.step)) + 1e-12, dtype=np.float64)

    def draw(self, count: int) -> Array:
        """Flat indices, each as likely as its share of the tile's cost."""
        marks = (spread(1 << 40, count) + 0.5) * (self._running_cost[-1] / (1 << 40))
        return np.asarray(self._places[np.searchsorted(self._running_cost, marks)])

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
            points = self.draw(count)
            numbers, times = np.unique(
                points // (length * inner) * inner + points % inner, return_counts=True
            )
        outer, within = np.divmod(numbers, inner)
        fibres = np.multiply(view[outer, :, within].T, 1 / self.step, order="C")
        costs = rates.cost(fibres).sum(axis=0) + 1e-9
        weights = np.full(len(costs), 1 / costs.sum()) if times is None else times / count / costs
        return fibres, weights, outer * length * inner + within
