"""The energies of a tensor's singular tubes, from slices that are made when they are needed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from tsvdcli.algebra.blocks import Blocks
from tsvdcli.algebra.slice_svd import squared_singular_values
from tsvdcli.algebra.transforms import Batch
from tsvdcli.core.arrays import CHUNK, Array, Shape, real_parts, spans, spread
from tsvdcli.core.threads import thread_map

GRAM_RESOLUTION = 1e-12
"""The share of a slice's energy that X·Xᴴ resolves in double precision."""

_TUBES_GLIMPSED = 64
"""Enough to tell the strong slices from the weak ones."""

_WIDEST_SAMPLE, _FEWEST_COLUMNS = 8, 1000
"""So many columns for each row, and at least so many, show the spectrum of a very wide slice."""


@dataclass(frozen=True)
class SliceSource:
    """The transformed slices of a tensor. `take(numbers)` makes some of one of the `groups`.

    The energy of slice k counts `weights[k]` times in the tensor's, and `sizes[k]` is that product.
    Slices that serve only for an estimate have their `worth` as sizes. `lifts` (k, 1, 1) are
    constants that belong in the slices, and are kept apart so as not to take their digits.
    `value_count` is the number of values in all the slices, where that is known.
    """

    take: Callable[[Array], Array]
    groups: list[slice]
    weights: Array
    sizes: Array
    lifts: Array | None = None
    value_count: float = math.inf

    @classmethod
    def held(cls, batches: list[Batch]) -> Self:
        counts = [len(batch.slices) for batch in batches]
        ends = np.cumsum(counts)
        groups = [slice(end - count, end) for end, count in zip(ends, counts, strict=True)]

        def take(numbers: Array) -> Array:
            index = int(np.searchsorted(ends, numbers[0], "right"))
            slices = batches[index].slices
            return slices if len(numbers) == len(slices) else slices[numbers - groups[index].start]

        def energy_of_each(batch: Batch) -> Array:
            flat = real_parts(batch.slices).reshape(len(batch.slices), -1)
            return np.asarray(np.vecdot(flat, flat))

        weights = np.repeat([batch.weight for batch in batches], counts)
        sizes = weights * np.concatenate(thread_map(energy_of_each, batches))
        return cls(take, groups, weights, sizes, None, sum(b.slices.size for b in batches))

    @classmethod
    def glimpsed(cls, blocks: Iterator[Array], shape: Shape, scale: float) -> Self:
        """Those of `scale` times a real tensor under the FFT, for one estimate.

        The one call of `take` reads the `blocks` of its columns, and multiplies them by a few rows
        of the DFT. Of very long slices, only some rows or columns are used.
        """
        (short, long), length = sorted(shape[:2]), shape[2]
        share = min(max(_WIDEST_SAMPLE * short, _FEWEST_COLUMNS) / long, 1.0)
        block: Array | None = next(blocks)
        assert block is not None
        places = np.divmod(spread(block[..., 0].size, _TUBES_GLIMPSED), block.shape[1])
        tubes = block[places] * np.float64(scale)
        each = worth(np.abs(np.fft.fft(tubes - tubes.mean())).mean(axis=0))
        half = np.minimum(np.arange(length), length - np.arange(length))  # pairs of conjugates

        def take(numbers: Array) -> Array:
            nonlocal block
            waves = np.exp(-2j * np.pi / length * np.outer(np.arange(length), numbers))
            waves, parts = waves.astype(np.complex64).view(np.float32), []
            while block is not None:
                if share < 0.5 and len(block) == short:
                    block = block[:, spread(block.shape[1], math.ceil(share * block.shape[1]))]
                elif share < 0.5:
                    block = block[spread(len(block), math.ceil(share * len(block)))]
                parts.append(_along_waves(block, scale, waves))
                block = next(blocks, None)
            slices = np.moveaxis(np.concatenate(parts, axis=1).view(np.complex64), 2, 0)
            return np.multiply(slices, math.sqrt(short * long / slices[0].size), order="C")

        sizes = np.bincount(half, each.astype(float))
        return cls(take, [slice(0, len(sizes))], np.bincount(half) / length, sizes)

    def energies(self, resolution: float, chosen: Array | None = None) -> Array | float:
        """What the slices, or those `chosen` by a mask, add to each singular tube's energy.

        That is good to `resolution` times their own energy.
        """

        def of_group(numbers: Array) -> Array:
            lifts = 0.0 if self.lifts is None else self.lifts[numbers]
            squares = squared_singular_values(self.take(numbers), resolution, lifts, len(every))
            return np.asarray(self.weights[numbers] @ squares)

        every = np.arange(len(self.sizes))
        parts = [every[at] if chosen is None else every[at][chosen[at]] for at in self.groups]
        return sum(thread_map(of_group, filter(len, parts)), 0.0)


def worth(magnitudes: Array) -> Array:
    """A slice's share of the error grows with its mean magnitude, but far more slowly."""
    return np.asarray(np.sqrt(magnitudes) + 1e-30)


def drawn_by_worth(sizes: Array, count: int) -> tuple[Array, Array]:
    """An even draw of `count` slices, or all if there are no more, and how many each stands for."""
    if len(sizes) <= count:
        return np.arange(len(sizes)), np.ones(len(sizes))
    marks = (np.arange(count) + 0.5) / count * sizes.sum()
    drawn, times = np.unique(np.searchsorted(np.cumsum(sizes), marks), return_counts=True)
    return drawn, times * sizes.sum() / count / sizes[drawn]


def _along_waves(block: Array, scale: float, waves: Array) -> Array:
    if block.strides[0] < block.strides[1]:  # BLAS needs the closest neighbours within a matrix
        return _along_waves(block.swapaxes(0, 1), scale, waves).swapaxes(0, 1).copy()

    def of_rows(part: slice) -> Array:
        values = block[part] if scale == 1 else block[part] * np.float64(scale)
        return np.asarray(values.astype(np.float32, copy=False) @ waves)

    return np.concatenate(thread_map(of_rows, spans(len(block), 2 * CHUNK // block[0].size)))


def tube_energies(X: Blocks, resolution: float = GRAM_RESOLUTION) -> Array:
    """The energy of each singular tube, largest first, good to `resolution` times their sum.

    A tensor in several blocks takes a pass for each group of slices whose X·Xᴴ fit in its room.
    """
    if X.is_held:
        return np.asarray(SliceSource.held(X.load(0)).energies(resolution))

    def of_group(group: list[int]) -> Array | float:
        if resolution < GRAM_RESOLUTION:
            return SliceSource.held(X.square_roots(group, True)).energies(resolution)
        squares = thread_map(lambda grams: np.linalg.eigvalsh(grams).clip(0).sum(0), X.grams(group))
        return np.asarray([X.batches[k].weight for k in group] @ np.array(squares))[::-1]

    return np.asarray(sum(map(of_group, X.groups_that_fit())))[: X.columns]


def error_curve(energies: Array, total: float | None = None) -> Array:
    """The error of the truncated t-SVD at rank 0, 1, and so on, relative to the `total` energy."""
    tails = np.append(np.cumsum(energies[::-1])[::-1], 0)
    return np.asarray(np.sqrt(tails / (total or tails[0] or 1)))
