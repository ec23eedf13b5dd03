"""`tsvd factors`, for one archive."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from tsvdcli.archive.container import Archive, reading_archive
from tsvdcli.archive.factor_file import PLAIN_SUFFIXES
from tsvdcli.archive.matlab_file import MATLAB_SUFFIX, write_for_matlab
from tsvdcli.archive.member_file import as_member, member_name, name_member, names_member
from tsvdcli.archive.opening import open_archive
from tsvdcli.archive.packed import PackedArchive
from tsvdcli.archive.reader import ArchiveReader, open_reader
from tsvdcli.archive.stored_factors import NO_FACTORS, StoredFactors
from tsvdcli.archive.stored_file import write_stored_file
from tsvdcli.archive.tensor_record import Setting, tensor_settings, with_files
from tsvdcli.core.arrays import Array, is_numeric
from tsvdcli.core.errors import InputError, OptionError
from tsvdcli.core.options import Target
from tsvdcli.core.progress import Progress
from tsvdcli.core.selection import Selection
from tsvdcli.core.threads import using_threads
from tsvdcli.core.tiling import room_for_data
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import Source
from tsvdcli.pipeline.compressing.factor_encoder import write_plain_factors
from tsvdcli.pipeline.compressing.filling import without_holes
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


def restored_stack(reader: ArchiveReader, array: int) -> Variable:
    """What the archive restores of an array, with its files and without any holes."""
    variable = replace(reader.stored[array], fills=reader.manifest.arrays[array].fills)
    return without_holes(with_files(reader.archive, array, variable))


def _setting(archive: Archive, array: int, variable: Variable, job: Job) -> Setting | None:
    if job.options.names_the_tensor:
        return None
    reported, nearest = tensor_settings(archive, array, variable)
    if job.cut.reported and not reported.rank:
        raise InputError(
            f"its report gives no tubal rank for the whole of {variable.name}; "
            "give --rank or --tol in place of --reported"
        )
    return reported if job.cut.reported else nearest


def are_as_asked(
    factors: ArchiveReader, reader: ArchiveReader, chosen: list[int], job: Job
) -> bool:
    """Whether factors that exist are of the tensor that the job names, and of a reported rank."""
    made, options = factors.manifest.options, job.options
    if (tuple(made.get("reshape", ())) or None, made.get("layout")) != (
        options.reshape,
        options.layout,
    ):
        return False
    settings = (_setting(reader.archive, k, restored_stack(reader, k), job) for k in chosen)
    return not job.cut.reported or all(
        setting and setting.rank == entry.tubal_rank
        for setting, entry in zip(settings, factors.manifest.arrays, strict=True)
    )


def _write_decomposed(
    reader: ArchiveReader, job: Job, staged: Path, is_hdf5: bool, progress: Progress
) -> ArchiveReport:
    """The t-SVD of what the archive restores, as the tensor of its report or of the options."""
    archive, entries = reader.archive, reader.manifest.arrays
    chosen, cut = chosen_arrays(archive, job.selection), job.cut
    variables = [restored_stack(reader, k) for k in chosen]
    settings = [_setting(archive, k, one, job) for k, one in zip(chosen, variables, strict=True)]
    errors = [entries[k].errors.rmse / (entries[k].scales[0] or 1) for k in chosen]
    tol = min([_EXPORT_TOLERANCE, *(max(error / 100, 1e-12) for error in errors if error)])
    rank, transform = cut.rank, job.options.transform
    if cut.reported:
        rank = max(setting.rank or 1 for setting in settings if setting)
        transform = archive.manifest.options.get("transform", "auto")
    is_cut = rank or cut.tol
    target = Target(tol=cut.tol, rank=rank) if is_cut else Target(tol=tol)
    options = replace(job.options, target=target, transform=transform)
    kind = "npz" if len(chosen) > 1 else "npy"
    source = Source(kind, variables, suffix=f".{kind}")
    written = write_plain_factors(source, staged, is_hdf5, Selection(), options, progress, settings)
    with open_archive(staged) as factors:
        report = archive_report(factors)
    if cut.reported:  # they are what the report promised, so there is nothing to warn of
        report.warnings = []
    report.warnings += [warning for warning in written.warnings if warning.startswith("--layout")]
    if not is_cut and report.output_bytes > report.input_bytes:
        report.warnings.append(
            "these factors give the restored array to its last digits, and are larger than it; "
            "--reported, --rank and --tol write fewer, and --stored the archive's own"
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
                named = found.members(region) if found else {"X": archive.decode(array, number)}
                if found:
                    named["transform"] = name_member(archive.describe(array, number)["transform"])
                named["tsvd_tile"] = as_member(archive.tile(array, number)[0])
            named["name"] = name_member(entries[array].name)
            if not number and (files := with_files(archive, array, reader.stored[array]).files):
                named["frames"] = names_member(files)
            named["dtype"] = name_member(entries[array].native_type.str)
            named["tsvd_region"] = np.array([(part.start, part.stop) for part in region], np.int64)
            for axis, part in enumerate(region):
                named.setdefault(f"along{axis}", np.arange(part.start, part.stop))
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
    is_hdf5, options = (PLAIN_SUFFIXES | {MATLAB_SUFFIX: False}).get(job.suffix), job.options
    if is_hdf5 is None:
        raise OptionError("factors are written to .npz, .h5 or .mat; name the output so")
    if job.cut.stored and options.names_the_tensor:
        raise OptionError("--stored writes the factors as they are; drop --layout and --reshape")
    if job.cut.reported and (options.names_the_tensor or options.transform != "auto"):
        raise OptionError(
            "--reported has the report's tensor and transform; for others give --rank or --tol"
        )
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
        if job.suffix == MATLAB_SUFFIX:
            npz = staged.rename(staged.with_name(staged.name + ".npz"))
            write_for_matlab(npz, staged)
            npz.unlink()
            report.resize(staged.stat().st_size)
    return Outcome(report)
