"""The manifest's record of each array, and of how the archive was made."""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

import numpy as np

from tsvdcli.archive.entry import ArrayEntry, IndexRecord
from tsvdcli.archive.manifest import Manifest
from tsvdcli.core.arrays import Shape
from tsvdcli.core.bound import UNSCALED, Limits, precision_of
from tsvdcli.core.errors import TargetError
from tsvdcli.core.measures import Errors, IndexErrors
from tsvdcli.core.options import Method, Options
from tsvdcli.core.selection import Selection
from tsvdcli.core.statistics import ArrayStatistics, Statistics
from tsvdcli.formats.protocol import Source
from tsvdcli.pipeline.compressing.assignment import Assignment

_DIGITS = 8
"""Rounding to these stays inside the margin that the encoder leaves under a bound."""

_UP, _DOWN = Context(_DIGITS, ROUND_CEILING), Context(_DIGITS, ROUND_FLOOR)
_RECORDED_OPTIONS = (
    "reshape",
    "layout",
    "transform",
    "factored_only",
    "effort",
    "per",
    "keep",
    "physical",
    "of_range",
    "chunks",
)


def _rounded(number: float, way: Context) -> float:
    rounded = float(way.create_decimal(repr(float(number))))
    return rounded if math.isfinite(rounded) else number


def _mean_change(errors: Errors, statistics: ArrayStatistics) -> float | None:
    """To three digits and four decimals at most, since every array's record has it."""
    magnitude = statistics.overall.magnitude
    share = abs(errors.shift) / magnitude if magnitude else 0.0
    return round(float(f"{share:.3g}"), 4) if math.isfinite(share) else None


def measured_entry(
    entry: ArrayEntry, statistics: ArrayStatistics, limits: Limits, errors: Errors, axis: int | None
) -> ArrayEntry:
    """The report lists the indices of `axis`. Rounding makes an error look larger, if anything."""
    data, bound = Statistics.merge([statistics.overall, statistics.alpha]), entry.bound
    scales = [data.rms, data.half_range, statistics.overall.deviation * statistics.dilution]
    scales += [bound.seen_rms(data)] if bound.scaling != UNSCALED else []

    def rounded_up(error: float, limit: float | None) -> float:
        return max(min(_rounded(error, _UP), math.inf if limit is None else limit), error)

    rmse = rounded_up(errors.rmse * statistics.dilution, limits.rmse)
    records: tuple[IndexRecord, ...] = ()
    if axis is not None and axis in errors.along:
        found, allowed = errors.along[axis], limits.along[axis].tolist()
        each = map(Errors, map(int, found.counts), found.rmse.tolist(), found.max_error.tolist())
        limited = (limit if limit < math.inf else None for limit in allowed)
        records = tuple(map(IndexRecord, statistics.by_index[axis], each, limited))
    relative = (
        rounded_up(errors.relative or 0.0, limits.relative.share) if limits.relative else None
    )
    worst = bound.worst_file(statistics, errors)
    return replace(
        entry,
        errors=replace(
            errors,
            rmse=rmse,
            max_error=rounded_up(errors.max_error, limits.max_error),
            relative=relative,
        ),
        scales=tuple(_rounded(scale, _DOWN) for scale in scales),
        decided_by=None
        if entry.exact
        else bound.decider(statistics, precision_of(entry.dtype), errors),
        by_index=records,
        mean_change=_mean_change(errors, statistics),
        worst_file=worst and (worst[0], rounded_up(worst[1], bound.file_tol)),
        error_over_noise=rounded_up(bound.error_over_noise(errors), bound.target.noise),
    )


def over_all_values(errors: Errors, statistics: ArrayStatistics) -> Errors:
    """The values that count, but were stored exactly and so not measured, join in with no error."""
    along = {}
    for axis, found in statistics.by_index.items():
        counts = np.array([data.count for data in found], float)
        none = IndexErrors(0, counts, *np.zeros((2, len(counts))))
        along[axis] = errors.along[axis].among(counts) if axis in errors.along else none
    unmeasured = Errors(max(statistics.overall.count - errors.count, 0))
    return replace(Errors.merge([replace(errors, along={}), unmeasured]), along=along)


def finished_entry(
    array: Assignment, errors: Errors, rank: int | None = None, tensor_shape: Shape = ()
) -> ArrayEntry:
    """The record of an array, which exists only if its bound holds."""
    entry = replace(array.entry, tubal_rank=rank, tensor_shape=tensor_shape)
    errors = over_all_values(errors, array.statistics)
    if array.limits.fault(entry.name, errors):
        raise TargetError(f"the bound cannot be met on {entry.name}; keep it exactly with --tol 0")
    return measured_entry(entry, array.statistics, array.limits, errors, array.axis)


def manifest_for(
    source: Source,
    selection: Selection,
    options: Options,
    arrays: list[ArrayEntry],
    sizes: list[int],
) -> Manifest:
    given = asdict(options.method) | {name: getattr(options, name) for name in _RECORDED_OPTIONS}
    defaults: dict[str, Any] = vars(Options()) | asdict(Method())
    is_bare = len(arrays) == 1 and not sizes  # then the values tell its size well enough
    return Manifest(
        source.format, source.suffix or "", options.target, arrays, source.structure, sizes,
        selection, {name: value for name, value in given.items() if value != defaults[name]},
        kept=source.kept, source_bytes=None if is_bare else source.size,
    )  # fmt: skip
