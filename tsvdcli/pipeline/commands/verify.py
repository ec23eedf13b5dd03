"""`tsvd info` and `tsvd verify`."""

from __future__ import annotations

import errno
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from tsvdcli.archive.container import Archive
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.manifest import Manifest
from tsvdcli.archive.opening import open_archive
from tsvdcli.archive.window import Window
from tsvdcli.core.errors import InputError, OutputError, TargetError
from tsvdcli.core.progress import Progress
from tsvdcli.core.scratch import Scratch
from tsvdcli.core.selection import Selection
from tsvdcli.core.threads import using_threads
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import Contents, Source
from tsvdcli.formats.reading import reading_input
from tsvdcli.formats.registry import open_source
from tsvdcli.formats.table import FORMATS
from tsvdcli.formats.views.items import OpenFiles, Request, as_listed
from tsvdcli.pipeline.commands.decompress import restoring
from tsvdcli.pipeline.files import readable
from tsvdcli.pipeline.inventory import Inventory, open_windows
from tsvdcli.pipeline.job import Job, Outcome
from tsvdcli.pipeline.review.figures import draw_figures
from tsvdcli.pipeline.review.proof import Comparison, compare, original_request, write_whole
from tsvdcli.pipeline.review.remeasuring import measure_anew
from tsvdcli.reports.of_archive import archive_report
from tsvdcli.reports.report import ArchiveReport

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NO_ROOM = (
    "there is no room to restore it in the temporary folder, so only the archive's arrays were "
    "compared, and it is not proven that the file or its metadata comes back; "
    "set TMPDIR to a folder with room"
)
_OTHER_FORMAT = (
    "the archive was made from a file of another format, so only its arrays were compared; "
    "the rest of {} is not in it"
)


def recorded_report(name: str) -> ArchiveReport:
    with readable(name) as path, open_archive(path) as archive:
        return archive_report(archive, path.stat().st_size)


def describe_file(job: Job, progress: Progress) -> Outcome:
    return Outcome(recorded_report(job.input))


@dataclass
class _Findings:
    """`variables` are the original's arrays, and `entries` have the errors measured on them."""

    variables: list[Variable] = field(default_factory=list)
    entries: list[ArrayEntry] = field(default_factory=list)
    faults: list[str | None] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, variable: Variable, entry: ArrayEntry, fault: str | None) -> None:
        self.variables.append(variable)
        self.entries.append(entry)
        self.faults.append(fault)


def _selection(job: Job, manifest: Manifest) -> Selection:
    """The choices that the archive was made with, unless the user gives others."""
    given = {name: value for name, value in vars(job.selection).items() if value}
    recorded = manifest.selection
    if job.selection.is_partial:
        recorded = Selection(rules=recorded.rules, matrices=recorded.matrices)
    return replace(recorded, **given)


@contextmanager
def _reading_original(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"its original {name}: {error}") from error


def _not_its_original(name: str, entry: ArrayEntry, strays: Sequence[str] = ()) -> TargetError:
    lack = f"{name} has no {entry.dtype} array {entry.name} of shape {entry.shape}"
    cause = f"{name} and the archive differ: {', and '.join(strays)}" if strays else lack
    return TargetError(f"{cause}; give the file that the archive was made from")


def _restore(archive: Archive, windows: list[Window], stack: ExitStack) -> Path | None:
    """The whole input in a temporary folder, or None if there is no room for it."""
    manifest = archive.manifest
    try:
        scratch = Scratch()
    except OutputError:
        return None
    stack.callback(lambda: scratch.remove())  # it would go as soon as nothing refers to it
    size = manifest.source_bytes or sum(entry.nbytes for entry in manifest.arrays)
    if size > shutil.disk_usage(scratch.folder).free:
        return None
    arrays = Inventory(archive, windows).variables()
    contents = Contents(arrays, manifest.structure or None, archive.attachments)
    try:
        with restoring():
            return write_whole(manifest, contents, scratch.folder)
    except OSError as error:
        scratch.remove()
        if error.errno in _FULL:
            return None
        with scratch.writing():
            raise


