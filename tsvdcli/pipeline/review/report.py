"""The report on an archive, from its manifest and tile headers alone."""

from __future__ import annotations

import math
from typing import Any

from tsvdcli.algebra.factors import parameter_ratio
from tsvdcli.archive.container import Archive, reading_archive
from tsvdcli.archive.entry import ArrayEntry, IndexRecord
from tsvdcli.core.bounds import UNSCALED
from tsvdcli.core.options import Target
from tsvdcli.core.variable import EVERYTHING
from tsvdcli.formats.table import FORMATS
from tsvdcli.pipeline.storing.cautions import on_records

Report = dict[str, Any]

_OF_ONE_ARRAY = (
    "shape", "dtype", "tensor_shape", "parameter_ratio", "coding", "layout", "transform", "bases",
    "stored_ranks", "slices_multiplied_out", "tiles", "tile_shape", "physical", "decided_by", "per",
    "by_index", "keep", "target_is_own", "exact", "reason", "decided_axis", "exact_indices",
    "valid_range", "of_range", "max_relative_error", "whole_tensor_shape", "whole_transform",
    "whole_parameter_ratio",
)  # fmt: skip


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _share(error: float, scale: float) -> float | None:
    return _finite(error / scale) if scale else None if error else 0.0


def error_figures(entry: ArrayEntry) -> Report:
    rms, half_range = entry.scales[:2]
    rmse = entry.errors.rmse
    measurable = half_range and 0 < rmse < math.inf
    return {
        "relative_error": _share(rmse, rms),
        "max_error": _finite(entry.errors.max_error),
        "max_relative_error": entry.errors.relative and _finite(entry.errors.relative),
        "rmse": _finite(rmse),
        "psnr": 20 * (math.log10(half_range) + math.log10(2) - math.log10(rmse))
        if measurable
        else None,
    }


def _as_a_reader_sees(entry: ArrayEntry) -> Report | None:
    if entry.exact or entry.bound.scaling == UNSCALED:
        return None
    (scale, offset), errors = entry.bound.scaling, entry.errors
    return {
        "scale": scale,
        "offset": offset,
        "relative_error": _share(errors.rmse, entry.scales[3]),
        "max_error": _finite(errors.max_error * abs(scale)),
        "rmse": _finite(errors.rmse * abs(scale)),
    }


def _index_report(record: IndexRecord) -> Report:
    return {
        "relative_error": _share(record.errors.rmse, record.data.rms),
        "max_error": _finite(record.errors.max_error),
        "rmse": _finite(record.errors.rmse),
        "allowed_rmse": record.allowed,
        "standard_deviation": record.data.deviation,
    }


def _terms(entry: ArrayEntry, common: Target) -> Report:
    """What the array was held to."""
    bound, is_lossy = entry.bound, not entry.exact
    decider = entry.decided_by if is_lossy else None
    return {
        "exact": entry.exact,
        "reason": entry.reason or None,
        "target": bound.target.as_dict() if is_lossy else {"tol": 0.0},
        "target_is_own": is_lossy and bound.target != common,
        "keep": list(entry.keep),
        "decided_by": decider and decider.name,
        "decided_axis": decider and decider.axis,
        "exact_indices": bound.alpha and {"axis": bound.alpha[0], "indices": list(bound.alpha[1])},
        "valid_range": None if entry.valid == EVERYTHING else list(map(_finite, entry.valid)),
        "of_range": bound.of_range,
        "per": None if bound.per is None else entry.axis_name or bound.per,
    }


def _tensor_without_layout(entry: ArrayEntry) -> list[int] | None:
    """The one that the manifest records, or else a tile as it lies."""
    if not entry.tile_count:
        return None
    *front, last = entry.tensor_shape or entry.tile_shape or (1,)
    return [*front, last, 1, 1][:3] if len(front) < 3 else [math.prod(front[:-1]), front[-1], last]


def _all_or_partly(answers: list[bool | str]) -> bool | str:
    return "partly" if len(set(answers)) > 1 else answers[0] if answers else False


def _holds_factors(tile: Report) -> bool | str:
    """A slice whose Q is only the identity does not count as factors."""
    if tile["coding"] == "plain":
        return True
    bare, count = tile.get("slices_multiplied_out", 0), len(tile.get("stored_ranks", ()))
    return bare < count and ("partly" if bare else True)


def _whole_tensor(entry: ArrayEntry, transform: str) -> Report:
    rank = entry.whole_rank
    return {
        "whole_tubal_rank": rank,
        "whole_tensor_shape": rank and list(entry.whole_shape),
        "whole_transform": rank and transform,
        "whole_parameter_ratio": rank and parameter_ratio(entry.whole_shape, rank),
    }


