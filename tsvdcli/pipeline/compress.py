"""`tsvd compress` and `tsvd factors`, for one input."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from tsvdcli.algebra.decompose import Progress
from tsvdcli.archive.opening import open_archive
from tsvdcli.arrays import is_numeric
from tsvdcli.errors import InputError, OptionError
from tsvdcli.formats.protocol import Selection, Source, Variable
from tsvdcli.formats.registry import open_source
from tsvdcli.options import Target
from tsvdcli.pipeline.figures import draw_figures
from tsvdcli.pipeline.files import check_output, readable, writable
from tsvdcli.pipeline.jobs import Job, Outcome
from tsvdcli.pipeline.pack import pack_source
from tsvdcli.pipeline.plain import factor_source
from tsvdcli.pipeline.report import archive_report
from tsvdcli.pipeline.runners import open_runner
from tsvdcli.pipeline.windows import open_windows
from tsvdcli.threads import using_threads

PLAIN_SUFFIXES = {".npz": False, ".h5": True, ".hdf5": True}
"""Whether each kind of plain factor file is HDF5."""

_EXPORT_TOLERANCE = 1e-6


def _size_warnings(report: dict[str, int], is_plain: bool) -> list[str]:
    size = report["output_bytes"]
    if is_plain and size > report["input_bytes"]:
        return ["the plain factors are larger than the input; a .tsvd output packs them"]
    if size > report["source_bytes"]:
        return [
            "the archive is larger than the source on disk; loosen the bound, or keep the source"
        ]
    return []


def compress_file(job: Job, progress: Progress) -> Outcome:
    is_hdf5 = PLAIN_SUFFIXES.get(Path(job.other).suffix.lower())
    if is_hdf5 is not None and job.scheduler:
        raise OptionError("plain factors cannot be tiled across a cluster; write a .tsvd file")
    check_output(job.other, job.input, job.force)
    with readable(job.input) as path, open_runner(job.scheduler, job.options.threads) as run:
        source = open_source(path, job.selection)
        with writable(job.other, job.force) as staged:
            if is_hdf5 is None:
                with staged.open("w+b") as file:
                    pack_source(source, file, job.selection, job.options, run, progress)
            else:
                factor_source(source, staged, is_hdf5, job.selection, job.options, progress)
            # The report comes from reading the file back, which tests its checksums too.
            with open_archive(staged) as archive:
                archive.check_attachments()
                outcome = Outcome(archive_report(archive, staged.stat().st_size))
                if job.with_figures:
                    outcome.figures = draw_figures(archive, source.variables)
    report = outcome.report
    report["source_bytes"] = source.size
    report["warnings"] += source.warnings + _size_warnings(report, is_hdf5 is not None)
    return outcome


def export_factors(job: Job, progress: Progress) -> Outcome:
    """The t-SVD of what an archive restores, under the archive's layout and tube transform."""
    is_hdf5 = PLAIN_SUFFIXES.get(Path(job.other).suffix.lower())
    if is_hdf5 is None:
        raise OptionError("factors are written to .npz or .h5; name the output so")
    check_output(job.other, job.input, job.force)
    with (
        readable(job.input) as path,
        open_archive(path) as archive,
        using_threads(job.options.threads),
    ):
        entries, windows = archive.manifest.arrays, open_windows(archive)
        names = job.selection.pick([entry.name for entry in entries])
        chosen = [
            index
            for index, entry in enumerate(entries)
            if entry.name in names and is_numeric(entry.dtype) and entry.nbytes
            and (job.selection.dataset or not entry.exact)
        ]  # fmt: skip
        if not chosen:
            raise InputError("it holds no compressed array; `tsvd info` lists what it does hold")
        variables = [
            Variable(w.name, w.shape, w.dtype, w.read, w.fills)
            for w in map(windows.__getitem__, chosen)
        ]
        settings = [archive.tube_setting(k) if entries[k].tile_count == 1 else None for k in chosen]
        errors = [entries[k].errors.rmse / (entries[k].scales[0] or 1) for k in chosen]
        tol = min([_EXPORT_TOLERANCE, *(max(error / 100, 1e-12) for error in errors if error)])
        options = replace(job.options, target=Target(tol=tol))
        source = Source(
            "npz" if len(chosen) > 1 else "npy",
            variables,
            suffix=".npz" if len(chosen) > 1 else ".npy",
        )
        with writable(job.other, job.force) as staged:
            factor_source(source, staged, is_hdf5, Selection(), options, progress, settings)
            with open_archive(staged) as written:
                return Outcome(archive_report(written, staged.stat().st_size))
