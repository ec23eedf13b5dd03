"""A source into a plain factor file."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from tsvdcli.algebra.decompose import Progress, ignore_progress
from tsvdcli.algebra.factors import factorise
from tsvdcli.archive.container import Deflater
from tsvdcli.archive.factor_file import PlainArray, as_member, member_name, write_plain
from tsvdcli.archive.manifest import MOST_TILE_BYTES, MOST_TILE_VALUES, ArrayEntry
from tsvdcli.arrays import Array, DType, Shape, whole
from tsvdcli.errors import InputError, TargetError
from tsvdcli.formats.protocol import Selection, Source, Variable
from tsvdcli.layout import Layout
from tsvdcli.measures import Errors, Fills, Statistics, find_gaps
from tsvdcli.options import DEFAULT_TOLERANCE, Options
from tsvdcli.packing.gaps import Gaps, fill_smoothly
from tsvdcli.packing.restoring import rounding_slack
from tsvdcli.packing.scaling import Scaling
from tsvdcli.packing.tile import store_exactly
from tsvdcli.packing.tile_format import part_type
from tsvdcli.pipeline.pack import finished_entry, manifest_for
from tsvdcli.pipeline.plain_layout import choose_layout, resolve_transform
from tsvdcli.pipeline.reading import guarded, read_region, statistics_with_fills
from tsvdcli.pipeline.tiling import room_for_data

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


def without_gaps(values: Array, mask: Array | None, data: Statistics) -> Array:
    if mask is None:
        return values
    unit = 2.0 ** min(max(math.frexp(max(data.high, -data.low))[1], -1000), 1000)
    filled = np.where(mask, 0, values).astype("c16" if values.dtype.kind == "c" else "f8") / unit
    for part in (filled.real, filled.imag) if values.dtype.kind == "c" else (filled,):
        fill_smoothly(part, mask)
    return np.asarray(filled * unit)


class _Factoriser:
    """Factors of one array, measured on the values that they restore."""

    def __init__(
        self,
        values: Array,
        fills: Fills,
        data: Statistics,
        options: Options,
        progress: Progress = ignore_progress,
        setting: tuple[Layout, Array | None] | None = None,
    ) -> None:
        self._values, self._fills, self._options, self._progress = values, fills, options, progress
        target = options.target
        mask = find_gaps(values, fills) if data.count < values.size else None
        filled = without_gaps(values, mask, data)
        self._gaps = b"" if mask is None else Gaps.encode(values, mask)
        self._scaling = Scaling.fit(part_type(values.dtype), data, 0.0, fills)

        self._rmse = target.allowed_rmse(data.rms, data.half_range)
        aims = [bound for bound in (self._rmse, target.max_error) if bound is not None]
        rms = data.rms if mask is None else Statistics.of(filled).rms
        self._tol = min(min(aims) / rms, 0.999) if aims and rms else DEFAULT_TOLERANCE
        self._layout = setting[0] if setting else choose_layout(filled, self._tol, options)
        self._tensor = self._layout.to_tensor(filled)
        self._transform = (
            setting[1] if setting else resolve_transform(self._tensor, options.transform)
        )

    def attempt(self, tol: float, rank: int | None) -> tuple[PlainArray, Errors, Errors]:
        method, values = self._options.method, self._values
        factors = factorise(self._tensor, method, tol, rank, self._transform, self._progress)
        plain = PlainArray(factors, self._layout, self._scaling, self._gaps)
        restoration = plain.restoration(values.shape, values.dtype)
        slack = rounding_slack(restoration.working.dtype)
        everywhere = self._options.target.max_error is not None
        return plain, *restoration.measure(values, self._fills, slack, everywhere)

    def within_bound(self) -> tuple[PlainArray, Errors]:
        """Rounding to the user's type can add error, so the tolerance tightens until it fits."""
        tol, max_error = self._tol, self._options.target.max_error
        for tries in range(16):
            plain, errors, worst = self.attempt(tol, None)
            if worst.within(self._rmse, max_error):
                return plain, errors
            if not tol:
                break
            limits = ((worst.rmse, self._rmse), (worst.max_error, max_error))
            share = min(limit / error for error, limit in limits if limit is not None and error)
            reached = min(plain.factors.relative_error or 0.0, tol)
            tol = reached * min(share, 0.999) ** (1 + tries / 2) if tries < 14 else 0.0
        raise TargetError("plain factors cannot meet this bound; write a .tsvd file, which can")

    def within_size(self, size: float) -> tuple[PlainArray, Errors]:
        rows, columns, length = self._layout.tensor_shape
        width = self.attempt(0.0, 1)[0].factors.Q.itemsize
        numbers = (size - len(self._gaps)) / width / length - (self._transform_is_stored * length)
        rank = int((math.sqrt((rows + columns) ** 2 + 4 * max(numbers, 0)) - rows - columns) / 2)
        if rank < 1:
            raise TargetError(
                "plain factors of rank 1 are too large for this --ratio; write a .tsvd file"
            )
        return self.attempt(0.0, rank)[:2]

    @property
    def _transform_is_stored(self) -> int:
        """M is kept in float64, which is up to twice the width of the factors."""
        return 0 if self._options.transform in ("auto", "fft") else 2


