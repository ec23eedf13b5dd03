"""The one verifier: it restores the whole input, and compares that file with the original.

`verify` restores the decoded arrays, with no limit, and measures each against its bound.
`dry_run` is for `compress`, whose tiles have been checked already. It restores the file around the
original's own values, within a budget of bytes, and these must come back bit for bit.
"""

from __future__ import annotations

import errno
import math
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from tsvdcli.archive.container import restoring
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.reader import ArchiveReader
from tsvdcli.core.arrays import Array, Region, is_numeric, region_shape
from tsvdcli.core.bound import Limits, precision_of
from tsvdcli.core.errors import InputError, OutputError, TargetError, frame_range, summary_of
from tsvdcli.core.mask import Mask
from tsvdcli.core.measures import Errors
from tsvdcli.core.scratch import Scratch
from tsvdcli.core.selection import Selection
from tsvdcli.core.statistics import ArrayStatistics, TileStatistics
from tsvdcli.core.variable import Reader, TiledReader, Variable
from tsvdcli.formats.protocol import (
    Attachment,
    Contents,
    OpenFiles,
    Source,
    for_writer,
    read_region,
    reading_input,
)
from tsvdcli.formats.registry import open_source
from tsvdcli.formats.views.items import as_listed
from tsvdcli.pipeline.checking.comparison import Comparison, have_same_bits, request_for
from tsvdcli.pipeline.checking.omissions import omissions
from tsvdcli.pipeline.compressing.assignment import statistics_plan
from tsvdcli.pipeline.compressing.entries import measured_entry, over_all_values

DRY_RUN_BYTES = 4 << 20
_BYTES_PER_READ = 1 << 16
"""The least that a read costs, so that thousands of tiny arrays use up a budget as well."""

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NO_ROOM = (
    "there is no room to restore it in the temporary folder, so only the archive's arrays were "
    "compared, and it is not proven that the file or its metadata comes back; "
    "set TMPDIR to a folder with room"
)
_OTHER_FORMAT = (
    "the archive was made from a file of another format, so only its arrays were compared; "
    "the rest of {} is not in it"
)


class _BudgetSpent(BaseException):
    """Stops a format's writer, which must not take it for an error of its own."""


@dataclass
class _Budget:
    """The bytes of values and side data that a writer may still take."""

    left: float

    def _spend(self, size: int) -> None:
        self.left -= size
        if self.left < 0:
            raise _BudgetSpent

    def _read(self, array: Variable, region: Region) -> Array:
        self._spend(max(math.prod(region_shape(region)) * array.dtype.itemsize, _BYTES_PER_READ))
        return array.read(region)

    def _pieces(self, attachment: Attachment) -> Iterator[bytes]:
        for piece in attachment():
            self._spend(len(piece))
            yield piece

    def metered(self, contents: Contents) -> Contents:
        return replace(
            contents,
            arrays=[replace(array, reader=partial(self._read, array)) for array in contents.arrays],
            attachments=[partial(self._pieces, attachment) for attachment in contents.attachments],
        )


def _restore(
    reader: ArchiveReader, arrays: Sequence[Variable], folder: Path, budget: int | None = None
) -> Path:
    """Write the whole input into a folder, with these values for its arrays."""
    contents = replace(reader.contents(), arrays=arrays)
    contents = contents if budget is None else _Budget(budget).metered(contents)
    path = folder / f"restored{reader.manifest.suffix}"
    reader.format.write(path, contents)
    if pair := reader.format.pair_at(path, reader.manifest.structure):
        with pair.header.open("wb") as file:
            file.writelines(contents.attachments[-1]())
    return path


def dry_run(reader: ArchiveReader, source: Source, folder: Path) -> None:
    """Fail, while the original still exists, if the file around its arrays cannot be rebuilt.

    `folder` is where scratch files may go.
    """
    reader.check_attachments()
    if not (source.structure or source.attachments):
        return
    arrays = [
        for_writer(replace(variable, dtype=entry.dtype, fills=entry.fills))
        for entry, variable in zip(reader.manifest.arrays, source.variables, strict=True)
    ]
    with tempfile.TemporaryDirectory(dir=folder) as scratch, closing(OpenFiles()) as files:
        try:
            restored = _restore(reader, arrays, Path(scratch), DRY_RUN_BYTES)
            request = request_for(reader, reader.manifest.selection, files)
            name = next(Comparison(reader, source.path, restored, request).changed_values(), None)
            fault = name and f"{name} would not come back as it is"
        except _BudgetSpent:
            return
        except Exception as error:
            if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno):
                raise
            fault = summary_of(error).partition(";")[0]
    if fault:
        raise InputError(
            f"tsvd could not restore it from its archive ({fault}); "
            "keep the file, or save its arrays as .npy and compress those"
        )


