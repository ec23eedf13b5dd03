"""Whether values are codes rather than measurements: labels, masks and bit flags."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from tsvdcli.analysis.missing import Tally
from tsvdcli.core.arrays import Array, Region, Shape
from tsvdcli.core.measures import distance

_WINDOW_SIDE = 256
_WINDOWS = 8
_MOST_COLOURS = 4
"""An axis no longer than this is taken for channels, and not for a side of the picture."""

_FEW_IDS = 10
"""With this many flat levels or fewer, they are classes even if they look like contours."""

# These three thresholds separate segmentations from photographs, CT scans and rounded fields.
_LEAST_FLAT = 0.6
_LEAST_JOINED = 0.25
_MOST_CONTOURS = 0.75
# These two separate outlines and small cells from sparse counts, rain and spots.
_LEAST_TOUCHING = 0.6
_LEAST_AGREEING = 0.8
_FEW_VALUES, _REPEATS = 16, 8
_TAIL, _MOST_FILLED = 0.02, 0.25
_LEVELS_OF_A_RANGE = 64
"""Measurements may fill several ranges, as dim and bright frames do, each of this many levels."""


def central_region(shape: Shape, most: int) -> Region:
    """All of an array of up to `most` values; else its middle, with the longest sides halved."""
    sizes = list(shape)
    while math.prod(sizes) > most:
        sizes[sizes.index(max(sizes))] = max(sizes) // 2
    starts = [(size - part) // 2 for size, part in zip(shape, sizes, strict=True)]
    return tuple(slice(start, start + part) for start, part in zip(starts, sizes, strict=True))


@np.errstate(invalid="ignore")  # of signalling NaNs
def looks_like_labels(values: Array, fills: Sequence[float] = ()) -> bool:
    """Whether whole numbers fill flat regions in a few windows of it. A constant does not count."""
    if values.dtype.kind not in "biuf" or not _is_whole(values.flat[:64], fills):
        return False
    sides = [axis for axis, size in enumerate(values.shape) if size > _MOST_COLOURS]
    if len(sides) < 2:
        return False
    if values.ndim == 2 and max(values.shape) <= _WINDOW_SIDE and _is_grainy(values):
        return False  # a quick end for each of a folder's many small pictures
    for plane in dict.fromkeys([tuple(sides[-2:]), tuple(sides[:2])]):
        varied = (w for w in _windows(np.moveaxis(values, plane, (-2, -1))) if _varies(w))
        if (first := next(varied, None)) is None or not _is_whole(first, fills):
            return False
        if _is_grainy(first):  # most measurements end here
            continue
        sample = np.stack([first, *itertools.islice(varied, _WINDOWS - 1)])
        if _is_whole(sample, fills) and _are_ids(sample, fills):
            return True
    return False


def looks_like_flags(tally: Tally) -> bool:
    """Whether whole numbers repeat and leave most of their range empty, as sets of bits do.

    Measurements fill their range evenly, even if they are rounded to a coarse step.
    """
    values, counts = tally.values, tally.counts
    if len(values) < 4 or not _repeat(tally) or not _is_whole(values, ()):
        return False
    # The commonest value may be a background, and the rarest ones a thin tail.
    shares = np.cumsum(np.where(counts == counts.max(), 1, counts))
    first, last = np.searchsorted(shares, shares[-1] * np.array([_TAIL, 1 - _TAIL]))
    steps = distance(values[first + 1 : last + 1], values[first:last])
    steps = np.sort(steps)[: len(steps) - len(steps) // _LEVELS_OF_A_RANGE]
    if len(steps) <= 2 or not (widest := steps.max()) < np.inf:
        return False
    steps /= widest  # their sum may pass the largest float
    return bool(np.median(steps) < _MOST_FILLED * steps.mean())


def has_few_values(tally: Tally) -> bool:
    """Whether there are so few distinct values that they are probably classes."""
    return 1 < len(tally.values) <= _FEW_VALUES and _repeat(tally)


def _repeat(tally: Tally) -> bool:
    """Whether a sample is likely to have met all the common values."""
    return bool(tally.counts.sum() - tally.counts.max() >= _REPEATS * len(tally.counts))


def _is_whole(values: Array, fills: Sequence[float]) -> bool:
    if values.dtype.kind != "f":
        return True
    broken = values[(values != np.rint(values)) & ~np.isnan(values)]
    return set(broken[:64].tolist()) <= set(fills)


def _varies(window: Array) -> bool:
    has_numbers = window.dtype.kind != "f" or (window == window).any()
    return bool(has_numbers and (window != window[0, 0]).any())


@lru_cache(maxsize=1)  # the frames of a folder are alike
def _scattered(count: int) -> Array:
    return np.random.default_rng(0).permutation(count)


def _windows(frames: Array) -> Iterator[Array]:
    """Windows of one size that cover the last two axes of every frame, in a scattered order."""
    *stack, height, width = frames.shape
    rows, columns = min(height, _WINDOW_SIDE), min(width, _WINDOW_SIDE)
    counts = (*stack, -(-height // rows), -(-width // columns))
    total = math.prod(counts)
    for number in _scattered(total):
        *frame, row, column = np.unravel_index(number, counts)
        top, left = min(row * rows, height - rows), min(column * columns, width - columns)
        yield np.ascontiguousarray(frames[tuple(frame)][top : top + rows, left : left + columns])


def _flat_squares(sample: Array) -> Array:
    """Which pixels are the first of a square of four equal ones."""
    across = sample[:, :, 1:] == sample[:, :, :-1]
    return np.asarray(across[:, 1:] & across[:, :-1] & (sample[:, 1:, 1:] == sample[:, :-1, 1:]))


def _covered_by(squares: Array) -> Array:
    count, height, width = squares.shape
    flat = np.zeros((count, height + 1, width + 1), bool)
    for rows, columns in itertools.product((slice(1, None), slice(-1)), repeat=2):
        flat[:, rows, columns] |= squares
    return flat


def _in_flat_square(sample: Array) -> Array:
    """Which pixels are part of a square of four equal ones."""
    return _covered_by(_flat_squares(sample))


def _ranked(sample: Array) -> tuple[Array, Array, Array]:
    """The distinct values, the rank of each pixel's among them, and how often each occurs."""
    if sample.dtype.kind not in "iu" or sample.itemsize > 2:
        return np.unique(sample, return_inverse=True, return_counts=True)
    least = int(sample.min())  # counting is many times as fast as sorting
    shifted = np.subtract(sample, least, dtype=np.intp)
    counts = np.bincount(shifted.ravel())
    present = np.flatnonzero(counts)
    return present + least, (np.cumsum(counts > 0) - 1).take(shifted), counts[present]


