"""A report's figures as labelled text, for the terminal and the page alike."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from typing import Any

Report = dict[str, Any]


def printable(text: object) -> str:
    """Text that cannot steer a terminal: control characters and stray bytes are spelled out."""

    def is_unsafe(character: str) -> bool:
        turns_text = "\u202a" <= character <= "\u202e" or "\u2066" <= character <= "\u2069"
        return turns_text or unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")

    return "".join(ascii(c)[1:-1] if is_unsafe(c) else c for c in str(text))


def number(value: float | None, digits: int = 4) -> str:
    return "n/a" if value is None else f"{value:.{digits}g}"


def times(ratio: float | None) -> str:
    return "n/a" if ratio is None else f"{ratio:,.{0 if ratio >= 100 else 2}f}×"


def sizes(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape)) or "one value"


def flags(options: dict[str, Any]) -> str:
    def spell(name: str, value: Any) -> str:
        text = (
            f"{value:g}"
            if isinstance(value, float)
            else sizes(value)
            if isinstance(value, list)
            else value
        )
        return "--" + name.replace("_", "-") + ("" if value is True else f" {text}")

    return " ".join(spell(name, value) for name, value in options.items())


def _storage(array: Report) -> str:
    ranks, dense = array["stored_ranks"], array["slices_multiplied_out"]
    plain_words = {"tsvd": "packed t-SVD", "plain": "plain factors", "lattice": "rounded values"}
    text = " + ".join(plain_words.get(word, word) for word in array["coding"].split(" + "))
    if ranks and array["coding"] != "plain":
        text += f": {len(ranks) - dense} slices as factors, {dense} multiplied out"
    return text + (f", in {array['tiles']} tiles" if array["tiles"] > 1 else "")


def array_lines(array: Report) -> list[tuple[str, str]]:
    lines = [("Array", f"{sizes(array['shape'])} {array['dtype']}")]
    if array["layout"]:
        lines.append(("Tensor", f"{sizes(array['tensor_shape'])} ({array['layout']})"))
        lines.append(("Tube transform", array["transform"]))
    if array["bases"]:
        lines.append(("Axis bases", ", ".join(array["bases"])))
    lines.append(("Stored as", _storage(array)))
    if array["tubal_rank"]:
        ratio = number(array["parameter_ratio"], 3)
        lines.append(("Tubal rank", f"{array['tubal_rank']} (parameter ratio {ratio})"))
    return lines


def report_lines(report: Report) -> list[tuple[str, str]]:
    """The label and text of everything that holds for the input as a whole."""
    lines = [("Target", flags(report["target"] | report["options"]))]
    if "images" in report:
        kept = f"{report['other_files']:,} other files, {report['empty_folders']} empty folders"
        lines.append(("Folder", f"{report['images']:,} images; kept exactly: {kept}"))
    if report["shape"] is not None:
        lines += array_lines(report)
    worst = " (worst array)" if report["shape"] is None and "arrays" in report else ""
    psnr = f", PSNR {report['psnr']:.1f} dB" if report["psnr"] is not None else ""
    lines += [
        ("Relative error", number(report["relative_error"]) + worst),
        ("Other errors", f"max {number(report['max_error'])}, RMSE {number(report['rmse'])}{psnr}"),
        ("Size", f"{report['input_bytes']:,} → {report['output_bytes']:,} bytes"),
        ("Ratio", times(report["compression_ratio"])),
    ]
    return lines


ARRAY_COLUMNS = ("Array", "Shape", "Type", "Rank", "Error", "Bytes")
SPECTRUM_COLUMNS = (
    "Tolerance",
    "RMSE",
    "Tubal rank",
    "Parameter ratio",
    "Estimated bytes",
    "Estimated ratio",
)


def array_row(array: Report) -> tuple[str, ...]:
    error = "exact" if array["coding"] == "exact" else number(array["relative_error"])
    rank = str(array["tubal_rank"] or "")
    return (
        array["name"],
        sizes(array["shape"]),
        array["dtype"],
        rank,
        error,
        f"{array['output_bytes']:,}",
    )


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
        f"Ranks are for plain factors of {sizes(array['tensor_shape'])} under "
        f"{array['transform']}. Bytes are estimates for a .tsvd file. "
        f"The data's standard deviation is {number(array['standard_deviation'], 3)}."
    )
