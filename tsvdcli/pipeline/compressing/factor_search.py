"""The search for plain factors that meet a target, measured on the values that they restore."""

from __future__ import annotations

import functools
import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.algebra.block_svd import decompose_in_passes
from tsvdcli.algebra.blocks import Blocks
from tsvdcli.algebra.factors import (
    Factors,
    factorise,
    factors_of_blocks,
    share_to_leave_out,
    truncated,
)
from tsvdcli.archive.factor_file import PlainTile
from tsvdcli.bitstream.restoring import MissingValues
from tsvdcli.bitstream.scaling import Scaling
from tsvdcli.core.arrays import Array, DType, Region, Shape, union, whole
from tsvdcli.core.bound import Limits
from tsvdcli.core.errors import TargetError
from tsvdcli.core.layout import Layout
from tsvdcli.core.mask import Mask
from tsvdcli.core.measures import Errors
from tsvdcli.core.progress import Progress
from tsvdcli.core.statistics import Statistics
from tsvdcli.core.threads import ProcessLock
from tsvdcli.core.tiling import Blocking
from tsvdcli.encoder.checker import measure
from tsvdcli.encoder.missing import encode_missing
from tsvdcli.encoder.working import fit_scaling
from tsvdcli.formats.protocol import read_region
from tsvdcli.pipeline.compressing.assignment import Assignment
from tsvdcli.pipeline.compressing.entries import over_all_values
from tsvdcli.pipeline.compressing.whole_tensor import WholeTensor, allowed_rmse

_MOST_TRIES = 16
"""Each aims further below the last, and the last one aims at no error at all."""

_SPILL_IN_MEMORY = 16 << 20
"""Little beside the program's own memory, and it spares small arrays the disk."""

_VALUES_CHECKED_AT_ONCE, _TIMES_THE_SHARED_FACTOR = 1 << 22, 8
"""Each part of a tile transforms the factor that they share again, so it should be far larger."""


class _SpillFile:
    """Arrays in a temporary file, which stays in memory while it is small."""

    def __init__(self, file: Any) -> None:
        self._file, self._lock = file, ProcessLock()
        self._places: dict[Any, int] = {}

    def __setitem__(self, key: Any, array: Array) -> None:
        with self._lock:
            self._places[key] = self._file.seek(0, 2)
            np.lib.format.write_array(self._file, array)

    def __getitem__(self, key: Any) -> Array:
        with self._lock:
            self._file.seek(self._places[key])
            return np.asarray(np.lib.format.read_array(self._file))


@dataclass(frozen=True)
class Attempt:
    """`tiles()` gives the factors of each tile in turn, and `missing` its coded missing values.

    `worst` is what the errors could be on another machine.
    """

    tiles: Callable[[], Iterator[Factors]]
    rank: int
    missing: list[bytes]
    errors: Errors
    worst: Errors


def _in_parts(tile: PlainTile, shape: Shape) -> Iterator[tuple[Region, PlainTile]]:
    """A large tile's product in double precision would take many times the tile's own memory."""
    (Q, _, V), layout = tile.factors, tile.layout
    if layout.shape != shape:
        yield whole(shape), replace(tile, missing=b"")
        return
    most = max(_VALUES_CHECKED_AT_ONCE, _TIMES_THE_SHARED_FACTOR * min(Q.size, V.size))
    blocking = Blocking.within(shape, layout, most)
    for at in blocking.regions:
        own, span = blocking.place(at)
        cut = (
            replace(tile.factors, Q=Q[span])
            if blocking.cuts_rows
            else replace(tile.factors, V=V[span])
        )
        yield at, PlainTile(cut, own, tile.scaling, b"")


def _check_tile(
    array: Assignment, scaling: Scaling, job: tuple[Region, Layout, Factors]
) -> tuple[bytes, Errors, Errors]:
    """A tile's coded missing values, and its errors here and at worst, as it will be restored."""
    (region, layout, factors), variable, limits = job, array.variable, array.limits
    values = read_region(variable, region if variable.shape else ())
    mask = Mask.of(variable, values, region, array.exact_indices)
    frames = limits.frames and limits.frames.within(region)
    if frames and frames.allowed is not None:  # no factors give a frame of zeros back exactly
        zeros = replace(frames, exact=(frames.allowed == 0) & (frames.counts != 0))
        mask = replace(mask, missing=union(mask.missing, zeros.exact_mask(values.shape)))
    tile = PlainTile(factors, layout, scaling, encode_missing(values, mask.exact))
    missing = MissingValues.read(tile.missing, values.shape, values.dtype)

    def check(at: Region, part: PlainTile) -> tuple[Errors, Errors]:
        along = {axis: each[region[axis]][at[axis]] for axis, each in limits.along.items()}
        own = Limits(
            limits.rmse, limits.max_error, along=along, frames=frames and frames.within(at)
        )
        with np.errstate(all="ignore"):
            restored = part.restoration(values[at].shape, values.dtype)
        restored = replace(
            restored, missing=missing and replace(missing, labels=missing.labels[at])
        )
        everywhere = own.max_error is not None or array.bound.file_tol is not None
        errors, worst = measure(restored, values[at], mask.part(at), own, everywhere)
        return errors.within_region(at), worst.within_region(at)

    errors, worst = map(
        Errors.merge, zip(*starmap(check, _in_parts(tile, values.shape)), strict=True)
    )
    return tile.missing, errors.within_region(region), worst.within_region(region)


