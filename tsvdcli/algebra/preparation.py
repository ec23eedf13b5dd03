"""Puts values on one scale before completion, and takes the filled ones back to their units.

Completion damps whatever is weak beside the whole. So it would lose a sensor whose numbers are
small beside those of the others, or the low values of data that span decades.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tsvdcli.core.arrays import Array, spread

_UNEVEN = 2
"""An axis is uneven if one of its indices varies this many times less than the whole array."""
_WIDE = 6
"""Values span decades if a high magnitude is this many times a low one. See `spans_decades`."""
_MOST_AXES = 2
_SWEEPS = 6
"""The scales along several axes depend on each other, so each is fitted this often, in turns."""
_ROUNDING = 1e-15
_SAMPLE = 1 << 14


@dataclass(frozen=True)
class Preparation:
    """Logarithms or not, and then the axes along which each index gets a deviation of 1.

    Along the first of them, each index gets a mean of 0 too. With none, the whole array does.
    """

    log: bool = False
    axes: tuple[int, ...] = ()


def index_sums(values: Array, axis: int | None) -> Array:
    """One sum for each index of an axis, or one for all, in a shape that broadcasts."""
    others = tuple(other for other in range(values.ndim) if other != axis)
    return np.asarray(values.sum(others, keepdims=True))


def _means(values: Array, weights: Array, axis: int | None) -> Array:
    """`values` are already weighted. An index without any weight gets 0."""
    totals = index_sums(weights, axis)
    return np.asarray(index_sums(values, axis) / np.where(totals, totals, 1))


def _inverse(scale: Array) -> Array:
    return np.asarray(np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0))


def _bridged(figures: Array, counts: Array) -> Array:
    """An index without a known value takes its figure from its neighbours."""
    (seen,) = np.nonzero(counts.ravel())
    return np.interp(range(figures.size), seen, figures.ravel()[seen]).reshape(figures.shape)


def _sample(values: Array) -> Array:
    return values[spread(values.size, _SAMPLE)] if values.size > _SAMPLE else values


def _has_one_sign(values: Array) -> bool:
    return values.dtype.kind != "c" and not values.min() < 0 < values.max()


def _knee(values: Array) -> float:
    """The magnitude under which the logarithm gives way to a straight line through zero."""
    sizes = np.abs(values[values != 0])
    if not sizes.size:
        return 1.0
    # Values that never reach zero need no straight part, unless a stray one comes close.
    is_clear = _has_one_sign(values) and sizes.size == values.size
    return max(float(np.quantile(sizes, 0.1)) / (30 if is_clear else 1), 1e-300)


def spans_decades(values: Array) -> bool:
    """Whether these known values are spread so widely that logarithms are worth a trial.

    Values of both signs are often small only because they cross zero, so their median is `low`.
    """
    sample = _sample(values[values != 0])
    if not sample.size:
        return False
    low, high = np.quantile(np.abs(sample), [0.1 if _has_one_sign(sample) else 0.5, 0.99])
    return bool(high / _WIDE > low)


class Scaler:
    """A preparation, fitted to the known values. It takes values of at most 1 in magnitude.

    The logarithm is asinh(x / knee). That is log(x) plus a constant for all but the smallest
    magnitudes, and it takes zero, negative and complex values too.
    """

    def __init__(self, preparation: Preparation, values: Array, known: Array) -> None:
        self._knee = _knee(_sample(values[known])) if preparation.log else None
        axes: tuple[int | None, ...] = preparation.axes or (None,)
        curved, weights = self._curved(values, known), known.astype(float)
        scales = {axis: np.ones(index_sums(known, axis).shape) for axis in axes}
        offsets = _means(curved, weights, axes[0])
        for _ in range(_SWEEPS if len(axes) > 1 else 1):
            offsets = offsets + _means((curved - offsets) * weights, weights, axes[0])
            squares = np.abs(curved - offsets) ** 2
            # A constant index gets a scale of 0, and so is filled with its own value.
            squares[squares <= np.abs(_ROUNDING * offsets) ** 2] = 0
            for axis in axes:
                change = np.sqrt(_means(squares * weights, weights > 0, axis))
                scales[axis] *= change
                weights *= _inverse(change) ** 2
        self._offsets = _bridged(offsets, index_sums(known, axes[0]))
        self._scales = [_bridged(scales[axis], index_sums(known, axis)) for axis in axes]

    def _curved(self, values: Array, known: Array) -> Array:
        values = np.where(known, values, 0)
        if self._knee is None:
            return values
        return np.asarray(np.sign(values) * np.arcsinh(np.abs(values) / self._knee))

    def forth(self, values: Array, known: Array) -> Array:
        """In single precision, and 0 where a value is not known."""
        scaled = (self._curved(values, known) - self._offsets) * known
        for scale in self._scales:
            scaled *= _inverse(scale)
        return np.asarray(scaled.astype(np.complex64 if values.dtype.kind == "c" else np.float32))

    def back(self, tensor: Array, places: Array) -> Array:
        """The values at some places of a tensor that `forth` has given."""
        values = tensor[places] * math.prod(_at(scale, places) for scale in self._scales)
        values += _at(self._offsets, places)
        if self._knee is None:
            return np.asarray(values)
        sizes = np.minimum(np.abs(values), math.asinh(2 / self._knee))  # so that none overflows
        return np.asarray(np.sign(values) * np.sinh(sizes) * self._knee)

    def deviations(self, places: Array) -> Array:
        """Their scale at some places. A constant index counts as the one that varies least."""
        floored = (np.maximum(s, s.min(where=s > 0, initial=s.max() or 1)) for s in self._scales)
        return np.asarray(math.prod(_at(scale, places) for scale in floored))


def _at(figures: Array, places: Array) -> Array:
    return np.broadcast_to(figures, places.shape)[places]


def most_uneven_axis(tensor: Array, known: Array, done: tuple[int, ...] = ()) -> int | None:
    """The axis along which standardising would change most, unless it would change little.

    The `tensor` is from `Scaler.forth`, and is already standardised along the axes `done`.
    """
    gains, squares = {}, np.abs(tensor).astype(float) ** 2
    for axis in sorted(set(range(tensor.ndim)) - set(done)):
        counts, variances = index_sums(known, axis), _means(squares, known, axis)
        if not done:
            variances -= np.abs(_means(tensor, known, axis)) ** 2
        # The deviation of a few values may be small by chance.
        chance = 3 / np.sqrt(np.maximum(counts, 1))
        shortfalls = (-np.log(variances.clip(1e-6)) / 2 - chance)[counts > 3]
        if (shortfalls > math.log(_UNEVEN)).any():
            gains[axis] = float(shortfalls.mean() + shortfalls.max())  # one odd sensor counts too
    return max(gains, key=gains.__getitem__, default=None)


def uneven_axes(values: Array, known: Array, log: bool) -> tuple[int, ...]:
    """The axes that are worth a trial: the most uneven one, and another that stays so after it."""
    axes: tuple[int, ...] = ()
    while len(axes) < _MOST_AXES:
        tensor = Scaler(Preparation(log, axes), values, known).forth(values, known)
        if (axis := most_uneven_axis(tensor, known, axes)) is None:
            break
        axes += (axis,)
    return axes
