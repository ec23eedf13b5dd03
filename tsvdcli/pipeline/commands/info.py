"""`tsvd info` and `tsvd list`, for one archive."""

from __future__ import annotations

from tsvdcli.archive.opening import open_archive
from tsvdcli.core.progress import Progress
from tsvdcli.formats.storage.tree import natural_key
from tsvdcli.pipeline.files.inputs import readable_archive
from tsvdcli.pipeline.job import Job
from tsvdcli.reports.listing import Listing, rows_of
from tsvdcli.reports.of_archive import archive_report
from tsvdcli.reports.report import ArchiveReport, Outcome


def recorded_report(name: str) -> ArchiveReport:
    with readable_archive(name) as path, open_archive(path) as archive:
        return archive_report(archive)


def describe_file(job: Job, progress: Progress) -> Outcome:
    return Outcome(recorded_report(job.input))


def list_file(job: Job, progress: Progress) -> Outcome:
    with readable_archive(job.input) as location, open_archive(location) as archive:
        rows = [row for row in rows_of(archive.manifest) if job.selection.admits(row.name)]
    is_folder = any(row.kind != "array" for row in rows)
    rows = sorted(rows, key=lambda row: natural_key(row.name)) if is_folder else rows
    return Outcome(Listing(rows=rows))
