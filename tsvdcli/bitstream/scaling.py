"""Between the user's values and working values, which lie within ±1."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tsvdcli.bitstream.value_kernels import scale_into
from tsvdcli.bitstream.wire import Reader, Writer
from tsvdcli.core.arrays import Array, DType
from tsvdcli.core.errors import require

_EXPONENT_BIAS = 1100
LARGEST_OFFSET = float(2**63 - 1024)


def part_type(dtype: DType) -> DType:
    """The type of a value's real part."""
    return np.zeros(0, dtype).real.dtype


def header_type(dtype: DType) -> DType:
    return np.dtype(f"<{dtype.kind}{min(dtype.itemsize, 8)}")


def _times_power(values: Array, exponent: int) -> None:
    """Multiply by 2**exponent in place, even where that number itself is out of range."""
    for part in (exponent,) if abs(exponent) < 1000 else (exponent // 2, -(-exponent // 2)):
        values *= 2.0**part


def _in_order(values: Array) -> Array:
    """In C order. NumPy is slow to gather a short last axis, such as colours, from far apart."""
    if values.ndim < 2 or values.shape[-1] > 4 or values.strides[-1] <= values.strides[-2]:
        return np.ascontiguousarray(values)
    gathered = np.empty(values.shape, values.dtype)
    for index in range(values.shape[-1]):
        gathered[..., index] = values[..., index]
    return gathered


@dataclass(frozen=True)
class Scaling:
    """value = origin + working · 2**exponent, clipped to low..high and never in `avoided`."""

    dtype: DType
    low: float
    high: float
    origin: float
    exponent: int
    avoided: tuple[float, ...] = ()

    def to_working_units(self, amount: float) -> float:
        """A distance between values, such as a bound, in working units."""
        with np.errstate(over="ignore"):
            return float(np.ldexp(amount, -self.exponent))

    def _arithmetic(self, working: DType) -> DType:
        modest = abs(self.exponent) < 100 and math.frexp(self.origin)[1] - self.exponent < 100
        return working if modest and np.can_cast(self.dtype, np.float32) else np.dtype(np.float64)

    def to_working(self, values: Array, working: DType, out: Array | None = None) -> Array:
        out = np.empty(values.shape, working) if out is None else out
        if self.dtype.kind != "f" and self.dtype.itemsize == 8:
            wide = np.asarray(values - self.dtype.type(self.origin)).view(np.int64).astype(float)
            _times_power(wide, -self.exponent)
        else:
            arithmetic = self._arithmetic(working)
            wide = (
                out
                if arithmetic == working and out.flags.c_contiguous
                else np.empty(values.shape, arithmetic)
            )
            wide[...] = values
            self.shrink(wide)
        if wide is not out:
            out[...] = wide
        return out

    def shrink(self, floats: Array) -> None:
        """Turn floats in the user's units into working values, in place."""
        _times_power(floats, -self.exponent)
        floats -= math.ldexp(self.origin, -self.exponent)

    def to_values(self, working: Array) -> Array:
        with np.errstate(all="ignore"):
            arithmetic = self._arithmetic(working.dtype)
            if arithmetic == np.float32 and self.dtype.char in "fbBhH" and self.dtype.isnative:
                values = self._in_one_pass(working)
            elif self.dtype.kind == "f":
                wide = np.add(working, math.ldexp(self.origin, -self.exponent), dtype=arithmetic)
                _times_power(wide, self.exponent)
                values = np.clip(wide, self.low, self.high, out=wide).astype(self.dtype, copy=False)
            else:
                wide = np.multiply(working, 2.0 ** min(self.exponent, 100), dtype=arithmetic)
                values = self._to_integers(np.rint(wide, out=wide))
        for _ in self.avoided:
            self._step_off_fills(values, working)
        return values

    def _in_one_pass(self, working: Array) -> Array:
        """Values are made in the order of the memory, since they are fewer bytes to move."""
        order = sorted(range(working.ndim), key=lambda axis: -abs(working.strides[axis]))
        source = np.ascontiguousarray(working.transpose(order))
        values = np.empty(source.shape, self.dtype)
        origin = math.ldexp(self.origin, -self.exponent) if self.dtype.kind == "f" else self.origin
        # A value that is clipped to the range of its type has the same bits, signed or not.
        out = values.view(f"u{values.itemsize}") if self.dtype.kind == "i" else values
        scale_into(source.ravel(), origin, 2.0**self.exponent, self.low, self.high, out.ravel())
        return _in_order(values.transpose(np.argsort(order)) if order else values)

    def _to_integers(self, offsets: Array) -> Array:
        if self.dtype.itemsize < 8:
            offsets += self.origin
            return np.clip(offsets, self.low, self.high, out=offsets).astype(self.dtype)
        whole = np.clip(offsets, -LARGEST_OFFSET, LARGEST_OFFSET).astype(np.int64)
        low, high = (
            min(max(end - self.origin, -(2**63)), 2**63 - 1) for end in (self.low, self.high)
        )
        return np.asarray(np.clip(whole, low, high).view(self.dtype) + self.dtype.type(self.origin))

    def _step_off_fills(self, values: Array, working: Array) -> None:
        """Move a value that landed on a fill value to its neighbour on the side it came from."""
        for fill in self.avoided:
            hit = values == self.dtype.type(fill)
            if self.dtype.kind == "f":
                ends = np.array([-np.inf, np.inf], self.dtype)
                below, above = np.nextafter(self.dtype.type(fill), ends)
            else:
                below, above = np.array([fill - 1, fill + 1], self.dtype)
            middle = self.to_working(np.array([fill], self.dtype), np.dtype(np.float64))
            values[hit] = np.where(working[hit] < middle, below, above)

    def write(self, out: Writer) -> None:
        numbers = np.array(
            [self.low, self.high, self.origin, *self.avoided], header_type(self.dtype)
        )
        out.count(self.exponent + _EXPONENT_BIAS, len(self.avoided)).raw(numbers.tobytes())

    @classmethod
    def read(cls, source: Reader, dtype: DType) -> Scaling:
        exponent = source.count(2 * _EXPONENT_BIAS + 30) - _EXPONENT_BIAS
        stored = header_type(dtype)
        numbers = np.frombuffer(source.raw((3 + source.count(16)) * stored.itemsize), stored)
        low, high, origin, *avoided = numbers.tolist()
        require(np.isfinite(numbers).all() and low <= high, "the range of a tile is not valid")
        require(all(low < fill < high for fill in avoided), "a fill value is out of range")
        require(math.frexp(origin)[1] - exponent <= 1024 or not origin, "a scale is out of range")
        return cls(dtype, low, high, origin, exponent, tuple(avoided))
