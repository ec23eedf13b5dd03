"""Which values `complete` takes for gaps, and along which axis it takes the frames to lie."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tsvdcli.algebra.holdout import run_axes
from tsvdcli.core.arrays import Array, whole
from tsvdcli.core.errors import OptionError, listing
from tsvdcli.core.variable import Variable
from tsvdcli.pipeline.checking.figures import picture_axes
from tsvdcli.pipeline.compressing.assignment import axis_of

_FAR = 2
"""A guessed marker lies at least this many times the range of the other values away from them."""
_NEAREST = 32
_MORE_ALIKE = 0.7
"""Neighbours along one axis are more alike if their steps are at most this share of another's."""


def _missing(variable: Variable, values: Array) -> Array:
    mask = variable.missing_in(values, whole(values.shape))
    return np.zeros(values.shape, bool) if mask is None else mask


def _is_detached(marker: float, rest: Array) -> bool:
    """Whether a customary marker, such as -999, is more than just the last of the real values.

    Its distance from them must exceed the span of the nearest ones, or half of its own size.
    """
    distances = np.unique(np.abs(rest - marker))[:_NEAREST]
    return not distances.size or bool(distances[0] > min(np.ptp(distances), abs(marker) / 2))


def _are_whole_indices(found: Array, others: Array, frame_axis: int | None) -> bool:
    """Whether some values share no column, say, with the others: they are a sensor's own."""

    def indices(places: Array, axis: int) -> Array:
        return np.asarray(places.any(tuple(set(range(places.ndim)) - {axis})))

    axes = set(range(found.ndim)) - {frame_axis}
    return any(not (indices(found, axis) & indices(others, axis)).any() for axis in axes)


def find_gaps(
    declared: Variable, seen: Variable, values: Array, frame_axis: int | None
) -> tuple[Array, list[str]]:
    """The gaps, and a warning of all values that were taken for gaps although nothing says so.

    `seen` has what `compress` takes for missing: any values that stand apart, which does no harm
    there. To overwrite them would, so here they must also lie far away, unlike a radar's "no echo".
    """
    sure, guessed = _missing(declared, values), _missing(seen, values)
    customary = _missing(replace(seen, valid=declared.valid), values) & ~sure
    gaps, apart = sure.copy(), guessed & ~sure & ~customary
    if (guessed & ~sure).any():
        rest = values[~guessed].astype(float) / 4  # so that no difference overflows
        for marker in np.unique(values[customary]).tolist():
            gaps |= (values == marker) & _is_detached(marker / 4, rest)
        if apart.any() and _are_whole_indices(apart, ~guessed, frame_axis):
            apart[...] = False
        elif apart.any():
            low, high, outer = rest.min(), rest.max(), values[apart] / 4
            gaps[apart] = np.maximum(low - outer, outer - high) > _FAR * (high - low)
    texts = {
        "lie far from the others in {}, so they were taken for gaps": gaps & ~sure,
        "stand apart in {}, but were taken as real; --missing makes them gaps": apart & ~gaps,
    }
    warnings = [
        f"the values {listing(f'{value:g}' for value in np.unique(values[places]))} "
        + text.format(declared.name)
        for text, places in texts.items()
        if places.any()
    ]
    return gaps, warnings


def _time_axes(variable: Variable) -> list[int]:
    names = [name.lower() for name in variable.dims]
    return [axis for axis, name in enumerate(names) if "time" in name and variable.shape[axis] > 1]


def first_frame_axis(variable: Variable, asked: str | int | None) -> int | None:
    """The one asked for, or time, or else the first axis that is no side of a picture.

    It is None for a single map or picture, in which nothing tells land from a cloud.
    """
    shape = variable.shape
    long = [axis for axis, size in enumerate(shape) if size > 1] or [0]
    stacking = [axis for axis in long if axis not in picture_axes(variable)]
    if asked is None:
        return next(iter(_time_axes(variable) + stacking + long * (not variable.dims)), None)
    if (axis := axis_of(variable, asked)) is None:
        raise OptionError(
            f"{variable.name} has no axis {asked!r}; give --frame-axis a number from 0 to "
            f"{len(shape) - 1}"
        )
    # Where each file of a folder holds one time, the times lie along the files.
    return long[0] if shape[axis] == 1 and variable.files else axis


def never_known(gaps: Array, frame_axis: int | None) -> Array:
    """The gaps that stay, since their place has no value in any frame."""
    if frame_axis is None:
        return gaps
    return np.broadcast_to(gaps.all(frame_axis, keepdims=True), gaps.shape)


def _is_land(gaps: Array, frame_axis: int) -> bool:
    """Land lies in patches, along both sides of a map. The outages of sensors do not."""
    places = np.squeeze(gaps.all(frame_axis, keepdims=True))
    return len(run_axes(places, np.ones_like(places))) >= min(places.ndim, 2)


def _usual_step(values: Array, gaps: Array, axis: int) -> float:
    """How much known neighbours along an axis differ."""
    values, gaps = np.moveaxis(values, axis, 0), np.moveaxis(gaps, axis, 0)
    pairs = ~(gaps[1:] | gaps[:-1])
    steps = np.abs(values[1:][pairs] / 4 - values[:-1][pairs] / 4)
    return float(np.sum(steps.astype(float) / steps.size)) if steps.size else np.inf


def better_frame_axis(variable: Variable, values: Array, gaps: Array, guess: int) -> int:
    """Another axis, if the frame axis was only a guess and would leave most gaps unfilled.

    Of those that would not, it is the one along which neighbours are most alike, as in time.
    """
    half = np.count_nonzero(gaps) / 2
    if _time_axes(variable) or variable.files or gaps.all():
        return guess
    if np.count_nonzero(never_known(gaps, guess)) <= half or _is_land(gaps, guess):
        return guess
    axes = [axis for axis, size in enumerate(gaps.shape) if size > 1]
    steps = {axis: _usual_step(values, gaps, axis) for axis in axes}
    for axis in sorted(axes, key=steps.__getitem__):
        left = never_known(gaps, axis)
        if steps[axis] >= _MORE_ALIKE * steps[guess]:
            # An empty frame has only its neighbours to go by, and a dead sensor's are no guide.
            left = left | gaps.all(tuple(set(range(gaps.ndim)) - {axis}), keepdims=True)
        if np.count_nonzero(left) <= half:
            return axis
    return guess
