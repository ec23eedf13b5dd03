"""`tsvd info` and `tsvd verify`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from tsvdcli.algebra.decompose import Progress
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.manifest import Manifest
from tsvdcli.archive.opening import open_archive
from tsvdcli.archive.window import Window
from tsvdcli.arrays import Array, Region
from tsvdcli.bounds import Census, Limits, merged_by_index, within
from tsvdcli.errors import InputError, TargetError
from tsvdcli.formats.protocol import Selection, Source, Variable
from tsvdcli.holes import around_holes
from tsvdcli.measures import Errors, same_bits
from tsvdcli.pipeline.files import readable
from tsvdcli.pipeline.intake.reading import read_region
from tsvdcli.pipeline.jobs.job import Job, Outcome
from tsvdcli.pipeline.restoring.windows import open_windows
from tsvdcli.pipeline.review.figures import draw_figures
from tsvdcli.pipeline.review.original import open_original, same_side_data
from tsvdcli.pipeline.review.report import archive_report
from tsvdcli.pipeline.storing.entries import measured_entry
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


def _limits(recorded: ArrayEntry, census: Census) -> Limits:
    if recorded.exact:
        return Limits(0.0)
    if recorded.bound.target.is_bound:
        return recorded.bound.limits(census)
    # No bound was asked for, so the record stands as one.
    return Limits(1.01 * recorded.errors.rmse + 1e-5 * recorded.scales[1])


def _blocks(variable: Variable, window: Window) -> Iterator[tuple[Region, Array, Array]]:
    """Regions that leave out only the holes, with their original and restored values."""
    holes = variable.holes
    for region, restored in window.blocks():
        original = read_region(variable, region)
        restored = restored.reshape(original.shape).astype(original.dtype, copy=False)
        yield from ((part, original[at], restored[at]) for at, part in around_holes(holes, region))


def _measure(
    entry: ArrayEntry, variable: Variable, window: Window
) -> tuple[ArrayEntry, str | None]:
    """The entry with its errors measured anew, and how they break its own bound, if they do."""
    bound, fills = entry.bound, entry.fills
    axis = None if entry.exact else variable.channel_axis if bound.per is None else bound.per
    counts, parts, by_tile = [], [], []
    for region, original, restored in _blocks(variable, window):
        counts.append(Census.of(original, region, fills, axis, bound.alpha))
        if axis is None:
            parts.append(Errors.between(original, restored, fills))
        else:
            by_tile.append((region[axis].start, Errors.along(original, restored, fills, axis)))
            parts += by_tile[-1][1]
        alpha = within(bound.alpha, region)
        if alpha and not same_bits(*(v.take(alpha[1], alpha[0]) for v in (original, restored))):
            parts.append(Errors(1, math.inf, math.inf))
    census, errors, by_index = Census.merge(counts), Errors.merge(parts), merged_by_index(by_tile)
    limits = _limits(entry, census)
    measured = measured_entry(entry, census, limits, errors, by_index)
    return measured, limits.fault(entry.name, errors, by_index)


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
            results = list(map(_measure, manifest.arrays, variables, windows))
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
