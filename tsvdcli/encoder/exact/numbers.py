"""Writes numbers as a predicted tile.

A sample decides which values are set aside as missing, and how the others are mapped to integers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from tsvdcli.bitstream.entropy.blocks import LARGEST_LEVEL
from tsvdcli.bitstream.exact_kernels import split_floats
from tsvdcli.bitstream.numbers import (
    LARGEST_DIVISOR,
    Mapping,
    bits_type,
    float_layout,
    quotient_bits,
)
from tsvdcli.bitstream.prediction import Prediction, four_axes
from tsvdcli.bitstream.wire import Writer
from tsvdcli.core.arrays import CHUNK, Array, DType, spans
from tsvdcli.encoder import tuning
from tsvdcli.encoder.efforts import Effort
from tsvdcli.encoder.entropy.block_writer import encode_integers
from tsvdcli.encoder.exact.predictors import draw, fit, fit_predictors, neighbours, residual_bits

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


def encode_missing_values(values: Array, missing: Array, inner: Inner) -> bytes:
    return Writer().blob(inner(missing.view(np.uint8))).raw(inner(values[missing])).finish()


def _outliers(numbers: Array) -> Array | None:
    """Where the values are not finite, or are a lowest or highest one far from all the others."""
    others = np.isfinite(numbers)
    if not others.any():
        return None
    kind = np.finfo(numbers.dtype) if numbers.dtype.kind == "f" else np.iinfo(numbers.dtype)
    finite = numbers if others.all() else numbers[others]
    ends = finite.min(), finite.max()
    within = (finite != ends[0]) & (finite != ends[1])
    low = float(np.where(within, finite, kind.max).min())
    high = float(np.where(within, finite, kind.min).max())
    for end, distance in ((ends[0], low - float(ends[0])), (ends[1], float(ends[1]) - high)):
        if 0 < high - low < distance:
            others &= numbers != end
    return None if others.all() else ~others


def _step(here: Array, before: Array) -> int:
    """A number that divides nearly every difference between neighbouring integers."""
    changes = (here - before)[here != before]
    changes = np.abs(changes[np.abs(changes.astype(np.float64)) < 2**62])
    if len(changes) < 16:
        return 1
    common = int(np.gcd.reduce(changes))
    # Values that were packed frame by frame, as in GRIB, keep their last bits within a frame.
    power = int(np.sort(changes & -changes)[len(changes) // 10])
    return common * (power >> trailing_zeros(common))


def _wide_enough(step: int, span: int) -> int:
    """Whole bytes go to the remainders until the levels fit in a block."""
    while span // step >= LARGEST_LEVEL:
        step <<= 8
    return step


@dataclass(frozen=True)
class Choice:
    """`size` is the estimate of the tile's bytes."""

    size: float
    missing: Array | None
    mapper: Mapper
    step: int


def _mask_bits(marks: Array) -> float:
    """The entropy of the first row of `marks`, given the next four."""
    patterns = (1 << np.arange(len(marks[:5]))) @ marks[:5]
    counts = np.bincount(patterns, minlength=32).reshape(-1, 2) + 1e-9
    return float(-(counts * np.log2(counts / counts.sum(1, keepdims=True))).sum()) / len(patterns)


