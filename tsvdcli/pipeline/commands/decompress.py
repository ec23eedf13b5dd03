"""`tsvd decompress`, for one archive."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tsvdcli.archive.damage import SIDE_DATA, Damage
from tsvdcli.archive.manifest import Manifest
from tsvdcli.archive.reader import ArchiveReader, FolderReader, open_reader
from tsvdcli.archive.tiles import select
from tsvdcli.core.bound import UNSCALED
from tsvdcli.core.cluster import open_executor
from tsvdcli.core.errors import ArchiveError, DamageError, OptionError, OutputError, listing
from tsvdcli.core.progress import Progress
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import Contents
from tsvdcli.formats.registry import BY_SUFFIX, Part
from tsvdcli.pipeline.commands.destination import (
    Destination,
    destination_of,
    header_to_write,
    only_values,
    write_contents,
)
from tsvdcli.pipeline.files.inputs import readable_archive
from tsvdcli.pipeline.files.outputs import check_output
from tsvdcli.pipeline.job import Job
from tsvdcli.reports.of_archive import archive_report
from tsvdcli.reports.report import ArchiveReport, Outcome

_ONLY_VALUES = "only array values were written; with no other option the whole original comes back"
_NO_HEADER = "only the data file was written; with -o FILE its header comes back too"


def _contents(job: Job, reader: ArchiveReader, to: Destination) -> Contents:
    """What to write: the whole input, or the part of it that the user has chosen."""
    manifest, selection, tiled = reader.manifest, job.selection, list(reader.tiled.values())
    everything = replace(reader.contents_for(selection), structure=to.structure or None)
    holds_files = reader.format.holds_files
    if holds_files and not to.is_own and (selection.include or selection.exclude):
        raise OptionError("--include and --exclude restore files; give a folder as the output")
    if to.is_own and (not selection.is_partial or to.format.part is Part.FILTERED):
        return everything
    is_extract = to.is_own and to.format.part is Part.EXTRACT
    chosen = reader.chosen_by(selection, among_all=is_extract)
    if is_extract:  # the writer adds the dimension scales
        kept = [array for array in chosen if array.name not in reader.tiled]
        return replace(everything, arrays=[*everything.arrays, *kept], structure=to.structure)
    if to.is_own and to.format.part is Part.WHOLE:
        if chosen != tiled:
            raise OptionError(f"{chosen[-1].name} is part of the header; write it with -o FILE.npy")
        return everything
    if not selection.is_partial and (job.index is not None or to.format.is_one_array):
        lossy = [reader.tiled[entry.name] for entry in manifest.arrays if not entry.exact]
        chosen = lossy or chosen
    if not chosen:
        raise OutputError(
            "it holds no compressed array; name one with --dataset, "
            "or leave out -o to restore the whole file"
        )
    if job.index is not None:
        Contents(chosen).only_array()
        chosen = [select(chosen[0], job.index)]
    scalings = {entry.name: entry.bound.scaling for entry in manifest.arrays}
    return Contents([_with_scaling(a, scalings.get(a.name, UNSCALED), reader) for a in chosen])


def _with_scaling(array: Variable, scaling: tuple[float, float], reader: ArchiveReader) -> Variable:
    """A new file gets the original's attributes for the scale and offset, in their own type."""
    found = reader.attributes(array.name) if scaling != UNSCALED else {}
    attributes = {key: found[key] for key in ("scale_factor", "add_offset") if key in found}
    return replace(array, scaling=scaling, attributes=attributes)


def _warnings(job: Job, manifest: Manifest, to: Destination, contents: Contents) -> list[str]:
    lacks_arrays = len(contents.arrays) < len(manifest.arrays) and not job.selection.is_partial
    lacks_side_data = any(manifest.attachments) and not contents.attachments
    is_bare = lacks_side_data or (lacks_arrays and job.index is None)
    lacks_header = to.format.is_pair(to.structure or {}) and to.header is None
    warnings = [only_values(_ONLY_VALUES, contents, to)] * is_bare + [_NO_HEADER] * lacks_header
    selection, written = job.selection, {array.name for array in contents.arrays}
    is_by_pattern = selection.is_partial and not selection.dataset
    if is_by_pattern and to.is_own and to.format.part is not Part.FILTERED:
        names = [kept.name for kept in manifest.kept if kept.name not in written]
        if unread := list(filter(selection.admits, names)):
            warnings.append(f"{listing(unread)} can only come back with the whole file")
    return warnings


def _restore(job: Job, reader: ArchiveReader, to: Destination) -> ArchiveReport:
    header = header_to_write(job, reader.attachments, to)
    contents = _contents(job, reader, to)
    warnings = _warnings(job, reader.manifest, to, contents)
    job.heed(warnings)
    write_contents(job, to, contents, header)
    report = archive_report(reader.archive)
    report.warnings, report.header = warnings, str(to.header) if to.header else None
    return report


