"""Writes the output of `decompress` and `complete`: into which files, and in which format."""

from __future__ import annotations

import math
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from tsvdcli.archive.container import restoring
from tsvdcli.archive.manifest import Manifest
from tsvdcli.core.bound import UNSCALED
from tsvdcli.core.errors import OptionError, OutputError, require
from tsvdcli.formats.protocol import Attachment, Contents
from tsvdcli.formats.registry import BY_SUFFIX, FORMATS, PLAIN_ARRAY, Format
from tsvdcli.formats.sidecars import HEADER_SUFFIX, is_header
from tsvdcli.pipeline.files.inputs import STREAM, is_special
from tsvdcli.pipeline.files.outputs import check_output, writable
from tsvdcli.pipeline.job import Job

_NOT_WRITTEN = (
    ".csv", ".txt", ".gif", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".tsvd", ".nii", ".nii.gz",
    ".hdr",
)  # fmt: skip


class Origin(NamedTuple):
    """What a manifest says of its input, for an input that is in no archive."""

    format: str
    structure: dict[str, Any]
    suffix: str


@dataclass(frozen=True)
class Destination:
    """`structure` is the archive's, if `format` is the input's. A pair also has a `header`."""

    path: str
    format: Format
    structure: dict[str, Any] | None = None
    header: Path | None = None

    @property
    def is_own(self) -> bool:
        return self.structure is not None


def default_name(name: str, manifest: Manifest, is_part: bool) -> str:
    """`a.npy.tsvd`, `a.tsvd` and `a.npz` all come back as `a.npy`, if that is what went in."""
    stem = Path(name).stem if Path(name).suffix else Path(name).name + ".restored"
    if FORMATS[manifest.format].is_pair(manifest.structure) and is_header(Path(stem)):
        stem = Path(stem).stem  # it is named for the data file, and the header follows
    suffix = manifest.suffix
    stem = stem[: -len(suffix)] if suffix and stem.lower().endswith(suffix.lower()) else stem
    if is_part:
        return stem + ".slice.npy"
    return stem + ".restored" * (stem + suffix == Path(name).name) + suffix


def _as_it_was(path: str, manifest: Manifest | Origin) -> Destination:
    own, structure, name = FORMATS[manifest.format], manifest.structure, path.lower()
    if not is_special(path) and (pair := own.pair_at(Path(path), structure)):
        return Destination(str(pair.data), own, structure, pair.header)
    if name.endswith(own.own_endings) and not name.endswith(manifest.suffix.lower()):
        structure = dict(own.renamed(structure, name))
    return Destination(path, own, structure)


def destination_of(job: Job, manifest: Manifest | Origin) -> Destination:
    """The output's suffix names its format. Any other suffix means the input's."""
    own, path = FORMATS[manifest.format], job.other
    name = "" if path.endswith("/") and own.is_folder else Path(path).name.lower()
    name += job.to * is_special(path)  # a pipe has no suffix of its own
    named = BY_SUFFIX.get(Path(name).suffix)
    endings = (HEADER_SUFFIX,) if own.is_pair(manifest.structure) else own.own_endings
    ends_as_own = name.endswith((*endings, manifest.suffix.lower() or "/"))
    if not named and name.endswith(_NOT_WRITTEN) and (not ends_as_own or job.index is not None):
        ending = next(filter(name.endswith, _NOT_WRITTEN))
        other = "" if ends_as_own else f"{manifest.suffix or 'a folder'}, as the original was, or "
        advice = f"write {other}.npy or .png"
        raise OptionError(
            f"{'a slice' if ends_as_own else 'it'} cannot be restored as {ending}; {advice}"
        )
    if job.index is not None or (path == STREAM and own.is_folder):
        return Destination(path, named or PLAIN_ARRAY)
    if not named or ends_as_own or (named is own and not own.has_many_kinds):
        return _as_it_was(path, manifest)
    return Destination(path, named)


def header_to_write(job: Job, attachments: Sequence[Attachment], to: Destination) -> bytes | None:
    """The header of a pair, unless it is in place already."""
    if to.header is None:
        return None
    require(len(attachments) == 2, "its header is missing")
    header = b"".join(attachments[-1]())
    is_there = to.header.is_file() and to.header.stat().st_size == len(header)
    if is_there and to.header.read_bytes() == header:
        return None
    check_output(str(to.header), job.input, job.force)
    return header


def only_values(warning: str, contents: Contents, to: Destination) -> str:
    """The warning, with a word on a scale and offset that the output has no place for."""
    is_lost = any(array.scaling != UNSCALED for array in contents.arrays)
    is_lost &= not to.format.xarray_reader
    return warning + "; they are as stored, before any scale and offset" * bool(is_lost)


def write_contents(job: Job, to: Destination, contents: Contents, header: bytes | None) -> None:
    with writable(
        to.path, job.force, is_part=job.selection.is_partial and to.format.holds_files
    ) as staged:
        size = sum(math.prod(array.shape) * array.dtype.itemsize for array in contents.arrays)
        if to.format.is_uncompressed and size > shutil.disk_usage(staged.parent).free:
            raise OutputError(f"its {size:,} bytes do not fit on the disk; choose another with -o")
        with restoring():
            to.format.write(staged, replace(contents, suffix=job.suffix))
        if header is not None:  # first, so that a data file never stands without it
            with writable(str(to.header), job.force) as staged_header:
                staged_header.write_bytes(header)
