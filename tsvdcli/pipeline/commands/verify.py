"""`tsvd verify`, for one archive."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from tsvdcli.archive.manifest import Manifest
from tsvdcli.archive.reader import open_reader
from tsvdcli.core.errors import InputError
from tsvdcli.core.progress import Progress
from tsvdcli.core.selection import Selection
from tsvdcli.core.threads import using_threads
from tsvdcli.pipeline.appending.part_check import matching_part
from tsvdcli.pipeline.checking.figures import draw_figures
from tsvdcli.pipeline.checking.verifier import check_integrity, verify
from tsvdcli.pipeline.files.inputs import readable, readable_archive
from tsvdcli.pipeline.job import Job
from tsvdcli.reports.of_archive import archive_report
from tsvdcli.reports.report import Outcome


def _selection(job: Job, manifest: Manifest) -> Selection:
    """The choices that the archive was made with, unless the user gives others."""
    given = {name: value for name, value in vars(job.selection).items() if value}
    recorded = manifest.selection
    if job.selection.is_partial:
        recorded = Selection(rules=recorded.rules, matrices=recorded.matrices)
    return replace(recorded, **given, memory=job.options.memory)


@contextmanager
def _reading_original(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"its original {name}: {error}") from error


def verify_file(job: Job, progress: Progress) -> Outcome:
    with (
        readable_archive(job.input) as path,
        open_reader(path, progress=progress) as reader,
        using_threads(job.options.threads),
    ):
        if not job.other:
            check_integrity(reader)
            return Outcome(replace(archive_report(reader.archive), verified="archive"))
        selection, named = _selection(job, reader.manifest), job.selection.listed
        with readable(job.other) as original, _reading_original(job.other):
            if part := matching_part(reader, job.input, original.absolute(), selection):
                report = archive_report(reader.archive)
                report.warnings += part.warnings
                return Outcome(replace(report, verified="bound", verified_part=part.words))
            with verify(reader, original.absolute(), selection, job.other, named) as verdict:
                report = archive_report(reader.archive, verdict.entries, verdict.source_bytes)
                report.warnings += verdict.warnings
                drawn = verdict.originals, job.options.memory
                figures = draw_figures(reader, *drawn) if job.with_figures else {}
    if fault := verdict.fault:
        report.error = f"against {job.other}, {fault}; keep the original and compress it again"
    report.verified = None if fault else "bound"
    return Outcome(report, figures)