def _choices(
    numbers: Array, missing: Array | None, places: Array, inner: Inner
) -> Iterator[Choice]:
    """`places` has the flat indices of a sample in its first row, and below them of neighbours."""
    valid, mask_bits = numbers, 0.0
    if missing is not None:
        valid, marks = numbers[~missing], missing.reshape(-1)[places]
        mask_bits = tuning.MASK_DISCOUNT * _mask_bits(marks) * numbers.size
        # The nearest valid neighbour stands in for those that are missing.
        places, marks = places[:, ~marks[0]], marks[:, ~marks[0]]
        if not places.size:
            places, marks = np.full((2, 1), missing.argmin()), np.zeros((2, 1), bool)
        nearest = places[1 + marks[1:].argmin(axis=0), np.arange(places.shape[1])]
        nearest = np.where(marks[1:].all(axis=0), np.roll(places[0], 1), nearest)
        places = np.where(marks, nearest, places)
    sample = numbers.reshape(-1)[places]
    trials = list(mappers(valid, sample[0]))
    # A table pays only if values recur, and then some do so even within a sample.
    distinct = len(np.unique(sample[0].view(bits_type(numbers.dtype))))
    expected = min(len(sample[0]) ** 2 / (2 * valid.size), len(sample[0]) / 4)
    if len(sample[0]) - distinct >= int(expected) and (table := Table.of(valid, inner)):
        trials.append(table)
    for mapper in trials:
        integers, extra = mapper.sample(sample)
        step = _step(integers[0], integers[1])
        levels = (integers // step).astype(np.float64)
        bits = fit(levels[0], levels[1:], 0.01, tuning.MAPPING_NEIGHBOURS).bits + extra
        if step > 1:
            is_changed = integers[0] % step != integers[1] % step
            bits += is_changed.mean() * (math.log2(step) + 8)
        yield Choice((bits * valid.size + mask_bits) / 8, missing, mapper, step)


def choose(numbers: Array, inner: Inner) -> list[Choice]:
    """The ways to predict a tile of two values or more, the most promising first."""
    dims = four_axes(numbers.shape)
    zone = tuple(min(size - 1, 2) for size in dims)
    ranges = [range(min(place, size // 2), size) for place, size in zip(zone, dims, strict=True)]
    drawn = draw(ranges, dims, tuning.MAPPING_SAMPLES)
    distances = np.append(0, neighbours(dims, zone, tuning.MAPPING_NEIGHBOURS))
    places = np.maximum(drawn - distances[:, None], 0)
    missing = _outliers(numbers)
    found = list(_choices(numbers, missing, places, inner))

    bits = numbers.view(bits_type(numbers.dtype))
    kept = drawn if missing is None else drawn[~missing.reshape(-1)[drawn]]
    patterns, counts = np.unique(bits.reshape(-1)[kept], return_counts=True)
    if len(counts) > 2 and counts.max() > max(
        tuning.COMMON_VALUE * len(kept), 4 * np.sort(counts)[-3], 8
    ):
        common = bits == patterns[counts.argmax()]
        found += _choices(numbers, common if missing is None else common | missing, places, inner)
    return sorted(found, key=lambda choice: choice.size)


def _encode_levels(
    integers: Array, missing: Array | None, top: int, effort: Effort, out: Writer
) -> None:
    """`integers` are the levels of the places that are not missing, and are overwritten."""
    shape, levels = integers.shape, integers.reshape(-1)
    if missing is not None:
        shape, missing = missing.shape, missing.reshape(-1)
        levels = np.zeros(missing.size, np.int64)
        levels[~missing] = integers
        # A run without predictors fills the missing values as the decoder will.
        Prediction(four_axes(shape), top, {}).run(levels, integers, missing, writing=True)
    residuals = np.empty(integers.shape, np.int64) if missing is None else integers
    predictors = fit_predictors(levels, four_axes(shape), missing, effort.predictor_taps)
    prediction = Prediction(four_axes(shape), top, predictors)
    prediction.run(levels, residuals.reshape(-1), missing, writing=True)
    prediction.write(out)
    out.raw(encode_integers(residuals, min(effort.context_sampling, 1)))


def encode_numbers(numbers: Array, choice: Choice, effort: Effort, inner: Inner) -> bytes:
    missing = choice.missing
    out = Writer().blob(b"" if missing is None else encode_missing_values(numbers, missing, inner))
    integers, mapping = choice.mapper.encode(
        numbers if missing is None else numbers[~missing], inner
    )
    low, high = int(integers.min()), int(integers.max())
    step, above, remainders = _wide_enough(choice.step, high - low), integers.view(np.uint64), b""
    integers -= low
    if step > 1:
        rest = (above % step).astype(np.min_scalar_type(step - 1))
        remainders = inner(rest) if rest.any() else b""
        above //= step
    out.blob(mapping).signed(low).count(step).blob(remainders)
    _encode_levels(integers, missing, (high - low) // step, effort, out)
    return out.finish()
