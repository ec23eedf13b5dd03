"""Keeps files as they are where they would take more bytes in an archive."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from tsvdcli.archive.opening import open_archive
from tsvdcli.archive.packed import PackedArchive
from tsvdcli.core.executor import Executor
from tsvdcli.core.options import Options
from tsvdcli.core.progress import Progress
from tsvdcli.core.selection import SMALLER_AS_IT_IS, Selection
from tsvdcli.formats.protocol import Source
from tsvdcli.formats.registry import FORMATS
from tsvdcli.pipeline.compressing.archive_writer import EncodedBefore, write_archive
from tsvdcli.pipeline.compressing.loop import Written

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


def grown_arrays(source: Source, archive: PackedArchive) -> list[str]:
    """Their names. The arrays of one file share its fate, and so do the files of one stack."""
    kind, entries = FORMATS[source.format], archive.manifest.arrays
    sizes = [sum(map(len, _tiles(archive, number))) for number in range(len(entries))]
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


def _tiles(archive: PackedArchive, number: int) -> Iterator[bytes]:
    for tile in range(archive.manifest.arrays[number].tile_count):
        yield archive.tile(number, tile)[0]


def write_without_growth(
    source: Source,
    reopen: Callable[..., Source],
    path: Path,
    selection: Selection,
    options: Options,
    executor: Executor,
    progress: Progress,
) -> tuple[Source, Written]:
    """If some files prove smaller as they are, a second archive keeps them so.

    `reopen` gives the source for that one, and is passed the field `as_is` of its selection.
    """

    def write(source: Source, path: Path, before: EncodedBefore | None = None) -> Written:
        with path.open("w+b") as file:
            return write_archive(source, file, selection, options, executor, progress, before)

    written, second = write(source, path), path.with_name("second")
    if options.demands_factors:
        return source, written
    with open_archive(path) as first:
        assert isinstance(first, PackedArchive)
        if not (grown := grown_arrays(source, first)):
            return source, written
        smaller = reopen(as_is=dict.fromkeys(grown, SMALLER_AS_IT_IS))
        before = {a.entry.name: (a, _tiles(first, k)) for k, a in enumerate(written.arrays)}
        rewritten = write(smaller, second, before)
    if second.stat().st_size >= path.stat().st_size:
        return source, written
    second.replace(path)
    return smaller, rewritten
