"""From a command's parsed arguments to its jobs, their reports, and the exit status."""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from tsvdcli.cli import display, outputs
from tsvdcli.cli.inputs import are_archives, chosen_inputs, chosen_original
from tsvdcli.cli.report_file import ReportFile
from tsvdcli.core.errors import InputError, OptionError
from tsvdcli.core.options import Cut, Options, Target
from tsvdcli.core.selection import Selection
from tsvdcli.pipeline import batch
from tsvdcli.pipeline.files.inputs import STREAM, descriptor, is_special
from tsvdcli.pipeline.files.outputs import is_taken, remove_abandoned, staging_place
from tsvdcli.pipeline.job import Job, run_checked
from tsvdcli.reports.report import ArchiveReport, Outcome


class _Command(NamedTuple):
    """Where a command's work is done, and the stage that its progress bar starts with."""

    module: str
    function: str
    stage: str


_COMMANDS = {
    "compress": _Command("compress", "compress_file", "reading"),
    "factors": _Command("factors", "export_factors", "factorising"),
    "decompress": _Command("decompress", "decompress_file", "restoring"),
    "info": _Command("info", "describe_file", "reading"),
    "list": _Command("info", "list_file", "reading"),
    "append": _Command("append", "append_to_file", "reading"),
    "verify": _Command("verify", "verify_file", "checking"),
    "complete": _Command("complete", "complete_file", "reading"),
    "spectrum": _Command("spectrum", "spectrum_file", "trying tolerances"),
}
_MOST_INPUTS_DRAWN = 20


def _work(command: str, job: Job, progress: Callable[[float], None]) -> Outcome:
    module, name, _ = _COMMANDS[command]
    if job.skipped:
        module, name = "resume", f"skip_{command}"
    function = getattr(importlib.import_module(f"tsvdcli.pipeline.commands.{module}"), name)
    outcome = run_checked(function, job, progress)
    outcome.report.skipped = job.skipped
    return outcome


def _outcomes(
    command: str, jobs: list[Job], processes: int, quiet: bool
) -> Generator[Outcome, None, None]:
    """Other processes cannot read this one's pipes, so the jobs that have one stay here."""
    work = partial(_work, command)
    stays = [any(is_special(name) for name, _ in job.sources) for job in jobs]
    sent = [job for job, is_here in zip(jobs, stays, strict=True) if not is_here]
    processes, threads = batch.share_cores(processes, jobs[0].options.threads, len(sent))
    with closing(batch.run_in_processes(work, sent, processes, threads)) as results:
        for number, (job, is_here) in enumerate(zip(jobs, stays, strict=True), 1):
            label = f"{number}/{len(jobs)} " * (len(jobs) > 1) + Path(job.input).name
            stage = "checking" if job.skipped else _COMMANDS[command].stage
            with display.progress_bar(label, stage, not quiet) as progress:
                is_sent = processes > 1 and not is_here
                outcome = next(results) if is_sent else batch.run_job(work, job, progress)
            yield outcome


def _check_stdin(names: Sequence[str | None], scheduler: str | None) -> None:
    count = sum(name == STREAM or descriptor(name or "") == 0 for name in names)
    if count > 1:
        raise OptionError("standard input can be read only once; name the other files")
    if count and os.isatty(0):
        raise OptionError("standard input is a terminal; pipe a file in, or name one")
    if count and scheduler:
        raise OptionError("a cluster's workers cannot read standard input; name a shared file")


def _check_stdout(names: Sequence[str], report: str | None, as_json: bool) -> None:
    users = ["the data"] * (STREAM in names) + ["--json"] * as_json
    users += ["--report"] * (descriptor(report or "") == 1)
    if len(users) > 1:
        raise OptionError(f"{' and '.join(users)} cannot share stdout; use --report FILE.json")


def _verify_pairs(
    inputs: list[str], against: str | None, arguments: dict[str, Any]
) -> tuple[list[str], Callable[[str], str]]:
    """The archives among the arguments, and a function that gives each one's original."""
    if against is not None:
        if not os.path.isdir(against):
            raise InputError(f"--against {against} is not a folder; name that of the originals")
        return inputs, partial(outputs.original_in, against)
    if are_archives(inputs[0], inputs[1:]):
        return inputs, lambda _: ""
    original = chosen_original(inputs[1:], arguments) or ""
    return inputs[:1], lambda _: original


