"""The tubal rank that the report gives: the least at which the t-SVD meets the tile's bound."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from tsvdcli.algebra.decompose import least_rank
from tsvdcli.algebra.slice_svd import squared_singular_values
from tsvdcli.bitstream.bases.basis import apply_bases, is_fourier
from tsvdcli.bitstream.header import TileHeader
from tsvdcli.core.arrays import CHUNK, Array, energy, spans, spread
from tsvdcli.core.layout import Axes
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder.field import Field
from tsvdcli.encoder.planning.sample import draw_few

_NEGLIGIBLE_SHARE = 0.03
"""Slices that together hold this share of the allowed error seldom change the rank."""
_RESOLUTION = 0.01
"""Singular values are resolved to this share of the allowed error."""
_WORTH_SAMPLING, _VERY_WIDE, _COLUMNS_PER_DRAW, _FEWEST_COLUMNS = 1 << 23, 64, 8, 1500
_SAMPLING_DOUBT = 0.04
"""More than twice the standard error of a sum over so many columns of equal variety."""
_SLICES_DRAWN, _VALUES_GLIMPSED = 4, 256


def _as_matrices(slices: Array, numbers: Array, paired: bool) -> Array:
    """Under the FFT, matrix k is the paper's complex slice, of which real slices are the halves."""
    if not paired:
        in_a_row = numbers[-1] - numbers[0] == len(numbers) - 1
        return slices[numbers[0] : numbers[-1] + 1] if in_a_row else slices[numbers]
    first, second = np.maximum(2 * numbers - 1, 0), np.minimum(2 * numbers, len(slices) - 1)
    return np.asarray(
        slices[first] + 1j * (first != second).astype(slices.dtype)[:, None, None] * slices[second]
    )


def tubal_rank(field: Field, header: TileHeader, squared_error: float) -> int:
    """Very wide slices are first judged by some of their columns, which settles most cases."""
    layout = header.layout
    layout = layout.transposed() if layout.tensor_shape[0] > layout.tensor_shape[1] else layout
    rows, columns, _ = layout.tensor_shape
    drawn = max(columns // _COLUMNS_PER_DRAW, _FEWEST_COLUMNS)
    if field.values.size > _WORTH_SAMPLING and columns >= _VERY_WIDE * rows and 3 * drawn < columns:
        key: tuple[Any, ...] = (
            ...,
            *np.unravel_index(spread(columns, drawn), layout.sizes(layout.columns)),
        )
        sample = field.convert(field.values.transpose(layout.slice_order)[key])
        allowed = squared_error * drawn / columns
        low, high = _ranks(sample, rows, field.offset, header, allowed, _SAMPLING_DOUBT)
        if low == high:
            return low
    return _ranks(field.load(layout.slice_order), rows, field.offset, header, squared_error, 0.0)[0]


def _ranks(
    work: Array, rows: int, offset: float, header: TileHeader, squared_error: float, doubt: float
) -> tuple[int, int]:
    """The rank of (tubes, rows, columns) if the error may be larger, and smaller, by `doubt`."""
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
    resolution = _RESOLUTION * squared_error / (energies.sum() + 1e-300)
    energies = (np.sqrt(energies) + np.abs(lifts[:, 0, 0]) * math.sqrt(rows * columns)) ** 2
    if paired:  # the offset lies in slice 0 alone, which stays real
        energies, lifts = (
            np.bincount((np.arange(count) + 1) // 2, energies),
            np.append(lifts[0], np.zeros(count // 2))[:, None, None],
        )

    def tube_energies(numbers: Array) -> Array:
        def summed(at: slice) -> Array:
            matrices = _as_matrices(slices, numbers[at], paired)
            return np.asarray(
                squared_singular_values(matrices, resolution, lifts[numbers[at]]).sum(axis=0)
            )

        size = min(8 * CHUNK, max(slices.size // 4, CHUNK // 2)) // (rows * columns)
        return np.sum(
            [np.zeros(min(rows, columns)), *thread_map(summed, spans(len(numbers), size))], axis=0
        )

    weakest = np.argsort(energies, kind="stable")
    skipped = int(np.searchsorted(np.cumsum(energies[weakest]), _NEGLIGIBLE_SHARE * squared_error))
    found = tube_energies(np.sort(weakest[skipped:]))
    if (
        least_rank(found, squared_error)
        != least_rank(found, squared_error - energies[weakest[:skipped]].sum())
        or doubt
    ):
        found += tube_energies(np.sort(weakest[:skipped]))
    return least_rank(found, (1 + doubt) * squared_error), least_rank(
        found, (1 - doubt) * squared_error
    )


def estimate_tubal_rank(block: Array, order: Axes, header: TileHeader, squared_error: float) -> int:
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
    # A slice's share of the error grows with its energy, but far more slowly.
    worth = np.sqrt(np.abs(stack[key]).mean(axis=-1).reshape(-1)) + 1e-30
    drawn, weights = draw_few(worth, _SLICES_DRAWN)

    def squares(number: int) -> Array:
        halves = (
            sorted({number, min(max(((number - 1) ^ 1) + 1, 0), count - 1)}) if paired else [number]
        )
        first, *second = (
            stack[np.unravel_index(half, tubes)].reshape(1, rows, columns) for half in halves
        )
        matrix = first + 1j * second[0] if second else first
        resolution = _RESOLUTION * squared_error / count / (energy(matrix) + 1e-300)
        return np.asarray(squared_singular_values(matrix, max(resolution, 1e-12))[0] / len(halves))

    return least_rank(weights @ np.array(thread_map(squares, drawn.tolist())), squared_error)
