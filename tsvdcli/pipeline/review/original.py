"""An archive against the original that it came from: its arrays, and the file around them."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from tsvdcli.archive.container import Archive, reading_archive
from tsvdcli.archive.manifest import Manifest
from tsvdcli.formats.legacy.originals import READERS
from tsvdcli.formats.protocol import Attachment, Source
from tsvdcli.formats.reading import guarded, reading_input
from tsvdcli.formats.registry import detect, open_source
from tsvdcli.formats.table import FORMATS
from tsvdcli.selection import Selection


def open_original(path: Path, manifest: Manifest, selection: Selection) -> Source:
    """The original, taken apart as it was for the archive."""
    if manifest.version == 1 and manifest.format in READERS and _has_format(path, manifest.format):
        with reading_input():
            read = READERS[manifest.format]
            source = read(path.absolute(), selection, manifest.structure, manifest.arrays)
            return replace(source, size=source.size or path.stat().st_size)
    if manifest.format == "folder" and selection.listed and selection == manifest.selection:
        selection = replace(selection, listed=_chosen_paths(manifest.structure))
    source = open_source(path, selection)
    if source.format == "folder" and any(entry.holes for entry in manifest.arrays):
        from tsvdcli.formats.folder.grids import on_grids

        return on_grids(source)
    return source


def _chosen_paths(structure: dict[str, Any]) -> list[str]:
    """What a list came to. Its own lines may hold the path that the folder had then."""
    with reading_archive():
        return list(FORMATS["folder"].paths(structure))


def stray_frames(source: Source, manifest: Manifest) -> list[str]:
    """The paths that only one of two folders has, if their counts of frames differ."""
    if not source.format == manifest.format == "folder":
        return []
    ours, theirs, count = manifest.structure, source.structure, FORMATS["folder"].counts
    if count(ours)["images"] == count(theirs)["images"]:
        return []
    return sorted(set(_chosen_paths(ours)) ^ set(_chosen_paths(theirs)))


def _has_format(path: Path, name: str) -> bool:
    with reading_input():
        return detect(path) == name.replace("mat73", "hdf5")


def _digest(attachment: Attachment) -> bytes:
    digest = hashlib.sha256()
    for piece in attachment():
        digest.update(piece)
    return digest.digest()


def same_side_data(archive: Archive, source: Source) -> bool:
    manifest = archive.manifest
    if source.format != manifest.format:
        return True
    ours, theirs = map(_digest, archive.attachments), map(_digest, map(guarded, source.attachments))
    same_names = _names(source.structure) == _names(manifest.structure)
    same_arrays = len(source.variables) == len(manifest.arrays)
    if not (same_names and same_arrays):
        return False
    return list(ours) == list(theirs) or _same_extract(archive, source)


def _same_extract(archive: Archive, source: Source) -> bool:
    """The side data of a part of an HDF5 file is a new file, which the HDF5 of the day wrote."""
    manifest, both = archive.manifest, [*archive.attachments, *map(guarded, source.attachments)]
    if manifest.format not in ("hdf5", "mat73") or not manifest.selection.is_partial:
        return False
    from tsvdcli.formats.hdf5.comparing import same_content

    return len(both) == 2 and same_content(*(b"".join(attachment()) for attachment in both))


def _names(structure: dict[str, Any]) -> list[Any]:
    """What a folder holds. The rest of a structure may be spelled otherwise in another release."""
    with reading_archive():
        files = [file[:2] for file in structure.get("files", ())]
        images = sorted(_chosen_paths(structure)) if "renamed" in structure else []
    return [files, images, structure.get("links"), structure.get("folders")]
