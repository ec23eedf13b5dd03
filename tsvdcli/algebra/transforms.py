"""Tube transforms: they turn the t-product into one matrix product for each slice."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from tsvdcli.arrays import CHUNK, Array, DType, spans
from tsvdcli.errors import OptionError
from tsvdcli.threads import thread_map


class Batch(NamedTuple):
    """Frontal slices (k, I1, I2) whose energy counts `weight` times in the tensor's."""

    slices: Array
    weight: float = 1.0


def adjoint(slices: Array) -> Array:
    """The conjugate transpose of each slice."""
    return (slices.conj() if slices.dtype.kind == "c" else slices).swapaxes(-1, -2)


def batch_spans(slices: Array) -> list[slice]:
    """Enough slices at a time to be worth a call, and few enough to stay in the cache."""
    return spans(len(slices), min((1 << 23) // max(slices[0].nbytes, 1), -(-len(slices) // 4)))


class TubeTransform(ABC):
    """A transform of tubes of one length, orthogonal up to the weights of its slices."""

    def __init__(self, length: int) -> None:
        self.length = length

    @abstractmethod
    def _forward(self, tubes: Array) -> Array:
        """(n, I3) tubes to (slices, n)."""

    @abstractmethod
    def _inverse(self, slices: Array) -> Array:
        """(slices, n) to (n, I3) tubes."""

    @abstractmethod
    def matrix(self) -> Array | None:
        """M, with transformed tube = M @ tube. None for the FFT."""

    def batches(self, slices: Array) -> list[Batch]:
        return [Batch(slices[part]) for part in batch_spans(slices)]

    def forward(self, tensor: Array, dtype: DType, scale: float = 1.0) -> Array:
        """The contiguous frontal slices of `scale * tensor`, computed in `dtype`."""
        rows, columns, length = tensor.shape
        probe = self._forward(np.zeros((1, length), dtype))
        slices = np.empty((len(probe), rows, columns), probe.dtype)

        def transform(part: slice) -> None:
            values = tensor[part] if scale == 1 else tensor[part] * np.float64(scale)
            tubes = np.ascontiguousarray(values, dtype).reshape(-1, length)
            slices[:, part] = self._forward(tubes).reshape(len(slices), len(values), columns)

        thread_map(transform, spans(rows, CHUNK // max(columns * length, 1)))
        return slices

    def inverse(self, slices: Array) -> Array:
        """The (I1, I2, I3) tensor of these transformed slices."""
        count, rows, columns = slices.shape
        dtype = self._inverse(np.zeros((count, 1), slices.dtype)).dtype
        tensor = np.empty((rows, columns, self.length), dtype)

        def transform(part: slice) -> None:
            tubes = self._inverse(slices[:, part].reshape(count, -1))
            tensor[part] = tubes.reshape(tensor[part].shape)

        thread_map(transform, spans(rows, CHUNK // max(columns * self.length, 1)))
        return tensor


class Fourier(TubeTransform):
    """The paper's FFT, for complex tensors."""

    def _forward(self, tubes: Array) -> Array:
        return np.asarray(scipy.fft.fft(tubes).T)

    def _inverse(self, slices: Array) -> Array:
        return np.asarray(scipy.fft.ifft(slices.T))

    def matrix(self) -> None:
        return None

    def batches(self, slices: Array) -> list[Batch]:
        return [Batch(slices[part], 1 / self.length) for part in batch_spans(slices)]


class HalfFourier(Fourier):
    """The FFT of real tensors, whose other half of the spectrum mirrors this one."""

    def _forward(self, tubes: Array) -> Array:
        return np.asarray(scipy.fft.rfft(tubes).T) if self.length > 1 else tubes.T

    def _inverse(self, slices: Array) -> Array:
        return np.asarray(scipy.fft.irfft(slices.T, self.length)) if self.length > 1 else slices.T

    def batches(self, slices: Array) -> list[Batch]:
        # The zero and Nyquist slices have no mirror image, and must keep real factors.
        def alone(index: int) -> list[Batch]:
            return [Batch(np.ascontiguousarray(slices[index : index + 1].real), 1 / self.length)]

        paired = slices[1 : (self.length + 1) // 2]
        parts = batch_spans(paired) if len(paired) else []
        middle = [Batch(paired[part], 2 / self.length) for part in parts]
        return alone(0) + middle + ([] if self.length % 2 else alone(self.length // 2))


class Cosine(TubeTransform):
    """The orthonormal DCT-II."""

    def _forward(self, tubes: Array) -> Array:
        return np.asarray(scipy.fft.dct(tubes, norm="ortho").T)

    def _inverse(self, slices: Array) -> Array:
        return np.asarray(scipy.fft.idct(slices.T, norm="ortho"))

    def matrix(self) -> Array:
        return self._forward(np.eye(self.length))


class Orthogonal(TubeTransform):
    """Any real orthogonal matrix."""

    def __init__(self, matrix: Array) -> None:
        super().__init__(len(matrix))
        self._matrix = matrix

    def _forward(self, tubes: Array) -> Array:
        return self._matrix.astype(tubes.real.dtype, copy=False) @ tubes.T

    def _inverse(self, slices: Array) -> Array:
        return slices.T @ self._matrix.astype(slices.real.dtype, copy=False)

    def matrix(self) -> Array:
        return self._matrix


def tube_transform(transform: str | Array | None, length: int, is_complex: bool) -> TubeTransform:
    """The transform named "fft" (also None and "auto") or "dct", or given as a matrix."""
    if transform is None or isinstance(transform, str):
        if transform == "dct":
            return Cosine(length)
        if transform in (None, "auto", "fft"):
            return Fourier(length) if is_complex else HalfFourier(length)
        raise OptionError(f"transform must be 'fft', 'dct' or a matrix here, not {transform!r}")
    matrix = np.asarray(transform)
    if not (
        matrix.shape == (length, length)
        and matrix.dtype.kind in "iuf"
        and np.allclose(matrix @ matrix.T, np.eye(length), rtol=0, atol=1e-5)
    ):
        raise OptionError(f"transform must be a real orthogonal {length}×{length} matrix")
    return Orthogonal(matrix.astype(np.float64))
