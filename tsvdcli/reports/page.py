"""The report as one self-contained HTML page."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib import resources

import numpy as np

from tsvdcli.core.arrays import Array
from tsvdcli.reports import lines, rows, wording
from tsvdcli.reports.charts import chart, lines_chart, pictures
from tsvdcli.reports.report import (
    ArchiveReport,
    ArrayReport,
    CompletionReport,
    Figures,
    Frame,
    Outcome,
    Report,
    SpectrumReport,
)
from tsvdcli.reports.wording import number

_BATCH_COLUMNS = ("Input", "Result", "Bytes", "Ratio", "Rel. error", "Tubal rank")
_MOST_BARS = 24
_MOST_ARRAYS_CHARTED = 12


def _tag(name: str, text: object, kind: str = "") -> str:
    """The one way that text enters the page."""
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{escape(wording.printable(text))}</{name}>"


def _box(kind: str, parts: Iterable[str]) -> str:
    return f'<div class="{kind}">{"".join(parts)}</div>'


def _cell(column: str, text: str, span: int = 1) -> str:
    """A narrow page has no room for columns, and shows each cell under the name in it."""
    label = _tag("small", column) if column and text else ""
    return f'<td colspan="{span}">{label}{_tag("span", text)}</td>'


def _table(kind: str, columns: Sequence[str], body: Iterable[Iterable[str]]) -> str:
    head = "".join(_tag("th", name) for name in columns)
    rest = "".join(f"<tr>{''.join(cells)}</tr>" for cells in body)
    return f'<table class="{kind}"><thead><tr>{head}</tr></thead><tbody>{rest}</tbody></table>'


def _array_cells(row: rows.ArrayRow) -> list[str]:
    _, shape, *figures, size = rows.ARRAY_COLUMNS
    middle = list(map(_cell, figures, row.figures)) or [_cell("", row.remark, len(figures))]
    target = _tag("p", row.remark, "hint") if row.figures and row.remark else ""
    name = f"<td>{_tag('strong', row.name)}{target}</td>"
    return [name, _cell(shape, row.shape), *middle, _cell(size, row.size)]


def _figure(title: str, drawing: str, note: str) -> str:
    caption = f"<figcaption>{_tag('strong', title)}{_tag('span', note, 'hint')}</figcaption>"
    return f'<figure class="chart">{caption}{drawing}</figure>'


def _bars(items: Sequence[tuple[str, float | None]]) -> str:
    top = max(value or 0 for _, value in items) or 1
    return _box(
        "barlist",
        (
            f'{_tag("span", name)}<span><i style="width:{100 * ((value or 0) / top):.1f}%"></i>'
            f"</span>{_tag('span', number(value, 3))}"
            for name, value in items
        ),
    )


def _pictures(title: str, addresses: Sequence[str], captions: Sequence[str]) -> str:
    figures = (
        f'<figure><img src="{address}" alt="{caption}">{_tag("figcaption", caption)}</figure>'
        for address, caption in zip(addresses, captions, strict=True)
    )
    return _box("frame", [_tag("p", title), *figures])


def _frame(frame: Frame, is_worst: bool) -> str:
    addresses, reach = pictures(frame.original, frame.restored)
    title = f"{'Worst frame' if is_worst else 'Frame'} {frame.name}: RMSE {number(frame.rmse, 3)}"
    captions = ("Original", "Restored", f"Difference, ±{number(reach, 3)}")
    return _pictures(title, addresses, captions)


def _rank_chart(curve: Array, rank: int | None = None, title_end: str = "") -> str:
    title, mark = "Error against tubal rank" + title_end, None
    if rank is not None:
        mark = min(rank, len(curve) - 1), f"needed: {rank}"
    note = "The relative error of a t-SVD cut at each rank. Where it flattens, noise is left."
    return _figure(title, chart(title, "tubal rank", curve, mark, True), note)


def _channel_chart(array: ArrayReport) -> str:
    per = array.per
    axis = "channel" if per is None else f"index of axis {per}" if isinstance(per, int) else per
    is_relative = bool({"tol", "psnr"} & set(array.target))
    errors = [at.relative_error if is_relative else at.rmse for at in array.by_index or ()]
    name, title = "relative error" if is_relative else "RMSE", f"Error by {axis}"
    if len(errors) <= _MOST_BARS:
        drawing = _bars([(str(index), error) for index, error in enumerate(errors)])
    else:
        drawing = chart(title, "index", np.array([error or 0 for error in errors]))
    held = "They share one bound, so a weak one can be far worse."
    held = held if per is None else "Each meets the bound by itself."
    return _figure(title, drawing, f"The {name} of each channel, level or index. {held}")


def _charts(array: ArrayReport, figures: Figures | None) -> Iterator[str]:
    if figures and figures.by_brightness is not None:
        title, (brightness, noise, error) = "Error and noise by brightness", figures.by_brightness
        drawing = lines_chart(title, "value", brightness, {"error": error, "noise": noise})
        yield _figure(title, drawing, "The RMSE beside the noise that was found.")
    if array.by_index:
        yield _channel_chart(array)
    if figures and figures.frame_errors is not None and len(figures.frame_errors) > 1:
        title, worst = "Error by frame", int(figures.frame_errors.argmax())
        drawing = chart(title, "frame", figures.frame_errors, (worst, "worst"))
        yield _figure(title, drawing, "The RMSE of each picture in the stack, in order.")
    if figures and figures.error_by_rank is not None:
        tensor = wording.sizes(array.whole_tensor_shape or array.tensor_shape or ())
        yield _rank_chart(figures.error_by_rank, array.leading_rank, f", for {tensor}")
    ranks, whole = array.stored_ranks, array.slices_multiplied_out
    if whole < len(ranks):
        title, note = "Stored rank by slice", "How many terms each slice's factors keep."
        note += (
            f" These are slices of the stored {wording.sizes(array.tensor_shape or ())} tensor."
            if array.is_stored_otherwise or not lines.shown_rank(array)
            else " Coarse terms are cheap, so it can pass the tubal rank."
        )
        note += " A slice that is stored whole shows its full rank." * bool(whole)
        yield _figure(title, chart(title, "slice", np.array(ranks), bars=True), note)


def _headline(report: ArchiveReport) -> str:
    cards = [(wording.times(lines.ratio(report)), "ratio", "the input's size over the archive's")]
    if array := report.main:
        seen, of = array.as_seen, " of the main array" * (report.arrays is not None)
        rank = "~" * report.leads_with_estimate(array) + str(array.leading_rank)
        if "rmse" in (array.target if report.arrays else report.target):
            cards.append((number(seen.rmse), "RMSE", f"the root mean square error{of}"))
        if array.error_over_noise:
            cards.append(
                (number(array.error_over_noise, 3), "of the noise", f"the RMSE{of}, at most")
            )
        if "psnr" in array.target and array.psnr is not None:
            cards.append((f"{array.psnr:.1f} dB", "PSNR", f"the range over the RMSE{of}"))
        cards += [
            (
                number(seen.relative_error),
                "relative error",
                f"the error's norm over that{of or ' of the data'}",
            ),
            (number(seen.max_error), "largest error", f"of any one value{of}"),
        ]
        if array.whole_transform:
            under = lines.transform_name(array.whole_transform)
            cards.insert(0, (rank, "tubal rank", f"what a t-SVD{of} needs under {under}"))
        elif lines.shown_rank(array):
            cards.append((rank, "tubal rank", f"the most that a t-SVD of one tile{of} needs"))
    return _box(
        "headline",
        (_box("card", map(_tag, ("strong", "span", "small"), card)) for card in cards),
    )


def _definitions(listed: Iterable[lines.Line]) -> str:
    terms = (
        f"{_tag('dt', line.label)}<dd>{_tag('span', line.text)}{_tag('small', line.note)}</dd>"
        for line in listed
    )
    return f"<dl>{''.join(terms)}</dl>"


def _all_arrays(report: ArchiveReport) -> Iterator[str]:
    yield _table("arrays", rows.ARRAY_COLUMNS, map(_array_cells, rows.array_rows(report)))
    yield _tag("p", "Rank is the tubal rank. The bytes of the rows add up to the archive.", "hint")
    errors = [(a.name, a.as_seen.relative_error) for a in report.all_arrays if not a.exact]
    if len(errors) > 1:
        worst = sorted(errors, key=lambda pair: -(pair[1] or 0))[:_MOST_BARS]
        note = "The relative error of each compressed array, the worst first."
        yield _box("wide", [_figure("Error by array", _bars(worst), note)])


def _archive_section(report: ArchiveReport, drawn: dict[int, Figures]) -> Iterator[str]:
    listed = lines.report_lines(report)
    yield _headline(report)
    yield _definitions(line for line in listed if not line.is_detail)
    details = _definitions(line for line in listed if line.is_detail)
    yield f"<details>{_tag('summary', 'How it is stored')}{details}</details>"
    if report.arrays is not None:
        yield from _all_arrays(report)
    if not drawn and not report.output and report.verified != "bound":
        hint = "Errors are as recorded. For frames, run tsvd verify with the original."
        yield _tag("p", hint, "hint")
    lossy = [(index, array) for index, array in enumerate(report.all_arrays) if not array.exact]
    for index, array in sorted(lossy, key=lambda pair: -pair[1].input_bytes)[:_MOST_ARRAYS_CHARTED]:
        figures = drawn.get(index)
        charts = list(_charts(array, figures))
        if report.arrays is not None and (charts or figures):
            yield _tag("h3", array.name)
        yield _box("charts", charts)
        if figures and figures.frames:
            yield _box("frames", (_frame(f, k == 0) for k, f in enumerate(figures.frames)))
            hint = "Differences are magnified: red is too high, blue too low."
            if any(np.isnan(frame.original).any() for frame in figures.frames):
                hint += " Gaps and kept values are sand-coloured."
            hint += " Values are before scale and offset." * bool(array.physical)
            yield _tag("p", hint, "hint")


def _spectrum_section(report: SpectrumReport) -> Iterator[str]:
    for array in report.arrays:
        yield _tag("h3", f"{array.name}: {wording.shape_and_type(array)}")
        listed = rows.spectrum_table(array)
        yield _table("spectrum", list(listed[0]), (map(_cell, r, r.values()) for r in listed))
        yield _tag("p", rows.spectrum_note(array), "hint")
        yield _box("charts", [_rank_chart(np.array(array.error_by_rank))])


def _completion_section(report: CompletionReport, drawn: dict[int, Figures]) -> Iterator[str]:
    for index, array in enumerate(report.arrays or [report]):
        yield _tag("h3", f"{array.name}: {wording.shape_and_type(array)}")
        yield _tag("p", f"Result: {lines.filling(array)}.")
        for frame in drawn[index].frames if index in drawn else ():
            addresses, _ = pictures(frame.original, frame.restored)
            shown = _pictures(f"Frame {frame.name}", addresses[:2], ("Before", "After"))
            yield _box("frames", [shown])
    hint = "Gaps are sand-coloured. The estimate is the error on known values that were hidden."
    yield _tag("p", hint, "hint")


def _batch_row(place: int, report: Report) -> list[str]:
    name = f'<td><a href="#input{place}">{_tag("span", report.input)}</a></td>'
    if isinstance(report, CompletionReport):
        return [name, _cell("", lines.fillings(report), 5)]
    if report.error or not isinstance(report, ArchiveReport):
        return [name, _cell("", "failed" if report.error else "skipped", 5)]
    state = "skipped" if report.skipped else "done"
    state += lines.without_factors(report)
    cells = (
        state + ", with a warning" * bool(report.warnings),
        f"{report.output_bytes:,}",
        wording.times(lines.ratio(report)),
        number(report.relative_error),
        lines.rank_and_tensor(report),
    )
    return [name, *map(_cell, _BATCH_COLUMNS[1:], cells)]


def _batch_summary(command: str, reports: list[Report]) -> str:
    parts = [_tag("h2", "Summary"), _definitions(lines.summary_lines(command, reports))]
    parts += [
        _tag("p", f"Failed: {report.input}: {report.error}", "error")
        for report in reports
        if report.error
    ]
    parts.append(_table("batch", _BATCH_COLUMNS, itertools.starmap(_batch_row, enumerate(reports))))
    return f'<section class="summary">{"".join(parts)}</section>'


def _section(place: int, outcome: Outcome) -> str:
    report = outcome.report
    parts = [_tag("h2", " → ".join(filter(None, (report.input, report.output))))]
    if report.error:
        parts.append(_tag("p", "Failed: " + report.error, "error"))
    if report.skipped:
        parts.append(_tag("p", "Skipped, since the output exists.", "hint"))
    if isinstance(report, ArchiveReport) and report.verified == "bound":
        parts.append(_tag("p", "Measured anew against the original: the bound holds."))
    parts += [_tag("p", "Warning: " + warning, "warning") for warning in report.warnings]
    if isinstance(report, ArchiveReport):
        parts += _archive_section(report, outcome.figures)
    elif isinstance(report, CompletionReport):
        parts += _completion_section(report, outcome.figures)
    elif isinstance(report, SpectrumReport):
        parts += _spectrum_section(report)
    return f'<section id="input{place}">{"".join(parts)}</section>'


def to_html(command: str, outcomes: list[Outcome]) -> str:
    style = resources.files("tsvdcli.reports").joinpath("page.css").read_text("utf-8")
    title = _tag("title", f"tsvd {command}: {outcomes[0].report.input}")
    sections = list(itertools.starmap(_section, enumerate(outcomes)))
    if len(outcomes) > 1:
        sections.insert(0, _batch_summary(command, [outcome.report for outcome in outcomes]))
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,">{title}<style>{style}</style></head>\n'
        f"<body>{_tag('h1', 'tsvd ' + command)}{''.join(sections)}</body></html>\n"
    )