def _array_report(archive: Archive, index: int, entry: ArrayEntry) -> Report:
    tiles = [archive.describe(index, tile) for tile in range(entry.tile_count)]
    factored = [tile for tile in tiles if "tensor_shape" in tile]
    first = factored[0] if factored else {}
    tensor = first.get("tensor_shape") or _tensor_without_layout(entry)
    size = sum(tile["bytes"] for tile in tiles)
    rank = entry.tubal_rank
    return {
        "name": entry.name,
        "shape": list(entry.shape),
        "dtype": str(entry.dtype),
        "tensor_shape": tensor,
        "tubal_rank": rank,
        **_whole_tensor(entry, archive.manifest.options.get("transform", "fft")),
        "stored_as_factors": _all_or_partly(list(map(_holds_factors, tiles))),
        **error_figures(entry),
        "physical": _as_a_reader_sees(entry),
        "by_index": list(map(_index_report, entry.by_index)) or None,
        **_terms(entry, archive.manifest.target),
        "input_bytes": entry.nbytes,
        "output_bytes": size,
        "compression_ratio": entry.nbytes / size if size else None,
        "parameter_ratio": parameter_ratio(tuple(tensor), rank) if rank and tensor else None,
        "coding": " + ".join(sorted({tile["coding"] for tile in tiles})) or "exact",
        **{key: first.get(key) for key in ("layout", "transform", "bases")},
        "stored_ranks": [rank for tile in factored for rank in tile["stored_ranks"]],
        "slices_multiplied_out": sum(tile.get("slices_multiplied_out", 0) for tile in factored),
        "tiles": entry.tile_count,
        "tile_shape": list(entry.tile_shape),
    }


def archive_report(
    archive: Archive,
    size: int,
    entries: list[ArrayEntry] | None = None,
    source_bytes: int | None = None,
) -> Report:
    """`entries` and `source_bytes` stand in for the manifest's where the original is at hand."""
    manifest = archive.manifest
    entries = manifest.arrays if entries is None else entries
    arrays = [_array_report(archive, index, entry) for index, entry in enumerate(entries)]
    lossy = [array for array, entry in zip(arrays, entries, strict=True) if not entry.exact]
    only = (lossy or arrays)[0] if len(lossy or arrays) == 1 else {}
    has_rows = len(arrays) > 1 or bool(manifest.kept)
    # Without rows, only the top level can tell of a rule's target.
    target = entries[0].bound.target if lossy and not has_rows else manifest.target
    input_bytes = sum(entry.nbytes for entry in entries)
    source_bytes = manifest.source_bytes if source_bytes is None else source_bytes
    is_estimate = manifest.options.get("effort") == "fast" and any(
        array["tubal_rank"] and array["coding"] != "plain" for array in arrays
    )

    def worst(key: str) -> float | None:
        values = [array[key] for array in arrays]
        return None if None in values else max(values, default=0.0)

    def present(key: str) -> list[Any]:
        return [array[key] for array in arrays if array[key] is not None]

    report: Report = {
        "input": None,
        "output": None,
        **{key: only.get(key) for key in _OF_ONE_ARRAY[:3]},
        "tubal_rank": max(present("tubal_rank"), default=None),
        "tubal_rank_is_estimate": is_estimate,
        "whole_tubal_rank": max(present("whole_tubal_rank"), default=None),
        "stored_as_factors": _all_or_partly([array["stored_as_factors"] for array in lossy]),
        **{key: worst(key) for key in ("relative_error", "max_error", "rmse")},
        "psnr": min(present("psnr"), default=None),
        "input_bytes": input_bytes,
        "source_bytes": source_bytes,
        "side_data_bytes": sum(manifest.attachments),
        "output_bytes": size,
        "compression_ratio": input_bytes / size,
        "source_ratio": None if source_bytes is None else source_bytes / size,
        "partial": manifest.selection.is_partial and not FORMATS[manifest.format].holds_files,
        **{key: only.get(key) for key in _OF_ONE_ARRAY[3:]},
        "target": target.as_dict(),
        "target_is_default": target.is_default,
        "options": manifest.options,
        "source_format": manifest.format,
        "format_version": manifest.version,
        "seconds": None,
        "warnings": on_records(entries, manifest.exported),
    }
    if manifest.exported:
        report["warnings"].append(
            "these factors come from an archive, so their errors and bound are against what "
            "that restores; the archive's own error comes on top"
        )
    with reading_archive():
        report |= FORMATS[manifest.format].counts(manifest.structure)
    if has_rows:
        main = max(  # an empty field must not speak for those that have an error
            lossy,
            key=lambda a: (a["max_error"] != 0, a["target"] != {"tol": 0}, a["input_bytes"]),
            default={},
        )
        report["main_array"] = main.get("name")
        report["other_bytes"] = size - sum(array["output_bytes"] for array in arrays)
        report["arrays"] = arrays
        report["kept_arrays"] = [
            {"name": k.name, "shape": list(k.shape), "dtype": k.dtype, "reason": k.reason}
            for k in manifest.kept
        ]
    return report
