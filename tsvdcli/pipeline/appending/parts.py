"""New data into an archive that exists.

Each addition is first compressed and checked as an archive of its own. Its tiles and side data are
then put behind a copy of the old ones, and that file takes the old one's place in a single step.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import fields, replace
from functools import partial
from pathlib import Path

import numpy as np

from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.manifest import Manifest
from tsvdcli.archive.opening import open_archive
from tsvdcli.archive.packed import PackedArchive, PackedWriter
from tsvdcli.archive.reader import ArchiveReader, open_reader
from tsvdcli.core.arrays import Array, DType, Region, Shape
from tsvdcli.core.errors import (
    DamageError,
    InputError,
    OptionError,
    TargetError,
    TooFewValues,
    listing,
)
from tsvdcli.core.executor import HERE
from tsvdcli.core.options import Method, Options
from tsvdcli.core.progress import Progress, announce, ignore_progress
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Reader, Variable
from tsvdcli.formats.protocol import Source
from tsvdcli.pipeline.checking.verifier import dry_run
from tsvdcli.pipeline.compressing.assignment import assign
from tsvdcli.pipeline.compressing.growth import write_without_growth
from tsvdcli.pipeline.files.locking import in_turn
from tsvdcli.pipeline.files.outputs import remove_abandoned, staging_place, writable
from tsvdcli.reports.of_archive import recorded_warnings

_GROWING_FORMATS = ("npy", "raw", "folder")
"""Any other has a skeleton that fixes the shapes of its arrays."""


def _check_can_grow(reader: ArchiveReader) -> None:
    manifest = reader.manifest
    if not isinstance(reader.archive, PackedArchive):
        raise InputError(
            "plain factors cannot grow, since they are one t-SVD of all the frames; "
            "compress into a .tsvd file, and append to that"
        )
    if manifest.format not in _GROWING_FORMATS:
        raise InputError(
            f"it holds one {manifest.suffix or manifest.format} file, which cannot grow; compress "
            "a folder that holds such files, or the array as .npy, and append to that"
        )


def _recorded_options(manifest: Manifest, resources: Options) -> Options:
    """Those that the archive was made with, but for the threads and memory of `resources`."""
    known = {field.name for field in (*fields(Options), *fields(Method))}
    named = {name: value for name, value in manifest.options.items() if name in known}
    if named.pop("reshape", None):  # its sizes are those of the first frames alone
        named |= {"factored_only": True, "layout": None}
    method = Method(**{f.name: named.pop(f.name) for f in fields(Method) if f.name in named})
    if not manifest.target.has_amounts:  # then it was given for a rule
        named.pop("of_range", None)
    named = {name: value for name, value in named.items() if value is not None}
    return replace(resources, target=manifest.target, method=method, **named)


def _with_fitting_layout(options: Options, source: Source, selection: Selection) -> Options:
    """The archive's may name axes that the addition lacks, or knows by no name."""
    if options.layout:
        try:
            assign(source, selection, options)
        except (InputError, OptionError):
            return replace(options, layout=None, factored_only=True)
    return options


def _read_frames(read: Reader, is_one_frame: bool, dtype: DType, region: Region) -> Array:
    values = read(region[1:])[None] if is_one_frame else read(region)
    return values.astype(dtype, copy=False)


def _sizes(shape: Shape) -> str:
    return "x".join(map(str, shape)) or "one value"


def as_frames(variable: Variable, entry: ArrayEntry) -> Variable:
    """An input's array as further frames of this one, with the same missing and exact values."""
    if not entry.shape:
        raise InputError("the archive's array has no axis to grow along; compress one with an axis")
    frame = entry.shape[1:]
    is_one = variable.shape == frame
    if not is_one and (variable.shape[1:] != frame or not variable.shape):
        raise InputError(
            f"the new array is {_sizes(variable.shape)}, and the archive's is "
            f"{_sizes(entry.shape)}; give one frame or several, with the same other axes"
        )
    if variable.dtype.newbyteorder("=") != entry.dtype.newbyteorder("="):
        raise InputError(
            f"the new array is {variable.dtype}, and the archive's is {entry.dtype}; "
            "convert it first"
        )
    if variable.scaling != entry.bound.scaling:
        raise InputError("the new array has a scale or an offset; apply it, and save it as .npy")
    alpha = entry.bound.alpha
    return Variable(
        entry.name,
        (1, *frame) if is_one else variable.shape,
        entry.dtype,
        partial(_read_frames, variable.reader, is_one, entry.dtype),
        tuple(dict.fromkeys(entry.missing_values + variable.fills)),
        exact=entry.exact,
        reason=entry.reason,
        valid=variable.valid,
        alpha=alpha if alpha and alpha[0] else None,
        mask=variable.mask and partial(_read_frames, variable.mask, is_one, np.dtype(bool)),
    )


def _only_array(source: Source) -> Variable:
    arrays = [array for array in source.variables if not array.exact] or source.variables
    if len(arrays) != 1:
        raise InputError(
            f"it holds {len(arrays)} arrays and the archive takes one; "
            f"choose with --dataset from: {listing((array.name for array in source.arrays), 20)}"
        )
    return arrays[0]


