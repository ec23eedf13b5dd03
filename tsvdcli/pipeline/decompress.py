"""`tsvd decompress`, for one archive."""

from __future__ import annotations

import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tsvdcli.algebra.decompose import Progress
from tsvdcli.archive.container import Archive, reading_archive
from tsvdcli.archive.manifest import Manifest
from tsvdcli.archive.opening import open_archive
from tsvdcli.archive.window import Window
from tsvdcli.errors import OptionError, OutputError
from tsvdcli.formats.protocol import Contents
from tsvdcli.formats.registry import BY_SUFFIX, FOLDER_FORMATS, load_format
from tsvdcli.pipeline.decoding import open_windows
from tsvdcli.pipeline.files import STREAM, check_output, readable, writable
from tsvdcli.pipeline.jobs import Job, Outcome
from tsvdcli.pipeline.runners import open_runner
from tsvdcli.pipeline.summary import archive_report

_ONLY_VALUES = "only array values were written; with no other option the whole original comes back"
_SAME_FAMILY = {"mat73": "mat"}
_NOT_WRITTEN = {".csv", ".txt", ".gif", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".tsvd"}


def default_name(name: str, manifest: Manifest, is_part: bool) -> str:
    """`a.npy.tsvd`, `a.tsvd` and `a.npz` all come back as `a.npy`, if that is what went in."""
    stem = Path(name).stem if Path(name).suffix else Path(name).name + ".restored"
    suffix = manifest.suffix
    stem = stem[: -len(suffix)] if suffix and stem.lower().endswith(suffix.lower()) else stem
    if is_part:
        return stem + ".slice.npy"
    return stem + ".restored" * (stem + suffix == Path(name).name) + suffix


def _output_format(job: Job, manifest: Manifest) -> tuple[str, bool]:
    """The format that the output's suffix names, or else the input's; and whether it is that."""
    own, suffix = manifest.format, Path(job.other).suffix.lower()
    if job.other.endswith("/") and own in FOLDER_FORMATS:
        suffix = ""
    named = BY_SUFFIX.get(suffix)
    if not named and suffix in _NOT_WRITTEN and suffix != manifest.suffix.lower():
        raise OptionError(f"it cannot be restored as {suffix}; leave out -o, or write .npy or .png")
    if job.index is not None or (job.other == STREAM and own in FOLDER_FORMATS):
        return named or "npy", False
    if not named or suffix == manifest.suffix.lower() or named == _SAME_FAMILY.get(own):
        return own, True
    return named, named == own != "image"


def _contents(
    job: Job, archive: Archive, windows: list[Window], name: str, is_own: bool
) -> Contents:
    manifest, selection = archive.manifest, job.selection
    if manifest.format == "folder" and name == "folder":
        if selection.dataset:
            raise OptionError("--dataset picks an array; write it to .npy, or use --include")
        return Contents(windows, manifest.structure, archive.attachments, selection)
    if manifest.format == "folder" and (selection.include or selection.exclude):
        raise OptionError("--include and --exclude restore files; give a folder as the output")
    if is_own and not selection.is_partial:
        return Contents(windows, manifest.structure or None, archive.attachments)
    names = selection.pick([window.name for window in windows])
    chosen = [window for window in windows if window.name in names]
    if not selection.is_partial and (
        job.index is not None or name in ("npy", "raw", "tiff", "image")
    ):
        lossy = [w for w, entry in zip(windows, manifest.arrays, strict=True) if not entry.exact]
        chosen = lossy or chosen
    if job.index is not None:
        Contents(chosen).only_array()
        chosen = [chosen[0].select(job.index)]
    if not chosen:
        raise OutputError("it holds no array of its own; leave out -o to restore the whole file")
    if is_own and name in ("hdf5", "mat73"):  # the chosen datasets keep their attributes
        return Contents(chosen, manifest.structure, archive.attachments, selection)
    return Contents(chosen)


@contextmanager
def _writing_stored_structure(own: bool) -> Iterator[None]:
    """A writer that fails on the archive's own structure, and not on the disk, met damage."""
    try:
        yield
    except Exception as error:
        if not own or (isinstance(error, OSError) and error.errno):
            raise
        with reading_archive():
            raise


def decompress_file(job: Job, progress: Progress) -> Outcome:
    with (
        readable(job.input) as path,
        open_archive(path) as archive,
        open_runner(job.scheduler, job.options.threads) as run,
    ):
        manifest = archive.manifest
        name, is_own = _output_format(job, manifest)
        check_output(job.other, job.input, job.force, name in FOLDER_FORMATS)
        contents = _contents(job, archive, open_windows(archive, path, run, progress), name, is_own)
        with writable(job.other, job.force) as staged:
            size = sum(math.prod(array.shape) * array.dtype.itemsize for array in contents.arrays)
            if name in ("npy", "npz", "raw") and size > shutil.disk_usage(staged.parent).free:
                raise OutputError(
                    f"its {size:,} bytes do not fit on the disk; choose another with -o"
                )
            with _writing_stored_structure(contents.structure is not None):
                load_format(name).write(staged, contents)
        report = archive_report(archive, path.stat().st_size)
    lacks_arrays = len(contents.arrays) < len(manifest.arrays) and not job.selection.is_partial
    lacks_side_data = any(manifest.attachments) and not contents.attachments
    is_bare = lacks_side_data or (lacks_arrays and job.index is None)
    return Outcome(report | {"warnings": [_ONLY_VALUES] * is_bare})
