"""The ways to turn numbers into integers and back, and which of them a sample suggests."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from tsvdcli.bitstream.exact_kernels import split_floats
from tsvdcli.bitstream.numbers import (
    LARGEST_DIVISOR,
    Mapping,
    bits_type,
    float_layout,
    quotient_bits,
)
from tsvdcli.bitstream.wire import Writer
from tsvdcli.core.arrays import CHUNK, Array, DType, spans
from tsvdcli.encoder.direct.predictors import residual_bits

Inner: TypeAlias = Callable[[Array], bytes]
"""Encodes an exact tile that lies within another."""

_MOST_DECIMALS = 15
_LARGEST_NUMERATOR = 2.0**44


class Mapper(Protocol):
    """Each method takes numbers in this machine's byte order, and returns a new array."""

    def sample(self, numbers: Array) -> tuple[Array, float]:
        """The integers of some of the numbers, and about the bits that each needs besides."""

    def encode(self, numbers: Array, inner: Inner) -> tuple[Array, bytes]:
        """The integers of all the numbers, and the bytes that lead back from them."""


class Integers:
    def sample(self, numbers: Array) -> tuple[Array, float]:
        return numbers.astype(np.int64, order="C"), 0.0

    def encode(self, numbers: Array, inner: Inner) -> tuple[Array, bytes]:
        return self.sample(numbers)[0], bytes([Mapping.INTEGERS])


def sort_keys(numbers: Array) -> Array:
    """Integers that are in the order of the numbers, and equal only where their bits are."""
    if numbers.dtype.kind != "f":
        return numbers
    signed = numbers.view(f"i{numbers.itemsize}")
    return signed ^ (signed >> 8 * numbers.itemsize - 1 & np.iinfo(signed.dtype).max)


@dataclass(frozen=True)
class Table:
    """The rank of each number among the distinct ones. `data` is the tile that lists those."""

    keys: Array
    data: bytes
    count: int

    @classmethod
    def of(cls, numbers: Array, inner: Inner) -> Table | None:
        """None if most of the numbers are distinct, or they leave out no integer."""
        keys = np.sort(
            sort_keys(numbers), axis=None, kind="stable" if numbers.itemsize < 2 else None
        )
        keys = keys[np.append(True, keys[1:] != keys[:-1])]
        if 2 * len(keys) > numbers.size or int(keys[-1]) - int(keys[0]) < 1.1 * len(keys):
            return None
        values = sort_keys(keys.view(numbers.dtype)).view(numbers.dtype)
        return cls(keys, inner(values), numbers.size)

    def sample(self, numbers: Array) -> tuple[Array, float]:
        flat, ranks = numbers.reshape(-1), np.empty(numbers.size, np.int64)
        for part in spans(numbers.size, CHUNK):
            ranks[part] = np.searchsorted(self.keys, sort_keys(flat[part]))
        return ranks.reshape(numbers.shape), 8 * len(self.data) / self.count

    def encode(self, numbers: Array, inner: Inner) -> tuple[Array, bytes]:
        out = Writer().count(Mapping.TABLE, len(self.keys)).raw(self.data)
        return self.sample(numbers)[0], out.finish()


@dataclass(frozen=True)
class Quotients:
    """Floats that are whole multiples of a decimal or binary fraction, or nearly so."""

    divisor: float

    def _split(self, numbers: Array) -> tuple[Array, Array]:
        """The numerators, and what must be added to the bits of their quotients."""
        flat, signed = numbers.reshape(-1), np.dtype(f"i{numbers.itemsize}")
        integers, corrections = np.empty(flat.size, np.int64), np.empty(flat.size, signed)
        for part in spans(flat.size, CHUNK):
            with np.errstate(all="ignore"):
                nearest = np.rint(flat[part].astype(np.float64) * self.divisor)
            integers[part] = np.where(np.abs(nearest) < _LARGEST_NUMERATOR, nearest, 0)
            found = quotient_bits(integers[part], self.divisor, numbers.dtype)
            corrections[part] = flat[part].view(signed) - found.view(signed)
        return integers.reshape(numbers.shape), corrections.reshape(numbers.shape)

    def sample(self, numbers: Array) -> tuple[Array, float]:
        integers, corrections = self._split(numbers)
        return integers, residual_bits(corrections.reshape(-1).astype(np.float64))

    def encode(self, numbers: Array, inner: Inner) -> tuple[Array, bytes]:
        integers, corrections = self._split(numbers)
        out = Writer().count(Mapping.QUOTIENTS).double(self.divisor).raw(inner(corrections))
        return integers, out.finish()


