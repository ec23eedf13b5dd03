"""Exact numbers as integers: the mappings between the two, and the tile that holds them.

Numbers are handled as their bits, in unsigned integers of the same width, so that no NaN and no
sign of a zero can change on the way.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from tsvdcli.bitstream.exact_kernels import join_floats
from tsvdcli.bitstream.prediction import decode_levels
from tsvdcli.bitstream.wire import Reader
from tsvdcli.core.arrays import CHUNK, Array, DType, Shape, spans
from tsvdcli.core.errors import require

Inner: TypeAlias = Callable[[bytes, Shape, DType], Array]
"""Decodes an exact tile that lies within another."""

LARGEST_DIVISOR = 2.0**80


class Mapping(enum.IntEnum):
    INTEGERS = 0
    TABLE = 1
    QUOTIENTS = 2
    FLOATS = 3


def number_type(dtype: DType) -> DType | None:
    """The real type in which values of `dtype` can be predicted, if there is one."""
    if dtype.kind == "b":
        return np.dtype("u1")
    if dtype.kind in "mM":
        return np.dtype("i8")
    kind, size = ("f", dtype.itemsize // 2) if dtype.kind == "c" else (dtype.kind, dtype.itemsize)
    return np.dtype(f"{kind}{size}") if kind in "iuf" and size <= 8 else None


def bits_type(real: DType) -> DType:
    return np.dtype(f"u{real.itemsize}")


def float_layout(real: DType, zeros: int) -> tuple[int, int]:
    """The count of bits below the sign, and of those in the fraction, without the last `zeros`."""
    return 8 * real.itemsize - 1 - zeros, np.finfo(real).nmant - zeros


def quotient_bits(integers: Array, divisor: float, real: DType) -> Array:
    """IEEE 754 fixes the result of each of these steps, so every machine gets the same bits."""
    with np.errstate(over="ignore", under="ignore"):
        return (integers / divisor).astype(real, copy=False).view(bits_type(real))


def decode_missing_values(
    data: bytes, shape: Shape, dtype: DType, inner: Inner
) -> tuple[Array, Array]:
    """Where the missing values are, and their values in C order."""
    source = Reader(data)
    missing = inner(source.blob(), shape, np.dtype("u1")) != 0
    count = int(np.count_nonzero(missing))
    require(count, "a mask of gaps is empty")
    return missing, inner(source.rest(), (count,), dtype)


def _decode_integers(data: bytes, shape: Shape, missing: Array | None, inner: Inner) -> Array:
    source = Reader(data)
    low, step, remainders = source.signed(), source.count(1 << 62, 1), source.blob()
    integers = decode_levels(source.rest(), shape, missing)
    integers *= step
    integers += low
    if remainders:
        coded = shape if missing is None else integers.shape
        unsigned = integers.view(np.uint64)
        unsigned += inner(remainders, coded, np.min_scalar_type(step - 1)).reshape(-1)
    return integers


def _to_bits(integers: Array, source: Reader, coded: Shape, real: DType, inner: Inner) -> Array:
    mapping, bits = source.count(max(Mapping)), bits_type(real)
    if mapping == Mapping.INTEGERS:
        return integers.astype(bits)
    if mapping == Mapping.TABLE:
        count = source.count(integers.size, 1)
        require(0 <= integers.min() <= integers.max() < count, "a label has no value")
        return inner(source.rest(), (count,), real).view(bits)[integers]
    require(real.kind == "f", "integers are coded as floats")
    if mapping == Mapping.QUOTIENTS:
        divisor = source.double()
        require(1 / LARGEST_DIVISOR <= divisor <= LARGEST_DIVISOR, "a divisor is out of range")
        found = inner(source.rest(), coded, np.dtype(f"i{real.itemsize}")).reshape(-1).view(bits)
        for part in spans(len(found), CHUNK):
            found[part] += quotient_bits(integers[part], divisor, real)
        return found
    zeros = source.count(np.finfo(real).nmant)
    width, fraction = float_layout(real, zeros)
    floor, low_bits = source.count((1 << width - fraction) - 1, 1), source.rest()
    words = np.frombuffer(low_bits + bytes(4 - len(low_bits) % 4), "<u4").astype("u4", copy=False)
    taken = join_floats(integers, words, width, fraction, floor)
    require(-(-taken // 8) == len(low_bits), "the low bits of floats have the wrong length")
    integers <<= zeros
    return integers.astype(bits)


def decode_numbers(data: bytes, shape: Shape, real: DType, inner: Inner) -> Array:
    """A predicted tile of a type that `number_type` returned."""
    source = Reader(data)
    missing_data, mapping = source.blob(), Reader(source.blob())
    if not missing_data:
        integers = _decode_integers(source.rest(), shape, None, inner)
        return _to_bits(integers, mapping, shape, real, inner).view(real).reshape(shape)
    missing, at_missing = decode_missing_values(missing_data, shape, real, inner)
    require(at_missing.size < math.prod(shape), "a predicted tile has only gaps")
    integers = _decode_integers(source.rest(), shape, missing, inner)
    bits = np.empty(shape, bits_type(real))
    bits[missing] = at_missing.view(bits.dtype)
    bits[~missing] = _to_bits(integers, mapping, integers.shape, real, inner)
    return bits.view(real)
