"""The CDF 9/7 wavelet along one axis, by lifting, with whole-sample symmetric edges."""

from __future__ import annotations

import functools

import numpy as np

from tsvdcli.arrays import CHUNK, Array, spans
from tsvdcli.jit import helper, kernel, unsigned
from tsvdcli.threads import thread_map

_LIFTS = (-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971)
_GAIN = 1.149604398860241
_LANES = 32


def most_levels(length: int) -> int:
    """Levels go on while two samples are left."""
    return (length - 1).bit_length()


@functools.lru_cache(maxsize=32)
def _arrangement(length: int, levels: int) -> tuple[Array, Array]:
    """For each coefficient, coarsest band first: its place after lifting, and its gain."""
    places, gains = [], []
    for level in range(levels + 1):
        stride = 1 << level
        low = level == levels
        band = np.arange(0, length, stride) if low else np.arange(stride, length, 2 * stride)
        places.append(band)
        gains.append(np.full(band.size, _GAIN ** (level if low else level - 1)))
    return np.concatenate(places[::-1]), np.concatenate(gains[::-1])


@helper
def _lift(lanes: Array, stride: int, parity: int, amount: float) -> None:
    length = lanes.shape[0]
    for at in range(parity * stride, length, 2 * stride):
        here = lanes[at]
        before = lanes[abs(at - stride)]
        after = lanes[at + stride if at + stride < length else at - stride]
        for lane in range(here.size):
            here[lane] += amount * (before[lane] + after[lane])


@kernel
def _transform(
    data: Array,
    inner: int,
    first: int,
    last: int,
    levels: int,
    inverse: bool,
    places: Array,
    gains: Array,
    lanes: Array,
) -> None:
    """Transform fibres `first` to `last` of flat `data`, as many at a time as there are lanes."""
    length, most = lanes.shape
    real = lanes.dtype.type
    fibre = first
    while fibre < last:
        width = min(most, last - fibre, inner - fibre % inner if inner > 1 else most)
        start = fibre // inner * length * inner + fibre % inner
        fibre += width
        for outward in (False, True):
            ordered = outward != inverse
            for index in range(length):
                lane = lanes[places[index] if ordered else index]
                gain = gains[index] if ordered else real(1)
                if inner > 1:
                    run = data[start + index * inner : start + index * inner + width]
                    source, target = (lane, run) if outward else (run, lane)
                    for k in range(width):
                        target[k] = gain * source[k]
                elif outward:
                    for k in range(width):
                        data[unsigned(start + index + k * length)] = gain * lane[k]
                else:
                    for k in range(width):
                        lane[k] = gain * data[unsigned(start + index + k * length)]
            if outward:
                break
            for count in range(4 * levels):
                order = 4 * levels - 1 - count if inverse else count
                amount = real(-_LIFTS[order & 3] if inverse else _LIFTS[order & 3])
                _lift(lanes, 1 << (order >> 2), 1 - (order & 1), amount)


def apply_wavelet(array: Array, levels: int, inverse: bool) -> None:
    """Transform the middle axis of a contiguous (outer, length, inner) array in place."""
    outer, length, inner = array.shape
    places, gains = _arrangement(length, levels)
    gains = (1 / gains if inverse else gains).astype(array.dtype)
    width = min(_LANES, outer) if inner == 1 else min(max(_LANES, 16384 // length), inner)
    width = min(width, max((1 << 20) // length, 1))

    def run(part: slice) -> None:
        lanes = np.zeros((length, width), array.dtype)
        _transform(
            array.reshape(-1), inner, part.start, part.stop, levels, inverse, places, gains, lanes
        )

    thread_map(run, spans(outer * inner, width * max(2 * CHUNK // (width * length), 1)))


@functools.lru_cache(maxsize=8)
def orthogonal_wavelet(length: int, levels: int) -> Array:
    """The orthogonal matrix nearest to the wavelet's: its polar factor, by Newton-Schulz."""
    matrix = np.eye(length)
    apply_wavelet(matrix[None], levels, False)
    matrix /= 1.25
    for _ in range(50):
        excess = matrix.T @ matrix - np.eye(length)
        matrix -= 0.5 * matrix @ excess
        if np.abs(excess).max() < 1e-9:
            break
    return matrix
