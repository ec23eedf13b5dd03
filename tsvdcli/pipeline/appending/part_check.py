"""`verify` against the original of only a part of an archive that has grown."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from tsvdcli.archive.reader import ArchiveReader, FolderReader
from tsvdcli.archive.tiles import select
from tsvdcli.core.errors import InputError, TargetError, frame_range, listing
from tsvdcli.core.scratch import Scratch
from tsvdcli.core.selection import Selection
from tsvdcli.formats.protocol import reading_input
from tsvdcli.formats.registry import open_source
from tsvdcli.pipeline.appending.known_files import check_files
from tsvdcli.pipeline.appending.parts import as_frames
from tsvdcli.pipeline.checking.verifier import measure_against_bound
from tsvdcli.pipeline.files.inputs import folder_called_like


class Match(NamedTuple):
    """`words` name the frames or files that were compared."""

    words: str
    warnings: list[str]


def _matching_frames(reader: ArchiveReader, original: Path, selection: Selection) -> Match | None:
    (entry,), (stored,) = reader.manifest.arrays, reader.stored
    if selection.shape:  # that of raw input is the first part's
        selection = Selection(shape=(-1, *entry.shape[1:]), dtype=selection.dtype)
    source = open_source(original, selection)
    try:
        frames = as_frames(source.variables[0], entry) if source.array_count == 1 else None
    except InputError:
        return None
    fitting = [p for p in entry.placed_parts if frames and p.entry.shape == frames.shape]
    if not (frames and fitting) or source.attachments:
        return None
    for part, start, _ in reversed(fitting):  # the newest is the likeliest
        stop = start + part.shape[0]
        if not measure_against_bound(part, frames, select(stored, slice(start, stop)))[1]:
            return Match(frame_range(start, stop), [])
    raise TargetError(
        f"none of its parts of {frames.shape[0]:,} frames is within its bound of "
        f"{original.name}; keep that file, and append it"
    )


def _matching_files(
    reader: FolderReader, root: Path, inner: Path, selection: Selection
) -> Match | None:
    """`inner` is the original's path in `root`, from which the archive's paths are counted."""
    from tsvdcli.formats.folder.files import chosen_tree

    with reading_input():
        if inner.parts:
            tree = chosen_tree(root, replace(selection, listed=()), [inner.as_posix()])
        else:
            tree = chosen_tree(root, selection)
    names, known = [*tree.files, *tree.links], {*reader.paths, *reader.inventory.headers}
    count = sum(reader.archive.file_counts()[key] for key in ("images", "other_files"))
    count += len(reader.inventory.headers)
    is_whole = len(names) >= count and not inner.parts
    if is_whole or not (names and known.issuperset(names)) or tree.left_out:
        return None
    scratch = Scratch()
    with scratch.writing():
        changed, unproven = check_files(reader, tree.root, names, scratch.folder / "restored")
    scratch.remove()
    if changed:
        raise TargetError(f"it does not give back {listing(changed)} within its bound; keep those")
    warning = (
        f"the bound of {listing(unproven)} is not proven, since it is shared with files that are "
        "not there; give all that were added together"
    )
    return Match(f"{len(names):,} of its {count:,} files", [warning] * bool(unproven))


def matching_part(
    reader: ArchiveReader, archive: str, original: Path, selection: Selection
) -> Match | None:
    """The frames or files that the original has, and whose bound holds against it.

    None says that it should be compared with the whole archive. A broken bound is an error.
    """
    manifest = reader.manifest
    if not (manifest.attachment_parts or any(entry.parts for entry in manifest.arrays)):
        return None
    if not isinstance(reader, FolderReader):
        return _matching_frames(reader, original, selection)
    path = Path(os.path.realpath(original) if ".." in original.parts else original)
    own = path if path.is_dir() else path.parent
    named = folder_called_like(archive, path)  # where `append` would count its paths from
    for root in dict.fromkeys([named or own, own]):
        if match := _matching_files(reader, root, path.relative_to(root), selection):
            return match
    return None
