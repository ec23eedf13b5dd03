"""`tsvd info` and `tsvd verify`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from tsvdcli.algebra.decompose import Progress
from tsvdcli.archive.manifest import ArrayEntry, Manifest
from tsvdcli.archive.opening import open_archive
from tsvdcli.archive.window import Window
from tsvdcli.errors import InputError, TargetError
from tsvdcli.formats.protocol import Selection, Source, Variable
from tsvdcli.formats.registry import open_source
from tsvdcli.measures import Errors, Statistics
from tsvdcli.options import Target
from tsvdcli.pipeline.decoding import open_windows
from tsvdcli.pipeline.figures import draw_figures
from tsvdcli.pipeline.files import readable
from tsvdcli.pipeline.jobs import Job, Outcome
from tsvdcli.pipeline.reading import read_region
from tsvdcli.pipeline.side_data import same_side_data
from tsvdcli.pipeline.summary import archive_report
from tsvdcli.threads import using_threads


def describe_file(job: Job, progress: Progress) -> Outcome:
    with readable(job.input) as path, open_archive(path) as archive:
        return Outcome(archive_report(archive, path.stat().st_size))


def _open_original(job: Job, path: Path, manifest: Manifest) -> Source:
    """The original, read with the choices that the archive was made with."""
    try:
        return open_source(
            path, job.selection if job.selection != Selection() else manifest.selection
        )
    except InputError as error:
        raise InputError(f"its original {job.other}: {error}") from error


def _pair_up(source: Source, manifest: Manifest, original: str) -> list[Variable]:
    named = {variable.name: variable for variable in source.variables}
    if len(manifest.arrays) == len(source.variables) == 1:
        named = {manifest.arrays[0].name: source.variables[0]}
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


def _measure(entry: ArrayEntry, variable: Variable, window: Window) -> ArrayEntry:
    statistics, errors = [], []
    for region, restored in window.blocks():
        original = read_region(variable, region)
        statistics.append(Statistics.of(original, entry.fills))
        restored = restored.reshape(original.shape).astype(original.dtype, copy=False)
        errors.append(Errors.between(original, restored, entry.fills))
    data = Statistics.merge(statistics)
    scales = (data.rms, data.half_range, data.deviation)
    return replace(entry, errors=Errors.merge(errors), scales=scales)


def _broken_bound(measured: ArrayEntry, recorded: ArrayEntry, target: Target) -> str | None:
    rmse = target.allowed_rmse(*measured.scales[:2])
    if recorded.exact:
        rmse = 0.0
    elif target.rank or target.ratio:  # no bound was asked for, so the record stands as one
        rmse = 1.01 * recorded.errors.rmse + 1e-5 * recorded.scales[1]
    errors = measured.errors
    if errors.within(rmse, target.max_error):
        return None
    if errors.max_error == float("inf"):
        return f"values of {measured.name} that must be exact differ"
    if not errors.within(rmse, None):
        return f"the RMSE of {measured.name} is {errors.rmse:.6g}, over the {rmse:.6g} allowed"
    return f"{measured.name} is off by {errors.max_error:.6g}, over the {target.max_error} allowed"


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
            measured = list(map(_measure, manifest.arrays, variables, windows))
            faults = [
                _broken_bound(*pair, manifest.target)
                for pair in zip(measured, manifest.arrays, strict=True)
            ]
            if not same_side_data(archive, source):
                faults.append("the files, names or metadata beside the arrays differ")
            outcome = Outcome(
                archive_report(archive, size, measured) | {"source_bytes": source.size}
            )
            if job.with_figures:
                outcome.figures = draw_figures(archive, variables)
    if fault := next(filter(None, faults), None):
        outcome.report["error"] = (
            f"against {job.other}, {fault}; keep the original and compress it again"
        )
    outcome.report["verified"] = None if fault else "bound"
    return outcome
