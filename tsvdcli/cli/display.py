"""What a command prints while it runs, and as each input is done."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

from tsvdcli.errors import OutputError
from tsvdcli.reports import wording
from tsvdcli.reports.tables import to_json
from tsvdcli.reports.wording import Report, printable


@contextmanager
def progress_bar(label: str, shown: bool) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, and nothing in a pipe."""
    if not (shown and sys.stderr.isatty()):
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    from tsvdcli.jit import on_compile

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    label = printable(label)
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task(label, total=None)
        with on_compile(lambda: bar.update(task, description="Compiling, on first use only")):
            yield lambda share: bar.update(task, description=label, total=1, completed=share)


def _say(message: str) -> None:
    click.echo(printable(message), err=True)


def _summary(command: str, report: Report) -> str:
    route = f"{report['input']} → {report.get('output')}"
    if report.get("skipped"):
        return f"{route}: skipped, since it exists"
    error = f"relative error {wording.number(report['relative_error'])}"
    if command == "verify" and report["verified"] == "archive":
        return f"{report['input']}: intact; recorded {error}"
    if command == "verify":
        return f"{report['input']}: intact, and the bound holds; measured {error}"
    if command == "factors":
        return f"{route}: Q, S and V of tubal rank {report['tubal_rank']}"
    ratio = (
        f"{wording.times(report['compression_ratio'])}, {error}, " if command == "compress" else ""
    )
    return f"{route}: {ratio}{report['seconds']:.1f} s"


def _for_people(command: str, report: Report, in_batch: bool) -> None:
    if report.get("skipped") or not (
        command in ("info", "spectrum") or (command == "compress" and not in_batch)
    ):
        _say(_summary(command, report))
        return
    from rich.console import Console

    from tsvdcli.reports import terminal

    console = Console(stderr=command == "compress", highlight=False)
    if command == "spectrum":
        terminal.print_spectrum(console, report)
    elif command == "info":
        origin = f"format version {report['format_version']}, made from {report['source_format']}"
        terminal.print_report(console, f"{report['input']} ({origin})", report)
    else:
        title = f"{report['input']} → {report['output']} in {report['seconds']:.1f} s"
        terminal.print_report(console, title, report)


def show(command: str, report: Report, as_json: bool, quiet: bool, in_batch: bool) -> None:
    error = report.get("error")
    try:
        if as_json:
            print(to_json(report), flush=True)
        elif not (quiet or error):
            _for_people(command, report, in_batch)
    except OSError as failure:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit flushes again
        raise OutputError(
            f"cannot print the report: {failure.strerror}; check where it goes"
        ) from failure
    for warning in () if quiet else report["warnings"]:
        _say(f"tsvd: {report['input']}: warning: {warning}")
    if error:
        _say(f"tsvd: {report['input']}: {error}")
