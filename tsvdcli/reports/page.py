"""The report as one self-contained HTML page."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib import resources

import numpy as np

from tsvdcli.pipeline.figures import Figures, Frame
from tsvdcli.pipeline.jobs import Outcome
from tsvdcli.reports import wording
from tsvdcli.reports.charts import chart, pictures
from tsvdcli.reports.wording import Report, number


def _tag(name: str, text: object, kind: str = "") -> str:
    """The one way that text enters the page."""
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{escape(wording.printable(text))}</{name}>"


def _box(kind: str, parts: Iterable[str]) -> str:
    return f'<div class="{kind}">{"".join(parts)}</div>'


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [
        [_tag("th", name) for name in columns],
        *([_tag("td", c) for c in row] for row in rows),
    ]
    return _box("scroll", ["<table>", *(f"<tr>{''.join(line)}</tr>" for line in lines), "</table>"])


def _frame(frame: Frame) -> str:
    addresses, reach = pictures(frame.original, frame.restored)
    label = "Worst frame" if frame.is_worst else "Frame"
    title = f"{label} {frame.index}: RMSE {number(frame.rmse, 3)}"
    captions = ("Original", "Restored", f"Difference, ±{number(reach, 3)}")
    figures = (
        f'<figure><img src="{address}" alt="{caption}">{_tag("figcaption", caption)}</figure>'
        for address, caption in zip(addresses, captions, strict=True)
    )
    return _box("frame", [_tag("p", title), *figures])


def _charts(array: Report, figures: Figures | None) -> Iterator[str]:
    if figures and figures.frame_errors is not None and len(figures.frame_errors) > 1:
        worst = int(figures.frame_errors.argmax())
        yield chart("Error by frame (RMSE)", "frame", figures.frame_errors, (worst, "worst"))
    if figures and figures.error_by_rank is not None:
        rank = min(array["tubal_rank"] or 0, len(figures.error_by_rank) - 1)
        title = "Error against tubal rank" + " (first tile)" * (array["tiles"] > 1)
        yield chart(title, "tubal rank", figures.error_by_rank, (rank, f"chosen: {rank}"), True)
    if array["stored_ranks"]:
        label = "slice" + " (full rank: multiplied out)" * bool(array["slices_multiplied_out"])
        yield chart("Stored rank by slice", label, np.array(array["stored_ranks"]), bars=True)


def _archive_section(outcome: Outcome) -> Iterator[str]:
    report = outcome.report
    headline = {
        "compression ratio": wording.times(report["compression_ratio"]),
        "relative error": number(report["relative_error"]),
        "largest error": number(report["max_error"]),
        "tubal rank": report["tubal_rank"] or "n/a",
    }
    yield _box("headline", (f"<div>{_tag('strong', v)}{k}</div>" for k, v in headline.items()))
    lines = wording.report_lines(report)
    yield f"<dl>{''.join(_tag('dt', label) + _tag('dd', value) for label, value in lines)}</dl>"
    arrays = report.get("arrays") or [report] * (report["shape"] is not None)
    if "arrays" in report:
        yield _table(wording.ARRAY_COLUMNS, map(wording.array_row, arrays))
    if report.get("verified") == "archive":
        yield _tag("p", "Errors are as recorded. Give the original too, to see its frames.", "hint")
    for index, array in enumerate(arrays):
        figures = outcome.figures.get(index)
        charts = list(_charts(array, figures))
        if "arrays" in report and charts:
            yield _tag("h3", array["name"])
        yield _box("charts", charts)
        if figures and figures.frames:
            yield _box("frames", map(_frame, figures.frames))
            hint = (
                "Differences are magnified: red is too high, blue too low. Gaps are sand-coloured."
            )
            yield _tag("p", hint, "hint")


def _spectrum_section(report: Report) -> Iterator[str]:
    for array in report.get("arrays", [report]):
        yield _tag("h3", f"{array['name']}: {wording.sizes(array['shape'])} {array['dtype']}")
        yield _table(wording.SPECTRUM_COLUMNS, map(wording.spectrum_row, array["spectrum"]))
        yield _tag("p", wording.spectrum_note(array), "hint")
        curve = np.array(array["error_by_rank"])
        yield _box("charts", [chart("Error against tubal rank", "tubal rank", curve, None, True)])


def _section(outcome: Outcome) -> str:
    report = outcome.report
    parts = [_tag("h2", " → ".join(filter(None, (report["input"], report.get("output")))))]
    if report.get("error"):
        parts.append(_tag("p", "Failed: " + report["error"], "error"))
    if report.get("skipped"):
        parts.append(_tag("p", "Skipped: the output exists.", "hint"))
    if report.get("verified") == "bound":
        parts.append(_tag("p", "Measured anew against the original: the bound holds."))
    parts += [_tag("p", "Warning: " + warning, "warning") for warning in report["warnings"]]
    if "target" in report:
        parts += _archive_section(outcome)
    elif "source_bytes" in report:
        parts += _spectrum_section(report)
    return f"<section>{''.join(parts)}</section>"


def to_html(command: str, outcomes: list[Outcome]) -> str:
    style = resources.files("tsvdcli.reports").joinpath("page.css").read_text("utf-8")
    title = _tag("title", f"tsvd {command}: {outcomes[0].report['input']}")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,">{title}<style>{style}</style></head>\n'
        f"<body>{_tag('h1', 'tsvd ' + command)}{''.join(map(_section, outcomes))}</body></html>\n"
    )