def _nothing_restored(lost: list[str], advice: str = "") -> ArchiveError:
    return ArchiveError(
        f"the archive is damaged in {listing(lost, 20)}, so nothing was written; "
        f"fetch another copy of it{advice}"
    )


def _gaps(reader: ArchiveReader, damage: Damage) -> Iterator[tuple[int, float]]:
    """For each damaged array that has one, a value that the user's reader takes for missing."""
    for number in {number for number, _ in damage.tiles}:
        entry = reader.manifest.arrays[number]
        fills = [math.nan] if entry.dtype.kind in "fc" else entry.missing_values
        if entry.dtype.kind in "iu" and reader.format.xarray_reader and not damage.attachments:
            attributes = reader.attributes(entry.name)  # netCDF's default fill is not among them
            declared = [
                np.ravel(attributes.get(key, ())) for key in ("_FillValue", "missing_value")
            ]
            fills = [fill for fill in fills if any(fill in values for values in declared)]
        if fills:
            yield number, fills[0]


def _salvage_files(job: Job, reader: FolderReader, to: Destination) -> ArchiveReport:
    chosen, damaged = reader.chosen_paths(job.selection), reader.damage.files(reader.inventory)
    lost = [path for path in reader.inventory.spans if path in chosen & damaged]
    if len(lost) == len(chosen):
        raise _nothing_restored(lost)
    return replace(_restore(job, reader, to), lost=lost)


def _salvage_arrays(job: Job, reader: ArchiveReader, to: Destination) -> ArchiveReport:
    """A lost tile becomes a gap. An array that cannot hold one is left out."""
    entries, damage, selection = reader.manifest.arrays, reader.damage, job.selection
    arrays = reader.chosen_by(selection, among_all=True)
    names = [array.name for array in arrays]
    # The array of one file of a folder is a part of a stack, whose name it does not bear.
    is_file = reader.format.holds_files and not set(names) & set(reader.tiled)
    tiles = sorted(at for at in damage.tiles if entries[at[0]].name in names or is_file)
    lost = [reader.inventory.frames_in_tile(*at) for at in tiles]
    absent = {entries[k].name for k, _ in tiles if k not in damage.gaps}
    if absent and (is_file or absent == set(names) or job.index is not None):
        raise _nothing_restored(lost, ", or take the frames that are sound with --slice")
    if absent:
        lost += [f"the rest of {name} (it cannot hold a gap)" for name in sorted(absent)]
        rest = [array for array in arrays if array.name not in absent]
        if to.format.name == "mat":  # a new one holds only numbers
            rest = [array for array in rest if array.dtype.kind in "biufc"]
        job = replace(job, selection=Selection([array.name for array in rest]))
    is_new_file = absent and to.format.part is Part.VALUES and any(reader.manifest.attachments)
    lost += [SIDE_DATA] * bool(to.is_own and (damage.attachments or is_new_file))
    if damage.attachments and to.is_own:
        plain = BY_SUFFIX.get(reader.manifest.suffix.lower(), BY_SUFFIX.get(job.suffix))
        if not (plain and names) or to.format.part is Part.WHOLE:
            raise _nothing_restored(lost, ", or take its values with -o FILE.npz" * bool(names))
        to = Destination(to.path, plain)
    report = _restore(job, reader, to)
    return replace(report, lost=lost, warnings=[] if SIDE_DATA in lost else report.warnings)


def decompress_file(job: Job, progress: Progress) -> Outcome:
    with (
        readable_archive(job.input) as location,
        open_executor(job.scheduler, job.options.threads) as executor,
    ):
        with open_reader(location, executor, progress) as reader:
            reader.archive.is_skimmed = True
            to = destination_of(job, reader.manifest)
            check_output(to.path, job.input, job.force, to.format.is_folder)
            try:
                return Outcome(_restore(job, reader, to))
            except DamageError:
                if not job.keep_going or (damage := Damage.of(reader.archive)) == Damage():
                    raise
            damage = replace(damage, gaps=dict(_gaps(reader, damage)))
        with open_reader(location, executor, progress, damage=damage) as reader:
            reader.archive.is_skimmed = True
            if isinstance(reader, FolderReader) and to.is_own:
                report = _salvage_files(job, reader, to)
            else:
                report = _salvage_arrays(job, reader, to)
    if report.lost:
        report.error = (
            f"the archive is damaged, so {to.path} lacks {listing(report.lost)}; "
            "fetch another copy of it to get all"
        )
    return Outcome(report)
