"""`tsvd info`, for one archive."""

from __future__ import annotations

from tsvdcli.archive.opening import open_archive
from tsvdcli.core.progress import Progress
from tsvdcli.pipeline.files.inputs import readable
from tsvdcli.pipeline.job import Job
from tsvdcli.reports.of_archive import archive_report
from tsvdcli.reports.report import ArchiveReport, Outcome


def recorded_report(name: str) -> ArchiveReport:
    with readable(name) as path, open_archive(path) as archive:
        return archive_report(archive)


def describe_file(job: Job, progress: Progress) -> Outcome:
    return Outcome(recorded_report(job.input))
