"""An array as one third-order tensor, whatever its size, and that tensor's least tubal rank."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.algebra.blocks import Blocks, TooLarge
from tsvdcli.algebra.decompose import decompose, leading_basis
from tsvdcli.algebra.factors import working_units
from tsvdcli.algebra.least_rank import least_tubal_rank
from tsvdcli.algebra.spectrum import SliceSource
from tsvdcli.algebra.transforms import TubeTransform, tube_transform
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.core.arrays import Array, DType, Region, Shape
from tsvdcli.core.errors import InputError
from tsvdcli.core.executor import HERE, Executor
from tsvdcli.core.layout import Layout, requested_layout
from tsvdcli.core.measures import pooled
from tsvdcli.core.options import Method, Options
from tsvdcli.core.statistics import Statistics
from tsvdcli.core.tiling import (
    MOST_TILE_BYTES,
    MOST_TILE_VALUES,
    Blocking,
    most_tile_values,
    room_for_data,
)
from tsvdcli.core.variable import Variable
from tsvdcli.encoder.efforts import EFFORTS
from tsvdcli.encoder.plan import natural_layout
from tsvdcli.encoder.tile import EncodedTile
from tsvdcli.encoder.tube_matrix import resolve_transform
from tsvdcli.pipeline.assignment import Assignment
from tsvdcli.pipeline.filling import FilledValues

_BLOCK_VALUES, _BLOCK_COLUMNS = 1 << 23, 64
"""A block gains little from being larger than both of these."""
_SLICES_DRAWN = 3
"""For an estimate of the rank. Each costs a product with all the tubes."""
_LEAST_ROOM = 64 << 20
"""The program itself takes more than this, so nothing is refused for the lack of less."""


def fits_at_once(variable: Variable, memory: int) -> bool:
    """Whether the array, its transformed slices and their factors fit in memory together."""
    count, dtype = math.prod(variable.shape), variable.dtype
    need = count * (2 * dtype.itemsize + (32 if dtype.kind == "c" else 16))
    is_one_tile = count <= MOST_TILE_VALUES and variable.nbytes <= MOST_TILE_BYTES
    return is_one_tile and need <= room_for_data(memory)


def default_layout(shape: Shape, options: Options) -> Layout:
    """The layout that --reshape names. Otherwise three axes are the tensor as they lie."""
    if options.reshape:
        return requested_layout(shape, options.reshape)
    if len(shape) == 3:
        return Layout(shape, (0,), (1,), (2,))
    return natural_layout(shape, [axis for axis, size in enumerate(shape) if size > 1])


def blocking_for(variable: Variable, layout: Layout, memory: int) -> Blocking:
    shape = variable.shape or (1,)
    if fits_at_once(variable, memory):
        return Blocking(shape, layout, shape)
    rows, columns, length = layout.tensor_shape
    ample = max(_BLOCK_VALUES, _BLOCK_COLUMNS * min(rows, columns) * length)
    return Blocking.within(shape, layout, min(most_tile_values(variable.dtype, memory) // 2, ample))


@contextmanager
def within_memory(variable: Variable) -> Iterator[None]:
    """Turns an algorithm's lack of room into advice."""
    try:
        yield
    except TooLarge as error:
        more = math.ceil(2 * error.size / 2**30 + 0.3)
        raise InputError(
            f"the t-SVD of {variable.name} needs about {error.size >> 20:,} MB at this rank; "
            f"give --memory {more}G or a looser target, or write a .tsvd file"
        ) from None


def _read_block(read: Callable[[Region], Array], blocking: Blocking, region: Region) -> Array:
    """A tile as a block of columns. Rows come transposed."""
    block = blocking.place(region)[0].to_tensor(read(region))
    return block.swapaxes(0, 1) if blocking.cuts_rows else block


def _read_numbered(read: Callable[[Region], Array], blocking: Blocking, number: int) -> Array:
    return _read_block(read, blocking, blocking.regions[number])


