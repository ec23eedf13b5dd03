"""Quantises and codes the slices of a tile, at whatever step it is asked for."""

from __future__ import annotations

import math

import numpy as np

from tsvdcli.arrays import Array, Shape, peak_of
from tsvdcli.coding.blocks import Tuning, encode_integers, encode_reals
from tsvdcli.coding.wire import Writer
from tsvdcli.packing.factoring import Factoring, project
from tsvdcli.packing.slices import MULTIPLIED_OUT, Levels, block_shapes
from tsvdcli.threads import thread_map

_LEFT_FINENESS = 0.85
"""The left factor can be coarser, since the projection wins back part of its error."""


class SliceEncoder:
    def __init__(
        self, factoring: Factoring, only_factors: bool, rank: int | None, peak: float
    ) -> None:
        """With `rank`, every slice keeps that many components. No value exceeds `peak`."""
        self._factoring, self._slices = factoring, factoring.slices
        self._only_factors, self._peak = only_factors or bool(rank), peak
        self._rank = rank and min(rank, *self._slices.shape[1:])
        self._prepared_for = math.inf

    def _prepare(self, step: float) -> None:
        if self._only_factors:
            self._factored = self._factoring.every_slice(step, self._rank)
        else:
            self._factored = self._factoring.winning_slices(step)
        slices, factored = self._slices, list(self._factored)
        self._dense = np.delete(slices, factored, axis=0) if factored else slices
        self._tunings: dict[str, Tuning] = {}
        self._prepared_for = step

    def _code(self, name: str, block: Array, step: float, peak: float) -> tuple[bytes, Array]:
        if name not in self._tunings:
            self._tunings[name] = Tuning.fit(block, step)
        return encode_reals(block, step, peak, self._tunings[name])

    def _code_factors(
        self, name: str, vectors: list[Array], shape: Shape, step: float
    ) -> tuple[bytes, Array]:
        block = np.zeros(shape, self._slices.dtype)
        for place, part in enumerate(vectors):
            block[place, : len(part)] = part.reshape(len(part), *shape[2:])
        return self._code(f"{name} {shape}", block, step, peak_of(block))

    def encode(self, step: float) -> tuple[bytes, Levels]:
        if not 0.7 < step / self._prepared_for < 4:
            self._prepare(step)
        count, rows, _ = self._slices.shape
        factored, components = list(self._factored), list(self._factored.values())
        kept = thread_map(lambda found: self._rank or found.best_rank(step), components)
        ranks = np.full(count, MULTIPLIED_OUT)
        ranks[factored] = kept
        dense_shape, left_shape, right_shape = block_shapes(self._factoring.layout, ranks)

        dense_data, dense = self._code("dense", self._dense.reshape(dense_shape), step, self._peak)
        lefts = [
            _LEFT_FINENESS * found.left[:rank] for found, rank in zip(components, kept, strict=True)
        ]
        left_data, left = self._code_factors("left", lefts, left_shape, step)
        rights = thread_map(
            lambda k: project(left[k, : kept[k]].reshape(kept[k], rows), self._slices[factored[k]]),
            range(len(factored)),
        )
        right_data, right = self._code_factors("right", rights, right_shape, step)
        out = Writer().blob(encode_integers(ranks + 1) if factored else b"")
        out.blob(dense_data).blob(left_data).blob(right_data)
        return out.finish(), Levels(ranks, dense, left, right)
