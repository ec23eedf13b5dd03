"""From a command's parsed arguments to its jobs, their reports, and the exit status."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Generator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from tsvdcli.cli import display, outputs
from tsvdcli.cli.inputs import chosen_inputs, chosen_original
from tsvdcli.cli.progress import progress_bar
from tsvdcli.errors import OptionError
from tsvdcli.options import Cut, Options, Target
from tsvdcli.pipeline import batch
from tsvdcli.pipeline.files import STREAM, check_output, is_taken, writable
from tsvdcli.pipeline.job import Job, Outcome, run_checked
from tsvdcli.reports.tables import to_csv, to_json

_COMMANDS = {
    "compress": ("compress", "compress_file", "reading"),
    "factors": ("factors", "export_factors", "factorising"),
    "decompress": ("decompress", "decompress_file", "restoring"),
    "info": ("verify", "describe_file", "reading"),
    "verify": ("verify", "verify_file", "checking"),
    "spectrum": ("spectrum", "spectrum_file", "trying tolerances"),
}
"""The module and function of each, and the stage that its progress bar starts with."""

_REPORT_SUFFIXES = (".html", ".htm", ".csv", ".json")
_MOST_INPUTS_DRAWN = 20


def _check_streams(
    inputs: list[str], names: list[str], as_json: bool, scheduler: str | None
) -> None:
    if STREAM in inputs and len(inputs) > 1:
        raise OptionError("standard input cannot be part of a batch; give it alone")
    if STREAM in inputs and sys.stdin.isatty():
        raise OptionError("standard input is a terminal; pipe a file in, or name one")
    if STREAM in inputs and scheduler:
        raise OptionError("a cluster's workers cannot read standard input; name a shared file")
    if STREAM in names and as_json:
        raise OptionError("the data and --json cannot share stdout; use --report FILE.json")


def _check_report(name: str, sources: list[str], force: bool) -> None:
    if Path(name).suffix.lower() not in _REPORT_SUFFIXES:
        raise OptionError(f"--report {name} must end in .html, .csv or .json")
    for source in sources:
        check_output(name, source, force, flag="--report")


def _write_report(name: str, command: str, outcomes: list[Outcome], force: bool) -> None:
    reports, suffix = [outcome.report for outcome in outcomes], Path(name).suffix.lower()
    if suffix == ".json":
        text = to_json(reports[0] if len(reports) == 1 else reports, indent=2) + "\n"
    elif suffix == ".csv":
        text = to_csv(reports)
        text = text if text.isascii() else "\ufeff" + text  # or Excel takes it for a code page
    else:
        from tsvdcli.reports.page import to_html

        text = to_html(command, outcomes)
    with writable(name, force) as staged:
        staged.write_bytes(text.encode())


def _outcomes(
    command: str, jobs: list[Job], processes: int, quiet: bool
) -> Generator[Outcome, None, None]:
    module, name, stage = _COMMANDS[command]
    work = getattr(importlib.import_module(f"tsvdcli.pipeline.commands.{module}"), name)
    function = partial(run_checked, work)
    processes, threads = batch.share_cores(processes, jobs[0].options.threads, len(jobs))
    with closing(batch.run_in_processes(function, jobs, processes, threads)) as results:
        for number, job in enumerate(jobs, 1):
            count = f"{number}/{len(jobs)} " if len(jobs) > 1 else ""
            with progress_bar(count + Path(job.input).name, stage, not quiet) as progress:
                outcome = next(results) if processes > 1 else batch.run_job(function, job, progress)
            yield outcome


def run_command(command: str, arguments: dict[str, Any]) -> int:
    take = arguments.pop
    inputs, output, originals = list(take("inputs")), take("output", None), take("originals", ())
    original = chosen_original(originals, arguments)
    report, as_json, quiet = take("report", None), take("as_json"), take("quiet")
    force, resume = take("force"), take("skip_existing", False)
    processes, scheduler = take("jobs", 1), take("scheduler", None)
    index, tolerances = take("index", None), take("tolerances", ())
    cut = Cut(take("stored"), take("rank"), take("tol")) if command == "factors" else Cut()
    strict, verbose = take("strict", False), take("verbose", False)
    chosen = chosen_inputs(command, inputs, arguments)
    inputs, options = [name for name, _ in chosen], Options.from_names(**arguments)
    if command == "compress" and chosen[0][1].stack and chosen[0][1].listed and not output:
        output = outputs.stack_name(inputs[0])
    if command == "compress" and options.rules and len(inputs) > 1:
        from tsvdcli.pipeline.commands.compress import for_batch

        options = for_batch(options, chosen)
    for tol in tolerances:
        Target(tol=tol)

    names, folder = [output or ""] * len(inputs), None
    if command == "compress":
        names, folder = outputs.archive_names(inputs, output)
    elif command == "decompress":
        names, folder = outputs.restored_names(inputs, output, index is not None)
    _check_streams(inputs, names, as_json, scheduler)
    outputs.check_distinct(inputs, names, report)
    if folder:
        outputs.make_folder(folder)
    if report:
        sources = [path for name, selection in chosen for path in selection.paths_in(name)]
        _check_report(report, [*sources, *originals], force or resume)

    drawn = _MOST_INPUTS_DRAWN if report and Path(report).suffix.lower().startswith(".htm") else 0
    jobs = [
        Job(
            source, original or name, selection, options, force=force, scheduler=scheduler,
            index=index, tolerances=tolerances, with_figures=k < drawn, cut=cut, strict=strict,
        )
        for k, ((source, selection), name) in enumerate(zip(chosen, names, strict=True))
    ]  # fmt: skip
    skipped = [resume and bool(name) and is_taken(name) for name in names]
    todo = [job for job, skip in zip(jobs, skipped, strict=True) if not skip]
    batch.stop_on_termination()
    outcomes = []
    with closing(_outcomes(command, todo, processes, quiet)) as results:
        for source, name, skip in zip(inputs, names, skipped, strict=True):
            outcome = (
                Outcome({"input": None, "output": None, "skipped": True, "warnings": []})
                if skip
                else next(results)
            )
            outcome.report |= {"input": source} | ({"output": name} if name else {})
            display.show(command, outcome.report, as_json, quiet, len(inputs) > 1, verbose)
            outcomes.append(outcome)
    failed = [outcome for outcome in outcomes if outcome.report.get("error")]
    if report and (len(outcomes) > 1 or not failed or "target" in failed[0].report):
        _write_report(report, command, outcomes, force or resume)
    return 0 if not failed else 2 if len(outcomes) == 1 and failed[0].wrong_usage else 1
