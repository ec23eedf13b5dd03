"""`--skip-existing`, for one input whose output is there already."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from tsvdcli.archive.entry import target_fields
from tsvdcli.archive.manifest import Manifest
from tsvdcli.archive.opening import open_archive
from tsvdcli.core.errors import ArchiveError, TargetError
from tsvdcli.core.progress import Progress
from tsvdcli.core.selection import Selection
from tsvdcli.formats.protocol import Source
from tsvdcli.formats.registry import open_source
from tsvdcli.pipeline.assignment import assign
from tsvdcli.pipeline.commands.info import recorded_report
from tsvdcli.pipeline.commands.verify import verify_file
from tsvdcli.pipeline.entries import manifest_for
from tsvdcli.pipeline.files.inputs import is_special, peek
from tsvdcli.pipeline.job import Job
from tsvdcli.reports.report import ArchiveReport, BareReport, Outcome

_REDO = "remove it, or run this input again with --force and without --skip-existing"
_ONLY_STEER_THE_SEARCH = ("effort", "block_size", "power_iters", "oversample", "seed")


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
    is_present, fault = os.path.exists(job.input) or is_special(job.input), None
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
    except ArchiveError as error:
        cause = str(error).split(";")[0]
        raise ArchiveError(f"{job.other} exists, but {cause}; {_REDO}") from error
    except TargetError as error:
        fault = str(error)
    if fault:
        differences.append(f"was made from something else ({fault.split(';')[0]})")
    if differences:
        report.warnings.append(f"{job.other} {' and '.join(differences)}; {_REDO}")
    return Outcome(report, figures)


def skip_decompress(job: Job, progress: Progress) -> Outcome:
    """As for a restored file, the report is that of the archive, if that is still there."""
    if os.path.exists(job.input) or is_special(job.input):
        return Outcome(replace(recorded_report(job.input), warnings=[]))
    return Outcome(BareReport())


def skip_complete(job: Job, progress: Progress) -> Outcome:
    return Outcome(BareReport())


def skip_factors(job: Job, progress: Progress) -> Outcome:
    """The report of the factors that exist. Stored factors have that of their archive."""
    with suppress(ArchiveError):
        report = recorded_report(job.other)
        report.warnings = []
        cut = {name: value for name in ("rank", "tol") if (value := getattr(job.cut, name))}
        if cut and cut != report.target:
            then = _spelled(report.target)
            report.warnings.append(f"{job.other} was made for another target ({then}); {_REDO}")
        return Outcome(report)
    return skip_decompress(job, progress)
