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
from tsvdcli.algebra.spectrum import SliceSource, error_curve, tube_energies
from tsvdcli.algebra.transforms import TubeTransform, tube_transform
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.core.arrays import Array, DType, Region, Shape, whole
from tsvdcli.core.bound import Limits
from tsvdcli.core.errors import InputError
from tsvdcli.core.executor import HERE, Executor
from tsvdcli.core.layout import Layout, on_grid, reported_layout, requested_layout
from tsvdcli.core.mask import Mask
from tsvdcli.core.measures import pooled
from tsvdcli.core.options import DEFAULT_TOLERANCE, Method, Options
from tsvdcli.core.statistics import Statistics
from tsvdcli.core.threads import serially
from tsvdcli.core.tiling import (
    MOST_TILE_BYTES,
    MOST_TILE_VALUES,
    Blocking,
    most_tile_values,
    room_for_data,
    tile_shape,
)
from tsvdcli.core.variable import Variable
from tsvdcli.encoder.efforts import EFFORTS
from tsvdcli.encoder.encode import choose_layout
from tsvdcli.encoder.tile import EncodedTile, Tile
from tsvdcli.encoder.tube_matrix import resolve_transform
from tsvdcli.formats.folder.names import grid_with_holes
from tsvdcli.formats.protocol import read_region
from tsvdcli.pipeline.compressing.assignment import Assignment
from tsvdcli.pipeline.compressing.filling import FilledValues, without_holes

_BLOCK_VALUES, _BLOCK_COLUMNS = 1 << 23, 64
"""A block gains little from being larger than both of these."""
_FEW_VALUES = 1 << 15
"""Setting up blocks, or waking a thread, would cost more than the spectrum of so few values."""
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


def named_layout(variable: Variable, options: Options) -> Layout | None:
    """That of --reshape and --layout. A --rank is that of three axes as they lie."""
    shape = variable.shape or (1,)
    if options.names_the_tensor:
        return requested_layout(shape, options.reshape, options.layout)
    return Layout(shape, (0,), (1,), (2,)) if options.target.rank and len(shape) == 3 else None


def foreseen_layout(array: Assignment, rmse: float | None = None) -> Layout:
    """The one that the report on a .tsvd file of this array would have, at its target or `rmse`."""
    variable, data = without_holes(array.variable), array.statistics.overall
    options = replace(array.options, factored_only=False)
    if named := named_layout(variable, options):
        return named
    is_flat = variable.files and len(variable.shape) == variable.frame_axes + 1
    if (is_flat and grid_with_holes(variable.files)) or (
        tile_shape(variable, options) != variable.shape
    ):
        return reported_layout(variable)
    limits = Limits(rmse) if rmse else Limits(allowed_rmse(array), array.limits.max_error)
    if not (limits.is_bound or options.target.rank):
        limits = Limits(DEFAULT_TOLERANCE * data.rms)
    values = read_region(variable, whole(variable.shape))
    tile = Tile(values, Mask.of(variable, values, whole(values.shape)), data)
    return reported_layout(variable, choose_layout(tile, limits, options))


def with_reported_layout(array: Assignment) -> Assignment:
    """Under --factored-only and --rank, the tensor that is stored must be the reported one."""
    options, shape = array.options, array.variable.shape
    is_asked = options.factored_only or (options.target.rank and array.entry.tile_count == 1)
    is_free = math.prod(shape) > 1 and not (options.names_the_tensor or array.variable.holes)
    if not (is_asked and is_free and _has_tensor(array)):
        return array
    axes = foreseen_layout(array).spelled(shape)
    return replace(array, options=replace(options, layout=axes))


