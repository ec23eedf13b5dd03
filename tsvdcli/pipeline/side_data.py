"""The file around the arrays, against the original that it came from."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from tsvdcli.archive.container import Archive, reading_archive
from tsvdcli.archive.manifest import Manifest
from tsvdcli.formats.protocol import Attachment, Selection, Source
from tsvdcli.formats.registry import open_source
from tsvdcli.pipeline.reading import guarded


def open_original(path: Path, manifest: Manifest, selection: Selection) -> Source:
    """The original, taken apart as it was for the archive."""
    if manifest.format == "folder" and selection.listed and selection is manifest.selection:
        selection = replace(selection, listed=_chosen_paths(manifest.structure))
    return open_source(path, selection)


def _chosen_paths(structure: dict[str, Any]) -> list[str]:
    """What a list came to. Its own lines may hold the path that the folder had then."""
    files, images, links, folders = _names(structure)
    with reading_archive():
        frames = [structure["renamed"].get(name, name) for paths in images for name in paths]
        return [*(name for name, _ in files), *frames, *links, *folders]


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
    return same_names and same_arrays and list(ours) == list(theirs)


def _names(structure: dict[str, Any]) -> list[Any]:
    """What a folder holds. The rest of a structure may be spelled otherwise in another release."""
    with reading_archive():
        files = [file[:2] for file in structure.get("files", ())]
        images = [group["paths"] for group in structure.get("images", ())]
    return [files, images, structure.get("links"), structure.get("folders")]
