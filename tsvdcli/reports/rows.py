"""The tables of a report: a row for each array, or for each tolerance of a spectrum."""

from __future__ import annotations

from typing import NamedTuple

from tsvdcli.core.options import PLAIN_RESHAPE
from tsvdcli.reports.lines import CUTS_ACROSS, shown_rank, transform_name
from tsvdcli.reports.report import (
    ArchiveReport,
    ArrayReport,
    ArraySpectrum,
)
from tsvdcli.reports.wording import exactly, noise_found, number, promise, sizes, times

ARRAY_COLUMNS = ("Array", "Shape", "Rank", "Rel. error", "RMSE", "Bytes")


class ArrayRow(NamedTuple):
    """A row of text. The `remark` goes beneath the `figures`, or in their place if none."""

    name: str
    shape: str
    size: str
    figures: tuple[str, ...] = ()
    remark: str = ""


def _array_row(array: ArrayReport, shows_target: bool, is_physical: bool) -> ArrayRow:
    row = ArrayRow(array.name, sizes(array.shape), f"{array.output_bytes:,}")
    if array.exact or array.coding == "exact":
        is_asked = array.exact or array.target == {"tol": 0}
        return row._replace(remark=exactly(array.reason if is_asked else "no larger that way"))
    seen = array.as_seen
    figures = str(shown_rank(array) or ""), number(seen.relative_error), number(seen.rmse)
    return row._replace(figures=figures, remark=promise(array, is_physical) * shows_target)


def array_rows(report: ArchiveReport, most: int | None = None) -> list[ArrayRow]:
    """Compressed arrays first, and the larger before the smaller. They add up to the last row."""
    arrays = sorted(report.all_arrays, key=lambda array: (array.exact, -array.input_bytes))
    is_physical = report.is_physical
    targets = {promise(array, is_physical) for array in arrays if not array.exact}
    rows = [_array_row(array, len(targets) > 1, is_physical) for array in arrays[:most]]
    kept = report.kept_arrays or []
    if hidden := arrays[len(rows) :]:
        size = sum(array.output_bytes for array in hidden)
        rows.append(ArrayRow(f"{len(hidden):,} more", "", f"{size:,}", (), "--verbose lists them"))
    for array in kept[:most]:
        is_files = report.images is not None and len(array.shape) == 1  # a count of bytes
        shape = "" if is_files else sizes(array.shape)
        rows.append(ArrayRow(array.name, shape, "in rest", (), exactly(array.reason)))
    if more := len(kept[most or len(kept) :]):
        rows.append(ArrayRow(f"{more:,} more", "", "in rest", (), "exact; see --verbose"))
    others = ["other files"] * bool(report.other_files) + ["metadata"]
    rest = ", ".join(['those "in rest"'] * bool(kept) + others)
    return [
        *rows,
        ArrayRow("The rest", "", f"{report.other_bytes:,}", (), rest),
        ArrayRow("Archive", "", f"{report.output_bytes:,}"),
    ]


def _has_one_tensor(array: ArraySpectrum) -> bool:
    return len({tuple(row.tensor_shape) for row in array.spectrum}) == 1


def spectrum_table(array: ArraySpectrum) -> list[dict[str, str]]:
    """A row for each tolerance, with its cells under the names of their columns."""
    return [
        {
            "Tolerance": f"{row.tolerance:g}",
            "RMSE": number(row.rmse, 3),
            **({"Over noise": number(row.error_over_noise, 2)} if row.error_over_noise else {}),
            **({} if _has_one_tensor(array) else {"Tensor": sizes(row.tensor_shape)}),
            "Tubal rank": str(row.tubal_rank),
            "Parameter ratio": number(row.parameter_ratio, 3),
            "Estimated bytes": f"~{float(number(row.estimated_bytes, 3)):,.0f}",
            "Estimated ratio": "~" + times(row.estimated_compression_ratio),
        }
        for row in array.spectrum
    ]


def spectrum_note(array: ArraySpectrum) -> str:
    tensor = sizes(array.tensor_shape)
    arranged = (
        f"The values are arranged as compress would report them, as a {tensor} tensor."
        if _has_one_tensor(array)
        else "For each tolerance the values are arranged as compress would report them, so ranks "
        f"of different tensors do not compare. The curve is that of the commonest, {tensor}."
    )
    if array.spectrum[0].whole_tubal_rank is None:
        arranged += " The values outgrow --memory, so the ranks are those of one tile; --layout "
        arranged += "gives the whole tensor's."
    if array.layout.startswith(PLAIN_RESHAPE):
        arranged += f" {CUTS_ACROSS}."
    return (
        f"{arranged} The tubal rank is the least at which the t-SVD under "
        f"{transform_name(array.transform)} meets the tolerance. The parameter ratio is the "
        "count of values over that of the numbers in its factors. Bytes are estimates for a .tsvd "
        f"file. The data's standard deviation is {number(array.standard_deviation, 3)}."
        + (f" Its noise: {noise_found(array.noise)}." if array.noise else "")
    )