def _factor_array(
    variable: Variable,
    options: Options,
    size: float,
    progress: Progress,
    setting: tuple[Layout, Array | None] | None,
) -> tuple[ArrayEntry, dict[str, Array]]:
    tile = tuple(max(side, 1) for side in variable.shape)
    entry = ArrayEntry(
        variable.name, variable.shape, variable.dtype, tile, variable.fills, variable.exact
    )
    if not entry.nbytes:
        return entry, {}
    values = read_region(variable, whole(variable.shape))
    variable, data = statistics_with_fills(variable, lambda v: Statistics.of(values, v.fills))
    entry = replace(entry, fills=variable.fills, exact=variable.exact)
    if variable.exact or not data.count:
        stored = store_exactly(values, data.count)
        entry = finished_entry(entry, data, stored.errors, None, options)
        return entry, {"tsvd_exact": as_member(stored.data)}

    factoriser = _Factoriser(values, entry.fills, data, options, progress, setting)
    if options.target.rank:
        plain, errors, _ = factoriser.attempt(0.0, options.target.rank)
    else:
        plain, errors = (
            factoriser.within_size(size) if options.target.ratio else factoriser.within_bound()
        )
    entry = finished_entry(entry, data, errors, plain.factors.tubal_rank, options)
    return entry, plain.members(variable.shape, variable.dtype)


def factor_source(
    source: Source,
    path: Path,
    is_hdf5: bool,
    selection: Selection,
    options: Options,
    progress: Progress = ignore_progress,
    settings: list[tuple[Layout, Array | None] | None] | None = None,
) -> None:
    """`settings`, for an archive's export, fixes the layout and tube transform of each array."""
    for variable in source.variables:
        check_fits(variable.shape, variable.dtype, options.memory)
    members: dict[str, Array] = {}
    sizes, entries = [], []
    for index, attachment in enumerate(source.attachments):
        deflater = Deflater(guarded(attachment))
        members[member_name("tsvd_side", index)] = as_member(b"".join(deflater))
        sizes.append(deflater.size)

    nbytes = [math.prod(variable.shape) * variable.dtype.itemsize for variable in source.variables]
    limit = sum(nbytes) / (options.target.ratio or 1)
    budget = limit - _FILE_OVERHEAD * len(nbytes) - sum(part.size for part in members.values())
    for index, variable in enumerate(source.variables):
        share = budget * nbytes[index] / max(sum(nbytes), 1)
        entry, found = _factor_array(
            variable, options, share, progress, settings[index] if settings else None
        )
        entries.append(entry)
        members |= {member_name(name, index): member for name, member in found.items()}
    manifest = manifest_for(source, selection, options, entries, sizes)
    write_plain(path, is_hdf5, members, replace(manifest, exported=settings is not None))
    if options.target.ratio and path.stat().st_size > limit:
        raise TargetError("plain factors cannot reach this --ratio; write a .tsvd file, which can")
