"""The energies of a tensor's singular tubes, and the least tubal rank that follows from them."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator

import numpy as np

from tsvdcli.algebra.blocks import Blocks, TooLarge
from tsvdcli.algebra.decompose import least_rank
from tsvdcli.algebra.passes import FEW_ROWS, adaptive_basis, root_bytes, square_roots
from tsvdcli.algebra.slice_svd import squared_singular_values
from tsvdcli.algebra.transforms import Batch, float_type, tube_transform
from tsvdcli.core.arrays import CHUNK, Array, Shape, energy, real_parts, spans, spread
from tsvdcli.core.options import Method
from tsvdcli.core.threads import thread_map

_NEGLIGIBLE_SHARE = 0.03
"""Slices that together hold this share of the budget seldom change the rank."""
_DOUBT = 1e-3
"""A first try resolves the energies to this share of the budget."""
_GRAM_RESOLUTION = 1e-12
"""The share of a slice's energy that X·Xᴴ resolves in double precision."""
_LOOSE_SHARE = 1e-3
FEW_VALUES = 1 << 15
_SLICES_DRAWN, _TUBES_GLIMPSED, _WIDEST_SAMPLE = 3, 64, 8


def _energies(batches: list[Batch], resolution: float) -> Array:
    def summed(batch: Batch) -> Array:
        return np.asarray(batch.weight * squared_singular_values(batch.slices, resolution).sum(0))

    return np.asarray(sum(thread_map(summed, batches)))


def _groups_that_fit(X: Blocks) -> Iterator[list[int]]:
    group: list[int] = []
    size = 0
    for index, batch in enumerate(X.batches):
        X.reserve(3 * root_bytes(batch))
        if size + 3 * root_bytes(batch) > X.room:
            yield group
            group, size = [], 0
        group.append(index)
        size += root_bytes(batch)
    yield group


def tube_energies(X: Blocks, resolution: float = _GRAM_RESOLUTION) -> Array:
    """The energy of each singular tube, largest first, good to `resolution` times their sum.

    A tensor in several blocks takes a pass for each group of slices whose X·Xᴴ fit in its room.
    """
    if X.is_held:
        return _energies(X.load(0), resolution)
    is_precise = resolution < _GRAM_RESOLUTION
    groups = (square_roots(X, group, is_precise) for group in _groups_that_fit(X))
    energies = sum(_energies(roots, min(resolution, _GRAM_RESOLUTION)) for roots in groups)
    return np.asarray(energies)[: X.columns]


def error_curve(energies: Array, total: float | None = None) -> Array:
    """The error of the truncated t-SVD at rank 0, 1, and so on, relative to the `total` energy."""
    tails = np.append(np.cumsum(energies[::-1])[::-1], 0)
    return np.asarray(np.sqrt(tails / (total or tails[0] or 1)))


def error_by_rank(tensor: Array, transform: str | Array | None) -> Array:
    """The `error_curve` of a tensor in memory, good down to about 1e-7."""
    dtype = float_type(tensor.dtype.kind == "c", False)
    tubes = tube_transform(transform, tensor.shape[2], dtype.kind == "c")
    scale = 1 / max(float(np.abs(tensor.astype(dtype, copy=False)).max()), 1e-300)
    return error_curve(
        _energies(tubes.batches(tubes.forward(tensor, dtype, scale)), _GRAM_RESOLUTION)
    )


def least_rank_of(batches: list[Batch], budget: float) -> int:
    """The least rank at which slices in memory lose no more than `budget` of weighted energy.

    The weakest slices are left out, and the weak ones are taken in single precision, unless
    that leaves the rank in doubt.
    """

    def energy_of_each(batch: Batch) -> Array:
        flat = real_parts(batch.slices).reshape(len(batch.slices), -1)
        return np.asarray(batch.weight * np.vecdot(flat, flat), np.float64)

    each = np.concatenate(thread_map(energy_of_each, batches))
    finest = min(_DOUBT * budget / (each.sum() + 1e-300), 1e-9)
    if sum(batch.slices.size for batch in batches) <= FEW_VALUES:
        return least_rank(_energies(batches, finest), budget)
    order = np.argsort(each, kind="stable")
    with_weaker = np.empty(len(each))
    with_weaker[order] = np.cumsum(each[order])
    ends = np.cumsum([len(batch.slices) for batch in batches])

    def energies(chosen: Array, resolution: float) -> Array:
        def of_batch(index: int) -> Array:
            slices, weight = batches[index]
            mask = chosen[ends[index] - len(slices) : ends[index]]
            if not mask.any():
                return np.zeros(min(slices.shape[1:]))
            return _energies([Batch(slices if mask.all() else slices[mask], weight)], resolution)

        return np.asarray(sum(thread_map(of_batch, range(len(batches)))))

    is_strong = 1e-6 * with_weaker > _DOUBT * budget
    is_negligible = with_weaker <= _NEGLIGIBLE_SHARE * budget
    strong, weak = energies(is_strong, finest), energies(~is_strong & ~is_negligible, 1e-6)
    low, high = (1 - _DOUBT) * budget, (1 + _DOUBT) * budget
    rank = least_rank(strong + weak, high)
    if rank == least_rank(strong + weak, low - each[is_negligible].sum()):
        return rank
    weak += energies(is_negligible, 1e-6)
    if (rank := least_rank(strong + weak, high)) == least_rank(strong + weak, low):
        return rank
    return least_rank(strong + energies(~is_strong, finest), budget)


