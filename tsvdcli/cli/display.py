"""What a command prints: a progress bar while it works, and a report as each input is done."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import click

from tsvdcli.core.errors import OutputError, listing
from tsvdcli.core.progress import on_stage
from tsvdcli.reports import lines, wording
from tsvdcli.reports.json_csv import to_json
from tsvdcli.reports.listing import Listing
from tsvdcli.reports.report import (
    ArchiveReport,
    CompletionReport,
    Report,
    SpectrumReport,
)
from tsvdcli.reports.wording import printable

_MOST_FAILURES_NAMED = 10
_LONGEST_LABEL = 22


def say(message: str) -> None:
    """One line in a log; on a terminal, lines that break between words."""
    text = printable(message)
    if sys.stderr.isatty():
        from rich.console import Console

        text = "\n".join(wording.wrapped(text, Console(stderr=True).width, "", "  "))
    click.echo(text, err=True)


def _factors(report: ArchiveReport, error: str) -> str:
    rank = report.tubal_rank
    if sets := report.sets:
        count = f", in {sets:,} sets" * (sets > 1)
        return f"Q, S and V as stored, of rank {rank} in the fullest slice{count}"
    if rank is None:
        return "the values themselves, which no factors give exactly"
    most = "up to " * (len(report.arrays or ()) > 1)
    tensor = f"a {wording.sizes(report.tensor_shape)} tensor as " if report.tensor_shape else ""
    return (
        f"{tensor}Q, S and V of tubal rank {most}{rank}, {error} against what the archive restores"
    )


def _verdict(report: ArchiveReport, error: str) -> str:
    if report.verified == "archive":
        return f"intact; recorded {error}"
    if report.verified_part:
        return f"the bound holds on {report.verified_part}; the rest was not compared"
    array = report.main
    if not array or report.shape is None:
        return f"intact, and the bound holds{' on each array' * bool(array)}; measured {error}"
    if {"rank", "ratio"} & set(array.target if report.arrays else report.target):
        return f"intact, and as close as was recorded; measured {error}"
    target = wording.promise(array, report.is_physical)
    measured = lines.measured_against_target(array)
    return f"intact, and the bound holds ({target}); measured {measured}"


def _growth(report: ArchiveReport) -> str:
    added, known = report.added or 0, report.already_present
    if known is None:
        frames = wording.sizes(report.shape or [])
        return f"added {added:,} frame{'s' * (added != 1)}; it now holds {frames}"
    count = (report.images or 0) + (report.other_files or 0)
    passed = f", and passed over {known:,} that it had" * bool(known)
    return f"added {added:,} file{'s' * (added != 1)}{passed}; it now holds {count:,}"


def _one_line(command: str, report: Report) -> str:
    route = f"{report.input} → {report.output}"
    if report.skipped:
        return f"{route}: skipped, since it exists"
    if isinstance(report, CompletionReport):
        return f"{route}: {lines.fillings(report)}"
    assert isinstance(report, ArchiveReport)
    error = f"relative error {wording.number(report.relative_error)}"
    error += " at worst" * (len(report.arrays or ()) > 1)
    if command == "verify":
        if seen := [array.as_seen.relative_error or 0 for array in (report.arrays or ())]:
            error = f"relative error {wording.number(max(seen))} at worst"
        return f"{report.input}: {_verdict(report, error)}"
    if command == "factors":
        return f"{route}: {_factors(report, error)}"
    if command == "append":
        return f"{report.input}: {_growth(report)}, in {report.output_bytes:,} bytes"
    if command == "decompress":
        header = f" and {report.header}" if report.header else ""
        return f"{route}{header}: restored in {report.seconds:.1f} s"
    ratio, seconds = wording.times(lines.ratio(report)), f"{report.seconds:.1f} s"
    rank = f"tubal rank {text}, " if (text := lines.rank_and_tensor(report)) else ""
    return f"{route}: {ratio}, {error}, {rank}{seconds}{lines.without_factors(report)}"


def _for_people(command: str, report: Report, in_batch: bool, verbose: bool) -> None:
    has_table = command in ("info", "spectrum") or (command == "compress" and not in_batch)
    if report.skipped or not (has_table or (verbose and command == "compress")):
        say(_one_line(command, report))
        return
    from rich.console import Console

    from tsvdcli.reports import terminal

    console = Console(stderr=command == "compress", highlight=False)
    if isinstance(report, SpectrumReport):
        terminal.print_spectrum(console, report)
    elif isinstance(report, ArchiveReport):
        title = " → ".join(filter(None, (report.input, report.output)))
        terminal.print_report(console, title, report, verbose or command == "info")


def _print_listing(report: Listing, as_json: bool, in_batch: bool) -> None:
    rows = (to_json({"input": report.input} | vars(row)) for row in report.rows)
    title = [f"{printable(report.input)}:"] * in_batch
    with suppress(BrokenPipeError):  # as behind `| head`
        for line in rows if as_json else [*title, *report.lines()]:
            print(line)


def show(
    command: str, report: Report, as_json: bool, quiet: bool, in_batch: bool, verbose: bool
) -> None:
    error = report.error
    try:
        if isinstance(report, Listing):
            _print_listing(report, as_json, in_batch)
        elif as_json:
            print(to_json(report.as_dict()), flush=True)
        elif not (quiet or error):
            _for_people(command, report, in_batch, verbose)
    except OSError as failure:
        raise OutputError(
            f"cannot print the report: {failure.strerror}; check where it goes"
        ) from failure
    for warning in () if quiet else report.warnings:
        say(f"tsvd: {report.input}: warning: {warning}")
    for name in (isinstance(report, ArchiveReport) and report.lost) or ():
        say(f"tsvd: {report.input}: lost: {name}")
    if error:
        say(f"tsvd: {report.input}: {error}")


def show_summary(command: str, reports: list[Report]) -> None:
    """The end of a batch. Each failure has had a line of its own, so here it is only named."""
    for line in lines.summary_lines(command, reports):
        say(f"{line.label}: {line.text}")
    if failed := [report.input for report in reports if report.error]:
        say(f"Failed: {listing(failed, _MOST_FAILURES_NAMED)}")


class Status:
    """How far the work is, and how much time is left."""

    def __init__(self, stage: str, clock: Callable[[], float] = time.monotonic) -> None:
        self.share, self._stage, self._clock = 0.0, stage, clock
        self._last = clock()
        self._timed_share = self._timed_seconds = 0.0

    def enter(self, stage: str) -> None:
        self._stage = stage

    def advance(self, share: float) -> None:
        now = self._clock()
        if share < self.share:  # the work has begun anew
            self._timed_share = self._timed_seconds = 0.0
        else:
            self._timed_share += share - self.share
            self._timed_seconds += now - self._last
        self.share, self._last = share, now

    def __str__(self) -> str:
        if not self._timed_share or self.share >= 1:
            return self._stage
        left = (1 - self.share) * self._timed_seconds / self._timed_share
        seconds = max(round(left - (self._clock() - self._last)), 1)
        return f"{self._stage}, {seconds // 60}:{seconds % 60:02} left"


@contextmanager
def progress_bar(label: str, stage: str, shown: bool) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, and nothing in a pipe."""
    if not (shown and sys.stderr.isatty()):
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
    from rich.table import Column

    status = Status(stage)
    name = Column(max_width=_LONGEST_LABEL, no_wrap=True, overflow="ellipsis")
    bar = Progress(
        TextColumn("{task.description}", markup=False, table_column=name),
        BarColumn(20),
        TaskProgressColumn(),
        TextColumn("{task.fields[status]}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task(printable(label), total=1, status=status)

    def advance(share: float) -> None:
        status.advance(share)
        bar.update(task, completed=share)

    with bar, on_stage(status.enter):
        yield advance
