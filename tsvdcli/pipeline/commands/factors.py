"""`tsvd factors`, for one archive."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from tsvdcli.archive.container import Archive, reading_archive
from tsvdcli.archive.factor_file import PLAIN_SUFFIXES
from tsvdcli.archive.member_file import as_member, member_name, name_member
from tsvdcli.archive.opening import open_archive
from tsvdcli.archive.packed import PackedArchive
from tsvdcli.archive.reader import ArchiveReader, open_reader
from tsvdcli.archive.stored_factors import NO_FACTORS, StoredFactors
from tsvdcli.archive.stored_file import write_stored_file
from tsvdcli.core.arrays import Array, is_numeric
from tsvdcli.core.errors import InputError, OptionError
from tsvdcli.core.options import Target
from tsvdcli.core.progress import Progress
from tsvdcli.core.selection import Selection
from tsvdcli.core.threads import using_threads
from tsvdcli.core.tiling import room_for_data
from tsvdcli.formats.protocol import Source
from tsvdcli.pipeline.factor_encoder import Setting, write_plain_factors
from tsvdcli.pipeline.files.inputs import readable_archive
from tsvdcli.pipeline.files.outputs import check_output, writable
from tsvdcli.pipeline.job import Job
from tsvdcli.reports.of_archive import archive_report
from tsvdcli.reports.report import ArchiveReport, Outcome

_EXPORT_TOLERANCE = 1e-6
_COPIES_HELD = 3
"""Of a set of stored factors, while it is made."""


def chosen_arrays(archive: Archive, selection: Selection) -> list[int]:
    entries = archive.manifest.arrays
    names = selection.pick([entry.name for entry in entries])
    chosen = [
        index
        for index, entry in enumerate(entries)
        if entry.name in names and is_numeric(entry.dtype) and entry.nbytes
        and (selection.dataset or not entry.exact)
    ]  # fmt: skip
    if not chosen:
        raise InputError("it holds no compressed array; `tsvd info` lists what it does hold")
    return chosen


def _setting(archive: Archive, array: int) -> Setting | None:
    """The archive's layout and tube transform, where plain factors can have them."""
    setting = (
        archive.tube_setting(array) if archive.manifest.arrays[array].tile_count == 1 else None
    )
    if not setting or not (split := setting[0].split):
        return setting
    return None if split.length % split.width else (replace(setting[0], split=None), setting[1])


def _write_decomposed(
    reader: ArchiveReader, job: Job, staged: Path, is_hdf5: bool, progress: Progress
) -> ArchiveReport:
    """The t-SVD of what the archive restores, under its layout and tube transform."""
    archive, entries = reader.archive, reader.manifest.arrays
    chosen, cut = chosen_arrays(archive, job.selection), job.cut
    variables = [replace(reader.stored[k], fills=entries[k].fills) for k in chosen]
    settings = [_setting(archive, k) for k in chosen]
    errors = [entries[k].errors.rmse / (entries[k].scales[0] or 1) for k in chosen]
    tol = min([_EXPORT_TOLERANCE, *(max(error / 100, 1e-12) for error in errors if error)])
    is_cut = cut.rank or cut.tol
    options = replace(
        job.options, target=Target(tol=cut.tol, rank=cut.rank) if is_cut else Target(tol=tol)
    )
    kind = "npz" if len(chosen) > 1 else "npy"
    source = Source(kind, variables, suffix=f".{kind}")
    write_plain_factors(source, staged, is_hdf5, Selection(), options, progress, settings)
    with open_archive(staged) as written:
        report = archive_report(written)
    if not is_cut and report.output_bytes > report.input_bytes:
        report.warnings.append(
            "these factors give the restored array to its last digits, and are larger than it; "
            "--stored writes the archive's own, and --rank or --tol fewer"
        )
    return report


def _write_stored(
    reader: ArchiveReader, job: Job, staged: Path, is_hdf5: bool, progress: Progress
) -> ArchiveReport:
    """A set of members for each tile. One without factors has its values instead."""
    archive = reader.archive
    if not isinstance(archive, PackedArchive):
        raise InputError("it holds plain factors already; load it with NumPy or h5py")
    entries = archive.manifest.arrays
    tiles = [
        (k, number, region)
        for k in chosen_arrays(archive, job.selection)
        for number, region in enumerate(entries[k].tiles())
    ]

    def factors_of(array: int, tile: int) -> StoredFactors | None:
        return StoredFactors.of_tile(*archive.tile(array, tile))

    with reading_archive():
        sizes = [(found.rank, found.nbytes) for tile in tiles if (found := factors_of(*tile[:2]))]
    if not sizes:
        raise InputError(NO_FACTORS)
    rank, largest = map(max, zip(*sizes, strict=True))
    if _COPIES_HELD * largest > room_for_data(job.options.memory):
        more = math.ceil(_COPIES_HELD * largest / 2**30 + 0.3)
        raise InputError(f"a set of its factors takes {largest:,} bytes; give --memory {more}G")

    def members() -> Iterator[tuple[str, Array]]:
        for place, (array, number, region) in enumerate(tiles):
            with reading_archive(), np.errstate(all="ignore"):
                found = factors_of(array, number)
                named = found.members() if found else {"X": archive.decode(array, number)}
                if found:
                    named["transform"] = name_member(archive.describe(array, number)["transform"])
                named["tsvd_tile"] = as_member(archive.tile(array, number)[0])
            named["name"] = name_member(entries[array].name)
            named["dtype"] = name_member(entries[array].native_type.str)
            named["tsvd_region"] = np.array([(part.start, part.stop) for part in region], np.int64)
            for axis, part in enumerate(region):
                along = np.arange(part.start, part.stop)
                named[f"along{axis}"] = along[found.indices[axis]] if found else along
            yield from ((member_name(name, place), member) for name, member in named.items())
            progress((place + 1) / len(tiles))

    write_stored_file(staged, is_hdf5, members())
    report = archive_report(archive, size=staged.stat().st_size)
    report.tubal_rank, report.sets, report.warnings = rank, len(tiles), []
    if report.only_array:  # its parameter ratio is that of another rank
        report.only_array = replace(report.only_array, parameter_ratio=None)
    if bare := len(tiles) - len(sizes):
        report.warnings.append(
            f"{bare} of its {len(tiles)} arrays or tiles hold no factors, "
            "so the file has their values instead, as X"
        )
    return report


def export_factors(job: Job, progress: Progress) -> Outcome:
    is_hdf5 = PLAIN_SUFFIXES.get(job.suffix)
    if is_hdf5 is None:
        raise OptionError("factors are written to .npz or .h5; name the output so")
    check_output(job.other, job.input, job.force)
    write = _write_stored if job.cut.stored else _write_decomposed
    with (
        readable_archive(job.input) as path,
        open_reader(path) as reader,
        using_threads(job.options.threads),
        writable(job.other, job.force) as staged,
    ):
        report = write(reader, job, staged, is_hdf5, progress)
        job.heed(report.warnings)
    return Outcome(report)
