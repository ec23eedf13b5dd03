"""Builds the report on an archive, from its manifest and tile headers alone."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from tsvdcli.archive.container import Archive
from tsvdcli.archive.entry import ArrayEntry, IndexRecord
from tsvdcli.core.bound import UNSCALED
from tsvdcli.core.errors import listing
from tsvdcli.core.layout import parameter_ratio
from tsvdcli.core.noise import Noise
from tsvdcli.core.variable import EVERYTHING
from tsvdcli.reports.report import (
    ArchiveReport,
    ArrayReport,
    ExactIndices,
    IndexReport,
    KeptArrayReport,
    NoiseReport,
    PhysicalErrors,
    WorstFile,
)

_Number = TypeVar("_Number", int, float)
_EXPORTED = (
    "these factors come from an archive, so their errors and bound are against what "
    "that restores; the archive's own error comes on top"
)


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _share(error: float, scale: float) -> float | None:
    return _finite(error / scale) if scale else None if error else 0.0


def _psnr(entry: ArrayEntry) -> float | None:
    half_range, rmse = entry.scales[1], entry.errors.rmse
    if not (half_range and 0 < rmse < math.inf):
        return None
    return 20 * (math.log10(half_range) + math.log10(2) - math.log10(rmse))


def _physical_errors(entry: ArrayEntry) -> PhysicalErrors | None:
    if entry.exact or entry.bound.scaling == UNSCALED:
        return None
    (scale, offset), errors = entry.bound.scaling, entry.errors
    return PhysicalErrors(
        scale=scale,
        offset=offset,
        relative_error=_share(errors.rmse, entry.scales[3]),
        max_error=_finite(errors.max_error * abs(scale)),
        rmse=_finite(errors.rmse * abs(scale)),
    )


def noise_report(channels: Sequence[Noise], scaling: tuple[float, float]) -> NoiseReport | None:
    """In the units of a reader who applies this scale and offset."""
    each = []
    for noise in channels:
        gain, at_zero = noise.line(*scaling)
        each.append(
            NoiseReport(
                sigma=noise.sigma * abs(scaling[0]),
                gain=gain,
                variance_at_zero=_finite(at_zero),
                little_found=noise.is_faint,
            )
        )
    if len(each) < 2:
        return each[0] if each else None
    noisy = [one for one in each if one.sigma] or each  # exact channels are left out
    at_zeros = (math.inf if one.variance_at_zero is None else one.variance_at_zero for one in noisy)
    return NoiseReport(
        sigma=math.hypot(*(one.sigma for one in noisy)) / math.sqrt(len(noisy)),
        gain=sum(one.gain for one in noisy) / len(noisy),
        variance_at_zero=_finite(sum(at_zeros) / len(noisy)),
        little_found=all(one.little_found for one in noisy),
        channels=each,
    )


def _index_errors(record: IndexRecord) -> IndexReport:
    return IndexReport(
        relative_error=_share(record.errors.rmse, record.data.rms),
        max_error=_finite(record.errors.max_error),
        rmse=_finite(record.errors.rmse),
        allowed_rmse=record.allowed,
        standard_deviation=record.data.deviation,
    )


def _tensor_without_layout(entry: ArrayEntry) -> list[int] | None:
    """The tensor that the manifest records, or else the shape of a tile with three axes."""
    if not entry.tile_count:
        return None
    *front, last = entry.tensor_shape or entry.tile_shape or (1,)
    return [*front, last, 1, 1][:3] if len(front) < 3 else [math.prod(front[:-1]), front[-1], last]


def _all_or_partly(answers: list[bool | str]) -> bool | str:
    return "partly" if len(set(answers)) > 1 else answers[0] if answers else False


def _holds_factors(tile: dict[str, Any]) -> bool | str:
    """A slice whose Q is only the identity does not count as factors."""
    if tile["coding"] == "plain":
        return True
    bare, count = tile.get("slices_multiplied_out", 0), len(tile.get("stored_ranks", ()))
    return bare < count and ("partly" if bare else True)


def _array_report(archive: Archive, index: int, entry: ArrayEntry) -> ArrayReport:
    tiles = [archive.describe(index, tile) for tile in range(entry.tile_count)]
    factored = [tile for tile in tiles if "tensor_shape" in tile]
    first = factored[0] if factored else {}
    tensor = first.get("tensor_shape") or _tensor_without_layout(entry)
    size = sum(tile["bytes"] for tile in tiles)
    rank, whole_rank = entry.tubal_rank, entry.whole_rank
    bound, errors, is_lossy = entry.bound, entry.errors, not entry.exact
    decider = entry.decided_by if is_lossy else None
    return ArrayReport(
        name=entry.name,
        shape=list(entry.shape),
        dtype=str(entry.dtype),
        tensor_shape=tensor,
        tubal_rank=rank,
        whole_tubal_rank=whole_rank,
        whole_tensor_shape=list(entry.whole_shape) if whole_rank else None,
        whole_layout=(whole_rank and entry.whole_axes) or None,
        whole_transform=archive.manifest.options.get("transform", "fft") if whole_rank else None,
        whole_parameter_ratio=whole_rank and parameter_ratio(entry.whole_shape, whole_rank),
        stored_as_factors=_all_or_partly(list(map(_holds_factors, tiles))),
        relative_error=_share(errors.rmse, entry.scales[0]),
        max_error=_finite(errors.max_error),
        max_relative_error=errors.relative and _finite(errors.relative),
        rmse=_finite(errors.rmse),
        psnr=_psnr(entry),
        mean_change=entry.mean_change,
        noise=noise_report(bound.noise, bound.scaling),
        error_over_noise=_finite(entry.error_over_noise) if bound.noise else None,
        physical=_physical_errors(entry),
        by_index=list(map(_index_errors, entry.by_index)) or None,
        exact=entry.exact,
        reason=entry.reason or None,
        target=bound.target.as_dict() if is_lossy else {"tol": 0.0},
        target_is_own=is_lossy and bound.target != archive.manifest.target,
        keep=list(entry.keep),
        decided_by=decider.name if decider else None,
        decided_axis=decider.axis if decider else None,
        exact_indices=bound.alpha and ExactIndices(bound.alpha[0], list(bound.alpha[1])),
        valid_range=None if entry.valid == EVERYTHING else list(map(_finite, entry.valid)),
        of_range=bound.of_range,
        per=None if bound.per is None else entry.axis_name or bound.per,
        input_bytes=entry.nbytes,
        output_bytes=size,
        compression_ratio=entry.nbytes / size if size else None,
        parameter_ratio=parameter_ratio(tuple(tensor), rank) if rank and tensor else None,
        coding=" + ".join(sorted({tile["coding"] for tile in tiles})) or "exact",
        layout=first.get("layout"),
        transform=first.get("transform"),
        bases=first.get("bases"),
        stored_ranks=[rank for tile in factored for rank in tile["stored_ranks"]],
        slices_multiplied_out=sum(tile.get("slices_multiplied_out", 0) for tile in factored),
        tiles=entry.tile_count,
        tile_shape=list(entry.tile_shape),
        parts=[part.shape[0] for part in entry.parts] or None,
    )


def _way_to_keep_more(entries: Sequence[ArrayEntry], is_exported: bool) -> str:
    targets = [entry.bound.target for entry in entries]
    if is_exported:
        return "give a lower --tol or a higher --rank"
    if all(target.is_bound and target.tol is None for target in targets):
        return "tighten its bound"
    return "bound it with --rmse or --psnr, which ignore the mean"


def recorded_warnings(
    entries: Sequence[ArrayEntry], is_exported: bool = False, is_plain: bool = False
) -> list[str]:
    """The warnings that follow from an archive's manifest, without the original values.

    The tiles of a file that `is_plain` are parts of one t-SVD.
    """
    warnings = []
    if flattened := [entry for entry in entries if entry.loses_variation]:
        share = max(entry.errors.rmse / entry.scales[2] for entry in flattened)
        where = f" in {listing(entry.name for entry in flattened)}" if len(entries) > 1 else ""
        warnings.append(
            f"the error{where} is {'up to ' * (len(flattened) > 1)}{share:.0%} of the data's "
            "standard deviation, so much of its variation is lost; to keep more, "
            + _way_to_keep_more(flattened, is_exported)
        )
    warnings += [
        f"--rank holds for each of the {entry.tile_count} tiles of {entry.name}"
        for entry in entries
        if entry.bound.target.rank and entry.tile_count > 1 and not (entry.exact or is_plain)
    ]
    return warnings + [_EXPORTED] * is_exported


def _known(values: Iterable[_Number | None]) -> list[_Number]:
    return [value for value in values if value is not None]


def _worst(errors: list[float | None]) -> float | None:
    return None if None in errors else max(_known(errors), default=0.0)


def _worst_file(archive: Archive, entries: Sequence[ArrayEntry]) -> WorstFile | None:
    """None unless the input was a folder. An older archive does not record it."""
    found = [entry.worst_file for entry in entries if entry.errors.max_error]
    if None in found or not (paths := archive.file_paths()):
        return None
    name, error = max(filter(None, found), key=lambda file: file[1], default=(paths[0], 0.0))
    return WorstFile(name, _finite(error))


def _importance(array: ArrayReport) -> tuple[bool, bool, int]:
    """Arrays that have an error come before those that have none, such as an empty field."""
    return array.max_error != 0, array.target != {"tol": 0}, array.input_bytes


def archive_report(
    archive: Archive,
    entries: list[ArrayEntry] | None = None,
    source_bytes: int | None = None,
    size: int | None = None,
) -> ArchiveReport:
    """`entries` and `source_bytes` replace the manifest's where the original is at hand.

    `size` replaces the archive's, for a report on a file that was exported from it.
    """
    manifest, size = archive.manifest, size or archive.size
    entries = manifest.arrays if entries is None else entries
    arrays = [_array_report(archive, index, entry) for index, entry in enumerate(entries)]
    lossy = [array for array in arrays if not array.exact]
    only = (lossy or arrays)[0] if len(lossy or arrays) == 1 else None
    has_rows = len(arrays) > 1 or bool(manifest.kept)
    # Without rows, only the top level can tell of a rule's target.
    target = entries[0].bound.target if lossy and not has_rows else manifest.target
    input_bytes = sum(entry.nbytes for entry in entries)
    source_bytes = manifest.source_bytes if source_bytes is None else source_bytes
    # At the fast effort every rank is an estimate, which version 3.0.0 did not record.
    is_fast = manifest.options.get("effort") == "fast"
    is_estimate = any(entry.rank_is_estimate for entry in entries) or (
        is_fast and any(array.tubal_rank and array.coding != "plain" for array in arrays)
    )
    files = archive.file_counts()
    report = ArchiveReport(
        shape=only.shape if only else None,
        dtype=only.dtype if only else None,
        tensor_shape=only.tensor_shape if only else None,
        tubal_rank=max(_known(array.tubal_rank for array in arrays), default=None),
        tubal_rank_is_estimate=is_estimate,
        whole_tubal_rank=max(_known(array.whole_tubal_rank for array in arrays), default=None),
        stored_as_factors=_all_or_partly([array.stored_as_factors for array in lossy]),
        relative_error=_worst([array.relative_error for array in arrays]),
        max_error=_worst([array.max_error for array in arrays]),
        rmse=_worst([array.rmse for array in arrays]),
        psnr=min(_known(array.psnr for array in arrays), default=None),
        mean_change=_worst([array.mean_change for array in arrays]),
        worst_file=_worst_file(archive, entries),
        input_bytes=input_bytes,
        source_bytes=source_bytes,
        side_data_bytes=sum(manifest.attachments),
        output_bytes=size,
        compression_ratio=input_bytes / size,
        source_ratio=None if source_bytes is None else source_bytes / size,
        partial=manifest.selection.is_partial and not files,
        only_array=only,
        target=target.as_dict(),
        target_is_default=target.is_default,
        options=manifest.options,
        source_format=manifest.format,
        format_version=manifest.version,
        warnings=recorded_warnings(
            entries, manifest.exported, any(a.coding == "plain" for a in arrays)
        ),
        images=files.get("images"),
        other_files=files.get("other_files"),
        empty_folders=files.get("empty_folders"),
        passed_over_bytes=files.get("passed_over_bytes"),
    )
    if has_rows:
        report.main_array = max(lossy, key=_importance).name if lossy else None
        report.other_bytes = size - sum(array.output_bytes for array in arrays)
        report.arrays = arrays
        report.kept_arrays = [
            KeptArrayReport(name=k.name, shape=list(k.shape), dtype=k.type_name, reason=k.reason)
            for k in manifest.kept
        ]
    return report
