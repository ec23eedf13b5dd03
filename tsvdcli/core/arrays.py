"""Names and small helpers for NumPy arrays that every step shares."""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Shape: TypeAlias = tuple[int, ...]
Region: TypeAlias = tuple[slice, ...]
Indices: TypeAlias = tuple[int, tuple[int, ...]]
"""An axis, and some indices along it."""

CHUNK = 1 << 17
"""Values in one piece of work, few enough that its temporaries stay in the cache."""

_SHORT_RUN, _LONG_RUN = 4, 1024
"""A loop over the first count of values is mostly overhead, and one over the second hardly."""


def is_numeric(dtype: DType) -> bool:
    """Whether an error bound means anything for this type."""
    return dtype.kind in "iufc"


def whole(shape: Shape) -> Region:
    return tuple(slice(0, size) for size in shape)


def region_shape(region: Region) -> Shape:
    return tuple(part.stop - part.start for part in region)


def part_of(array: Array, region: Region) -> Array:
    """A view of a region, which stays an array even where there are no axes."""
    return array[region] if region else array


def around_axis(array: Array, axis: int) -> Array:
    """A C-contiguous array viewed as (everything before, the axis, everything after)."""
    shape = array.shape
    return array.reshape(math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))


def adjoint(matrices: Array) -> Array:
    """The conjugate transpose of each matrix."""
    return (matrices.conj() if matrices.dtype.kind == "c" else matrices).swapaxes(-1, -2)


def real_parts(array: Array) -> Array:
    """A complex array as a real one with a last axis of 2; any other as it is."""
    if array.dtype.kind != "c":
        return array
    return np.ascontiguousarray(array).view(array.real.dtype).reshape(*array.shape, 2)


def energy(array: Array) -> float:
    """The sum of squared magnitudes, added up in float64 from short runs."""
    flat = real_parts(array).reshape(-1)
    cut = flat.size - flat.size % 512
    runs, rest = flat[:cut].reshape(-1, 512), flat[cut:]
    return float(np.vecdot(runs, runs).sum(dtype=np.float64)) + float(rest @ rest)


def padded_zeros(shape: Shape, dtype: DType) -> Array:
    """Rows that are widened to a multiple of 16 values, and start where a cache line does.

    A kernel then takes them in whole vectors, none of which straddles two lines.
    """
    shape = (*shape[:-1], -(-shape[-1] // 16) * 16)
    memory = np.zeros(math.prod(shape) + 16, dtype)
    return memory[-memory.ctypes.data % 64 // dtype.itemsize :][: math.prod(shape)].reshape(shape)


def pieces(shape: Shape, size: int | None = None) -> list[Region]:
    """Regions of about `size` values that cover `shape`, in C order.

    By default they are long enough that threads seldom wait for the interpreter.
    """
    size = size or min(max(math.prod(shape) // 2 + 1, CHUNK), 4 * CHUNK)
    steps = []
    for length in reversed(shape):
        steps.append(max(min(length, size), 1))
        size //= max(length, 1)
    return grid(shape, tuple(reversed(steps)))


def pieces_across(view: Array, shape: Shape | None = None) -> list[Region]:
    """Like `pieces`, for work between a transposed view and an array in C order.

    Each region is long both on the last axes and on those along which the view's memory runs.
    They cover the view's first axes, if `shape` names only those.
    """
    shape = view.shape if shape is None else shape
    long = [axis for axis, length in enumerate(shape) if length > _SHORT_RUN]
    by_memory = sorted(long, key=lambda axis: (abs(view.strides[axis]), -axis))
    if by_memory[:1] == long[-1:] or math.prod(shape[by_memory[0] :]) <= CHUNK:
        return pieces(shape)
    cell = [1] * len(shape)
    for axes, size in ((by_memory, _LONG_RUN), (range(len(shape))[::-1], 2 * CHUNK)):
        for axis in axes:
            cell[axis] = min(shape[axis], cell[axis] * max(size // math.prod(cell), 1))
    return grid(shape, tuple(cell))


def channel_pieces(view: Array, shape: Shape) -> list[Region]:
    """Like `pieces_across`, but a short last axis goes an index at a time: NumPy is slow on it."""
    if len(shape) < 2 or shape[-1] > _SHORT_RUN:
        return pieces_across(view, shape)
    channels = [slice(index, index + 1) for index in range(shape[-1])]
    return [(*at, channel) for at in pieces_across(view, shape[:-1]) for channel in channels]


def grid(shape: Shape, cell: Shape) -> list[Region]:
    """The cells of a regular grid over `shape`, in C order. Those at the far edges are cut."""
    return list(itertools.product(*map(spans, shape, cell)))


def indices_of(shape: Shape, axis: int) -> list[Region]:
    """The region of each index of an axis."""
    return grid(shape, (*shape[:axis], 1, *shape[axis + 1 :]))


def spans(length: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `length`."""
    size = max(size, 1)
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def union(*masks: Array | None) -> Array | None:
    """Where any of the masks is true, or None if that is nowhere."""
    given = [mask for mask in masks if mask is not None and mask.any()]
    return functools.reduce(np.logical_or, given) if given else None


def indices_within(indices: Indices | None, region: Region) -> Indices | None:
    """Those that lie in a region, counted from its start, or None if none do."""
    if not indices:
        return None
    axis, span = indices[0], region[indices[0]]
    inside = tuple(k - span.start for k in indices[1] if span.start <= k < span.stop)
    return (axis, inside) if inside else None


def mask_of(indices: Indices | None, region: Region) -> Array | None:
    """Where the indices lie in a region, or None if they do not."""
    if not (inside := indices_within(indices, region)):
        return None
    shape = region_shape(region)
    line = np.isin(np.arange(shape[inside[0]]), inside[1])
    return np.broadcast_to(line.reshape(-1, *[1] * (len(shape) - inside[0] - 1)), shape)


def peak_of(values: Array) -> float:
    """The largest magnitude in a real array."""
    return max(float(values.max(initial=0)), -float(values.min(initial=0)))


@functools.lru_cache(maxsize=32)
def _jitter(bits: int) -> Array:
    return np.random.default_rng(0).random(1 << bits)


def spread(length: int, count: int) -> Array:
    """`count` rising indices below `length`: even over it, yet in step with no pattern in it."""
    jitter = _jitter(max(count - 1, 1).bit_length())[:count]
    return np.minimum((np.arange(count) + jitter) * (length / count), length - 1).astype(np.int64)
