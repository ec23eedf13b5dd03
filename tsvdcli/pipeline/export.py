"""`tsvd factors`, for one archive."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from tsvdcli.algebra.decompose import Progress
from tsvdcli.archive.factor_file import PLAIN_SUFFIXES
from tsvdcli.archive.opening import open_archive
from tsvdcli.arrays import is_numeric
from tsvdcli.errors import InputError, OptionError
from tsvdcli.formats.protocol import Selection, Source, Variable
from tsvdcli.options import Target
from tsvdcli.pipeline.decoding import open_windows
from tsvdcli.pipeline.factorising import factor_source
from tsvdcli.pipeline.files import check_output, readable, writable
from tsvdcli.pipeline.jobs import Job, Outcome
from tsvdcli.pipeline.summary import archive_report
from tsvdcli.threads import using_threads

_EXPORT_TOLERANCE = 1e-6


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
        options = replace(
            job.options,
            target=Target(tol=job.cut.tol, rank=job.cut.rank)
            if job.cut.rank or job.cut.tol is not None
            else Target(tol=tol),
        )
        source = Source(
            "npz" if len(chosen) > 1 else "npy",
            variables,
            suffix=".npz" if len(chosen) > 1 else ".npy",
        )
        with writable(job.other, job.force) as staged:
            factor_source(source, staged, is_hdf5, Selection(), options, progress, settings)
            with open_archive(staged) as written:
                return Outcome(archive_report(written, staged.stat().st_size))
