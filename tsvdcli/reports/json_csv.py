"""Reports for programs and spreadsheets: JSON and CSV."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Sequence
from typing import Any

from tsvdcli.reports.wording import printable

_COLUMNS = (
    "input", "output", "shape", "dtype", "tensor_shape", "tubal_rank", "relative_error",
    "max_error", "rmse", "psnr", "input_bytes", "source_bytes", "output_bytes",
    "compression_ratio", "parameter_ratio", "seconds", "warnings", "error", "skipped",
    "source_ratio", "verified", "whole_tubal_rank", "whole_parameter_ratio", "stored_as_factors",
    "whole_tensor_shape", "whole_layout", "whole_transform", "target", "method", "options",
    "mean_change", "worst_file", "worst_file_relative_error",
)  # fmt: skip
_COMPLETION_COLUMNS = (
    "input", "output", "shape", "dtype", "gaps", "filled", "gaps_left", "places_never_known",
    "estimated_rmse", "seconds", "warnings", "error", "skipped", "preparation", "frame_axis",
    "rejected_frame_axis",
)  # fmt: skip


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON: null, never NaN or Infinity."""
    return json.dumps(_strict(value), indent=indent, allow_nan=False)


def _for_a_sweep(report: dict[str, Any]) -> dict[str, Any]:
    """With the method, and with the tensor of the highest rank where there are several."""
    if "options" not in report:
        return report
    rank, arrays = report["whole_tubal_rank"], report.get("arrays", ())
    highest: dict[str, Any] = next((a for a in arrays if a["whole_tubal_rank"] == rank), {})
    options = dict(report["options"])
    method = options.pop("method", "adaptive")
    whole = {key: value for key, value in highest.items() if key.startswith("whole_")}
    return report | whole | {"method": method, "options": options}


def _cell(value: Any) -> Any:
    if isinstance(value, dict):
        value = "; ".join(f"{key}={_cell(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        value = ("; " if value and isinstance(value[0], str) else "x").join(map(str, value))
    if not isinstance(value, str):
        return _strict(value)
    # A spreadsheet would run text that starts like a formula.
    return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)


def _flat(row: dict[str, Any]) -> dict[str, Any]:
    if not (worst := row.get("worst_file")):
        return row
    return row | {"worst_file": worst["name"], "worst_file_relative_error": worst["relative_error"]}


def to_csv(reports: list[dict[str, Any]], earlier: Sequence[dict[str, Any]] = ()) -> str:
    """From `Report.as_dict`, a row for each input, or for each tolerance of a spectrum.

    Rows read from an `earlier` table come first, unless their input has a new row.
    """
    spectra = [
        {"input": report["input"], "name": array["name"], **row}
        for report in reports
        for array in report.get("arrays", [report])
        for row in array.get("spectrum", ())
    ]
    rows = [
        {key: _cell(value) for key, value in _flat(row).items()}
        for row in spectra or map(_for_a_sweep, reports)
    ]
    named = {row["input"] for row in rows}
    out = io.StringIO()
    columns = _COMPLETION_COLUMNS if any("filled" in r for r in [*earlier, *reports]) else _COLUMNS
    writer = csv.DictWriter(out, list(spectra[0]) if spectra else columns, extrasaction="ignore")
    writer.writeheader()
    writer.writerows([row for row in earlier if row["input"] not in named] + rows)
    return out.getvalue()
