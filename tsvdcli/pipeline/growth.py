"""Finds the arrays whose files take fewer bytes as they are than in an archive."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

from tsvdcli.archive.container import Archive
from tsvdcli.formats.protocol import Source
from tsvdcli.formats.registry import FORMATS

_OVERHEAD = 1000
"""Up to this many bytes go to the container even where the files stay as they are."""


def _sharing_files(files: Sequence[Sequence[str]]) -> Iterator[tuple[set[int], set[str]]]:
    """The numbers of arrays that are linked through their `files`, and all those files."""
    arrays_in = defaultdict(set)
    for number, paths in enumerate(files):
        for path in paths:
            arrays_in[path].add(number)
    left = {number for number, paths in enumerate(files) if paths}
    while left:
        pending, numbers, found = {left.pop()}, set[int](), set[str]()
        while pending:
            numbers.add(number := pending.pop())
            new = set(files[number]) - found
            found |= new
            pending |= {other for path in new for other in arrays_in[path]} - numbers
        left -= numbers
        yield numbers, found


def grown_arrays(source: Source, archive: Archive) -> list[str]:
    """Their names. The arrays of one file share its fate, and so do the files of one stack."""
    kind, entries = FORMATS[source.format], archive.manifest.arrays
    sizes = [
        sum(archive.describe(number, tile)["bytes"] for tile in range(entry.tile_count))
        for number, entry in enumerate(entries)
    ]
    has_grown = archive.size > (source.size or 0) + _OVERHEAD
    if not kind.holds_files:
        is_cut = archive.manifest.selection.is_partial
        has_grown |= sum(sizes) > (source.size or 0)
        stays = has_grown and kind.can_stay_as_it_is and not is_cut
        return [entry.name for entry in entries if stays]
    if archive.manifest.selection.dataset:
        return []
    groups = list(_sharing_files(kind.files_of_arrays(source.structure)))
    grown = [
        numbers
        for numbers, paths in groups
        if sum(sizes[k] for k in numbers) > sum((source.path / p).stat().st_size for p in paths)
    ]
    if has_grown and not grown:  # then it is their side data that has grown
        grown = [numbers for numbers, _ in groups]
    return [entries[number].name for numbers in grown for number in numbers]
