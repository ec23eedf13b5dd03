"""The tubal rank that the report gives: the least at which the t-SVD meets the tile's bound."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from tsvdcli.algebra.adaptive import least_rank
from tsvdcli.algebra.least_rank import least_tubal_rank
from tsvdcli.algebra.spectrum import SliceSource, worth
from tsvdcli.bitstream.bases.basis import apply_bases, is_fourier
from tsvdcli.bitstream.header import TileHeader
from tsvdcli.core.arrays import CHUNK, Array, spans, spread
from tsvdcli.core.layout import Axes
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder.efforts import Effort
from tsvdcli.encoder.working import WorkingTile

_WORTH_SAMPLING, _VERY_WIDE = 1 << 23, 64
"""A tile of so many values, with so many columns for each row, is first judged by a sample."""
_COLUMNS_PER_DRAW, _FEWEST_COLUMNS, _SAMPLING_DOUBT = 8, 1500, 0.04
"""The doubt is over twice the standard error of a sum over so many columns of equal variety."""
_SLICES_DRAWN, _SLICES_PER_DRAW, _WORK_OF_AN_ESTIMATE = 6, 10, 5
"""At the default effort, an estimate draws so many slices. It draws up to one in so many, while
their Gram matrices take no more than so many products for each value of the tile."""
_VALUES_GLIMPSED = 256
"""The slices are drawn by the magnitudes of so many values of each."""


def _as_matrices(slices: Array, numbers: Array, paired: bool) -> Array:
    """Under the FFT, matrix k is the paper's complex slice, of which real slices are the halves."""
    if not paired:
        in_a_row = numbers[-1] - numbers[0] == len(numbers) - 1
        return slices[numbers[0] : numbers[-1] + 1] if in_a_row else slices[numbers]
    first, second = np.maximum(2 * numbers - 1, 0), np.minimum(2 * numbers, len(slices) - 1)
    return np.asarray(
        slices[first] + 1j * (first != second).astype(slices.dtype)[:, None, None] * slices[second]
    )


def tubal_rank(working: WorkingTile, header: TileHeader, squared_error: float) -> int:
    """Very wide slices are first judged by some of their columns, which settles most cases."""
    layout = header.layout
    layout = layout.transposed() if layout.tensor_shape[0] > layout.tensor_shape[1] else layout
    rows, columns, _ = layout.tensor_shape
    drawn = max(columns // _COLUMNS_PER_DRAW, _FEWEST_COLUMNS)
    if (
        working.values.size > _WORTH_SAMPLING
        and columns >= _VERY_WIDE * rows
        and 3 * drawn < columns
    ):
        key: tuple[Any, ...] = (
            ...,
            *np.unravel_index(spread(columns, drawn), layout.sizes(layout.columns)),
        )
        sample = working.convert(working.values.transpose(layout.slice_order)[key])
        allowed = squared_error * drawn / columns
        slices = _transformed(sample, rows, working.offset, header)
        energies = np.asarray(
            slices.energies(_SAMPLING_DOUBT / 4 * allowed / (slices.sizes.sum() + 1e-300))
        )
        low, high = (
            least_rank(energies, allowed * (1 + side * _SAMPLING_DOUBT)) for side in (1, -1)
        )
        if low == high:
            return low
    whole = working.load(layout.slice_order)
    return least_tubal_rank(_transformed(whole, rows, working.offset, header), squared_error)


def _transformed(work: Array, rows: int, offset: float, header: TileHeader) -> SliceSource:
    """The slices of (tubes, rows, columns) plus the offset, under the tile's tube bases."""
    layout, tubes = header.layout, header.bases_of(header.layout.tubes)
    apply_bases(work, 0, tubes)
    slices, paired = work.reshape(layout.tensor_shape[2], rows, -1), is_fourier(tubes)
    count, _, columns = slices.shape
    lifts = np.full(layout.sizes(layout.tubes), offset).reshape(*layout.sizes(layout.tubes), 1)
    apply_bases(lifts, 0, tubes)
    lifts = lifts.reshape(-1, 1, 1)
    parts = spans(count, 4 * CHUNK // (rows * columns))
    energies = np.concatenate(
        thread_map(lambda at: np.einsum("kij,kij->k", slices[at], slices[at]), parts)
    ).astype(float)
    energies = (np.sqrt(energies) + np.abs(lifts[:, 0, 0]) * math.sqrt(rows * columns)) ** 2
    if paired:  # the offset lies in slice 0 alone, which stays real
        energies = np.bincount((np.arange(count) + 1) // 2, energies)
        lifts = np.append(lifts[0], np.zeros(count // 2))[:, None, None]
    size = min(8 * CHUNK, max(slices.size // 4, CHUNK // 2)) // (rows * columns)
    take = functools.partial(_as_matrices, slices, paired=paired)
    groups, weights = spans(len(energies), size), np.ones(len(energies))
    return SliceSource(take, groups, weights, energies, lifts, slices.size)


def estimate_tubal_rank(
    block: Array, order: Axes, header: TileHeader, squared_error: float, effort: Effort
) -> int:
    """From a few slices of the coefficients, whose axes are in `order`."""
    layout, paired = header.layout, is_fourier(header.bases_of(header.layout.tubes))
    rows, columns, count = layout.tensor_shape
    stack = block.reshape(layout.sizes(order)).transpose(
        [order.index(a) for a in layout.slice_order]
    )
    tubes = layout.sizes(layout.tubes) or (1,)
    stack = stack.reshape(*tubes, *stack.shape[len(layout.tubes) :])
    places = spread(rows * columns, min(rows * columns, _VALUES_GLIMPSED))
    key: tuple[Any, ...] = (..., *np.unravel_index(places, stack.shape[len(tubes) :]))
    sizes = worth(np.abs(stack[key]).mean(axis=-1).reshape(-1))
    # Under the FFT, a drawn slice brings the other half of its matrix, and counts for half of it.
    own = np.arange(count)
    other = np.clip(((own - 1) ^ 1) + 1, 0, count - 1) if paired else own

    def read(numbers: Array) -> Array:
        places = zip(*np.unravel_index(numbers, tubes), strict=True)
        if columns < _VERY_WIDE * rows or not layout.columns:
            return np.stack([stack[place].reshape(rows, columns) for place in places])
        drawn = spread(
            columns, max(2 * columns // _COLUMNS_PER_DRAW, min(_FEWEST_COLUMNS, columns))
        )
        key: tuple[Any, ...] = (..., *np.unravel_index(drawn, layout.sizes(layout.columns)))
        some = np.stack([stack[place][key].reshape(rows, -1) for place in places])
        return some * math.sqrt(columns / len(drawn))

    def take(numbers: Array) -> Array:
        if not paired:
            return read(numbers)
        first, second = (read(pick(own, other)[numbers]) for pick in (np.minimum, np.maximum))
        is_pair = (own != other)[numbers, None, None].astype(first.dtype)
        return np.asarray(first + 1j * is_pair * second)

    slices = SliceSource(take, [slice(0, count)], np.where(own == other, 1.0, 0.5), sizes)
    share = min(_WORK_OF_AN_ESTIMATE / min(rows, columns), 1 / _SLICES_PER_DRAW)
    fewest = _SLICES_DRAWN * effort.sampling**0.5
    drawn = round(max(fewest, effort.sampling * share * count))
    return least_tubal_rank(slices, squared_error, estimate_from=drawn)