def _output_of(
    command: str, placement: outputs.OutputPlace, source: str, selection: Selection, is_part: bool
) -> str:
    if command == "compress":
        is_stack = selection.stack and selection.listed
        return placement.stack_of(source) if is_stack else placement.archive_of(source)
    if command == "append":
        return source
    if command == "complete":
        return placement.completed_of(source)
    if command == "decompress":
        return placement.restored_of(source, is_part)
    return placement.factors_of(source) if command == "factors" else placement.file or ""


def run_command(command: str, arguments: dict[str, Any]) -> int:
    take = arguments.pop
    inputs, compares = list(take("inputs")), command == "verify"
    where = take("output", None), take("output_dir", None), take("to", None)
    mirror, keep_going = take("output_dir_mirror", None), take("keep_going", False)
    report_name, as_json, quiet = take("report", None), take("as_json"), take("quiet")
    force, resume = take("force"), take("skip_existing", False)
    processes, scheduler = take("jobs", 1), take("scheduler", None)
    index, tolerances = take("index", None), take("tolerances", ())
    cut = Cut(*map(take, ("stored", "rank", "tol", "reported"))) if command == "factors" else Cut()
    frame_axis, log = Options.from_names(per=take("frame_axis", None)).per, take("log", None)
    strict, verbose = take("strict", False), take("verbose", False)
    _check_stdin([*inputs, arguments.get("files_from")], scheduler)
    batch.stop_on_termination()
    if compares:
        inputs, original_of = _verify_pairs(inputs, take("against"), arguments)
    chosen, additions = chosen_inputs(command, inputs[command == "append" :], arguments), []
    if command == "append":  # one job, for the archive
        chosen, additions = [(inputs[0], Selection())], chosen
    inputs, options = [name for name, _ in chosen], Options.from_names(**arguments)
    if command == "compress" and options.rules and len(inputs) > 1:
        from tsvdcli.pipeline.commands.compress import for_batch

        options = for_batch(options, chosen)
    for tol in tolerances:
        Target(tol=tol)

    placement = outputs.OutputPlace.of(command, inputs, *where, mirror)
    names = [_output_of(command, placement, *source, index is not None) for source in chosen]
    _check_stdout(names, report_name, as_json)
    outputs.check_distinct(inputs, names, report_name)
    if placement.folder:
        outputs.make_folder(placement.folder)
    for name in filter(None, names if placement.mirrors else ()):
        outputs.make_folder(os.path.dirname(name))
    others = list(map(original_of, inputs)) if compares else names
    originals = [(name, Selection()) for name in others if name and compares] + additions
    report = ReportFile(report_name, chosen + originals, force, resume) if report_name else None
    for place in {staging_place(name) for name in names if name and resume}:
        remove_abandoned(place)

    drawn = _MOST_INPUTS_DRAWN if report and report.is_page else 0
    jobs = [
        Job(
            source, other, selection, options, force=force, scheduler=scheduler, index=index,
            tolerances=tolerances, with_figures=k < drawn, cut=cut, strict=strict,
            keep_going=keep_going, additions=tuple(additions),
            to=placement.to, compares=compares, skipped=resume and bool(other) and is_taken(other),
            frame_axis=frame_axis, log=log,
        )
        for k, ((source, selection), other) in enumerate(zip(chosen, others, strict=True))
    ]  # fmt: skip
    outcomes = []
    with closing(_outcomes(command, jobs, processes, quiet)) as results:
        for source, name, outcome in zip(inputs, names, results, strict=True):
            outcome.report.input, outcome.report.output = source, name or None
            display.show(command, outcome.report, as_json, quiet, len(jobs) > 1, verbose)
            outcomes.append(outcome)
    if len(outcomes) > 1 and not quiet and command != "list":
        display.show_summary(command, [outcome.report for outcome in outcomes])
    failed = [outcome for outcome in outcomes if outcome.report.error]
    is_batch = len(outcomes) > 1 or resume or where[1] or mirror
    if report and (is_batch or not failed or isinstance(failed[0].report, ArchiveReport)):
        report.write(command, outcomes)
    return 0 if not failed else 2 if len(outcomes) == 1 and failed[0].wrong_usage else 1
