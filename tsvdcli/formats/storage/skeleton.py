"""A file with cutouts where its arrays were. All else in it survives byte for byte."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from tsvdcli.core.arrays import pieces, region_shape, spans
from tsvdcli.core.errors import require
from tsvdcli.formats.protocol import ArrayBytes, Attachment, Contents
from tsvdcli.formats.storage.placement import Placement

_PIECE, LEAST_ARRAY = 1 << 20, 512
_ARRAY_PIECE = 1 << 20
"""In values."""


def file_pieces(path: Path, start: int, stop: int) -> Iterator[bytes]:
    with path.open("rb") as file:
        file.seek(start)
        for part in spans(stop - start, _PIECE):
            piece = file.read(part.stop - part.start)
            if len(piece) != part.stop - part.start:
                raise OSError(f"{path.name} shrank while it was being read")
            yield piece


def whole_file(path: Path) -> Attachment:
    return partial(file_pieces, path, 0, path.stat().st_size)


def write_attachment(path: Path, attachment: Attachment) -> None:
    with path.open("wb") as file:
        file.writelines(attachment())


class PieceReader:
    """Takes runs of given lengths from an attachment."""

    def __init__(self, attachment: Attachment) -> None:
        self._pieces = iter(attachment())
        self._held = memoryview(b"")

    def take(self, size: int) -> Iterator[memoryview]:
        while size > 0:
            if not self._held:
                self._held = memoryview(next(self._pieces, b""))
                require(self._held, "side data ends early")
            piece, self._held = self._held[:size], self._held[size:]
            size -= len(piece)
            yield piece

    def finish(self) -> None:
        """Reach the end, where the attachment's checksum is tested."""
        require(not self._held and not any(self._pieces), "side data is too long")


def alternating_lengths(size: int, cutouts: Iterable[tuple[int, int]]) -> list[int]:
    """Lengths of kept and left-out stretches in turn. `cutouts` are (offset, length) pairs."""
    edges = [0]
    for start, length in sorted(cutouts):
        if start == edges[-1] and len(edges) > 1:
            edges[-1] += length
        else:
            edges += [start, start + length]
    lengths = [after - before for before, after in itertools.pairwise([*edges, size])]
    if min(lengths) < 0:
        raise ValueError("its data overlaps, or lies beyond its end")
    return lengths


def _array_pieces(path: Path, array: Placement) -> Iterator[ArrayBytes]:
    offset = array.offset
    for region in pieces(array.shape, _ARRAY_PIECE):
        part = Placement(offset, region_shape(region), array.dtype)
        yield ArrayBytes(b"".join(file_pieces(path, offset, part.end)), part.dtype, part.shape)
        offset = part.end


def _marked_pieces(path: Path, start: int, stop: int, arrays: list[Placement]) -> Iterator[bytes]:
    """Those of the sorted `arrays` that lie within the stretch are marked as such."""
    first, last = (bisect.bisect(arrays, at - 1, key=lambda a: a.offset) for at in (start, stop))
    for array in arrays[first:last]:
        if start <= array.offset and array.end <= stop:
            yield from file_pieces(path, start, array.offset)
            yield from _array_pieces(path, array)
            start = array.end
    yield from file_pieces(path, start, stop)


def cut(
    path: Path, cutouts: Iterable[tuple[int, int]], arrays: Iterable[Placement] = ()
) -> tuple[list[int], Attachment]:
    """A file's `alternating_lengths`, and its kept bytes, among which may lie these `arrays`."""
    lengths = alternating_lengths(path.stat().st_size, cutouts)
    edges = list(itertools.accumulate(lengths, initial=0))
    worth_marking = (array for array in arrays if array.nbytes >= LEAST_ARRAY)
    marked = sorted(worth_marking, key=lambda array: array.offset)

    def kept() -> Iterator[bytes]:
        for start, stop in zip(edges[::2], edges[1::2], strict=True):
            yield from _marked_pieces(path, start, stop, marked)

    return lengths, kept


def rebuild(file: BinaryIO, lengths: list[Any], kept: Attachment) -> None:
    """Write the file with zeros in its cutouts."""
    valid = all(isinstance(length, int) and length >= 0 for length in lengths)
    require(valid and sum(lengths) < 1 << 50, "the outline of a file is not valid")
    reader = PieceReader(kept)
    for index, length in enumerate(lengths):
        if index % 2:
            file.seek(length, 1)
        else:
            file.writelines(reader.take(length))
    reader.finish()
    file.truncate(sum(lengths))


def write(path: Path, contents: Contents) -> None:
    """Rebuild the file of a format whose skeleton is its `lengths` and its first attachment."""
    with path.open("wb") as file:
        rebuild(file, (contents.structure or {})["lengths"], contents.attachments[0])
