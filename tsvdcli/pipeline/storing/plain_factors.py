"""A source into a plain factor file."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from tsvdcli.archive.container import Deflater
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.factor_file import MemberWriter, PlainWriter
from tsvdcli.core.arrays import Array, Region, Shape, whole
from tsvdcli.core.bound import Limits
from tsvdcli.core.errors import OptionError, TargetError
from tsvdcli.core.executor import HERE, Executor
from tsvdcli.core.layout import Layout
from tsvdcli.core.mask import Mask
from tsvdcli.core.measures import Errors
from tsvdcli.core.options import DEFAULT_TOLERANCE, Options
from tsvdcli.core.progress import Progress, announce, ignore_progress
from tsvdcli.core.selection import Selection
from tsvdcli.core.tiling import tile_shape, working_bytes
from tsvdcli.core.variable import Variable
from tsvdcli.encoder.encode import choose_layout, store_exactly
from tsvdcli.encoder.tile import Tile
from tsvdcli.formats.protocol import Source
from tsvdcli.formats.reading import guarded, read_region
from tsvdcli.pipeline.intake.assignments import Assignment, assign
from tsvdcli.pipeline.intake.findings import Findings, examine, held_in_memory
from tsvdcli.pipeline.storing import cautions
from tsvdcli.pipeline.storing.entries import Written, entry_for, finished_entry, manifest_for
from tsvdcli.pipeline.storing.factor_search import FactorSearch
from tsvdcli.pipeline.whole_tensor import (
    WholeTensor,
    allowed_rmse,
    default_layout,
    fits_at_once,
    whole_rank,
    within_memory,
)

Setting = tuple[Layout, Array | None]
"""The layout and the tube transform that an archive gave an array. None is the FFT."""

_FILE_OVERHEAD = 6000


def _layout(found: Findings) -> Layout:
    """The one that a .tsvd file would have, if the array fits in memory for that trial."""
    variable, options, data = found.assignment.variable, found.assignment.options, found.census.data
    if options.reshape or not fits_at_once(variable, options.memory):
        return default_layout(variable.shape or (1,), options)
    values = read_region(variable, whole(variable.shape))
    limits = Limits(allowed_rmse(found), found.limits.max_error)
    if not (limits.is_bound or options.target.rank):
        limits = Limits(DEFAULT_TOLERANCE * data.rms)
    mask = Mask.of(variable, values, whole(values.shape))
    return choose_layout(Tile(values, mask, data), limits, options)


def _needs_exact_copy(found: Findings) -> bool:
    variable, data = found.assignment.variable, found.census.data
    # A tight bound can leave no room beside a reader's own rounding.
    allows_none = found.assignment.is_lossy and 0 in (found.limits.rmse, found.limits.max_error)
    is_wider_than_factors = not np.can_cast(variable.dtype, np.complex128)
    is_too_fine = allows_none and (data.deviation or is_wider_than_factors)
    return bool(variable.exact or not data.count or is_too_fine)


def _exact_tile(job: tuple[Variable, Region, int]) -> tuple[bytes, Errors]:
    stored = store_exactly(read_region(*job[:2]), job[2])
    return stored.data, stored.errors


class _Factoriser:
    """Writes the arrays of one file."""

    def __init__(self, writer: PlainWriter, folder: Path, executor: Executor) -> None:
        self._writer, self._folder, self._executor = writer, folder, executor
        self.notes = cautions.Cautions()

    def _first_tiles(self, assignment: Assignment) -> Shape:
        """The tiles in which the array is examined, and stored if it stays exact."""
        variable, options = assignment.variable, assignment.options
        if fits_at_once(variable, options.memory):
            return tuple(max(side, 1) for side in variable.shape)
        return tile_shape(variable, replace(options, chunks=None))

    def _copy(self, index: int, found: Findings, entry: ArrayEntry) -> ArrayEntry:
        variable, regions, errors = found.assignment.variable, entry.tiles(), []
        jobs = ((variable, at, s.data.count) for at, s in zip(regions, found.surveys, strict=True))
        executor = self._executor if len(regions) > 1 else HERE
        for tile, (data, own) in enumerate(executor.map(_exact_tile, jobs)):
            self._writer.add_exact(index, tile if len(regions) > 1 else None, data)
            errors.append(own)
        return finished_entry(found, entry.tile_shape, Errors.merge(errors), None)

    def add(
        self,
        index: int,
        assignment: Assignment,
        size: float,
        setting: Setting | None,
        progress: Progress,
    ) -> ArrayEntry:
        """`size` is the array's share of the bytes under --ratio."""
        entry = entry_for(assignment, self._first_tiles(assignment))
        if not entry.nbytes:
            return entry
        executor = HERE if entry.tile_count == 1 else self._executor
        executor.require_room([(working_bytes(entry.dtype, entry.tile_shape), entry.tile_count)])
        if entry.tile_count == 1:
            assignment = held_in_memory(assignment, whole(entry.shape))
        found = examine(assignment, entry.tiles(), executor, with_surveys=False)
        if _needs_exact_copy(found):
            return self._copy(index, found, entry)
        if found.limits.relative:
            raise OptionError("plain factors cannot meet --max-relative-error; write a .tsvd file")

        announce("factorising")
        tensor = named = WholeTensor.of(found, setting[0] if setting else _layout(found), executor)
        if setting and assignment.options.transform == "auto" and setting[1] is not None:
            tensor = replace(named, transform=setting[1])
        with (
            within_memory(assignment.variable),
            FactorSearch(found, tensor, self._folder, progress) as search,
        ):
            made = search.meet_target(size)
            tile = tensor.blocking.tile if entry.shape else ()
            entry = finished_entry(found, tile, made.errors, made.rank)
            self._writer.add_factors(
                index, entry, tensor.blocking, search.scaling, made.gaps, made.tiles()
            )
        self.notes.add(cautions.on_values(found, entry))
        if tensor is not named:
            return entry
        rank = search.least_rank
        del search, made
        rank = rank or whole_rank(found, tensor, entry.errors.rmse, may_estimate=False)
        return replace(entry, whole_rank=rank, whole_shape=tensor.shape if rank else ())