class FactorSearch(ExitStack):
    """The factors of an attempt can be read until this is closed. Scratch files go in `folder`.

    `least_rank` is the least tubal rank within the target's RMSE, if the search has come upon it.
    """

    def __init__(
        self, array: Assignment, tensor: WholeTensor, folder: Path, progress: Progress
    ) -> None:
        super().__init__()
        self._array, self._tensor, self._folder, self._progress = array, tensor, folder, progress
        variable, self._method = array.variable, array.options.method
        native = variable.dtype.newbyteorder("=")
        self.scaling = fit_scaling(native, array.statistics.overall, 0.0, variable.fills)
        self.least_rank: int | None = None
        self._blocks: dict[DType, Blocks] = {}

    @functools.cached_property
    def _in_memory(self) -> tuple[Array, float]:
        """The tensor of an array that is one block, and its root mean square once it is filled."""
        values, data = (
            self._tensor.read(self._tensor.blocking.regions[0]),
            self._array.statistics.overall,
        )
        return values, (data if data.count == values.size else Statistics.of(values)).rms

    def _factors(
        self, rmse: float, rank: int | None
    ) -> tuple[Callable[[], Iterator[Factors]], float]:
        """Factors at `rank`, or else within `rmse`, and about the RMSE that they leave."""
        tensor, method = self._tensor, self._method
        if tensor.is_one_block:
            values, rms = self._in_memory
            tol = min(rmse / rms, 0.999) if rms else 0.5
            made = factorise(values, method, tol, rank, tensor.resolved_transform, self._progress)
            return lambda: iter([made]), (made.relative_error or 0.0) * rms

        dtype, scale = tensor.units(None if rank else rmse)
        if dtype not in self._blocks:
            self._blocks = {dtype: tensor.in_blocks(dtype, scale)}
        rms, size = tensor.data.rms, math.prod(tensor.shape)
        share = share_to_leave_out(min(rmse / rms, 0.999) if rms else 0.5, dtype, size)
        spill = tempfile.SpooledTemporaryFile(_SPILL_IN_MEMORY, dir=str(self._folder))  # noqa: SIM115
        file = self.enter_context(spill)
        svd = decompose_in_passes(
            self._blocks[dtype],
            method,
            share * tensor.energy_at(rms, scale),
            rank and min(rank, *tensor.shape[:2]),
            _SpillFile(file),
            tensor.blocking.cuts_rows,
        )
        tiles = functools.partial(
            factors_of_blocks, svd, tensor.tubes, scale, tensor.blocking.cuts_rows
        )
        return tiles, math.sqrt((svd.missed or 0.0) / size) / scale

    def _checked(self, tiles: Callable[[], Iterator[Factors]]) -> Attempt:
        blocking, ranks = self._tensor.blocking, set()

        def jobs() -> Iterator[tuple[Region, Layout, Factors]]:
            for number, (region, factors) in enumerate(zip(blocking.regions, tiles(), strict=True)):
                ranks.add(factors.tubal_rank)
                self._progress(number / len(blocking.regions))
                yield region, blocking.place(region)[0], factors

        check = functools.partial(_check_tile, replace(self._array, surveys=[]), self.scaling)
        missing, errors, worst = zip(*self._tensor.executor.map(check, jobs()), strict=True)
        return Attempt(tiles, ranks.pop(), list(missing), Errors.merge(errors), Errors.merge(worst))

    def _share(self, made: Attempt) -> float:
        return self._array.limits.share(over_all_values(made.worst, self._array.statistics))

    def _cut_back(self, made: Attempt, too_low: int) -> Attempt:
        """The same factors at the least rank above `too_low` that a bisection finds enough."""
        tiles = made.tiles

        def at_rank(rank: int) -> Iterator[Factors]:
            return (truncated(factors, rank) for factors in tiles())

        while made.rank > too_low + 1:
            lower = self._checked(functools.partial(at_rank, (too_low + made.rank) // 2))
            made, too_low = (lower, too_low) if self._share(lower) <= 1 else (made, lower.rank)
        return made

    def _within_bound(self) -> Attempt:
        """Rounding, one value or one weak index can break the bound. The aim then tightens."""
        allowed, too_low = allowed_rmse(self._array), None
        rmse = min(
            aim for aim in (allowed, self._array.limits.max_error, math.inf) if aim is not None
        )
        for tries in range(_MOST_TRIES):
            tiles, reached = self._factors(rmse, None)
            made = self._checked(tiles)
            if not (tries or self._method.names_the_sketch) and rmse == allowed:
                self.least_rank = made.rank
            if (share := self._share(made)) <= 1:
                return made if too_low is None else self._cut_back(made, too_low)
            if not rmse:
                break
            # At full rank, it is the precision that was too low.
            too_low = made.rank if made.rank < min(self._tensor.shape[:2]) else too_low
            tighter = min(1 / share, 0.999) ** (1 + tries / 2)
            rmse = min(reached, rmse) * tighter if tries < _MOST_TRIES - 2 else 0.0
        raise TargetError("plain factors cannot meet this bound; write a .tsvd file, which can")

    def _at_rank(self, rank: int) -> Attempt:
        return self._checked(self._factors(0.0, rank)[0])

    def _within_size(self, size: float) -> Attempt:
        (rows, columns, length), least = self._tensor.shape, self._at_rank(1)
        first = next(least.tiles())
        size -= sum(map(len, least.missing)) + (
            0 if first.M is None else np.asarray(first.M).nbytes
        )
        numbers = max(size / first.Q.itemsize / length, 0)
        rank = int((math.sqrt((rows + columns) ** 2 + 4 * numbers) - rows - columns) / 2)
        if rank < 1:
            raise TargetError(
                "plain factors of rank 1 are too large for this --ratio; write a .tsvd file"
            )
        return self._at_rank(rank)

    def meet_target(self, size: float) -> Attempt:
        """`size` is the number of bytes that the factors may take under --ratio."""
        target = self._array.bound.target
        if target.rank:
            return self._at_rank(target.rank)
        return self._within_size(size) if target.ratio else self._within_bound()