@dataclass
class Verdict:
    """`originals` are the original's arrays, and `entries` have the errors measured on them.

    `fault` says how the first array broke its bound, or else what differs in the file.
    """

    source_bytes: int | None
    originals: list[Variable] = field(default_factory=list)
    entries: list[ArrayEntry] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    fault: str | None = None

    def add(self, original: Variable, entry: ArrayEntry, fault: str | None) -> None:
        self.originals.append(original)
        self.entries.append(entry)
        self.fault = self.fault or fault


def check_integrity(reader: ArchiveReader) -> None:
    """Without an original: decode everything, which tests every checksum."""
    reader.check_attachments()
    for array in reader.stored:
        for _ in array.blocks():
            pass


@contextmanager
def verify(
    reader: ArchiveReader, original: Path, selection: Selection, name: str, named: Sequence[str]
) -> Iterator[Verdict]:
    """Compare an archive with the `selection` of its original, which messages call `name`.

    `named` are the files of a folder that the user has given as the original, if not all of it.
    The verdict's `originals` can be read until the context ends.
    """
    reader.check_attachments()
    own = reader.format
    is_tree = own.holds_files and original.is_dir()  # its files are found by the archive's record
    with ExitStack() as stack:
        request = request_for(reader, selection, files := OpenFiles())
        source = Source(own.name, []) if is_tree else open_source(original, request.selection)
        restored = _restore_if_room(reader, stack) if source.format == own.name else None
        stack.callback(files.close)
        comparison = Comparison(reader, original, restored, request) if restored else None
        if is_tree:
            with reading_input():
                view = comparison.original if comparison else own.view(original, request)
                source = own.reopen(original, request, view)
        if not comparison:
            yield _of_arrays(reader, source, name)
            return
        verdict = _of_files(comparison, source, name)
        with reading_input():
            verdict.warnings += omissions(comparison, own.holds_files, named)
        yield verdict


def _restore_if_room(reader: ArchiveReader, stack: ExitStack) -> Path | None:
    """The whole input in a temporary folder that lasts as long as the `stack`."""
    manifest = reader.manifest
    try:
        scratch = Scratch()
    except OutputError:
        return None
    stack.callback(lambda: scratch.remove())  # it would go as soon as nothing refers to it
    size = manifest.source_bytes or sum(entry.nbytes for entry in manifest.arrays)
    if size > shutil.disk_usage(scratch.folder).free:
        return None
    try:
        with restoring():
            return _restore(reader, list(reader.tiled.values()), scratch.folder)
    except OSError as error:
        scratch.remove()
        if error.errno in _DISK_FULL:
            return None
        with scratch.writing():
            raise


def _not_its_original(name: str, entry: ArrayEntry, strays: Sequence[str] = ()) -> TargetError:
    lack = f"{name} has no {entry.dtype} array {entry.name} of shape {entry.shape}"
    cause = f"{name} and the archive differ: {', and '.join(strays)}" if strays else lack
    return TargetError(f"{cause}; give the file that the archive was made from")


def _of_files(comparison: Comparison, source: Source, name: str) -> Verdict:
    """The values come from the views. The `source` adds only what the file declares of them."""
    verdict, declared = Verdict(source.size), {array.name: array for array in source.variables}
    for entry, original, restored in comparison.arrays():
        if not original:
            raise _not_its_original(name, entry, comparison.strays())
        if not restored:
            raise TargetError(f"the file that it restores lacks {entry.name}; keep the original")
        if (known := declared.get(entry.name)) and known.shape == entry.shape:
            original = replace(known, dtype=entry.dtype, reader=original.reader)
        if entry.exact and have_same_bits(original, restored):
            verdict.add(original, entry, None)
            continue
        measured, fault = measure_against_bound(entry, original, restored)
        changed = f"{entry.name} must be exact, and its bits differ" if entry.exact else None
        verdict.add(original, measured, fault or changed)
    verdict.fault = verdict.fault or comparison.differences() or None
    verdict.warnings += comparison.unproven()
    return verdict


