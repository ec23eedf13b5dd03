"""Tube transforms: they turn the t-product into one matrix product for each slice."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from tsvdcli.core.arrays import CHUNK, Array, DType, Region, Shape, adjoint, pieces, spans
from tsvdcli.core.errors import OptionError
from tsvdcli.core.threads import thread_map

OfOneAxis: TypeAlias = "str | Array | TubeTransform | None"
Transform: TypeAlias = "OfOneAxis | Sequence[OfOneAxis]"
"""A name for every tube axis, the matrix of the only one, or a name or matrix for each."""

LONGEST_DENSE = 4096
"""A longer tube's transform goes by its name, since its matrix would take over 128 MiB."""

_WORST_CONDITION = 1e14
"""Beyond this, an inverse in double precision has hardly a right digit."""

_MATRIX_BEATS_FFT, _MATRIX_BEATS_SLOW_FFT = 40, 300
"""Up to these lengths, in single precision. The FFT is slow where one has a large prime factor."""

_LONGEST_MULTIPLIED, _PROBES = 512, 8
"""A larger matrix is tried for orthogonality on a few random vectors, instead of on itself."""


def _scipy_fft() -> Any:
    import scipy.fft  # slow to import

    return scipy.fft


def float_type(is_complex: bool, single: bool) -> DType:
    return np.dtype(("c8" if single else "c16") if is_complex else ("f4" if single else "f8"))


class Batch(NamedTuple):
    """Frontal slices (k, I1, I2) whose energy counts `weight` times in the tensor's."""

    slices: Array
    weight: float = 1.0


