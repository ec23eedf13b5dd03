"""Checks of the file around the arrays."""

from __future__ import annotations

import hashlib
from typing import Any

from tsvdcli.archive.container import Archive, reading_archive
from tsvdcli.formats.protocol import Attachment, Source
from tsvdcli.pipeline.reading import guarded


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
