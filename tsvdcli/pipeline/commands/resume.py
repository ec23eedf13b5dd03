"""`--skip-existing`, for one input whose output is there already."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from tsvdcli.archive.entry import target_fields
from tsvdcli.archive.location import is_url
from tsvdcli.archive.manifest import Manifest
from tsvdcli.archive.matlab_file import is_for_matlab, read_from_matlab
from tsvdcli.archive.opening import open_archive
from tsvdcli.archive.reader import open_reader
from tsvdcli.archive.stored_file import StoredFile
from tsvdcli.core.errors import ArchiveError, TargetError, TsvdError
from tsvdcli.core.progress import Progress
from tsvdcli.core.scratch import MARK, Scratch, staging_folder
from tsvdcli.core.selection import Selection
from tsvdcli.formats.protocol import Source
from tsvdcli.formats.registry import open_source
from tsvdcli.pipeline.checking.existing import (
    are_factors_of,
    are_stored_in,
    check_not_empty,
    is_completion_of,
    is_same_output,
)
from tsvdcli.pipeline.checking.verifier import check_integrity
from tsvdcli.pipeline.commands.decompress import decompress_file
from tsvdcli.pipeline.commands.factors import are_as_asked, chosen_arrays, restored_stack
from tsvdcli.pipeline.commands.info import recorded_report
from tsvdcli.pipeline.commands.verify import verify_file
from tsvdcli.pipeline.compressing.assignment import assign
from tsvdcli.pipeline.compressing.entries import manifest_for
from tsvdcli.pipeline.files.inputs import is_special, peek, readable, readable_archive
from tsvdcli.pipeline.files.outputs import staging_place
from tsvdcli.pipeline.job import Job
from tsvdcli.reports.of_archive import archive_report
from tsvdcli.reports.report import ArchiveReport, BareReport, Outcome, Report

_REDO = "remove it, or run this input again with --force and without --skip-existing"
_FOREIGN = "was made from something else"
_ONLY_STEER_THE_SEARCH = ("effort", "block_size", "power_iters", "oversample", "seed")


@contextmanager
def _reading_output(job: Job, errors: type[TsvdError] = TsvdError) -> Iterator[None]:
    try:
        yield
    except errors as error:
        cause = str(error).split(";")[0]
        raise ArchiveError(f"{job.other} exists, but {cause}; {_REDO}") from error


def _warned(report: Report, job: Job, differences: list[str]) -> Report:
    if differences:
        report.warnings.append(f"{job.other} {' and '.join(differences)}; {_REDO}")
    return report


def _spelled(settings: dict[str, Any]) -> str:
    """Settings as options, which look the same whether they came from a manifest or a user."""
    shares = {name: f"{100 * settings[name]:.15g}%" for name in settings.get("percentages", ())}
    settings = settings | shares | {"percentages": None}
    return " ".join(
        f"--{name.replace('_', '-')}"
        + ("" if value is True else f" {json.dumps(value)}".replace('"', ""))
        for name, value in sorted(settings.items())
        if (value or (value == 0 and value is not False)) and name not in _ONLY_STEER_THE_SEARCH
    )


def _differences(job: Job, made: Manifest, is_present: bool) -> Iterator[str]:
    """How the request that an archive was made for differs from this one."""
    asked = manifest_for(Source(made.format, []), job.selection, job.options, [], [])
    then, now = (_spelled(target_fields(m.target) | m.options) for m in (made, asked))
    if then != now:
        yield f"was made for another target ({then or 'the default'}, not {now or 'the default'})"
    elif _spelled(asdict(made.selection)) != _spelled(asdict(asked.selection)):
        yield "was made with other rules, or from another part of the input"
    elif job.options.rules and is_present:
        source = replace(open_source(peek(job.input), job.selection), name=job.input)
        entries = {entry.name: entry for entry in made.arrays if not entry.exact}
        for wanted in assign(source, job.selection, job.options)[0]:
            entry = entries.get(wanted.variable.name)
            if entry and (
                target_fields(entry.bound.target) != target_fields(wanted.bound.target)
                or entry.keep != wanted.options.keep
                or (wanted.options.per is not None and entry.bound.per != wanted.bound.per)
            ):
                yield f"was made for another target on {entry.name}"


def skip_compress(job: Job, progress: Progress) -> Outcome:
    """The report of the archive that exists, with a warning if it is not the one asked for.

    An input that has been deleted since leaves only the target to compare.
    """
    check = replace(job, input=job.other, other=job.input, selection=Selection(), strict=False)
    is_present, fault = _has_input(job), None
    with _reading_output(job, ArchiveError):
        try:
            report, figures = recorded_report(job.other), {}
            with open_archive(Path(job.other)) as archive:
                differences = list(_differences(job, archive.manifest, is_present))[:1]
            if is_present:
                measured = verify_file(check, progress)
                fault = measured.report.error
                if isinstance(measured.report, ArchiveReport) and not fault:
                    report.source_bytes = measured.report.source_bytes
                    report.source_ratio = measured.report.source_ratio
                    figures = measured.figures
        except TargetError as error:
            fault = str(error)
    if fault:
        differences.append(f"{_FOREIGN} ({fault.split(';')[0]})")
    return Outcome(_warned(report, job, differences), figures)


def _has_input(job: Job) -> bool:
    return os.path.exists(job.input) or is_special(job.input) or is_url(job.input)


def skip_decompress(job: Job, progress: Progress) -> Outcome:
    """It is restored anew beside the output, to compare. The report is that of the archive."""
    output = Path(os.path.abspath(job.other))
    if not _has_input(job):
        return _without_input(job)
    # Inside a Zarr store, the new one would count as a part of it.
    place = output.parent if os.access(output.parent, os.W_OK) else staging_place(job.other)
    with staging_folder(place, f".tsvd-{MARK}", ".partial") as top:
        name = os.path.join(top, output.name) + "/" * job.other.endswith("/")
        outcome = decompress_file(replace(job, other=name, strict=False), progress)
        with _reading_output(job):
            is_same = all(is_same_output(new, output.with_name(new.name)) for new in top.iterdir())
    outcome.report.warnings = []
    if isinstance(outcome.report, ArchiveReport):
        outcome.report.header = None
    return Outcome(_warned(outcome.report, job, [_FOREIGN] * (not is_same)))


def _without_input(job: Job) -> Outcome:
    """Nothing is left to compare the output with."""
    with _reading_output(job):
        check_not_empty(Path(job.other))
    return Outcome(BareReport())


def skip_complete(job: Job, progress: Progress) -> Outcome:
    if not _has_input(job):
        return _without_input(job)
    with readable(job.input) as path:
        source = open_source(path, job.selection)
        selection = replace(job.selection, matrices=all(one.exact for one in source.variables))
        source = open_source(path, selection) if selection.matrices else source
        with _reading_output(job):
            is_same = is_completion_of(Path(job.other), source, selection, job.options)
    return Outcome(_warned(BareReport(), job, [_FOREIGN] * (not is_same)))


def skip_factors(job: Job, progress: Progress) -> Outcome:
    """The report of the factors that exist. Stored factors have that of their archive."""
    output, differences = Path(job.other), []
    report: Report = BareReport()
    with ExitStack() as stack:
        with _reading_output(job):
            check_not_empty(output)
            if is_for_matlab(output):
                stack.callback((scratch := Scratch()).remove)
                read_from_matlab(Path(job.other), output := scratch.folder / "factors.npz")
            stored = StoredFile.open(output)
            tiles = list(stored.coded_tiles()) if stored else []
            if factors := None if stored else stack.enter_context(open_reader(output)):
                check_integrity(factors)
                report = made = archive_report(factors.archive)
                cut = {name: value for name in ("rank", "tol") if (value := getattr(job.cut, name))}
                if cut and cut != made.target:
                    differences.append(f"was made for another target ({_spelled(made.target)})")
        if bool(stored) != job.cut.stored:
            differences.append(f"was made {'with' if stored else 'without'} --stored")
        if _has_input(job):
            reader = stack.enter_context(
                open_reader(stack.enter_context(readable_archive(job.input)))
            )
            chosen = chosen_arrays(reader.archive, job.selection)
            if factors:
                originals = [restored_stack(reader, k) for k in chosen]
                is_same = are_factors_of(factors, originals)
                if is_same and not are_as_asked(factors, reader, chosen, job):
                    differences.append("was made for another tensor or rank")
            else:
                report = archive_report(reader.archive)
                is_same = are_stored_in(tiles, reader, chosen)
            differences += [_FOREIGN] * (not is_same)
    report.warnings = []
    return Outcome(_warned(report, job, differences))
