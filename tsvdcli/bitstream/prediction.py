"""Levels: integers that are each stored as their difference from a weighted sum of earlier ones."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from tsvdcli.bitstream.entropy.blocks import LARGEST_LEVEL, decode_block
from tsvdcli.bitstream.exact_kernels import run_predictors
from tsvdcli.bitstream.wire import Reader, Writer
from tsvdcli.core.arrays import Array, Shape
from tsvdcli.core.errors import require

MOST_TAPS = 64
MOST_SHIFT = 20
ZONES = list(itertools.product(range(4), repeat=4))
"""Along each of four axes, a level is the first (0), the second (1), the last (3) or another."""


def four_axes(shape: Shape) -> Shape:
    """The shape as the predictors see it. Surplus axes are merged into the first."""
    dims = [size for size in shape if size != 1]
    if len(dims) > 4:
        dims[:-3] = [math.prod(dims[:-3])]
    return (*[1] * (4 - len(dims)), *dims)


def strides_of(dims: Shape) -> list[int]:
    return [math.prod(dims[axis + 1 :]) for axis in range(len(dims))]


@dataclass(frozen=True)
class Predictor:
    """A tap is a weight for the level that lies some distance back in C order."""

    shift: int
    bias: int
    taps: tuple[tuple[int, int], ...]

    def write(self, out: Writer) -> None:
        out.count(len(self.taps), self.shift).signed(self.bias)
        for distance, weight in self.taps:
            out.count(distance).signed(weight)

    @classmethod
    def read(cls, source: Reader, size: int) -> Predictor:
        count, shift, bias = source.count(MOST_TAPS), source.count(MOST_SHIFT), source.signed()
        taps = tuple((source.count(size - 1, 1), source.signed()) for _ in range(count))
        return cls(shift, bias, taps)


@dataclass(frozen=True)
class Prediction:
    """The levels lie from 0 to `top`. `predictors` are by the number of their zone."""

    dims: Shape
    top: int
    predictors: dict[int, Predictor]

    def write(self, out: Writer) -> None:
        out.count(self.top, len(self.predictors))
        for zone, predictor in self.predictors.items():
            predictor.write(out.count(zone))

    @classmethod
    def read(cls, source: Reader, shape: Shape) -> Prediction:
        top, count = source.count(LARGEST_LEVEL - 1), source.count(len(ZONES))
        predictors = {}
        for _ in range(count):
            zone = source.count(len(ZONES) - 1)
            predictors[zone] = Predictor.read(source, math.prod(shape))
        require(0 not in predictors, "the first level has a predictor")
        return cls(four_axes(shape), top, predictors)

    def _rules(self) -> Array:
        rules = np.zeros((len(ZONES), 3 + 2 * MOST_TAPS), np.int64)
        # By default a level repeats the one before it, along the last axis that has one.
        for axis, stride in enumerate(strides_of(self.dims)):
            rules.reshape(4**axis, 4, 4 ** (3 - axis), -1)[:, 1:, :, :5] = 1, 0, 0, stride, 1
        for zone, predictor in self.predictors.items():
            taps = sorted(predictor.taps, reverse=True)
            rule = [len(taps), predictor.shift, predictor.bias, *itertools.chain(*taps)]
            rules[zone, : len(rule)] = rule
        return rules

    def run(self, levels: Array, residuals: Array, missing: Array | None, writing: bool) -> None:
        """`levels` has every place, and `residuals` those that are not `missing`. Both are flat."""
        marks = np.empty(0, np.uint8) if missing is None else missing.reshape(-1).view(np.uint8)
        dims = np.array(self.dims, np.int64)
        run_predictors(levels, residuals, marks, dims, self._rules(), self.top, writing)


def decode_levels(data: bytes, shape: Shape, missing: Array | None) -> Array:
    """The levels of the places that are not `missing`, flat."""
    source = Reader(data)
    prediction = Prediction.read(source, shape)
    coded = shape if missing is None else (int(np.count_nonzero(~missing)),)
    residuals = np.ascontiguousarray(decode_block(source.rest(), coded), np.int64).reshape(-1)
    levels = residuals if missing is None else np.zeros(missing.size, np.int64)
    prediction.run(levels, residuals, missing, writing=False)
    return levels if missing is None else levels[~missing.reshape(-1)]