class Appender:
    """An archive, and the additions that wait to join it. `manifest` has them already.

    `added` counts their frames, or a folder's files.
    """

    def __init__(
        self, reader: ArchiveReader, scratch: Path, resources: Options, progress: Progress
    ) -> None:
        _check_can_grow(reader)
        self.reader, self.manifest = reader, reader.manifest
        self.options = _recorded_options(reader.manifest, resources)
        self.added, self.warnings = 0, list[str]()
        self.scratch, self._progress = scratch, progress
        self._additions: list[tuple[Path, Manifest, Sequence[int | None]]] = []

    @contextmanager
    def compressed(
        self, source: Source, selection: Selection, options: Options, reopen: Callable[..., Source]
    ) -> Iterator[tuple[Source, ArchiveReader]]:
        """The source as an archive of its own, for `join`. See `write_without_growth`."""
        path = self.scratch / f"addition{len(self._additions)}"
        options = _with_fitting_layout(options, source, selection)
        try:
            source, written = write_without_growth(
                source, reopen, path, selection, options, HERE, self._progress
            )
        except (TooFewValues, TargetError) as error:  # their advice is to give another target
            cause = str(error).partition(";")[0]
            raise type(error)(f"{cause}; append more at once, or start another archive") from error
        self.warnings += recorded_warnings(written.entries) + written.warnings + source.warnings
        announce("checking")
        with open_reader(path) as reader:
            dry_run(reader, source, self.scratch)
            yield source, reader

    def join(self, addition: ArchiveReader, numbers: Sequence[int | None]) -> None:
        """Each array of the addition continues the one of that number, or follows the last.

        One without a number is left out. Each attachment continues the one in its own place.
        """
        old, new = self.manifest, addition.manifest
        assert isinstance(addition.archive.location, Path)
        self._additions.append((addition.archive.location, old, numbers))
        arrays = list(old.arrays)
        for number, entry in zip(numbers, new.arrays, strict=True):
            if number == len(arrays):
                arrays.append(entry)
            elif number is not None:
                arrays[number] = ArrayEntry.joined([arrays[number], entry])
        sizes, parts = list(old.attachments), dict(old.attachment_parts)
        for index, size in enumerate(new.attachments):
            if index == len(sizes):
                sizes.append(size)
            elif size:
                parts[index] = [*old.parts_of_attachment(index), size]
                sizes[index] += size
        size = new.source_bytes or sum(entry.nbytes for entry in new.arrays)
        self.manifest = replace(
            old, arrays=arrays, attachments=sizes, attachment_parts=parts,
            kept=old.kept + new.kept, source_bytes=old.source_bytes and old.source_bytes + size,
            begun=old.version if old.version < 3 else old.begun,
        )  # fmt: skip

    def add_frames(self, source: Source) -> None:
        """For an archive of one array."""
        (entry,), options = self.manifest.arrays, self.options
        frames = as_frames(_only_array(source), entry)
        if not frames.nbytes:
            return
        if entry.nbytes and not entry.exact:  # a rule may have given it other settings
            bound = entry.bound
            options = replace(
                options, target=bound.target, per=bound.per, keep=entry.keep,
                of_range=bound.of_range,
            )  # fmt: skip
        alone = Source("npy", [frames], suffix=".npy")
        with self.compressed(alone, Selection(), options, lambda **_: alone) as (_, new):
            self.join(new, [0])
        self.added += frames.shape[0]

    def write(self, path: Path) -> None:
        assert isinstance(self.reader.archive, PackedArchive)
        with path.open("wb") as file, closing(PackedWriter(file)) as writer:
            try:
                writer.start_from(self.reader.archive)
            except DamageError as error:
                raise InputError(
                    "it is damaged, so nothing was added; `tsvd verify` says where, and "
                    "`tsvd decompress --keep-going` restores the rest"
                ) from error
            for addition, before, numbers in self._additions:
                with open_archive(addition) as archive:
                    assert isinstance(archive, PackedArchive)
                    _copy_addition(archive, before, numbers, writer)
            writer.add_manifest(self.manifest)


def _copy_addition(
    addition: PackedArchive, before: Manifest, numbers: Sequence[int | None], writer: PackedWriter
) -> None:
    for own, (number, entry) in enumerate(zip(numbers, addition.manifest.arrays, strict=True)):
        if number is not None:
            first = before.arrays[number].tile_count if number < len(before.arrays) else 0
            for tile in range(entry.tile_count):
                writer.add_tile(number, first + tile, addition.tile(own, tile)[0])
    for index, size in enumerate(addition.manifest.attachments):
        is_first = index >= len(before.attachments)
        if size or is_first:
            part = 0 if is_first else len(before.parts_of_attachment(index))
            writer.add_attachment(index, addition.stored_attachment(index, 0), size, part)


class _NothingNew(Exception):
    """Leaves the archive untouched."""


@contextmanager
def appending_to(
    name: str, resources: Options, progress: Progress = ignore_progress
) -> Iterator[Appender]:
    """What is added within the block joins the archive at its end, unless it raises."""
    remove_abandoned(staging_place(name))  # what a kill has left is as large as the archive
    with in_turn(name) as check_unchanged, suppress(_NothingNew), writable(name, True) as staged:
        with open_reader(Path(os.path.realpath(name))) as old:
            yield (appender := Appender(old, staged.parent, resources, progress))
            if appender.manifest is old.manifest:
                raise _NothingNew
            announce("writing")
            appender.write(staged)
        open_archive(staged).close()  # the old one stays if the new one is beyond any limit
        check_unchanged()