def batch_spans(slices: Array) -> list[slice]:
    """Enough slices at a time to be worth a call, and few enough to stay in the cache."""
    return spans(len(slices), min((1 << 23) // max(slices[0].nbytes, 1), -(-len(slices) // 4)))


def _in_batches(slices: Array, weight: float, size: int | None) -> list[Batch]:
    if not len(slices):
        return []
    parts = spans(len(slices), size) if size else batch_spans(slices)
    return [Batch(slices[part], weight) for part in parts]


class TubeTransform(ABC):
    """An invertible transform of tubes of one shape.

    If it `keeps_norms`, a tensor's energy is that of its slices, each times its batch's weight.
    """

    keeps_norms = True

    def __init__(self, *shape: int) -> None:
        self.shape = shape
        self.length = math.prod(shape)

    @abstractmethod
    def _forward(self, tubes: Array) -> Array:
        """(n, I3) tubes to (slices, n)."""

    @abstractmethod
    def _inverse(self, slices: Array) -> Array:
        """(slices, n) to (n, I3) tubes."""

    @abstractmethod
    def matrix(self) -> Any:
        """M, with transformed tube = M @ tube, or a tuple with each axis's. None for the FFT.

        Beyond `LONGEST_DENSE`, it is the name by which `tube_transform` knows the transform.
        """

    @property
    def fourier_axes(self) -> tuple[int, ...]:
        """The tube axes under the FFT, counted from the end."""
        return ()

    def batches(self, slices: Array, size: int | None = None) -> list[Batch]:
        """The slices, at most `size` at a time. By default as many as fit in the cache."""
        return _in_batches(slices, 1.0, size)

    def forward(self, tensor: Array, dtype: DType, scale: float = 1.0) -> Array:
        """The contiguous frontal slices of `scale * tensor`, computed in `dtype`."""
        (rows, columns), length = tensor.shape[:2], self.length
        probe = self._forward(np.zeros((1, length), dtype))
        slices = np.empty((len(probe), rows, columns), probe.dtype)

        def transform(at: Region) -> None:
            values = tensor[at] if scale == 1 else tensor[at] * np.float64(scale)
            tubes = np.ascontiguousarray(values, dtype).reshape(-1, length)
            slices[:, *at] = self._forward(tubes).reshape(len(slices), *values.shape[:2])

        thread_map(transform, pieces((rows, columns), max(CHUNK // length, 16)))
        return slices

    def inverse(self, slices: Array) -> Array:
        """The (I1, I2, I3, ...) tensor of these transformed slices."""
        count, rows, columns = slices.shape
        dtype = self._inverse(np.zeros((count, 1), slices.dtype)).dtype
        tensor = np.empty((rows, columns, *self.shape), dtype)

        def transform(part: slice) -> None:
            tubes = self._inverse(slices[:, part].reshape(count, -1))
            tensor[part] = tubes.reshape(tensor[part].shape)

        thread_map(transform, spans(rows, CHUNK // max(columns * self.length, 1)))
        return tensor


class Fourier(TubeTransform):
    """The paper's FFT, for complex tensors."""

    def _forward(self, tubes: Array) -> Array:
        return self._unscaled(np.fft.fft(tubes, norm="forward"))

    def _unscaled(self, spectra: Array) -> Array:
        """NumPy keeps to single precision, which is twice as fast, only where it divides by n."""
        spectra.view(spectra.real.dtype)[...] *= self.length
        return spectra.T

    def _inverse(self, slices: Array) -> Array:
        return np.fft.ifft(slices.T)

    def matrix(self) -> None:
        return None

    @property
    def fourier_axes(self) -> tuple[int, ...]:
        return (-1,)

    def batches(self, slices: Array, size: int | None = None) -> list[Batch]:
        return _in_batches(slices, 1 / self.length, size)


class HalfFourier(Fourier):
    """The FFT of real tensors, whose other half of the spectrum mirrors this one."""

    def _forward(self, tubes: Array) -> Array:
        if self.length == 1:
            return tubes.T
        is_smooth = pow(math.factorial(40), 10, self.length) == 0
        longest = _MATRIX_BEATS_FFT if is_smooth else _MATRIX_BEATS_SLOW_FFT
        if self.length <= longest and tubes.dtype == np.float32:
            return np.asarray((tubes @ self._waves).view(np.complex64).T)
        return self._unscaled(np.fft.rfft(tubes, norm="forward"))

    @functools.cached_property
    def _waves(self) -> Array:
        """The transform's matrix, with real and imaginary parts in alternate columns."""
        return np.fft.rfft(np.eye(self.length)).astype(np.complex64).view(np.float32)

    def _inverse(self, slices: Array) -> Array:
        return np.fft.irfft(slices.T, self.length) if self.length > 1 else slices.T

    def batches(self, slices: Array, size: int | None = None) -> list[Batch]:
        # The zero and Nyquist slices have no mirror image, and must keep real factors.
        def alone(index: int) -> list[Batch]:
            return [Batch(np.ascontiguousarray(slices[index : index + 1].real), 1 / self.length)]

        middle = _in_batches(slices[1 : (self.length + 1) // 2], 2 / self.length, size)
        return alone(0) + middle + ([] if self.length % 2 else alone(self.length // 2))


class Cosine(TubeTransform):
    """The orthonormal DCT-II."""

    def _forward(self, tubes: Array) -> Array:
        return np.asarray(_scipy_fft().dct(tubes, norm="ortho").T)

    def _inverse(self, slices: Array) -> Array:
        return np.asarray(_scipy_fft().idct(slices.T, norm="ortho"))

    def matrix(self) -> Array | str:
        return self._forward(np.eye(self.length)) if self.length <= LONGEST_DENSE else "dct"


def _like(matrix: Array, values: Array) -> Array:
    """The matrix in the precision of the values."""
    real = values.real.dtype
    return matrix.astype(np.result_type(real, 1j) if matrix.dtype.kind == "c" else real, copy=False)


class Matrix(TubeTransform):
    """Any invertible matrix."""

    def __init__(self, matrix: Array) -> None:
        super().__init__(len(matrix))
        self._matrix, self._undoing = matrix, adjoint(matrix)
        if self.length <= _LONGEST_MULTIPLIED:
            skew = np.abs(matrix @ self._undoing - np.eye(self.length)).max()
        else:
            probes = np.random.default_rng(0).standard_normal((self.length, _PROBES))
            skew = np.abs(matrix @ (self._undoing @ probes) - probes).max()
        self.keeps_norms = bool(skew < 1e-6)
        if not skew < 1e-13:
            if not np.linalg.cond(matrix) < _WORST_CONDITION:
                raise OptionError(
                    "transform must be an invertible matrix, and this one is singular"
                )
            self._undoing = np.linalg.inv(matrix)

    def _forward(self, tubes: Array) -> Array:
        return _like(self._matrix, tubes) @ tubes.T

    def _inverse(self, slices: Array) -> Array:
        return slices.T @ _like(self._undoing, slices).T

    def matrix(self) -> Array:
        return self._matrix


class Separable(TubeTransform):
    """A transform of each of several tube axes, which gives the order-p t-product.

    A real tensor's slice is the conjugate of its mirror image along the Fourier axes. Slices that
    are their own image are real and come first. One of each other pair follows.
    """

    def __init__(self, axes: list[TubeTransform], is_complex: bool) -> None:
        super().__init__(*(axis.length for axis in axes))
        self._axes = axes
        self.keeps_norms = all(axis.keeps_norms for axis in axes)
        self._halved = bool(self.fourier_axes) and not is_complex
        own = np.arange(self.length)
        images = mirrored(own.reshape(self.shape), self.fourier_axes).reshape(-1)
        self._real_count = int(np.count_nonzero(own == images))
        self._kept = np.concatenate([own[own == images], own[own < images]])
        self._images = images[self._kept]

    @property
    def fourier_axes(self) -> tuple[int, ...]:
        places = enumerate(self._axes, -len(self._axes))
        return tuple(place for place, axis in places if axis.fourier_axes)

    def _forward(self, tubes: Array) -> Array:
        values = tubes
        for axis in reversed(self._axes):  # each step moves the last axis to the front
            values = axis._forward(np.ascontiguousarray(values).reshape(-1, axis.length))
        slices = values.reshape(self.length, len(tubes))
        return slices[self._kept] if self._halved else slices

    def _inverse(self, slices: Array) -> Array:
        values = slices
        if self._halved:
            values = np.empty((self.length, slices.shape[1]), slices.dtype)
            values[self._images], values[self._kept] = slices.conj(), slices
        for axis in self._axes:
            values = axis._inverse(values.reshape(axis.length, -1))
        tubes = values.reshape(-1, self.length)
        return tubes.real if self._halved else tubes

    def matrix(self) -> tuple[OfOneAxis, ...] | None:
        matrices = tuple(axis.matrix() for axis in self._axes)
        return None if all(matrix is None for matrix in matrices) else matrices

    def batches(self, slices: Array, size: int | None = None) -> list[Batch]:
        weight = 1 / math.prod(self.shape[axis] for axis in self.fourier_axes)
        if not self._halved:
            return _in_batches(slices, weight, size)
        real, paired = np.split(slices, [self._real_count])
        return _in_batches(real.real.copy(), weight, size) + _in_batches(paired, 2 * weight, size)


def mirrored(array: Array, axes: tuple[int, ...]) -> Array:
    """The array with index k at −k along each of `axes`."""
    for axis in axes:
        array = np.take(array, -np.arange(array.shape[axis]), axis)
    return array


def for_each_axis(transform: Transform, count: int) -> list[Any]:
    """The name or matrix of each of `count` tube axes."""
    named = str | TubeTransform | None
    if transform is None or isinstance(transform, str | TubeTransform):
        return [transform] * count
    listed = isinstance(transform, list | tuple) or np.asarray(transform).ndim == 3
    if listed and all(isinstance(p, named) or np.ndim(cast(Any, p)) == 2 for p in transform):
        parts = list(transform)
    else:
        parts = [transform]
    if len(parts) != count:
        raise OptionError(
            f"transform must be a name, or hold a name or matrix for each tube axis: "
            f"{count} here, not {len(parts)}"
        )
    return parts


def tube_transform(transform: Transform, length: int | Shape, is_complex: bool) -> TubeTransform:
    """The transform of tubes of this length, or of these lengths where they have several axes."""
    shape = tuple(length) if isinstance(length, Sequence) else (length,)
    parts = for_each_axis(transform, len(shape))
    if len(shape) == 1:
        return _of_one_axis(parts[0], shape[0], is_complex)
    axes = [_of_one_axis(part, size, True) for part, size in zip(parts, shape, strict=True)]
    return Separable(axes, is_complex)


def _of_one_axis(transform: OfOneAxis, length: int, is_complex: bool) -> TubeTransform:
    """The transform named "fft" (also None and "auto") or "dct", or given as a matrix."""
    if isinstance(transform, TubeTransform):
        if transform.shape != (length,):
            raise OptionError(f"transform is for tubes of {transform.length}, not of {length}")
        return transform
    if transform is None or isinstance(transform, str):
        if transform == "dct":
            return Cosine(length)
        if transform in (None, "auto", "fft"):
            return Fourier(length) if is_complex else HalfFourier(length)
        raise OptionError(f"transform must be 'fft', 'dct' or a matrix here, not {transform!r}")
    matrix = np.asarray(transform)
    is_square = matrix.shape == (length, length) and matrix.dtype.kind in "biufc"
    if not (is_square and np.isfinite(matrix).all()):
        raise OptionError(f"transform must be an invertible {length}×{length} matrix")
    return Matrix(matrix.astype(complex if matrix.dtype.kind == "c" else float))


def has_complex_matrix(transform: Transform, count: int) -> bool:
    """Whether one of `count` tube axes has a matrix under which real tensors turn complex."""
    return any(np.iscomplexobj(part) for part in for_each_axis(transform, count))
