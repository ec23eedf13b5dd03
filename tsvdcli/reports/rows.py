"""The tables of a report: a row for each array, or for each tolerance of a spectrum."""

from __future__ import annotations

from typing import NamedTuple

from tsvdcli.reports.lines import as_seen
from tsvdcli.reports.wording import Report, number, promise, sizes, times

ARRAY_COLUMNS = ("Array", "Shape", "Rank", "Rel. error", "RMSE", "Bytes")
SPECTRUM_COLUMNS = (
    "Tolerance", "RMSE", "Tubal rank", "Parameter ratio", "Estimated bytes", "Estimated ratio",
)  # fmt: skip


class ArrayRow(NamedTuple):
    """One that has no `figures` has a `remark` in their place; any other has it beneath."""

    name: str
    shape: str
    size: str
    figures: tuple[str, ...] = ()
    remark: str = ""


def _exactly(reason: str | None) -> str:
    return f"exact: {reason}" if reason else "exact"


def _array_row(array: Report, shows_target: bool, is_physical: bool) -> ArrayRow:
    row = ArrayRow(array["name"], sizes(array["shape"]), f"{array['output_bytes']:,}")
    if array["exact"] or array["coding"] == "exact":
        return row._replace(remark=_exactly(array["reason"]))
    seen = as_seen(array)
    figures = str(array["tubal_rank"] or ""), number(seen["relative_error"]), number(seen["rmse"])
    return row._replace(figures=figures, remark=promise(array, is_physical) * shows_target)


def array_rows(report: Report, most: int | None = None) -> list[ArrayRow]:
    """Compressed arrays first, and the larger before the smaller. They add up to the last row."""
    arrays = sorted(report["arrays"], key=lambda array: (array["exact"], -array["input_bytes"]))
    is_physical = report["options"].get("physical", False)
    targets = {promise(array, is_physical) for array in arrays if not array["exact"]}
    rows = [_array_row(array, len(targets) > 1, is_physical) for array in arrays[:most]]
    kept = report["kept_arrays"]
    if hidden := arrays[len(rows) :]:
        size = sum(array["output_bytes"] for array in hidden)
        rows.append(ArrayRow(f"{len(hidden):,} more", "", f"{size:,}", (), "--verbose lists them"))
    for array in kept[:most]:
        is_files = "images" in report and len(array["shape"]) == 1  # its shape counts their bytes
        shape = "" if is_files else sizes(array["shape"])
        rows.append(ArrayRow(array["name"], shape, "in rest", (), _exactly(array["reason"])))
    if hidden := kept[most or len(kept) :]:
        rows.append(ArrayRow(f"{len(hidden):,} more", "", "in rest", (), "exact; see --verbose"))
    rest = "other files" if "images" in report else "metadata"
    return [
        *rows,
        ArrayRow("The rest", "", f"{report['other_bytes']:,}", (), f"{rest}, index"),
        ArrayRow("Archive", "", f"{report['output_bytes']:,}"),
    ]


def spectrum_row(row: Report) -> tuple[str, ...]:
    return (
        f"{row['tolerance']:g}",
        number(row["rmse"], 3),
        str(row["tubal_rank"]),
        number(row["parameter_ratio"], 3),
        f"~{float(number(row['estimated_bytes'], 3)):,.0f}",
        "~" + times(row["estimated_compression_ratio"]),
    )


def spectrum_note(array: Report) -> str:
    return (
        f"The tubal rank is what a t-SVD of the {sizes(array['tensor_shape'])} tensor needs for "
        f"each tolerance, under the transform {array['transform']}. The parameter ratio is the "
        "count of values over that of the numbers in its factors. Bytes are estimates for a .tsvd "
        f"file. The data's standard deviation is {number(array['standard_deviation'], 3)}."
    )