def _of_arrays(reader: ArchiveReader, source: Source, name: str) -> Verdict:
    """Without a restored file to compare, the arrays are measured as they are decoded."""
    entries = reader.manifest.arrays
    verdict, declared = Verdict(source.size), {array.name: array for array in source.variables}
    if len(entries) == len(source.variables) == 1:
        declared = {entries[0].name: source.variables[0]}
    for entry, decoded in zip(entries, reader.stored, strict=True):
        known = declared.get(entry.name)
        if not (known and (listed := as_listed(known, decoded))):
            raise _not_its_original(name, entry)
        original = replace(known, dtype=entry.dtype, reader=listed.reader)
        verdict.add(original, *measure_against_bound(entry, original, decoded))
    if source.format == reader.format.name:
        verdict.warnings.append(_NO_ROOM)
    elif source.attachments or source.array_count > len(entries):
        verdict.warnings.append(_OTHER_FORMAT.format(name))
    return verdict


def _limits(recorded: ArrayEntry, statistics: ArrayStatistics) -> Limits:
    if recorded.exact:
        return Limits(0.0)
    limits = recorded.bound.limits(statistics, precision_of(recorded.dtype))
    if recorded.bound.target.is_bound:
        return limits
    # A rank or a ratio promises no error, so the recorded error serves as the bound.
    rmse = recorded.errors.rmse / statistics.dilution
    return replace(limits, rmse=1.01 * rmse + 1e-5 * recorded.scales[1])


def _frames_of(array: Variable, start: int, part: ArrayEntry) -> Variable:
    """The frames of one part, from `start` on along the first axis, in that part's tiles."""

    def shifted(read: Reader, region: Region) -> Array:
        return read((slice(start + region[0].start, start + region[0].stop), *region[1:]))

    each = len(array.files) // array.shape[0]
    return replace(
        array,
        shape=part.shape,
        reader=TiledReader(partial(shifted, array.reader), part.tile_shape),
        mask=array.mask and partial(shifted, array.mask),
        files=array.files[start * each : (start + part.shape[0]) * each],
    )


def _measure_parts(
    entry: ArrayEntry, variable: Variable, restored: Variable
) -> tuple[ArrayEntry, str | None]:
    """Each part of an array that was appended to is held to its own bound."""
    measured, fault = [], None
    for part, start, _ in entry.placed_parts:
        name = f"{entry.name} in {frame_range(start, start + part.shape[0])}"
        sides = _frames_of(variable, start, part), _frames_of(restored, start, part)
        found, own_fault = measure_against_bound(replace(part, name=name), *sides)
        if part.exact and not have_same_bits(*sides):
            own_fault = own_fault or f"{name} must be exact, and its bits differ"
        measured.append(replace(found, name=entry.name))
        fault = fault or own_fault
    return ArrayEntry.joined(measured), fault


def measure_against_bound(
    entry: ArrayEntry, variable: Variable, restored: Variable
) -> tuple[ArrayEntry, str | None]:
    """The entry with its errors measured anew, and how they break its own bound, if they do."""
    if entry.parts:
        return _measure_parts(entry, variable, restored)
    variable, bound = entry.applied_to(variable), entry.bound
    plan = statistics_plan(variable, bound if is_numeric(entry.dtype) and not entry.exact else None)
    plan = replace(plan, with_variation=plan.is_exact)
    yardstick = Limits(along=dict.fromkeys(plan.axes, np.zeros(0)))
    parts = []

    def measure_tiles() -> Iterator[TileStatistics]:
        for region, after in restored.blocks():
            before = read_region(variable, region)
            after = after.reshape(before.shape).astype(before.dtype, copy=False)
            mask = Mask.of(variable, before, region, [bound.alpha])
            after = mask.as_judged(after, before)
            statistics = plan.of_tile(before, mask.absent, region or (slice(0, 1),), bound.alpha)
            relative = bound.relative_limit(statistics.overall)
            noise = bound.noise_limit(statistics.overall)
            own = replace(yardstick, relative=relative, noise=noise and noise.within(region))
            own = replace(own, frames=plan.frames and plan.frames.within(region))
            errors = own.measure(before, after, mask.uncounted)
            if mask.has_new_fills(after):
                errors = replace(errors, max_error=math.inf)
            parts.append(errors.within_region(region))
            yield statistics

    statistics = plan.merge(measure_tiles())
    errors, limits = over_all_values(Errors.merge(parts), statistics), _limits(entry, statistics)
    axis = variable.channel_axis if bound.per is None else bound.per
    return measured_entry(entry, statistics, limits, errors, axis), limits.fault(entry.name, errors)
