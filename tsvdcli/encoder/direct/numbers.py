"""Writes numbers as a predicted tile, after choosing their gaps and their mapping on a sample."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tsvdcli.bitstream.entropy.blocks import LARGEST_LEVEL
from tsvdcli.bitstream.numbers import bits_type
from tsvdcli.bitstream.prediction import Prediction, four_axes
from tsvdcli.bitstream.wire import Writer
from tsvdcli.core.arrays import Array
from tsvdcli.encoder import tuning
from tsvdcli.encoder.direct.mappings import Inner, Mapper, Table, mappers, trailing_zeros
from tsvdcli.encoder.direct.predictors import draw, fit, fit_predictors, neighbours
from tsvdcli.encoder.efforts import Effort
from tsvdcli.encoder.entropy.block_writer import encode_integers


def encode_gap_values(values: Array, gaps: Array, inner: Inner) -> bytes:
    return Writer().blob(inner(gaps.view(np.uint8))).raw(inner(values[gaps])).finish()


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
    gaps: Array | None
    mapper: Mapper
    step: int


def _mask_bits(marks: Array) -> float:
    """The entropy of the first row of `marks`, given the next four."""
    patterns = (1 << np.arange(len(marks[:5]))) @ marks[:5]
    counts = np.bincount(patterns, minlength=32).reshape(-1, 2) + 1e-9
    return float(-(counts * np.log2(counts / counts.sum(1, keepdims=True))).sum()) / len(patterns)


def _choices(numbers: Array, gaps: Array | None, places: Array, inner: Inner) -> Iterator[Choice]:
    """`places` has the flat indices of a sample in its first row, and below them of neighbours."""
    valid, mask_bits = numbers, 0.0
    if gaps is not None:
        valid, marks = numbers[~gaps], gaps.reshape(-1)[places]
        mask_bits = tuning.MASK_DISCOUNT * _mask_bits(marks) * numbers.size
        # The nearest valid neighbour stands in for those that are gaps.
        places, marks = places[:, ~marks[0]], marks[:, ~marks[0]]
        if not places.size:
            places, marks = np.full((2, 1), gaps.argmin()), np.zeros((2, 1), bool)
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
        yield Choice((bits * valid.size + mask_bits) / 8, gaps, mapper, step)


def choose(numbers: Array, inner: Inner) -> list[Choice]:
    """The ways to predict a tile of two values or more, the most promising first."""
    dims = four_axes(numbers.shape)
    zone = tuple(min(size - 1, 2) for size in dims)
    ranges = [range(min(place, size // 2), size) for place, size in zip(zone, dims, strict=True)]
    drawn = draw(ranges, dims, tuning.MAPPING_SAMPLES)
    distances = np.append(0, neighbours(dims, zone, tuning.MAPPING_NEIGHBOURS))
    places = np.maximum(drawn - distances[:, None], 0)
    gaps = _outliers(numbers)
    found = list(_choices(numbers, gaps, places, inner))

    bits = numbers.view(bits_type(numbers.dtype))
    kept = drawn if gaps is None else drawn[~gaps.reshape(-1)[drawn]]
    patterns, counts = np.unique(bits.reshape(-1)[kept], return_counts=True)
    if len(counts) > 2 and counts.max() > max(
        tuning.COMMON_VALUE * len(kept), 4 * np.sort(counts)[-3], 8
    ):
        common = bits == patterns[counts.argmax()]
        found += _choices(numbers, common if gaps is None else common | gaps, places, inner)
    return sorted(found, key=lambda choice: choice.size)


def _encode_levels(
    integers: Array, gaps: Array | None, top: int, effort: Effort, out: Writer
) -> None:
    """`integers` are the levels of the places that are not gaps, and are overwritten."""
    shape, levels = integers.shape, integers.reshape(-1)
    if gaps is not None:
        shape, gaps = gaps.shape, gaps.reshape(-1)
        levels = np.zeros(gaps.size, np.int64)
        levels[~gaps] = integers
        # A run without predictors fills the gaps as the decoder will.
        Prediction(four_axes(shape), top, {}).run(levels, integers, gaps, writing=True)
    residuals = np.empty(integers.shape, np.int64) if gaps is None else integers
    predictors = fit_predictors(levels, four_axes(shape), gaps, effort.predictor_taps)
    prediction = Prediction(four_axes(shape), top, predictors)
    prediction.run(levels, residuals.reshape(-1), gaps, writing=True)
    prediction.write(out)
    out.raw(encode_integers(residuals, min(effort.context_sampling, 1)))


def encode_numbers(numbers: Array, choice: Choice, effort: Effort, inner: Inner) -> bytes:
    gaps = choice.gaps
    out = Writer().blob(b"" if gaps is None else encode_gap_values(numbers, gaps, inner))
    integers, mapping = choice.mapper.encode(numbers if gaps is None else numbers[~gaps], inner)
    low, high = int(integers.min()), int(integers.max())
    step, above, remainders = _wide_enough(choice.step, high - low), integers.view(np.uint64), b""
    integers -= low
    if step > 1:
        rest = (above % step).astype(np.min_scalar_type(step - 1))
        remainders = inner(rest) if rest.any() else b""
        above //= step
    out.blob(mapping).signed(low).count(step).blob(remainders)
    _encode_levels(integers, gaps, (high - low) // step, effort, out)
    return out.finish()
