"""The basis of one axis: how to apply it, and how it is stored."""

from __future__ import annotations

import enum
import functools
from dataclasses import dataclass

import numpy as np
import scipy  # its submodules load on first use

from tsvdcli.arrays import CHUNK, Array, around_axis, spans
from tsvdcli.bases.learned import cosine_matrix, learned_matrix
from tsvdcli.bases.wavelet import apply_wavelet, most_levels, orthogonal_wavelet
from tsvdcli.coding.blocks import decode_block, encode_integers
from tsvdcli.coding.wire import Reader, Writer
from tsvdcli.errors import require
from tsvdcli.threads import thread_map

LONGEST_MATRIX = 1024
"""The longest axis that takes a basis which only exists as a matrix."""

_MATRIX_BEATS_FFT = 256


class Kind(enum.IntEnum):
    IDENTITY = 0
    DCT = 1
    FFT = 2
    WAVELET = 3
    ORTHOGONAL_WAVELET = 4
    LEARNED = 5


def _real_fourier(fibres: Array, inverse: bool) -> Array:
    """The orthonormal real DFT of the middle axis: the mean, then cosine and sine in pairs."""
    length = fibres.shape[1]
    gains = np.full((length, 1), np.sqrt(2), fibres.dtype)
    gains[[0, -1 if length % 2 == 0 else 0]] = 1
    if not inverse:
        half = scipy.fft.rfft(fibres, axis=1, norm="ortho")
        packed = np.empty_like(fibres)
        packed[:, :1], packed[:, 1::2] = half.real[:, :1], half.real[:, 1:]
        packed[:, 2::2] = half.imag[:, 1 : (length + 1) // 2]
        return packed * gains
    packed = fibres / gains
    half = np.concatenate([packed[:, :1], packed[:, 1::2]], axis=1) + 0j
    half.imag[:, 1 : (length + 1) // 2] = packed[:, 2::2]
    return np.asarray(scipy.fft.irfft(half, length, axis=1, norm="ortho"))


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

    @classmethod
    def learned(cls, reflectors: Array) -> Basis:
        count, length = reflectors.shape
        return cls(Kind.LEARNED, length, 0, count, encode_integers(reflectors))

    @classmethod
    def of_matrix(cls, matrix: Array) -> Basis:
        """An orthogonal matrix as it stands, for trials. It cannot be stored."""
        basis = cls(Kind.LEARNED, len(matrix))
        vars(basis)["matrix"] = matrix
        return basis

    @functools.cached_property
    def matrix(self) -> Array:
        """M, with coefficients = M @ fibre."""
        if self.kind == Kind.LEARNED:
            return learned_matrix(decode_block(self.reflectors, (self.reflections, self.length)))
        if self.kind == Kind.ORTHOGONAL_WAVELET:
            return orthogonal_wavelet(self.length, self.levels)
        if self.kind == Kind.DCT:
            return cosine_matrix(self.length)
        matrix = np.eye(self.length)
        self.apply(matrix, 0)
        return matrix

    def apply(self, array: Array, axis: int, inverse: bool = False) -> None:
        """Transform one axis of a C-contiguous array in place."""
        if self.kind == Kind.IDENTITY or not array.size:
            return
        view = around_axis(array, axis)
        if self.kind == Kind.WAVELET:
            apply_wavelet(view, self.levels, inverse)
            return
        fast = self.kind == Kind.FFT or (self.kind == Kind.DCT and self.length > _MATRIX_BEATS_FFT)
        matrix = None if fast else (self.matrix.T if inverse else self.matrix).astype(array.dtype)

        def run(piece: tuple[slice, slice]) -> None:
            fibres = view[piece[0], :, piece[1]]
            if matrix is not None and view.shape[2] == 1:
                fibres[:, :, 0] = fibres[:, :, 0] @ matrix.T
            elif matrix is not None:
                fibres[:] = matrix @ fibres
            elif self.kind == Kind.FFT:
                fibres[:] = _real_fourier(fibres, inverse)
            else:
                fibres[:] = scipy.fft.dct(fibres, 3 if inverse else 2, axis=1, norm="ortho")

        outer, _, inner = view.shape
        width = max(CHUNK // self.length, 1 if fast else 512)
        thread_map(run, [(a, b) for a in spans(outer, width // inner) for b in spans(inner, width)])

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