def _flatness(flat: Array, ids: Array, counts: Array) -> Array:
    """For each id, the share of its pixels that lie in flat regions."""
    return np.asarray(np.bincount(ids[flat], minlength=len(counts)) / counts)


def _is_grainy(window: Array) -> bool:
    """Whether it is mostly not flat, or has many values of which few fill a region."""
    squares = _flat_squares(window[None])
    if 4 * np.count_nonzero(squares) < _LEAST_FLAT / 2 * window.size:
        return True
    flat = _covered_by(squares)
    if np.count_nonzero(flat) < _LEAST_FLAT / 2 * flat.size:
        return True
    if window.dtype == np.uint8:  # which needs no ranks, as each value is its own id
        ids, counts = window[None], np.bincount(window.ravel())
    else:
        _, ids, counts = _ranked(window[None])
    flatness = _flatness(flat, ids, np.maximum(counts, 1))[counts > 0]
    is_rough = len(flatness) > _FEW_IDS and flatness.mean() < _LEAST_FLAT / 2
    return bool(is_rough) and not _are_thin_objects(ids, counts, counts == counts.max())


def _are_thin_objects(ids: Array, counts: Array, is_backdrop: Array) -> bool:
    """Whether pixels on a large backdrop touch others, also at corners, and mostly of their id."""
    if counts[is_backdrop].sum() < ids.size / 2:
        return False
    inner = ~is_backdrop.take(ids)
    beside = inner[:, :, 1:] & inner[:, :, :-1]
    if 2 * np.count_nonzero(beside & (ids[:, :, 1:] == ids[:, :, :-1])) < np.count_nonzero(beside):
        return False  # a quick end for an object that is photographed on black
    frame, row, column = np.nonzero(inner)
    own, padded = (
        ids[inner],
        np.pad(np.where(inner, ids, np.intp(-1)), [(0, 0), (1, 1), (1, 1)], constant_values=-1),
    )
    around = np.stack([padded[frame, row + k // 3, column + k % 3] for k in range(9) if k != 4])
    touching, agreeing = (around >= 0).sum(axis=0), (around == own).sum(axis=0)
    if not own.size or np.count_nonzero(agreeing) < _LEAST_TOUCHING * own.size:
        return False
    touches, agreements = np.bincount(own, touching), np.bincount(own, agreeing)
    return bool((agreements[touches > 0] / touches[touches > 0]).mean() >= _LEAST_AGREEING)


def _neighbours(ids: Array) -> tuple[Array, Array]:
    first = np.concatenate([ids[:, :-1].ravel(), ids[:, :, :-1].ravel()])
    return first, np.concatenate([ids[:, 1:].ravel(), ids[:, :, 1:].ravel()])


def _are_ids(sample: Array, fills: Sequence[float]) -> bool:
    if sample.dtype.kind == "f":
        sample = np.where(np.isnan(sample), -np.inf, sample)
    levels, ids, counts = _ranked(sample)
    is_missing = np.isin(levels, [-np.inf, *fills])
    is_backdrop = is_missing | (levels == levels[counts.argmax()])
    if len(levels) == 2:  # a mask may be made of thin lines, but not of scattered counts
        (first, second), rare = _neighbours(ids), counts.argmin()
        joined = (first == second)[(first == rare) | (second == rare)].mean()
        return bool(joined >= _LEAST_JOINED) or _are_thin_objects(ids, counts, is_backdrop)
    # Each id counts once, so that a large flat background does not outweigh the rest.
    flatness = _flatness(_in_flat_square(sample), ids, counts)[~is_backdrop]
    if not flatness.size:
        return False
    if flatness.mean() < _LEAST_FLAT and not _are_thin_objects(ids, counts, is_backdrop):
        return False
    if np.count_nonzero(~is_missing) <= _FEW_IDS:
        return True
    first, second = _neighbours(ids)
    is_edge = first != second
    first, second = first[is_edge], second[is_edge]
    steps = np.abs(first - second)[~(is_backdrop[first] | is_backdrop[second])]
    is_rounded_field = steps.size > first.size / 4 and (steps == 1).mean() > _MOST_CONTOURS
    return not (is_rounded_field or _is_enlarged(ids[0]))


def _is_enlarged(window: Array) -> bool:
    """Whether it is a picture whose pixels were repeated, and so flat only in whole squares."""
    rows = np.r_[True, (window[1:] != window[:-1]).any(1)]
    columns = np.r_[True, (window[:, 1:] != window[:, :-1]).any(0)]
    small = window[np.ix_(rows, columns)]
    if max(rows.mean(), columns.mean()) > 0.55 or np.unique(small).size == small.size:
        return False
    return bool(_in_flat_square(small[None]).mean() < _LEAST_FLAT / 2)
