"""The report on an archive, from its manifest and tile headers alone."""

from __future__ import annotations

import math
from typing import Any

from tsvdcli.algebra.factors import parameter_ratio
from tsvdcli.archive.container import Archive, reading_archive
from tsvdcli.archive.manifest import ArrayEntry

Report = dict[str, Any]

_LOUD_ERROR = 0.25
"""The share of the standard deviation from which an error gets a warning."""

_OF_ONE_ARRAY = (
    "shape", "dtype", "tensor_shape", "parameter_ratio", "coding", "layout", "transform", "bases",
    "stored_ranks", "slices_multiplied_out", "tiles", "tile_shape",
)  # fmt: skip


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def error_figures(entry: ArrayEntry) -> Report:
    rms, half_range, _ = entry.scales
    rmse = entry.errors.rmse
    measurable = half_range and 0 < rmse < math.inf
    return {
        "relative_error": _finite(rmse / rms) if rms else None if rmse else 0.0,
        "max_error": _finite(entry.errors.max_error),
        "rmse": _finite(rmse),
        "psnr": 20 * (math.log10(half_range) + math.log10(2) - math.log10(rmse))
        if measurable
        else None,
    }


def _array_report(archive: Archive, index: int, entry: ArrayEntry) -> Report:
    tiles = [archive.describe(index, tile) for tile in range(entry.tile_count)]
    factored = [tile for tile in tiles if "tensor_shape" in tile]
    first = factored[0] if factored else {}
    tensor_shape = first.get("tensor_shape")
    if not tensor_shape and entry.tile_count:
        *front, last = entry.tile_shape or (1,)
        tensor_shape = (
            [*front, last, 1, 1][:3] if len(front) < 3 else [math.prod(front[:-1]), front[-1], last]
        )
    size = sum(tile["bytes"] for tile in tiles)
    rank = entry.tubal_rank
    return {
        "name": entry.name,
        "shape": list(entry.shape),
        "dtype": str(entry.dtype),
        "tensor_shape": tensor_shape,
        "tubal_rank": rank,
        **error_figures(entry),
        "input_bytes": entry.nbytes,
        "output_bytes": size,
        "compression_ratio": entry.nbytes / size if size else None,
        "parameter_ratio": parameter_ratio(tensor_shape, rank) if rank and tensor_shape else None,
        "coding": " + ".join(sorted({tile["coding"] for tile in tiles})) or "exact",
        **{key: first.get(key) for key in ("layout", "transform", "bases")},
        "stored_ranks": [rank for tile in factored for rank in tile["stored_ranks"]],
        "slices_multiplied_out": sum(tile.get("slices_multiplied_out", 0) for tile in factored),
        "tiles": entry.tile_count,
        "tile_shape": list(entry.tile_shape),
    }


def _warnings(entries: list[ArrayEntry], arrays: list[Report], has_rank: bool) -> list[str]:
    notes = []
    for entry, array in zip(entries, arrays, strict=True):
        subject = f"the error in {entry.name}" if len(entries) > 1 else "the error"
        deviation = entry.scales[2]
        if deviation and entry.errors.rmse > _LOUD_ERROR * deviation:
            notes.append(
                f"{subject} is {entry.errors.rmse / deviation:.0%} of the data's standard "
                "deviation, so much of its variation is lost; to keep more, bound it with "
                "--rmse or --psnr, which ignore the mean"
            )
        if has_rank and array["tiles"] > 1:
            notes.append(f"--rank holds for each of the {array['tiles']} tiles of {entry.name}")
    return notes


def archive_report(archive: Archive, size: int, entries: list[ArrayEntry] | None = None) -> Report:
    """`entries` stand in for the manifest's where the errors have been measured anew."""
    manifest = archive.manifest
    entries = manifest.arrays if entries is None else entries
    arrays = [_array_report(archive, index, entry) for index, entry in enumerate(entries)]
    lossy = [array for array, entry in zip(arrays, entries, strict=True) if not entry.exact]
    only = (lossy or arrays)[0] if len(lossy or arrays) == 1 else {}
    input_bytes = sum(entry.nbytes for entry in entries)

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
        **{key: worst(key) for key in ("relative_error", "max_error", "rmse")},
        "psnr": min(present("psnr"), default=None),
        "input_bytes": input_bytes,
        "source_bytes": None,
        "output_bytes": size,
        "compression_ratio": input_bytes / size,
        **{key: only.get(key) for key in _OF_ONE_ARRAY[3:]},
        "target": manifest.target.as_dict(),
        "options": manifest.options,
        "source_format": manifest.format,
        "format_version": manifest.version,
        "seconds": None,
        "warnings": _warnings(entries, arrays, bool(manifest.target.rank)),
    }
    if manifest.exported:
        report["warnings"].append(
            "these factors come from an archive, so their errors and bound are against what "
            "that restores; the archive's own error comes on top"
        )
    if manifest.format == "folder":
        with reading_archive():
            structure = manifest.structure
            report["images"] = sum(len(group["paths"]) for group in structure["images"])
            report["other_files"] = len(structure["files"]) + len(structure["links"])
            report["empty_folders"] = len(structure["folders"])
    if len(arrays) > 1:
        report["arrays"] = arrays
    return report
