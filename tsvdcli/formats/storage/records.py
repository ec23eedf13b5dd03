"""A skeleton for a run of records that all have their cutouts in the same places.

What lies between two cutouts is a column. Each is kept from the first record to the last, which
deflates better than record by record, and takes one number to describe however many there are.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tsvdcli.core.arrays import Region, pieces, region_shape
from tsvdcli.core.errors import require
from tsvdcli.formats.protocol import Attachment
from tsvdcli.formats.storage.placement import Placement
from tsvdcli.formats.storage.skeleton import PieceReader, alternating_lengths

_PIECE = 1 << 20


def _kept_parts(start: int, count: int, lengths: list[int]) -> Iterator[tuple[Placement, Region]]:
    offsets = itertools.accumulate(lengths, initial=start)
    for offset, width in list(zip(offsets, lengths, strict=False))[::2]:
        column = Placement(offset, (count, width), np.dtype(np.uint8), stride=sum(lengths))
        if column.nbytes:
            yield from ((column, region) for region in pieces(column.shape, _PIECE))


def cut(
    path: Path, start: int, count: int, size: int, cutouts: Iterable[tuple[int, int]]
) -> tuple[dict[str, Any], Attachment]:
    """The structure and kept bytes of `count` records of `size` bytes, each with `cutouts`."""
    lengths = alternating_lengths(size, cutouts)

    def kept() -> Iterator[bytes]:
        for column, region in _kept_parts(start, count, lengths):
            yield column.read(path, region).tobytes()

    return {"start": start, "count": count, "lengths": lengths}, kept


def rebuild(file: BinaryIO, structure: dict[str, Any], kept: Attachment) -> None:
    """Write the kept bytes into a file that has room for the records."""
    start, count, lengths = structure["start"], structure["count"], structure["lengths"]
    valid = all(type(number) is int and number >= 0 for number in (start, count, *lengths))
    require(valid and start + count * sum(lengths) <= file.seek(0, 2), "its records do not fit")
    reader = PieceReader(kept)
    for column, region in _kept_parts(start, count, lengths):
        rows, width = region_shape(region)
        block = np.frombuffer(b"".join(reader.take(rows * width)), np.uint8)
        column.write(file, [(region, block.reshape(rows, width))])
    reader.finish()
