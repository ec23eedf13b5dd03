"""The errors of the channels and levels along which the encoder does not measure."""

from __future__ import annotations

from collections.abc import Iterable

from tsvdcli.archive.entry import IndexRecord
from tsvdcli.arrays import Array, Region
from tsvdcli.bitstream.tile import decode_tile
from tsvdcli.measures import Errors, Statistics
from tsvdcli.pipeline.intake.assigning import Assignment

Watched = dict[tuple[int, int], IndexRecord]
"""By axis, and index in the whole array."""


def watch_tile(assignment: Assignment, region: Region, values: Array, data: bytes) -> Watched:
    """This decodes the tile once more, if it has such an axis."""
    axes = [axis for axis in assignment.declared_axes if axis != assignment.axis]
    if not axes:
        return {}
    restored, fills = decode_tile(data, values.shape, values.dtype), assignment.variable.fills
    return {
        (axis, index): IndexRecord(*pair, None)
        for axis in axes
        for index, pair in enumerate(
            zip(
                Statistics.along(values, fills, axis),
                Errors.along(values, restored, fills, axis),
                strict=True,
            ),
            region[axis].start,
        )
    }


def merged(tiles: Iterable[Watched]) -> Watched:
    grouped: dict[tuple[int, int], list[IndexRecord]] = {}
    for tile in tiles:
        for place, record in tile.items():
            grouped.setdefault(place, []).append(record)
    return {
        place: IndexRecord(
            Statistics.merge(r.data for r in records), Errors.merge(r.errors for r in records), None
        )
        for place, records in sorted(grouped.items())
    }