@dataclass(frozen=True)
class Floats:
    """Any floats, whose last `zeros` bits are zero.

    Below the exponent `floor` the integers are proportional to the values, which suits a field
    that passes through zero. Above it they grow as the logarithm, which suits one of many scales.
    """

    zeros: int
    floor: int

    def _split(self, numbers: Array) -> tuple[Array, Array, int]:
        bits = numbers.view(bits_type(numbers.dtype)).astype(np.uint64, order="C")
        bits >>= self.zeros
        # Pages that are never written take no memory, so room for the worst case is free.
        integers, words = bits.view(np.int64), np.zeros(2 * bits.size + 1, np.uint32)
        layout = float_layout(numbers.dtype, self.zeros)
        return integers, words, split_floats(integers.reshape(-1), words, *layout, self.floor)

    def sample(self, numbers: Array) -> tuple[Array, float]:
        integers, _, count = self._split(numbers)
        return integers, count / numbers.size

    def encode(self, numbers: Array, inner: Inner) -> tuple[Array, bytes]:
        integers, words, count = self._split(numbers)
        low_bits = words[: count // 32 + 1].astype("<u4").tobytes()[: -(-count // 8)]
        return integers, Writer().count(Mapping.FLOATS, self.zeros, self.floor).finish() + low_bits


def trailing_zeros(number: int) -> int:
    return (number & -number).bit_length() - 1


def _divisors(sample: Array, real: DType) -> Iterator[float]:
    """The least power of ten, and of two, that makes nearly all of the finite `sample` whole."""
    sizes = np.sort(np.abs(sample[sample != 0].astype(np.float64)))
    if not len(sizes) or not 1 / LARGEST_DIVISOR < sizes[0] <= sizes[-1] < LARGEST_DIVISOR:
        return
    noise = float(sizes[len(sizes) * 9 // 10] * np.finfo(real).eps)
    for power in (10.0**digits for digits in range(_MOST_DECIMALS + 1)):
        scaled = sizes * power
        if 8 * noise * power > 1 or scaled[len(scaled) // 2] > _LARGEST_NUMERATOR:
            break
        if np.mean(np.abs(scaled - np.rint(scaled)) <= noise * power) > 0.9:
            yield power
            break
    fractions, exponents = np.frexp(sizes)
    whole = np.ldexp(fractions, 53).astype(np.int64)
    last_bits = np.sort(np.ldexp((whole & -whole).astype(np.float64), exponents - 53))
    unit = float(last_bits[0])
    # Ordinary floats share no unit: the smaller they are, the lower is their last bit.
    is_shared = last_bits[len(sizes) // 50] == unit or unit > 4 * sizes[0] * np.finfo(real).eps
    if is_shared and unit != 1 and max(sizes[-1] / _LARGEST_NUMERATOR, 1 / LARGEST_DIVISOR) < unit:
        yield 1 / unit


def mappers(numbers: Array, sample: Array) -> Iterator[Mapper]:
    """Those that are worth a trial, other than a table. `sample` is a flat part of `numbers`."""
    real = numbers.dtype
    if real.kind != "f":
        yield Integers()
        return
    fraction = np.finfo(real).nmant
    used = int(np.bitwise_or.reduce(numbers.view(bits_type(real)), axis=None))
    zeros = trailing_zeros(used | 1 << fraction)
    exponents = np.sort(sample.view(bits_type(real)) << 1 >> fraction + 1)
    exponents = np.append(exponents[exponents > 0], exponents[-1:].clip(1))
    places = [math.floor(share * (len(exponents) - 1)) for share in (0.002, 0.3, 0.7, 0.995)]
    yield from (Floats(zeros, floor) for floor in sorted(set(exponents[places].tolist())))
    yield from map(Quotients, _divisors(sample[np.isfinite(sample)], real))