def blocking_for(variable: Variable, layout: Layout, memory: int) -> Blocking:
    shape = variable.shape or (1,)
    if fits_at_once(variable, memory):
        return Blocking(shape, layout, shape)
    if layout.shape != shape and not layout.is_in_c_order:
        raise InputError(
            f"--layout splits an axis, so {variable.name} must fit in memory at once; "
            "raise --memory, or name each axis once"
        )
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
        """The layout is that of the array `without_holes`."""
        variable, options = without_holes(array.variable), array.options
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
        if self.is_one_block and math.prod(self.shape) <= _FEW_VALUES:
            tubes = self.tubes
            few = tubes.forward(self.read(self.blocking.regions[0]), dtype, scale)
            with serially():
                return least_tubal_rank(SliceSource.held(tubes.batches(few, len(few))), budget)
        total = self.energy_at(self.data.rms, scale)
        # One block can stay in single precision, where several must add up their squares in double.
        return least_tubal_rank(self.in_blocks(dtype, scale).joined(), budget, total)

    def error_curve(self, finest: float) -> Array:
        """The least relative error at each rank from 0 on, good down to `finest`."""
        dtype, scale = self.units(0.0)
        energies = tube_energies(self.in_blocks(dtype, scale), min(1e-3 * finest**2, 1e-12))
        return error_curve(energies, self.energy_at(self.data.rms, scale))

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
    target = array.bound.target
    return target.is_bound and not target.noise and allowed_rmse(array) is None


def _has_tensor(array: Assignment) -> bool:
    data = array.statistics.overall
    return bool(array.is_lossy and data.count and math.isfinite(data.rms))


def whole_rank(
    array: Assignment, tensor: WholeTensor, reached: float, may_estimate: bool
) -> int | None:
    """The least rank within the target or, if that limits no RMSE, within the one `reached`.

    It is None under a bound on each value alone, which no spectrum tells the rank for, and where
    not even one slice's singular values can be found in the memory.
    """
    allowed = allowed_rmse(array)
    if _bounds_values_alone(array):
        return None
    with suppress(TooLarge):
        return tensor.least_rank(reached if allowed is None else allowed, may_estimate)
    return None


def with_tensor(
    entry: ArrayEntry, variable: Variable, layout: Layout, rank: int | None
) -> ArrayEntry:
    """The entry with the reported tensor, whose axes are named as those of the variable itself."""
    if not rank:
        return entry
    shape = without_holes(variable).shape or (1,)
    axes = on_grid(layout.spelled(shape), len(variable.shape or (1,)) - len(shape))
    return replace(entry, whole_rank=rank, whole_shape=layout.tensor_shape, whole_axes=axes)


def with_whole_rank(
    entry: ArrayEntry, array: Assignment, tiles: list[EncodedTile], executor: Executor
) -> ArrayEntry:
    """The entry of a packed array with its reported tensor, if that is named or fits in memory.

    Where the paper's parameters are named, a single tile's rank is the one that they find.
    """
    options, variable = array.options, without_holes(array.variable)
    shape, only = variable.shape or (1,), tiles[0] if len(tiles) == 1 and not entry.holes else None
    is_within_reach = only or options.names_the_tensor or entry.nbytes <= options.memory
    if not (is_within_reach and _has_tensor(array)) or _bounds_values_alone(array):
        return entry
    stored = only.layout if only else None
    if stored and not stored.split and len(stored.shape) == len(shape):
        stored = replace(stored, shape=shape)  # exact channels were left out of it
    layout = named_layout(variable, options) or reported_layout(variable, stored)
    # Workers were only asked for room for a tile, and values that fit in memory can be read here.
    tensor = WholeTensor.of(array, layout, HERE if entry.nbytes <= options.memory else executor)
    is_complete = array.statistics.overall.count == math.prod(shape) and array.limits.each is None
    if (rank := options.target.rank) and (only or options.names_the_tensor):
        rank = min(rank, *tensor.shape[:2])
    elif only and only.is_fourier and only.layout == layout and is_complete:
        rank = only.tubal_rank
    else:
        rank = whole_rank(array, tensor, entry.errors.rmse, not EFFORTS[options.effort].exact_rank)
    if options.method.names_the_sketch and len(tiles) == 1 and (allowed := allowed_rmse(array)):
        with suppress(TooLarge):
            found = tensor.sketched_rank(allowed, options.method)
            entry = replace(entry, tubal_rank=found, rank_is_estimate=False)
    return with_tensor(entry, array.variable, layout, rank)
