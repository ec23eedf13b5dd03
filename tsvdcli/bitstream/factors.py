"""A tile's slices as X = Q·B. Each run of neighbouring slices has one Q, and each slice a rank.

Q is the basis that all slices share, turned by a few reflections of the run's own. B stands where
its slice stood, and its rows from the rank on are not stored.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tsvdcli.bitstream.bases.basis import Basis, Kind, apply_bases, is_fourier
from tsvdcli.bitstream.bases.matrices import compact_form, mirrors
from tsvdcli.bitstream.entropy.blocks import decode_block, decode_differences, five_axes
from tsvdcli.bitstream.header import TileHeader
from tsvdcli.bitstream.wire import Reader
from tsvdcli.core.arrays import CHUNK, Array, DType, Shape, adjoint, real_parts, spans
from tsvdcli.core.errors import require
from tsvdcli.core.layout import Axes
from tsvdcli.core.threads import thread_map

LEFT_ROOM = 8
"""All the Q's of a tile, and all their reflectors, hold at most this many times its values."""


@dataclass(frozen=True)
class Slices:
    """The axes of a tile as its slices have them. Q spans `left`, which is rows or columns.

    Under the FFT, two real slices are one complex *matrix*. Otherwise each slice is a matrix.
    """

    tubes: Sequence[Basis]
    left: Sequence[Basis]
    right: Sequence[Basis]
    is_transposed: bool

    @classmethod
    def of(cls, header: TileHeader, order: Axes) -> Slices:
        """`order` has the tubes first, and then the side that Q spans."""
        layout = header.layout
        fits = order in (layout.slice_order, layout.transposed().slice_order)
        require(fits, "factors do not fit their layout")
        is_transposed = order != layout.slice_order or not layout.columns
        sides = layout.transposed() if is_transposed else layout
        tubes, left, right = map(header.bases_of, (sides.tubes, sides.rows, sides.columns))
        return cls(tubes, left, right, is_transposed)

    @functools.cached_property
    def sizes(self) -> tuple[Shape, ...]:
        return tuple(tuple(b.length for b in side) for side in (self.tubes, self.left, self.right))

    @functools.cached_property
    def shape(self) -> Shape:
        return tuple(map(math.prod, self.sizes))

    @functools.cached_property
    def is_complex(self) -> bool:
        return is_fourier(self.tubes)

    @property
    def is_learned(self) -> bool:
        """Whether the basis that all Q's share came from the data."""
        return any(basis.kind == Kind.LEARNED and basis.reflections for basis in self.left)

    @property
    def grid(self) -> Shape:
        """The count of matrices along each tube axis."""
        return (self.shape[0] // 2 + 1,) if self.is_complex else self.sizes[0] or (1,)

    @property
    def dims(self) -> Shape:
        """The five axes of the block that holds B."""
        tubes, _, right = self.sizes
        return five_axes((*tubes, self.shape[1], *right), len(tubes) + 1)

    @property
    def matrix_of_slice(self) -> Array:
        numbers = np.arange(self.shape[0])
        return (numbers + 1) // 2 if self.is_complex else numbers

    def parts(self) -> list[slice]:
        """Spans of matrices that stay in the cache."""
        return spans(math.prod(self.grid), 2 * CHUNK // math.prod(self.shape[1:]))

    def span(self, part: slice) -> slice:
        """The slices that make matrices `part`."""
        if not self.is_complex:
            return part
        return slice(max(2 * part.start - 1, 0), min(2 * part.stop - 1, self.shape[0]))

    def _halves(self, part: slice) -> tuple[Array, Array]:
        """Where in its span each matrix has its real and imaginary part; equal if it is real."""
        numbers, start = 2 * np.arange(part.start, part.stop), self.span(part).start
        return np.maximum(numbers - 1, 0) - start, np.minimum(numbers, self.shape[0] - 1) - start

    def to_matrices(self, slices: Array, part: slice) -> Array:
        """Matrices `part`, from the slices of their span."""
        if not self.is_complex:
            return slices
        first, second = self._halves(part)
        matrices = slices[first].astype(np.result_type(slices, np.complex64))
        matrices.imag[first != second] = slices[second[first != second]]
        return np.asarray(matrices)

    def put(self, slices: Array, part: slice, matrices: Array) -> None:
        """Store matrices `part` among all the slices."""
        target = slices[self.span(part)]
        if self.is_complex:
            first, second = self._halves(part)
            target[second] = matrices.imag
            target[first] = matrices.real
        else:
            target[:] = matrices


def number_runs(runs: Sequence[Array]) -> Array:
    """The run of each matrix, from the run of each index along each tube axis."""
    counts = [int(numbers[-1]) + 1 for numbers in runs]
    return np.ravel_multi_index(np.ix_(*runs), counts).reshape(-1)


@dataclass(frozen=True)
class LeftFactors:
    """`ranks` and `runs` have an entry for each matrix. `reflectors` is (runs, count, length)."""

    slices: Slices
    ranks: Array
    runs: Array
    reflectors: Array

    @classmethod
    def read(cls, data: bytes, slices: Slices) -> LeftFactors:
        source, length = Reader(data), slices.shape[1]
        ranks = decode_differences(source.blob(), slices.grid).reshape(-1)
        require(ranks.min() >= 0 and ranks.max() <= length, "a rank is out of range")
        along = [decode_differences(source.blob(), (count,)) for count in slices.grid]
        rising = all(np.isin(np.diff(numbers), (0, 1)).all() for numbers in along)
        require(rising and not any(numbers[0] for numbers in along), "runs are out of order")
        runs, count = number_runs(along), source.count(length)
        total, room = int(runs[-1]) + 1, LEFT_ROOM * math.prod(slices.shape)
        require(total * length * max(count, int(ranks.max())) <= room, "Q is too large")
        parts = decode_block(source.rest(), (total, count, 1 + slices.is_complex, length))
        reflectors = parts[:, :, 0] + (1j * parts[:, :, 1] if slices.is_complex else 0.0)
        return cls(slices, ranks, runs, reflectors)

    @property
    def slice_ranks(self) -> Array:
        return np.asarray(self.ranks[self.slices.matrix_of_slice])

    @property
    def multiplied_out(self) -> int:
        """The count of slices whose Q holds nothing that was learned from the data."""
        if self.slices.is_learned:
            return 0
        bare = (np.count_nonzero(self.reflectors, axis=(1, 2)) == 0)[self.runs] & (self.ranks > 0)
        return int(bare[self.slices.matrix_of_slice].sum()) if self.slices.shape[1] > 1 else 0

    def matrices(self, dtype: DType) -> Array:
        """Q for each run, (runs, length, largest rank), with the shared basis multiplied in."""
        total, _, length = self.reflectors.shape
        rank, is_complex = int(self.ranks.max()), self.slices.is_complex
        Q = np.empty((total, length, rank), np.result_type(dtype, "c8") if is_complex else dtype)

        def reflect(part: slice) -> None:
            A, U = compact_form(mirrors(self.reflectors[part]))
            Q[part] = np.eye(length, rank) - adjoint(U) @ adjoint(A[:, :rank])

        thread_map(reflect, spans(total, CHUNK // max(self.reflectors[0].size, length * rank, 1)))
        if rank:
            spread_out = real_parts(Q).reshape(total, *self.slices.sizes[1], -1)
            apply_bases(spread_out, 1, self.slices.left, inverse=True)
        return Q

    def right_factors(self, stored: Array, part: slice) -> Array:
        """B for matrices `part`, with its bases undone. `stored` is used up."""
        B = np.ascontiguousarray(stored[self.slices.span(part), : self.ranks[part].max()])
        if B.size:
            apply_bases(B.reshape(-1, *self.slices.sizes[2]), 1, self.slices.right, inverse=True)
        return self.slices.to_matrices(B, part)

    def multiply_out(self, stored: Array) -> None:
        """Turn every B of (slices, rows, columns) into Q·B, in place."""
        Q = self.matrices(stored.dtype)

        def multiply(part: slice) -> None:
            if not (rank := int(self.ranks[part].max())):
                return
            left, right = Q[self.runs[part], :, :rank], self.right_factors(stored, part)
            if self.slices.is_complex:
                self.slices.put(stored, part, left @ right)
            else:
                np.matmul(left, right, out=stored[part])

        thread_map(multiply, self.slices.parts())


def coded_rows(slices: Slices, slice_ranks: Array) -> Array:
    """For each row of the block that holds B, whether it lies within its slice's rank."""
    count, length, _ = slices.shape
    within = np.arange(length) < slice_ranks[:, None]
    return np.repeat(within.reshape(-1), math.prod(slices.dims[:4]) // (count * length))
