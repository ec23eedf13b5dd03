"""`tsvd append`, for one archive and all its additions."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from tsvdcli.archive.location import is_url
from tsvdcli.core.errors import InputError, OptionError, TargetError
from tsvdcli.core.progress import Progress, announce
from tsvdcli.core.selection import Selection
from tsvdcli.core.threads import using_threads
from tsvdcli.formats.registry import open_source
from tsvdcli.pipeline.appending.parts import Appender, appending_to
from tsvdcli.pipeline.commands.info import recorded_report
from tsvdcli.pipeline.files.inputs import folder_called_like, is_special, readable
from tsvdcli.pipeline.job import Job, check_present
from tsvdcli.reports.report import Outcome


@contextmanager
def _adding(name: str) -> Iterator[None]:
    try:
        check_present(name)
        announce("reading")
        yield
    except (InputError, TargetError) as error:
        raise type(error)(f"cannot add {name}: {error}") from error


def _add_frames(appender: Appender, name: str, selection: Selection) -> None:
    manifest = appender.manifest
    with readable(name) as path:
        if manifest.format == "raw" and not (selection.shape or selection.dtype):
            (entry,) = manifest.arrays  # a file with a header is read by that all the same
            selection = replace(selection, shape=(-1, *entry.shape[1:]), dtype=entry.dtype.str)
        source = open_source(path, selection)
        appender.add_frames(source)
    if not selection.is_partial and (source.array_count > 1 or any(source.files)):
        appender.warnings.append(f"only one array of {name} was added; keep it for the rest")
    appender.warnings += source.warnings


def _root_of(name: str, archive: str, is_flat: bool) -> tuple[Path, str]:
    """The folder that the archive's paths start from, and the path of this input in it.

    That is the nearest one on the way that is called like the archive, or else the input itself.
    """
    path = Path(os.path.abspath(name))
    if root := folder_called_like(archive, path):
        return root, path.relative_to(root).as_posix()
    if path.is_dir():
        return path, "."
    if not is_flat or is_special(name):
        raise InputError(
            "its path in the archive is not known; give the whole folder, and --include for it"
        )
    return path.parent, path.name


def _add_files(appender: Appender, job: Job) -> int:
    """Files of one folder are added together, so that they can share a stack."""
    from tsvdcli.pipeline.appending.folders import add_files

    paths = appender.reader.format.paths(appender.manifest.structure)
    is_flat = not any("/" in path for path in paths)
    by_root: dict[Path, list[str]] = {}
    for name, selection in job.additions:
        with _adding(name):
            is_list = selection.stack and selection.listed  # then they are chosen already
            root, inner = (Path(name), ".") if is_list else _root_of(name, job.input, is_flat)
            by_root.setdefault(root, []).append(inner)
    passed_over = 0
    for root, only in by_root.items():
        selection = job.additions[0][1]
        with _adding(job.additions[0][0] if len(job.additions) == 1 else os.path.relpath(root)):
            passed_over += add_files(appender, root, selection, [] if "." in only else only)
    return passed_over


def append_to_file(job: Job, progress: Progress) -> Outcome:
    if is_url(job.input) or is_special(job.input):
        raise OptionError("only an archive on disk can be appended to; give its path")
    archive = Path(os.path.realpath(job.input))
    for name in (path for source, part in job.additions for path in part.paths_in(source)):
        if archive.is_relative_to(os.path.realpath(name)):
            raise OptionError(f"it would be added to itself, as a part of {name}; move it out")
    passed_over = None
    with (
        using_threads(job.options.threads),
        appending_to(job.input, job.options, progress) as appender,
    ):
        if appender.reader.format.holds_files:
            passed_over = _add_files(appender, job)
        else:
            for name, selection in job.additions:
                with _adding(name):
                    _add_frames(appender, name, selection)
        job.heed(appender.warnings)
    report = recorded_report(job.input)
    report.warnings, report.added, report.already_present = (
        appender.warnings,
        appender.added,
        passed_over,
    )
    return Outcome(report)
