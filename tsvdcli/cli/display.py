"""What a command prints as each input is done."""

from __future__ import annotations

import sys

import click

from tsvdcli.core.errors import OutputError, listing
from tsvdcli.reports import lines, wording
from tsvdcli.reports.completion import fillings
from tsvdcli.reports.summary import summary_lines
from tsvdcli.reports.tables import to_json
from tsvdcli.reports.wording import Report, printable

_MOST_FAILURES_NAMED = 10


def say(message: str) -> None:
    """One line in a log; on a terminal, lines that break between words."""
    text = printable(message)
    if sys.stderr.isatty():
        from rich.console import Console

        text = "\n".join(wording.wrapped(text, Console(stderr=True).width, "", "  "))
    click.echo(text, err=True)


def _factors(report: Report, error: str) -> str:
    rank = report["tubal_rank"]
    if sets := report.get("sets"):
        count = f", in {sets:,} sets" * (sets > 1)
        return f"Q, S and V as stored, of rank {rank} in the fullest slice{count}"
    if rank is None:
        return "the values themselves, which no factors give exactly"
    most = "up to " * (len(report.get("arrays", ())) > 1)
    return f"Q, S and V of tubal rank {most}{rank}, {error} against what the archive restores"


def _verdict(report: Report, error: str) -> str:
    if report["verified"] == "archive":
        return f"intact; recorded {error}"
    array = lines.main_array(report)
    if not array or report["shape"] is None:
        return f"intact, and the bound holds{' on each array' * bool(array)}; measured {error}"
    if {"rank", "ratio"} & set(array["target"]):
        return f"intact, and as close as was recorded; measured {error}"
    target = wording.promise(array, report["options"].get("physical", False))
    measured = lines.measured_against_target(array)
    return f"intact, and the bound holds ({target}); measured {measured}"


def _one_line(command: str, report: Report) -> str:
    route = f"{report['input']} → {report.get('output')}"
    if report.get("skipped"):
        return f"{route}: skipped, since it exists"
    if command == "complete":
        return f"{route}: {fillings(report)}"
    error = f"relative error {wording.number(report['relative_error'])}"
    error += " at worst" * (len(report.get("arrays", ())) > 1)
    if command == "verify":
        if seen := [
            lines.as_seen(array)["relative_error"] or 0 for array in report.get("arrays", ())
        ]:
            error = f"relative error {wording.number(max(seen))} at worst"
        return f"{report['input']}: {_verdict(report, error)}"
    if command == "factors":
        return f"{route}: {_factors(report, error)}"
    if command == "decompress":
        header = f" and {report['header']}" if report.get("header") else ""
        return f"{route}{header}: restored in {report['seconds']:.1f} s"
    ratio, seconds = wording.times(lines.ratio(report)), f"{report['seconds']:.1f} s"
    return f"{route}: {ratio}, {error}, {seconds}{lines.without_factors(report)}"


def _for_people(command: str, report: Report, in_batch: bool, verbose: bool) -> None:
    has_table = command in ("info", "spectrum") or (command == "compress" and not in_batch)
    if report.get("skipped") or not (has_table or (verbose and command == "compress")):
        say(_one_line(command, report))
        return
    from rich.console import Console

    from tsvdcli.reports import terminal

    console = Console(stderr=command == "compress", highlight=False)
    if command == "spectrum":
        terminal.print_spectrum(console, report)
    elif command == "info":
        terminal.print_report(console, report["input"], report, verbose=True)
    else:
        terminal.print_report(console, f"{report['input']} → {report['output']}", report, verbose)


def show(
    command: str, report: Report, as_json: bool, quiet: bool, in_batch: bool, verbose: bool
) -> None:
    error = report.get("error")
    try:
        if as_json:
            print(to_json(report), flush=True)
        elif not (quiet or error):
            _for_people(command, report, in_batch, verbose)
    except OSError as failure:
        raise OutputError(
            f"cannot print the report: {failure.strerror}; check where it goes"
        ) from failure
    for warning in () if quiet else report["warnings"]:
        say(f"tsvd: {report['input']}: warning: {warning}")
    if error:
        say(f"tsvd: {report['input']}: {error}")


def show_summary(command: str, reports: list[Report]) -> None:
    """The end of a batch. Each failure has had a line of its own, so here it is only named."""
    for line in summary_lines(command, reports):
        say(f"{line.label}: {line.text}")
    if failed := [report["input"] for report in reports if report.get("error")]:
        say(f"Failed: {listing(failed, _MOST_FAILURES_NAMED)}")
