"""`tsvd info` and `tsvd verify`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from tsvdcli.algebra.decompose import Progress
from tsvdcli.archive.manifest import Manifest
from tsvdcli.archive.opening import open_archive
from tsvdcli.errors import InputError, TargetError, listing
from tsvdcli.formats.protocol import Source
from tsvdcli.meaning.variable import Variable
from tsvdcli.pipeline.files import readable
from tsvdcli.pipeline.inventory import open_windows
from tsvdcli.pipeline.job import Job, Outcome
from tsvdcli.pipeline.review.figures import draw_figures
from tsvdcli.pipeline.review.original import (
    open_original,
    same_side_data,
    stray_frames,
)
from tsvdcli.pipeline.review.remeasuring import measure_anew
from tsvdcli.pipeline.review.report import archive_report
from tsvdcli.selection import Selection
from tsvdcli.threads import using_threads


def describe_file(job: Job, progress: Progress) -> Outcome:
    with readable(job.input) as path, open_archive(path) as archive:
        return Outcome(archive_report(archive, path.stat().st_size))


def _open_original(job: Job, path: Path, manifest: Manifest) -> Source:
    """The original, read with the choices that the archive was made with."""
    given = {name: value for name, value in vars(job.selection).items() if value}
    recorded = (
        Selection(rules=manifest.selection.rules)
        if job.selection.is_partial
        else manifest.selection
    )
    try:
        return open_original(path, manifest, replace(recorded, **given))
    except InputError as error:
        raise InputError(f"its original {job.other}: {error}") from error


def _pair_up(source: Source, manifest: Manifest, original: str) -> list[Variable]:
    named = {variable.name: variable for variable in source.variables}
    if len(manifest.arrays) == len(source.variables) == 1:
        named = {manifest.arrays[0].name: source.variables[0]}
    if strays := stray_frames(source, manifest):
        raise TargetError(
            f"only one of {original} and the archive has {listing(strays)}; "
            "give the folder that the archive was made from"
        )
    for entry in manifest.arrays:
        found = named.get(entry.name)
        if not found or (found.shape, found.dtype.newbyteorder("=")) != (
            entry.shape,
            entry.dtype.newbyteorder("="),
        ):
            raise TargetError(
                f"{original} has no {entry.dtype} array {entry.name} of shape {entry.shape}; "
                "give the file that the archive was made from"
            )
    return [replace(named[entry.name], fills=entry.fills) for entry in manifest.arrays]


def verify_file(job: Job, progress: Progress) -> Outcome:
    with (
        readable(job.input) as path,
        open_archive(path) as archive,
        using_threads(job.options.threads),
    ):
        manifest, size = archive.manifest, path.stat().st_size
        windows = open_windows(archive, progress=progress)
        archive.check_attachments()
        if not job.other:
            for window in windows:
                for _ in window.blocks():
                    pass
            return Outcome(archive_report(archive, size) | {"verified": "archive"})

        with readable(job.other) as original:
            source = _open_original(job, original, manifest)
            variables = _pair_up(source, manifest, job.other)
            results = list(map(measure_anew, manifest.arrays, variables, windows))
            measured, faults = [entry for entry, _ in results], [fault for _, fault in results]
            if not same_side_data(archive, source):
                faults.append("the files, names or metadata beside the arrays differ")
            outcome = Outcome(archive_report(archive, size, measured, source.size))
            if job.with_figures:
                outcome.figures = draw_figures(archive, variables)
    if fault := next(filter(None, faults), None):
        outcome.report["error"] = (
            f"against {job.other}, {fault}; keep the original and compress it again"
        )
    outcome.report["verified"] = None if fault else "bound"
    return outcome
