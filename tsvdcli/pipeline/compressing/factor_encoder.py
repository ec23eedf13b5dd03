"""A source into a plain factor file."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tsvdcli.archive.container import Deflater
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.factor_file import PlainWriter
from tsvdcli.archive.member_file import MemberWriter
from tsvdcli.archive.tensor_record import Setting
from tsvdcli.core.arrays import Region, Shape
from tsvdcli.core.errors import OptionError, TargetError
from tsvdcli.core.executor import HERE, Executor
from tsvdcli.core.measures import Errors
from tsvdcli.core.options import Options, Target
from tsvdcli.core.progress import Meter, Progress, ignore_progress
from tsvdcli.core.selection import Selection
from tsvdcli.core.tiling import tile_shape, working_bytes
from tsvdcli.core.variable import Variable
from tsvdcli.encoder.encode import store_exactly
from tsvdcli.formats.protocol import Source, guarded, read_region
from tsvdcli.pipeline.compressing.assignment import Assignment, assign
from tsvdcli.pipeline.compressing.cautions import on_values
from tsvdcli.pipeline.compressing.entries import finished_entry, manifest_for
from tsvdcli.pipeline.compressing.factor_search import FactorSearch
from tsvdcli.pipeline.compressing.loop import Encoded, Written, encode_arrays
from tsvdcli.pipeline.compressing.whole_tensor import (
    WholeTensor,
    fits_at_once,
    foreseen_layout,
    whole_rank,
    with_tensor,
    within_memory,
)

_FILE_OVERHEAD = 6000


def _needs_exact_copy(array: Assignment) -> bool:
    variable, data = array.variable, array.statistics.overall
    # A tight bound can leave no room beside a reader's own rounding.
    allows_none = array.is_lossy and 0 in (array.limits.rmse, array.limits.max_error)
    is_wider_than_factors = not np.can_cast(variable.dtype, np.complex128)
    is_too_fine = allows_none and (data.deviation or is_wider_than_factors)
    return bool(variable.exact or not data.count or is_too_fine)


def _exact_tile(job: tuple[Variable, Region, int]) -> tuple[bytes, Errors]:
    stored = store_exactly(read_region(*job[:2]), job[2])
    return stored.data, stored.errors


def _tiling(variable: Variable, options: Options) -> Shape:
    """The tiles in which an array is examined, and stored if it stays exact."""
    if fits_at_once(variable, options.memory):
        return tuple(max(side, 1) for side in variable.shape)
    return tile_shape(variable, replace(options, chunks=None))


@dataclass
class FactorEncoder:
    """Encodes each array as Q, S and V of one whole tensor. Scratch files go in `folder`."""

    writer: PlainWriter
    folder: Path
    executor: Executor
    settings: list[Setting | None] | None
    stage: str = "factorising"
    needs_surveys: bool = False

    def _copy(self, array: Assignment, executor: Executor) -> ArrayEntry:
        regions, errors = array.entry.tiles(), []
        counts = (survey.data.count for survey in array.surveys)
        jobs = ((array.variable, at, count) for at, count in zip(regions, counts, strict=True))
        for tile, (data, own) in enumerate(executor.map(_exact_tile, jobs)):
            self.writer.add_exact(array.number, tile if len(regions) > 1 else None, data)
            errors.append(own)
        return finished_entry(array, Errors.merge(errors))

    def encode(self, array: Assignment, progress: Progress) -> Encoded:
        executor = HERE if array.entry.tile_count == 1 else self.executor
        if _needs_exact_copy(array):
            return Encoded(self._copy(array, executor))
        if array.limits.relative:
            raise OptionError("plain factors cannot meet --max-relative-error; write a .tsvd file")
        if array.limits.noise:
            name = "the array" if array.is_alone else array.entry.name
            raise TargetError(
                f"the noise in {name} grows with its values, so plain factors cannot "
                "meet --noise; write a .tsvd file, or give --rmse"
            )
        setting = self.settings[array.number] if self.settings else None
        layout = setting.layout if setting else foreseen_layout(array)
        tensor = named = WholeTensor.of(array, layout, executor)
        if setting and array.options.transform == "auto" and setting.transform is not None:
            tensor = replace(named, transform=setting.transform)
        with (
            within_memory(array.variable),
            FactorSearch(array, tensor, self.folder, progress) as search,
        ):
            made = search.meet_target(array.size or 0.0)
            tile = tensor.blocking.tile if array.variable.shape else ()
            entry = finished_entry(replace(array, tile_shape=tile), made.errors, made.rank)
            self.writer.add_factors(
                array.number, entry, tensor.blocking, search.scaling, made.missing, made.tiles()
            )
            self.writer.add_frames(array.number, array.variable.files)
        rank = made.rank if array.bound.target.rank else search.least_rank
        del search, made
        if tensor is named:
            rank = rank or whole_rank(array, tensor, entry.errors.rmse, may_estimate=False)
            entry = with_tensor(entry, array.variable, layout, rank)
        return Encoded(entry, list(on_values(array, entry)))


def _at_own_rank(array: Assignment, setting: Setting | None) -> Assignment:
    if not (setting and setting.rank):
        return array
    target = Target(rank=setting.rank)
    options, bound = replace(array.options, target=target), replace(array.bound, target=target)
    return replace(array, options=options, bound=bound)


def write_plain_factors(
    source: Source,
    path: Path,
    is_hdf5: bool,
    selection: Selection,
    options: Options,
    progress: Progress = ignore_progress,
    settings: list[Setting | None] | None = None,
    executor: Executor = HERE,
) -> Written:
    """`settings`, for an archive's export, fixes the tensor of each array."""
    exported = Selection(dataset=[variable.name for variable in source.variables])
    arrays, warnings = assign(
        source, selection if settings is None else exported, options, _tiling, wants_factors=True
    )
    arrays = list(map(_at_own_rank, arrays, settings)) if settings else arrays
    tiled = [array.entry for array in arrays if array.entry.tile_count > 1]
    executor.require_room((working_bytes(e.dtype, e.tile_shape), e.tile_count) for e in tiled)
    total = sum(variable.nbytes for variable in source.variables)
    limit = total / (options.target.ratio or 1)
    budget = limit - _FILE_OVERHEAD * len(arrays)

    def with_size(array: Assignment) -> Assignment:
        own, nbytes = array.bound.target, array.variable.nbytes
        if own.ratio and own is not options.target:
            return replace(array, size=nbytes / own.ratio)
        return replace(array, size=budget * nbytes / max(total, 1))

    with MemberWriter.open(path, is_hdf5) as members:
        writer, sizes = PlainWriter(members), []
        for number, attachment in enumerate(source.attachments):
            deflater = Deflater(guarded(attachment))
            writer.add_side_data(number, deflated := b"".join(deflater))
            sizes.append(deflater.size)
            budget -= len(deflated)
        encoder = FactorEncoder(writer, path.parent, executor, settings)
        # An array of one tile is factorised here, so it is examined here as well.
        examiner = executor if tiled else HERE
        encoded = encode_arrays(map(with_size, arrays), encoder, examiner, Meter(progress, total))
        written = Written.of(encoded, warnings)
        manifest = manifest_for(source, selection, options, written.entries, sizes)
        writer.add_manifest(replace(manifest, exported=settings is not None))
    if options.target.ratio and path.stat().st_size > limit:
        raise TargetError("plain factors cannot reach this --ratio; write a .tsvd file, which can")
    return written