@dataclass(frozen=True)
class WholeTensor:
    """`data` are the statistics of the variable. `transform` is a name, or the matrix M."""

    variable: Variable
    data: Statistics
    blocking: Blocking
    transform: str | Array | None
    memory: int
    executor: Executor = HERE

    @classmethod
    def of(cls, array: Assignment, layout: Layout, executor: Executor = HERE) -> WholeTensor:
        variable, options = array.variable, array.options
        blocking = blocking_for(variable, layout, options.memory)
        return cls(
            variable,
            array.statistics.overall,
            blocking,
            options.transform,
            options.memory,
            executor,
        )

    @property
    def shape(self) -> Shape:
        return self.blocking.layout.tensor_shape

    @property
    def is_one_block(self) -> bool:
        return self.blocking.tile == self.blocking.shape

    @functools.cached_property
    def _values(self) -> FilledValues:
        return FilledValues(self.variable, self.data, self.blocking.layout)

    def read(self, region: Region) -> Array:
        return _read_block(self._values.read, self.blocking, region)

    def _tubes_at(self, rows: Array, columns: Array) -> Array:
        held, cut = (columns, rows) if self.blocking.cuts_rows else (rows, columns)
        parts = []
        for region in self.blocking.regions:
            span = self.blocking.place(region)[1]
            inside = (span.start <= cut) & (cut < span.stop)
            parts.append(self.read(region)[held[inside], cut[inside] - span.start])
        return np.concatenate(parts)

    @functools.cached_property
    def resolved_transform(self) -> str | Array | None:
        if not isinstance(self.transform, str):
            return self.transform
        return resolve_transform(self.transform, self.shape, self._tubes_at)

    @property
    def tubes(self) -> TubeTransform:
        is_complex = self.variable.dtype.kind == "c"
        return tube_transform(self.resolved_transform, self.shape[2], is_complex)

    def units(self, rmse: float | None) -> tuple[DType, float]:
        """The type and the scale in which to work at this RMSE, or else at a fixed rank."""
        tol = None if rmse is None else rmse / (self.data.rms or 1)
        return working_units(self.variable.dtype, max(self.data.high, -self.data.low), tol)

    def energy_at(self, rmse: float, scale: float) -> float:
        """The energy of a tensor of this shape and root mean square, in working units."""
        return min(rmse * scale, 1e100) ** 2 * math.prod(self.shape)

    def in_blocks(self, dtype: DType, scale: float) -> Blocks:
        blocking, room = self.blocking, room_for_data(self.memory)
        share = math.prod(blocking.tile) / most_tile_values(self.variable.dtype, self.memory)
        if share > 1 and not self.is_one_block and share * room > _LEAST_ROOM:
            raise TooLarge(int(share * room))
        spans = [blocking.place(region)[1] for region in blocking.regions]
        return Blocks.reading(
            functools.partial(_read_numbered, self._values.read, blocking),
            self.shape[blocking.cuts_rows],
            spans,
            self.tubes,
            dtype,
            scale,
            max(room if self.is_one_block else room * (1 - share), _LEAST_ROOM),
            None if self.executor.is_here else self.executor.map,
        )

    def least_rank(self, rmse: float, may_estimate: bool = False) -> int:
        """The least tubal rank at which the t-SVD is within this RMSE."""
        dtype, scale = self.units(rmse)
        budget = self.energy_at(rmse, scale)
        is_fourier = isinstance(self.transform, str) and self.transform in ("auto", "fft")
        is_local = self.executor.is_here
        if may_estimate and is_fourier and is_local and dtype == "f4":
            slices = SliceSource.glimpsed(map(self.read, self.blocking.regions), self.shape, scale)
            return least_tubal_rank(slices, budget, estimate_from=_SLICES_DRAWN)
        total = self.energy_at(self.data.rms, scale)
        return least_tubal_rank(self.in_blocks(dtype, scale), budget, total)

    def sketched_rank(self, rmse: float, method: Method) -> int:
        """The rank at which the paper's sketch, with these parameters, is within this RMSE."""
        dtype, scale = self.units(rmse)
        X, budget = self.in_blocks(dtype, scale), self.energy_at(rmse, scale)
        if X.is_held:
            return int(decompose(X.load(0), method, budget)[0][0].U.shape[2])
        return int(leading_basis(X, method, budget, None).U[0].shape[2])


def allowed_rmse(array: Assignment) -> float | None:
    """The RMSE that the target allows the array as a whole, if it limits that."""
    limits = array.limits
    if limits.rmse is not None or limits.each is None or limits.axis is None:
        return limits.rmse
    counts = (part.count for part in array.statistics.by_index[limits.axis])
    return pooled(zip(counts, limits.each, strict=True))


def _bounds_values_alone(array: Assignment) -> bool:
    return array.bound.target.is_bound and allowed_rmse(array) is None


def whole_rank(
    array: Assignment, tensor: WholeTensor, reached: float, may_estimate: bool
) -> int | None:
    """The least rank within the target or, if that is a size, within the RMSE `reached`.

    It is None under a bound on each value alone, which no spectrum tells the rank for, and where
    not even one slice's singular values can be found in the memory.
    """
    rank, allowed = array.bound.target.rank, allowed_rmse(array)
    if rank:
        return min(rank, *tensor.shape[:2])
    if _bounds_values_alone(array):
        return None
    with suppress(TooLarge):
        return tensor.least_rank(reached if allowed is None else allowed, may_estimate)
    return None


def with_whole_rank(
    entry: ArrayEntry, array: Assignment, tiles: list[EncodedTile], executor: Executor
) -> ArrayEntry:
    """The entry of a packed array, with its whole rank if it is one tile or its tensor is named.

    Where the paper's parameters are named, a single tile's rank is the one that they find.
    """
    options, shape = array.options, entry.shape or (1,)
    has_tensor = len(tiles) == 1 or options.reshape
    if not (has_tensor and array.is_lossy and array.statistics.overall.count):
        return entry
    if array.bound.target.is_exact or not math.isfinite(array.statistics.overall.rms):
        return entry
    if _bounds_values_alone(array):
        return entry
    layout = None if options.reshape else tiles[0].layout
    # A tile that has exact channels was laid out without them.
    is_like = layout and len(layout.shape) == len(shape)
    whole = replace(layout, shape=shape) if layout and is_like else default_layout(shape, options)
    is_known = len(tiles) == 1 and tiles[0].is_fourier and tiles[0].layout == whole
    if (
        is_known
        and array.statistics.overall.count == math.prod(shape)
        and array.limits.each is None
    ):
        rank = tiles[0].tubal_rank
    else:
        may_estimate = not EFFORTS[options.effort].exact_rank
        rank = whole_rank(
            array, WholeTensor.of(array, whole, executor), entry.errors.rmse, may_estimate
        )
    if options.method.names_the_sketch and len(tiles) == 1 and (allowed := allowed_rmse(array)):
        with suppress(TooLarge):
            found = WholeTensor.of(array, whole, executor).sketched_rank(allowed, options.method)
            entry = replace(entry, tubal_rank=found, rank_is_estimate=False)
    return replace(entry, whole_rank=rank, whole_shape=whole.tensor_shape if rank else ())
