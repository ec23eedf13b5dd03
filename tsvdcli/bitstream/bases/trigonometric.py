"""The real DFT and the DCT along the middle axis of an array, by way of the FFT."""

from __future__ import annotations

import numpy as np

from tsvdcli.core.arrays import Array


def real_fourier(fibres: Array, inverse: bool) -> Array:
    """The orthonormal real DFT: the mean, then cosine and sine in pairs."""
    length = fibres.shape[1]
    gains = np.full((length, 1), np.sqrt(2), fibres.dtype)
    gains[[0, -1 if length % 2 == 0 else 0]] = 1
    if not inverse:
        half = np.fft.rfft(fibres, axis=1, norm="ortho")
        packed = np.empty_like(fibres)
        packed[:, :1], packed[:, 1::2] = half.real[:, :1], half.real[:, 1:]
        packed[:, 2::2] = half.imag[:, 1 : (length + 1) // 2]
        return packed * gains
    packed = fibres / gains
    half = np.concatenate([packed[:, :1], packed[:, 1::2]], axis=1) + 0j
    half.imag[:, 1 : (length + 1) // 2] = packed[:, 2::2]
    return np.fft.irfft(half, length, axis=1, norm="ortho")


def fast_cosine(fibres: Array, inverse: bool) -> Array:
    import scipy.fft  # it takes as long to import as a small file takes to compress

    return np.asarray(
        scipy.fft.dct(fibres, 3 if inverse else 2, None, 1, "ortho", overwrite_x=True)
    )
