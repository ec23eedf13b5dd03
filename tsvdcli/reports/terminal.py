"""Reports as Rich tables. Every string goes in as `Text`, so none is read as markup."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from tsvdcli.reports import wording
from tsvdcli.reports.wording import Report, printable

_CURVE_HEIGHT = 12
_MOST_ARRAYS = 30


def _text(value: object, style: str = "") -> Text:
    return Text(printable(value), style)


def _table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    headers = [
        Column(name, justify="right" if k else "left", overflow="fold")
        for k, name in enumerate(columns)
    ]
    table = Table(*headers, box=box.SIMPLE_HEAD, show_edge=False)
    for row in rows:
        table.add_row(*map(_text, row))
    return table


def print_report(console: Console, title: str, report: Report) -> None:
    table = Table(
        Column(style="bold", no_wrap=True),
        Column(overflow="fold"),
        box=box.ROUNDED,
        show_header=False,
    )
    for label, value in wording.report_lines(report):
        table.add_row(label, _text(value))
    console.print(_text(title, "bold"), soft_wrap=True)
    console.print(table)
    if arrays := report.get("arrays"):
        console.print(_table(wording.ARRAY_COLUMNS, map(wording.array_row, arrays[:_MOST_ARRAYS])))
        if len(arrays) > _MOST_ARRAYS:
            console.print(f" and {len(arrays) - _MOST_ARRAYS} more; --json lists them all")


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


def print_spectrum(console: Console, report: Report) -> None:
    for array in report.get("arrays", [report]):
        name = f" {array['name']}" if "arrays" in report else ""
        title = f"{report['input']}{name}: {wording.sizes(array['shape'])} {array['dtype']}"
        console.print(_text(title, "bold"), soft_wrap=True)
        console.print(
            _table(wording.SPECTRUM_COLUMNS, map(wording.spectrum_row, array["spectrum"]))
        )
        console.print(_text(wording.spectrum_note(array)), end="\n\n")
        for line in _curve(array["error_by_rank"], max(min(console.width - 12, 64), 24)):
            console.print(_text(line), soft_wrap=True)
