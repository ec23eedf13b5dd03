"""`tsvd compress`, for one input."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from tsvdcli.archive.factor_file import PLAIN_SUFFIXES
from tsvdcli.archive.reader import open_reader
from tsvdcli.core.cluster import open_executor
from tsvdcli.core.errors import TsvdError
from tsvdcli.core.options import Options
from tsvdcli.core.progress import Progress, announce
from tsvdcli.core.selection import AS_IT_IS, REFERRED_TO, Selection
from tsvdcli.formats.image import CHANGES
from tsvdcli.formats.protocol import UNNAMED, Source
from tsvdcli.formats.registry import FORMATS, open_source
from tsvdcli.formats.sidecars import has_sidecars, sidecar_warnings
from tsvdcli.pipeline.checking.figures import draw_figures
from tsvdcli.pipeline.checking.verifier import dry_run
from tsvdcli.pipeline.compressing.factor_encoder import write_plain_factors
from tsvdcli.pipeline.compressing.growth import write_without_growth
from tsvdcli.pipeline.compressing.rules import rules_in_batch
from tsvdcli.pipeline.files.inputs import STREAM, is_special, readable
from tsvdcli.pipeline.files.outputs import check_output, writable
from tsvdcli.pipeline.job import Job
from tsvdcli.reports.of_archive import archive_report
from tsvdcli.reports.report import ArchiveReport, Outcome


def _size_warnings(report: ArchiveReport, is_plain: bool, is_lossy: bool) -> list[str]:
    size = report.output_bytes
    if is_plain and size > report.input_bytes:
        return ["the plain factors are larger than the input; a .tsvd output packs them"]
    is_kept = any(array.reason in AS_IT_IS for array in report.kept_arrays or ())
    if report.source_bytes is not None and size > report.source_bytes and not is_kept:
        advice = "loosen the bound, or keep the source" if is_lossy else "keep the source"
        return [f"the archive is larger than the source on disk; {advice}"]
    return []


def _admits_holes(options: Options) -> bool:
    """A tensor or a rank that the user names is that of the real frames."""
    is_named = options.names_the_tensor or options.factored_only or options.target.rank
    return not (is_named or options.target.is_exact)


def for_batch(options: Options, inputs: Sequence[tuple[str, Selection]]) -> Options:
    """With rules that know whether they match in any input, as each may hold other arrays."""

    def sources() -> Iterator[Source]:
        for name, selection in inputs:
            if name != STREAM and not is_special(name):
                with suppress(TsvdError):  # its own job says so
                    yield open_source(Path(name), selection)

    return replace(options, rules=rules_in_batch(options.rules, sources()))


def _open(job: Job, path: Path, is_packed: bool, **reading: Any) -> Source:
    """`reading` has the fields of the selection that the pipeline sets."""
    source = open_source(path, replace(job.selection, **reading))
    is_renamed = source.structure.get("was") == "jpeg"
    if is_renamed and is_packed and not job.options.demands_factors and has_sidecars(path):
        source = open_source(path, replace(job.selection, as_is={UNNAMED: REFERRED_TO}))
    source.name = job.input
    source.warnings += sidecar_warnings(job.selection.paths_in(job.input))
    if is_packed and _admits_holes(job.options):
        return FORMATS[source.format].on_grids(source)
    return source


def compress_file(job: Job, progress: Progress) -> Outcome:
    is_hdf5 = PLAIN_SUFFIXES.get(job.suffix)
    for name in job.selection.paths_in(job.input):
        check_output(job.other, name, job.force)
    with readable(job.input) as path, open_executor(job.scheduler, job.options.threads) as executor:
        announce("reading")
        source = _open(job, path, is_hdf5 is None, memory=job.options.memory * executor.is_here)
        for partner in source.pair:
            check_output(job.other, str(partner), job.force)
        # A JPEG that proves smaller as it is will come back as it was.
        job.heed([warning for warning in source.warnings if CHANGES["jpeg"] not in warning])
        with writable(job.other, job.force) as staged:
            if is_hdf5 is None:
                reopen = partial(_open, job, source.path, True)
                source, written = write_without_growth(
                    source, reopen, staged, job.selection, job.options, executor, progress
                )
            else:
                written = write_plain_factors(
                    source, staged, is_hdf5, job.selection, job.options, progress, executor=executor
                )
            announce("checking")
            # The report comes from reading the file back, which tests its checksums too.
            with open_reader(staged) as reader:
                dry_run(reader, source, staged.parent)
                report = archive_report(reader.archive, written.entries, source.size)
                report.warnings += written.warnings + source.warnings
                is_lossy = not all(e.exact or e.bound.target.is_exact for e in written.entries)
                report.warnings += _size_warnings(report, is_hdf5 is not None, is_lossy)
                job.heed(report.warnings)
                figures = (
                    draw_figures(reader, source.variables, job.options.memory)
                    if job.with_figures
                    else {}
                )
    return Outcome(report, figures)
