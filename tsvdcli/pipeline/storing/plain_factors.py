"""A source into a plain factor file."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tsvdcli.algebra.decompose import Progress, ignore_progress
from tsvdcli.algebra.factors import factorise
from tsvdcli.archive.container import Deflater
from tsvdcli.archive.entry import MOST_TILE_BYTES, MOST_TILE_VALUES, ArrayEntry
from tsvdcli.archive.factor_file import PlainArray, as_member, member_name, write_plain
from tsvdcli.arrays import Array, DType, Shape, whole
from tsvdcli.errors import InputError, OptionError, TargetError
from tsvdcli.formats.protocol import Source
from tsvdcli.formats.reading import guarded, read_region
from tsvdcli.layout import Layout
from tsvdcli.measures import Errors, Statistics, pooled
from tsvdcli.options import DEFAULT_TOLERANCE, Options
from tsvdcli.packing.field import fit_scaling
from tsvdcli.packing.gaps import encode_gaps, without_gaps
from tsvdcli.packing.goal import Goal
from tsvdcli.packing.measuring import measure
from tsvdcli.packing.planning.tube_matrix import resolve_transform
from tsvdcli.packing.tile import choose_layout, store_exactly
from tsvdcli.pipeline.intake.assignments import Assignment, assign
from tsvdcli.pipeline.intake.findings import Findings, examine, held_in_memory
from tsvdcli.pipeline.job import announce
from tsvdcli.pipeline.storing import cautions
from tsvdcli.pipeline.storing.entries import Written, entry_for, finished_entry, manifest_for
from tsvdcli.pipeline.tiles import room_for_data, tile_layout
from tsvdcli.selection import Selection

_FILE_OVERHEAD = 6000


def check_fits(shape: Shape, dtype: DType, memory: int) -> None:
    """Plain factors are of the whole array, and so is the memory that they take to make."""
    count = math.prod(shape)
    need = count * (2 * dtype.itemsize + (32 if dtype.kind == "c" else 16))
    too_large = count > MOST_TILE_VALUES or count * dtype.itemsize > MOST_TILE_BYTES
    if too_large or need > room_for_data(memory):
        more = "" if too_large else f", or give --memory {math.ceil(need / 2**30 + 0.3)}G"
        raise InputError(
            f"plain factors cannot be tiled, and {count:,} values will not fit in memory at once; "
            f"write a .tsvd file{more}"
        )


@dataclass(frozen=True)
class _Attempt:
    """`worst` is what the errors could be on another machine."""

    plain: PlainArray
    errors: Errors
    worst: Errors


class _Factoriser:
    """Factors of one array, measured on the values that they restore."""

    def __init__(
        self,
        values: Array,
        found: Findings,
        progress: Progress = ignore_progress,
        setting: tuple[Layout, Array | None] | None = None,
    ) -> None:
        assignment, data, limits = found.assignment, found.census.data, found.limits
        fills, options = assignment.variable.fills, assignment.options
        self._values, self._fills, self._options, self._progress = values, fills, options, progress
        if limits.relative:
            raise OptionError("plain factors cannot meet --max-relative-error; write a .tsvd file")
        mask = assignment.variable.gaps_in(values, whole(values.shape))
        filled = without_gaps(values, mask, data)
        exact = found.exact_places(values, whole(values.shape))
        self._limits = Goal(**vars(limits), gaps=exact)
        self._gaps = encode_gaps(values, exact)
        self._scaling = fit_scaling(values.dtype, data, 0.0, fills)

        parts = found.census.by_index[limits.axis] if limits.axis is not None else ()
        counts = (part.count for part in parts)
        rmse = pooled(zip(counts, limits.each, strict=True)) if limits.each else limits.even_rmse
        aims = [bound for bound in (rmse, limits.max_error) if bound is not None]
        rms = data.rms if mask is None else Statistics.of(filled).rms
        self._tol = min(min(aims) / rms, 0.999) if aims and rms else DEFAULT_TOLERANCE
        named = setting[0] if setting else tile_layout(values.shape, values.shape, options)
        goal = Goal(rmse, limits.max_error, gaps=mask)
        if not (goal.is_bound or options.target.rank):
            goal = Goal(DEFAULT_TOLERANCE * data.rms, gaps=mask)
        self._layout = named or choose_layout(values, fills, data, goal, options)
        self._tensor = self._layout.to_tensor(filled)
        self._transform = (
            setting[1] if setting else resolve_transform(self._tensor, options.transform)
        )

    def attempt(self, tol: float, rank: int | None) -> _Attempt:
        method, values = self._options.method, self._values
        factors = factorise(self._tensor, method, tol, rank, self._transform, self._progress)
        plain = PlainArray(factors, self._layout, self._scaling, self._gaps)
        restoration = plain.restoration(values.shape, values.dtype)
        everywhere = self._limits.max_error is not None
        errors, worst = measure(restoration, values, self._fills, self._limits, everywhere)
        return _Attempt(plain, errors, worst)

    def within_bound(self) -> _Attempt:
        """Rounding or a weak index can break the bound, so the tolerance tightens to fit."""
        tol, limits = self._tol, self._limits
        for tries in range(16):
            made = self.attempt(tol, None)
            if (share := limits.share(made.worst)) <= 1:
                return made
            if not tol:
                break
            reached = min(made.plain.factors.relative_error or 0.0, tol)
            tol = reached * min(1 / share, 0.999) ** (1 + tries / 2) if tries < 14 else 0.0
        raise TargetError("plain factors cannot meet this bound; write a .tsvd file, which can")

    def within_size(self, size: float) -> _Attempt:
        rows, columns, length = self._layout.tensor_shape
        width = self.attempt(0.0, 1).plain.factors.Q.itemsize
        numbers = (size - len(self._gaps)) / width / length - (self._transform_is_stored * length)
        rank = int((math.sqrt((rows + columns) ** 2 + 4 * max(numbers, 0)) - rows - columns) / 2)
        if rank < 1:
            raise TargetError(
                "plain factors of rank 1 are too large for this --ratio; write a .tsvd file"
            )
        return self.attempt(0.0, rank)

    @property
    def _transform_is_stored(self) -> int:
        """M is kept in float64, which is up to twice the width of the factors."""
        return 0 if self._options.transform in ("auto", "fft") else 2


def _factor_array(
    assignment: Assignment,
    size: float,
    progress: Progress,
    setting: tuple[Layout, Array | None] | None,
    notes: cautions.Cautions,
) -> tuple[ArrayEntry, dict[str, Array]]:
    shape, target = assignment.variable.shape, assignment.bound.target
    tile = tuple(max(side, 1) for side in shape)
    if not assignment.variable.nbytes:
        return entry_for(assignment, tile), {}
    found = examine(held_in_memory(assignment, whole(shape)), [whole(shape)])
    variable, data = found.assignment.variable, found.census.data
    values = read_region(variable, whole(shape))
    # A tight bound can leave no room beside a reader's own rounding.
    allows_none = found.assignment.is_lossy and 0 in (found.limits.rmse, found.limits.max_error)
    is_wider_than_factors = not np.can_cast(variable.dtype, np.complex128)
    if (
        variable.exact
        or not data.count
        or (allows_none and (data.deviation or is_wider_than_factors))
    ):
        stored = store_exactly(values, data.count)
        entry = finished_entry(found, tile, stored.errors, None)
        return entry, {"tsvd_exact": as_member(stored.data)}

    announce("factorising")
    factoriser = _Factoriser(values, found, progress, setting)
    if target.rank:
        made = factoriser.attempt(0.0, target.rank)
    else:
        made = factoriser.within_size(size) if target.ratio else factoriser.within_bound()
    entry = finished_entry(found, tile, made.errors, made.plain.factors.tubal_rank)
    notes.add(cautions.on_values(found, entry))
    return entry, made.plain.members(shape, variable.dtype)


def factor_source(
    source: Source,
    path: Path,
    is_hdf5: bool,
    selection: Selection,
    options: Options,
    progress: Progress = ignore_progress,
    settings: list[tuple[Layout, Array | None] | None] | None = None,
) -> Written:
    """`settings`, for an archive's export, fixes the layout and tube transform of each array."""
    for variable in source.variables:
        check_fits(variable.shape, variable.dtype, options.memory)
    exported = Selection(dataset=[variable.name for variable in source.variables])
    assignments, warnings = assign(source, selection if settings is None else exported, options)
    notes = cautions.Cautions()
    members: dict[str, Array] = {}
    sizes, entries = [], []
    for index, attachment in enumerate(source.attachments):
        deflater = Deflater(guarded(attachment))
        members[member_name("tsvd_side", index)] = as_member(b"".join(deflater))
        sizes.append(deflater.size)

    nbytes = [variable.nbytes for variable in source.variables]
    limit = sum(nbytes) / (options.target.ratio or 1)
    budget = limit - _FILE_OVERHEAD * len(nbytes) - sum(part.size for part in members.values())
    for index, assignment in enumerate(assignments):
        share, own = budget * nbytes[index] / max(sum(nbytes), 1), assignment.bound.target
        if own.ratio and own is not options.target:
            share = nbytes[index] / own.ratio
        setting = settings[index] if settings else None
        entry, found = _factor_array(assignment, share, progress, setting, notes)
        entries.append(entry)
        members |= {member_name(name, index): member for name, member in found.items()}
    manifest = manifest_for(source, selection, options, entries, sizes)
    write_plain(path, is_hdf5, members, replace(manifest, exported=settings is not None))
    if options.target.ratio and path.stat().st_size > limit:
        raise TargetError("plain factors cannot reach this --ratio; write a .tsvd file, which can")
    return Written(entries, warnings + notes.warnings())