def factor_source(
    source: Source,
    path: Path,
    is_hdf5: bool,
    selection: Selection,
    options: Options,
    progress: Progress = ignore_progress,
    settings: list[Setting | None] | None = None,
    executor: Executor = HERE,
) -> Written:
    """`settings`, for an archive's export, fixes the layout and tube transform of each array."""
    exported = Selection(dataset=[variable.name for variable in source.variables])
    assignments, warnings = assign(source, selection if settings is None else exported, options)
    nbytes = [variable.nbytes for variable in source.variables]
    limit = sum(nbytes) / (options.target.ratio or 1)
    budget = limit - _FILE_OVERHEAD * len(nbytes)
    with MemberWriter.open(path, is_hdf5) as members:
        writer, sizes, entries = PlainWriter(members), [], []
        for index, attachment in enumerate(source.attachments):
            deflater = Deflater(guarded(attachment))
            writer.add_side_data(index, deflated := b"".join(deflater))
            sizes.append(deflater.size)
            budget -= len(deflated)
        factoriser = _Factoriser(writer, path.parent, executor)
        for index, assignment in enumerate(assignments):
            share, own = budget * nbytes[index] / max(sum(nbytes), 1), assignment.bound.target
            if own.ratio and own is not options.target:
                share = nbytes[index] / own.ratio
            setting = settings[index] if settings else None
            entries.append(factoriser.add(index, assignment, share, setting, progress))
        manifest = manifest_for(source, selection, options, entries, sizes)
        writer.add_manifest(replace(manifest, exported=settings is not None))
    if options.target.ratio and path.stat().st_size > limit:
        raise TargetError("plain factors cannot reach this --ratio; write a .tsvd file, which can")
    return Written(entries, warnings + factoriser.notes.warnings())
