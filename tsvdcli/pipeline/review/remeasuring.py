"""An array's errors, measured anew against its original."""

from __future__ import annotations

import math
from collections.abc import Iterator

from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.window import Window
from tsvdcli.arrays import Array, Region
from tsvdcli.bounds import Census, Limits, merged_by_index, within
from tsvdcli.formats.reading import read_region
from tsvdcli.holes import around_holes
from tsvdcli.meaning.variable import Variable
from tsvdcli.measures import Errors, same_bits
from tsvdcli.pipeline.storing.entries import measured_entry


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
