"""The basis of one axis: how to apply it, and how it is stored."""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tsvdcli.bitstream.bases.matrices import (
    apply_matrix,
    cosine_matrix,
    fibre_pieces,
    reflected_cosines,
)
from tsvdcli.bitstream.bases.trigonometric import fast_cosine, real_fourier
from tsvdcli.bitstream.bases.wavelet import apply_wavelet, most_levels, orthogonal_wavelet
from tsvdcli.bitstream.entropy.blocks import decode_block
from tsvdcli.bitstream.wire import Reader, Writer
from tsvdcli.core.arrays import CHUNK, Array, around_axis, spans
from tsvdcli.core.errors import require
from tsvdcli.core.threads import thread_map

LONGEST_MATRIX = 1024
"""The longest axis that takes a basis which only exists as a matrix."""

_MATRIX_BEATS_FFT, _MATRIX_BEATS_SLOW_FFT = 128, 400
"""Up to these lengths; the FFT is slow where the length has a large prime factor."""


class Kind(enum.IntEnum):
    IDENTITY = 0
    DCT = 1
    FFT = 2
    WAVELET = 3
    ORTHOGONAL_WAVELET = 4
    LEARNED = 5


@dataclass(frozen=True)
class Basis:
    """`levels` belongs to wavelets. A learned basis has its `reflectors` as a coded block."""

    kind: Kind
    length: int
    levels: int = 0
    reflections: int = 0
    reflectors: bytes = b""

    def __str__(self) -> str:
        name = self.kind.name.lower().replace("_", " ")
        return f"{name} {self.levels}" if self.levels else name

    @functools.cached_property
    def matrix(self) -> Array:
        """M, with coefficients = M @ fibre."""
        if self.kind == Kind.LEARNED:
            return reflected_cosines(decode_block(self.reflectors, (self.reflections, self.length)))
        if self.kind == Kind.ORTHOGONAL_WAVELET:
            return orthogonal_wavelet(self.length, self.levels)
        if self.kind == Kind.DCT:
            return cosine_matrix(self.length)
        matrix = np.eye(self.length)
        self.apply(matrix, 0)
        return matrix

    def is_applied_as_matrix(self, values: int) -> bool:
        if self.kind != Kind.DCT:
            return self.kind in (Kind.LEARNED, Kind.ORTHOGONAL_WAVELET)
        if values < CHUNK:  # too few to be worth importing the FFT for
            return self.length <= _MATRIX_BEATS_SLOW_FFT
        is_smooth = pow(2 * 3 * 5 * 7 * 11 * 13, 10, self.length) == 0
        return self.length <= (_MATRIX_BEATS_FFT if is_smooth else _MATRIX_BEATS_SLOW_FFT)

    def apply(self, array: Array, axis: int, inverse: bool = False) -> None:
        """Transform one axis of a C-contiguous array in place."""
        if self.kind == Kind.IDENTITY or not array.size:
            return
        view = around_axis(array, axis)
        if self.kind == Kind.WAVELET:
            apply_wavelet(view, self.levels, inverse)
        elif self.is_applied_as_matrix(array.size):
            apply_matrix(view, self.matrix.T if inverse else self.matrix, sparse=inverse)
        else:
            fast = real_fourier if self.kind == Kind.FFT else fast_cosine

            def run(at: tuple[slice, ...]) -> None:
                if not inverse or (view[at] != 0).any():
                    view[at] = fast(view[at], inverse)

            thread_map(run, fibre_pieces(view, max(CHUNK // self.length, 1)))

    @property
    def stored(self) -> bytes:
        out = Writer().count(self.kind)
        if self.levels:
            out.count(self.levels)
        if self.kind == Kind.LEARNED:
            out.count(self.reflections).blob(self.reflectors)
        return out.finish()

    @classmethod
    def read(cls, source: Reader, length: int) -> Basis:
        kind = Kind(source.count(max(Kind)))
        if kind in (Kind.ORTHOGONAL_WAVELET, Kind.LEARNED):
            require(length <= LONGEST_MATRIX, "an axis is too long for its basis")
        if kind in (Kind.WAVELET, Kind.ORTHOGONAL_WAVELET):
            return cls(kind, length, source.count(most_levels(length), 1))
        if kind == Kind.LEARNED:
            return cls(kind, length, 0, source.count(length), source.blob())
        return cls(kind, length)


def apply_bases(array: Array, first: int, bases: Sequence[Basis], inverse: bool = False) -> None:
    """Transform the axes from `first` on, one for each basis, of a C-contiguous array in place.

    The innermost axes are done together, a piece at a time, while that piece is in the cache.
    """
    axes = list(enumerate(bases, first))[::-1]
    inner = [(axis, basis) for axis, basis in axes if math.prod(array.shape[axis:]) <= 2 * CHUNK]
    if len(inner) > 1 and array.size > 16 * CHUNK:
        split, axes = inner[-1][0], axes[len(inner) :]
        blocks = array.reshape(-1, *array.shape[split:])

        def transform(part: slice) -> None:
            for axis, basis in inner:
                basis.apply(blocks[part], axis - split + 1, inverse)

        thread_map(transform, spans(len(blocks), 2 * CHUNK // blocks[0].size))
    for axis, basis in axes:
        basis.apply(array, axis, inverse)


def is_fourier(tube_bases: Sequence[Basis]) -> bool:
    """Whether slices 1 and 2, 3 and 4, and so on are the halves of the paper's complex ones."""
    return [basis.kind for basis in tube_bases if basis.length > 1] == [Kind.FFT]