def _on_restored(comparison: Comparison, declared: list[Variable], name: str) -> _Findings:
    """The values come from the views. `declared` adds what only tsvd's reader knows of them."""
    found, named = _Findings(), {variable.name: variable for variable in declared}
    for entry in comparison.manifest.arrays:
        original, restored = comparison.original_array(entry), comparison.restored_array(entry)
        if not original:
            raise _not_its_original(name, entry, comparison.strays())
        if not restored:
            raise TargetError(f"the file that it restores lacks {entry.name}; keep the original")
        variable = named.get(entry.name)
        if not variable or variable.shape != entry.shape:
            variable = Variable(entry.name, entry.shape, entry.dtype, original.read)
        variable = replace(variable, dtype=entry.dtype, reader=original.read)
        if entry.exact and restored.equals(original):
            found.add(variable, entry, None)
            continue
        measured, fault = measure_anew(entry, variable, restored)
        changed = f"{entry.name} must be exact, and its bits differ" if entry.exact else None
        found.add(variable, measured, fault or changed)
    found.faults.append(comparison.differences())
    found.warnings += comparison.unproven()
    return found


def _on_windows(
    entries: list[ArrayEntry], windows: list[Window], declared: list[Variable], name: str
) -> _Findings:
    """Without a restored file to compare, the arrays are measured as they are decoded."""
    found, named = _Findings(), {variable.name: variable for variable in declared}
    if len(entries) == len(declared) == 1:
        named = {entries[0].name: declared[0]}
    for entry, window in zip(entries, windows, strict=True):
        variable = named.get(entry.name)
        array = variable and as_listed(variable, entry.described())
        if not (variable and array):
            raise _not_its_original(name, entry)
        variable = replace(variable, dtype=entry.dtype, reader=array.read)
        found.add(variable, *measure_anew(entry, variable, window))
    return found


def _against(
    archive: Archive,
    windows: list[Window],
    original: Path,
    request: Request,
    name: str,
    stack: ExitStack,
) -> tuple[_Findings, int | None]:
    """Also returns the original's size on disk."""
    manifest, own = archive.manifest, FORMATS[archive.manifest.format]
    is_tree = own.holds_files and original.is_dir()  # its files are found by the archive's record
    source = Source(own.name, []) if is_tree else open_source(original, request.selection)
    restored = _restore(archive, windows, stack) if source.format == own.name else None
    comparison = compare(manifest, original, restored, request) if restored else None
    if is_tree:
        with reading_input():
            view = comparison.original if comparison else own.view(original, request)
            source = own.reopen(original, request, view)
    if comparison:
        return _on_restored(comparison, source.variables, name), source.size
    found = _on_windows(manifest.arrays, windows, source.variables, name)
    if source.format == own.name:
        found.warnings.append(_NO_ROOM)
    elif source.attachments or source.array_count > len(manifest.arrays):
        found.warnings.append(_OTHER_FORMAT.format(name))
    return found, source.size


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
            return Outcome(replace(archive_report(archive, size), verified="archive"))

        with (
            readable(job.other) as original,
            ExitStack() as stack,
            closing(OpenFiles()) as files,
            _reading_original(job.other),
        ):
            request = original_request(manifest, _selection(job, manifest), files)
            found, source_size = _against(
                archive, windows, original.absolute(), request, job.other, stack
            )
            report = archive_report(archive, size, found.entries, source_size)
            report.warnings += found.warnings
            figures = draw_figures(archive, found.variables) if job.with_figures else {}
    if fault := next(filter(None, found.faults), None):
        report.error = f"against {job.other}, {fault}; keep the original and compress it again"
    report.verified = None if fault else "bound"
    return Outcome(report, figures)
