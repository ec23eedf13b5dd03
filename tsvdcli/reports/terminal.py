"""Reports as Rich tables. Every string goes in as `Text`, so none is read as markup."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from tsvdcli.reports import rows, wording
from tsvdcli.reports.lines import report_lines
from tsvdcli.reports.report import (
    ArchiveReport,
    SpectrumReport,
)
from tsvdcli.reports.wording import printable, wrapped

_CURVE_HEIGHT = 12
_MOST_ARRAYS = 30
_GAP = "  "
_REMARK_WIDTHS = 22, 34
"""The least and the most room for a remark that stands in place of a row's figures."""


def _text(value: object, style: str = "") -> Text:
    return Text(printable(value), style)


def _padded(text: str, width: int, is_right: bool = False) -> str:
    spare = " " * (width - cell_len(text))
    return spare + text if is_right else text + spare


def _array_table(listed: list[rows.ArrayRow], width: int) -> Iterator[str]:
    """Rich would cut a long name into pieces. Here it gets a line to itself."""
    name, shape, *figures, size = rows.ARRAY_COLUMNS
    table = [rows.ArrayRow(name, shape, size, tuple(figures))]
    table += [r._replace(name=printable(r.name), remark=printable(r.remark)) for r in listed]
    cells = zip(*(row.figures for row in table if row.figures), strict=True)
    widths = [max(map(len, column)) for column in cells]
    shapes, sizes = (max(len(row[k]) for row in table) for k in (1, 2))
    middle = max(sum(widths) + len(_GAP) * (len(widths) - 1), _REMARK_WIDTHS[0])
    spare = width - 1 - shapes - middle - sizes - 3 * len(_GAP)
    names = max([len(name), *(cell_len(row.name) for row in table if cell_len(row.name) <= spare)])
    longest = max((len(row.remark) for row in table if not row.figures), default=0)
    middle = max(middle, min(longest, middle + spare - names, _REMARK_WIDTHS[1]))
    rule = " " + "─" * (names + shapes + middle + sizes + 3 * len(_GAP))

    for row in table:
        if row is table[-1] or row is table[1]:
            yield rule
        is_apart = cell_len(row.name) > names
        if is_apart:
            yield from wrapped(row.name, width, " ", " ")
        figures_text = _GAP.join(map(str.rjust, row.figures, widths)).rjust(middle)
        first, *more = [figures_text] if row.figures else wrapped(row.remark, middle) or [""]
        left = " " + _padded("" if is_apart else row.name, names) + _GAP + row.shape.rjust(shapes)
        yield _GAP.join([left, _padded(first, middle), row.size.rjust(sizes)])
        yield from (" " * cell_len(left) + _GAP + line for line in more)
        if row.figures and row.remark:
            yield from wrapped(row.remark, width, "   target: ", "     ")


def _print_lines(console: Console, lines: Iterable[str], style: str = "") -> None:
    console.print(Text("\n".join(lines), style), soft_wrap=True)


def print_report(console: Console, title: str, report: ArchiveReport, verbose: bool) -> None:
    lines = [line for line in report_lines(report) if verbose or not line.is_detail]
    room = console.width - max(len(line.label) for line in lines) - len("│  │  │")
    columns = Column(style="bold", no_wrap=True), Column(overflow="fold")
    table = Table(*columns, box=box.ROUNDED, show_header=False)
    for line in lines:
        text = Text("\n".join(wrapped(printable(line.text), room)))
        if line.is_detail and line.note:
            text.append("\n" + "\n".join(wrapped(f"({line.note})", room)), "dim")
        table.add_row(line.label, text)
    _print_lines(console, wrapped(printable(title), console.width), "bold")
    console.print(table)
    if report.arrays is not None:
        listed = rows.array_rows(report, None if verbose else _MOST_ARRAYS)
        _print_lines(console, _array_table(listed, console.width))


def _curve(errors: list[float], width: int) -> Iterable[str]:
    """Error against rank on a logarithmic axis, as lines of text."""
    decades = min(max(math.ceil(-math.log10(min((e for e in errors if e > 0), default=0.1))), 1), 4)
    last = next(
        (rank for rank, error in enumerate(errors) if error < 10**-decades), len(errors) - 1
    )
    last = max(last, 1)
    ranks = [round(column * last / (width - 1)) for column in range(width)]
    depths = [-math.log10(max(errors[rank], 1e-99)) / decades * _CURVE_HEIGHT for rank in ranks]
    yield "relative error"
    for line in range(_CURVE_HEIGHT + 1):
        decade, off = divmod(line * decades, _CURVE_HEIGHT)
        marks = "".join(
            "*" if min(round(depth), _CURVE_HEIGHT) == line else " " for depth in depths
        )
        yield f"{'' if off else f'{10.0**-decade:g}':>7} |{marks}".rstrip()
    yield " " * 8 + "+" + "-" * width
    yield " " * 9 + "0" + "tubal rank".center(width - 1 - len(str(last))) + str(last)


def print_spectrum(console: Console, report: SpectrumReport) -> None:
    for array in report.arrays:
        name = f" {array.name}" if len(report.arrays) > 1 else ""
        title = f"{report.input}{name}: {wording.shape_and_type(array)}"
        _print_lines(console, wrapped(printable(title), console.width), "bold")
        listed = rows.spectrum_table(array)
        columns = (  # only the headings may wrap, so that no shape or number is cut short
            Column(name, justify="right", min_width=max(len(row[name]) for row in listed))
            for name in listed[0]
        )
        table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, collapse_padding=True)
        for row in listed:
            table.add_row(*map(_text, row.values()))
        console.print(table)
        console.print(_text(rows.spectrum_note(array)), end="\n\n")
        for line in _curve(array.error_by_rank, max(min(console.width - 12, 64), 24)):
            console.print(_text(line), soft_wrap=True)
