"""An archive against the original that it came from: its arrays, and the file around them."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from tsvdcli.archive.container import Archive, reading_archive
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.manifest import Manifest
from tsvdcli.archive.window import Window
from tsvdcli.arrays import Array, Region
from tsvdcli.bounds import Census, Limits, merged_by_index, within
from tsvdcli.formats.legacy.originals import READERS
from tsvdcli.formats.protocol import Attachment, Source
from tsvdcli.formats.reading import guarded, read_region, reading_input
from tsvdcli.formats.registry import detect, open_source
from tsvdcli.formats.table import FORMATS
from tsvdcli.holes import around_holes
from tsvdcli.meaning.variable import Variable
from tsvdcli.measures import Errors, same_bits
from tsvdcli.pipeline.storing.entries import measured_entry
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


def _limits(recorded: ArrayEntry, census: Census) -> Limits:
    if recorded.exact:
        return Limits(0.0)
    if recorded.bound.target.is_bound:
        return recorded.bound.limits(census)
    # No bound was asked for, so the record stands as one.
    return Limits(1.01 * recorded.errors.rmse + 1e-5 * recorded.scales[1])


def _blocks(variable: Variable, window: Window) -> Iterator[tuple[Region, Array, Array]]:
    """Regions that leave out only the holes, with their original and restored values."""
    holes = variable.holes
    for region, restored in window.blocks():
        original = read_region(variable, region)
        restored = restored.reshape(original.shape).astype(original.dtype, copy=False)
        yield from ((part, original[at], restored[at]) for at, part in around_holes(holes, region))


def measure_anew(
    entry: ArrayEntry, variable: Variable, window: Window
) -> tuple[ArrayEntry, str | None]:
    """The entry with its errors measured anew, and how they break its own bound, if they do."""
    bound, fills = entry.bound, entry.fills
    axis = None if entry.exact else variable.channel_axis if bound.per is None else bound.per
    counts, parts, by_tile = [], [], []
    for region, original, restored in _blocks(variable, window):
        counts.append(Census.of(original, region, fills, axis, bound.alpha))
        if axis is None:
            parts.append(Errors.between(original, restored, fills))
        else:
            by_tile.append((region[axis].start, Errors.along(original, restored, fills, axis)))
            parts += by_tile[-1][1]
        alpha = within(bound.alpha, region)
        if alpha and not same_bits(*(v.take(alpha[1], alpha[0]) for v in (original, restored))):
            parts.append(Errors(1, math.inf, math.inf))
    census, errors, by_index = Census.merge(counts), Errors.merge(parts), merged_by_index(by_tile)
    limits = _limits(entry, census)
    measured = measured_entry(entry, census, limits, errors, by_index)
    return measured, limits.fault(entry.name, errors, by_index)
