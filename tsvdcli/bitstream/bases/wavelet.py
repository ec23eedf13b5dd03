"""The CDF 9/7 wavelet along one axis, by lifting, with whole-sample symmetric edges."""

from __future__ import annotations

import functools

import numpy as np

from tsvdcli.bitstream.bases.lifting import GAIN, transform_columns, transform_rows
from tsvdcli.core.arrays import CHUNK, Array, DType, spans
from tsvdcli.core.threads import thread_map

_LANES = 256


def most_levels(length: int) -> int:
    """Levels go on while two samples are left."""
    return (length - 1).bit_length()


def _arrangement(length: int, levels: int) -> tuple[Array, Array]:
    """For each coefficient, coarsest band first: its place after lifting, and its gain."""
    places, gains = [], []
    for level in range(levels + 1):
        stride = 1 << level
        low = level == levels
        band = np.arange(0, length, stride) if low else np.arange(stride, length, 2 * stride)
        places.append(band)
        gains.append(np.full(band.size, GAIN ** (level if low else level - 1)))
    return np.concatenate(places[::-1]), np.concatenate(gains[::-1])


@functools.lru_cache(maxsize=128)
def _moves(length: int, levels: int, inverse: bool, dtype: DType) -> tuple[Array, Array]:
    """The places and gains on the way into the lanes, and on the way back."""
    (places, gains), way = _arrangement(length, levels), -1 if inverse else 1
    moves = np.array([np.arange(length), places][::way], np.int64)
    return moves, np.array([np.ones(length), gains**way][::way], dtype)


def _apply_to_rows(rows: Array, levels: int, inverse: bool) -> None:
    def run(part: slice) -> None:
        transform_rows(rows[part], levels, inverse)

    thread_map(run, spans(len(rows), 2 * CHUNK // rows.shape[1]))


def apply_wavelet(array: Array, levels: int, inverse: bool) -> None:
    """Transform the middle axis of a contiguous (outer, length, inner) array in place."""
    outer, length, inner = array.shape
    if inner == 1:
        _apply_to_rows(array.reshape(outer, length), levels, inverse)
        return
    moves, gains = _moves(length, levels, inverse, array.dtype)
    width = min(max(_LANES, 32768 // length), inner, max((1 << 20) // length, 1))

    def run(piece: tuple[slice, slice]) -> None:
        lanes = np.empty((length, width), array.dtype)
        for start in range(piece[1].start, piece[1].stop, width):
            transform_columns(array[piece[0]], start, levels, inverse, moves, gains, lanes)

    fibres = width * max(4 * CHUNK // (width * length), 1)
    thread_map(run, [(a, b) for a in spans(outer, fibres // inner) for b in spans(inner, fibres)])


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