def least_rank_of_few(tensor: Array, scale: float, budget: float) -> int:
    """The least rank of `scale` times a tensor under the FFT, where setting up would cost most."""
    is_real, length = tensor.dtype.kind != "c", tensor.shape[2]
    tensor = (tensor * np.float64(scale)).astype(float_type(not is_real, False), copy=False)
    slices = (np.fft.rfft if is_real else np.fft.fft)(tensor).transpose(2, 0, 1)
    weights = np.where(is_real * (2 * np.arange(len(slices)) % length), 2, 1) / length
    return least_rank(weights @ np.linalg.svd(slices, compute_uv=False) ** 2, budget)


def least_tubal_rank(X: Blocks, budget: float, total: float) -> int:
    """The least tubal rank within `budget`, for a tensor of any size whose energy is about `total`.

    Large slices are sketched first, which is far cheaper wherever the rank is low.
    """
    side, sizes = min(X.rows, X.columns), [0] if X.is_held else list(map(root_bytes, X.batches))
    if side > FEW_ROWS or sum(sizes) > X.room:
        with contextlib.suppress(TooLarge):
            most = side // 8 if 3 * max(sizes) <= X.room else None
            return int(adaptive_basis(X, Method(), budget, None, most).Q[0].shape[2])
    if X.is_held:
        return least_rank_of(X.load(0), budget)
    return least_rank(tube_energies(X, _DOUBT * budget / (total + 1e-300)), budget)


def estimate_tubal_rank(blocks: Iterable[Array], shape: Shape, scale: float, budget: float) -> int:
    """The least rank under the FFT, as a few slices suggest it.

    `blocks` are the blocks of columns of a real tensor of this shape, and `budget` is for `scale`
    times that tensor. Of very long slices, only some rows or columns are used.
    """
    short, long = sorted(shape[:2])
    share = min(max(_WIDEST_SAMPLE * short, 1000) / long, 1.0)
    waves, weights = np.zeros(0), np.zeros(0)
    parts: list[Array] = []
    for block in blocks:
        if not parts:
            waves, weights = _drawn_waves(block, scale)
        if share < 0.5 and len(block) == short:
            block = block[:, spread(block.shape[1], math.ceil(share * block.shape[1]))]
        elif share < 0.5:
            block = block[spread(len(block), math.ceil(share * len(block)))]
        parts.append(_along_waves(block, scale, waves))
    slices = np.moveaxis(np.concatenate(parts, axis=1).view(np.complex64), 2, 0)
    # The Gram matrix in single precision resolves what a rank under a loose bound depends on.
    is_loose = budget > _LOOSE_SHARE * (weights @ [energy(one) for one in slices])
    resolution = 1e-6 if is_loose else _GRAM_RESOLUTION
    squares = thread_map(
        lambda one: squared_singular_values(np.ascontiguousarray(one)[None], resolution)[0], slices
    )
    return least_rank(weights @ np.array(squares) * (short * long / slices[0].size), budget)


def _drawn_waves(block: Array, scale: float) -> tuple[Array, Array]:
    """A few rows of the DFT as pairs of real columns, and how many slices each stands for."""
    rows, columns, length = block.shape
    places = np.divmod(spread(rows * columns, _TUBES_GLIMPSED), columns)
    tubes = block[places] * np.float64(scale)
    spectra = np.fft.fft(tubes - tubes.mean())
    # A slice's share of the error grows with its energy, but far more slowly.
    worth = np.sqrt(np.abs(spectra).mean(axis=0)) + 1e-30
    half = np.bincount(
        np.minimum(np.arange(length), length - np.arange(length)), worth.astype(float)
    )
    marks = (np.arange(_SLICES_DRAWN) + 0.5) / _SLICES_DRAWN * half.sum()
    drawn, times = np.unique(np.searchsorted(np.cumsum(half), marks), return_counts=True)
    if len(half) <= _SLICES_DRAWN:
        drawn = np.arange(len(half))
    waves = np.exp(-2j * np.pi / length * np.outer(np.arange(length), drawn))
    if len(half) <= _SLICES_DRAWN:
        weights = np.where(2 * drawn % length, 2.0, 1.0) / length  # a slice and its conjugate
    else:
        weights = times * worth.sum() / _SLICES_DRAWN / worth[drawn] / length
    return waves.astype(np.complex64).view(np.float32), weights


def _along_waves(block: Array, scale: float, waves: Array) -> Array:
    if block.strides[0] < block.strides[1]:  # BLAS needs the closest neighbours within a matrix
        return _along_waves(block.swapaxes(0, 1), scale, waves).swapaxes(0, 1).copy()

    def of_rows(part: slice) -> Array:
        values = block[part] if scale == 1 else block[part] * np.float64(scale)
        return np.asarray(values.astype(np.float32, copy=False) @ waves)

    return np.concatenate(thread_map(of_rows, spans(len(block), 2 * CHUNK // block[0].size)))
