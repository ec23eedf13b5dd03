"""What an array's values are like: as a whole, at each index of some axes, and along each axis."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from tsvdcli.core.arrays import Array, Indices, Region, Shape, mask_of, pieces, spread, union
from tsvdcli.core.measures import Lines, Statistics, gaps_at, pooled
from tsvdcli.core.threads import thread_map

SHORT_AXIS = 16
"""Each index of an axis that is no longer than this is judged by itself."""

_SAMPLED_VALUES, _FEWEST_LINES = 1 << 15, 64
_MOST_LINES = 1 << 24
"""The lines that run through several tiles are held in memory, so more than this are sampled."""
_NO_LINES = np.zeros(0)


def short_axes(shape: Shape) -> list[int]:
    return [axis for axis, size in enumerate(shape) if 1 < size <= SHORT_AXIS]


@dataclass(frozen=True)
class Census:
    """`by_index` has the statistics of each index of some axes.

    `variation` has, for each axis, the standard deviation of the values about their mean along
    that axis. For a time axis, that is how much a typical place changes over time.
    `alpha` describes the bands that stay exact. They loosen no bound, so they are in none of the
    other figures, but the report's errors are those of the whole array.
    """

    data: Statistics
    by_index: Mapping[int, Sequence[Statistics]] = field(default_factory=dict)
    variation: Mapping[int, float] = field(default_factory=dict)
    alpha: Statistics = field(default_factory=Statistics)

    @property
    def dilution(self) -> float:
        """The RMSE over all the values, as a share of that over the ones outside `alpha`."""
        count = self.data.count
        return math.sqrt(count / (count + self.alpha.count)) if count else 1.0


def _lines(values: Array, gaps: Array | None, axis: int, count: int, keep: bool) -> Lines:
    """About `count` of the lines along an axis. Their means are dropped unless asked to `keep`."""
    others = values.shape[:axis] + values.shape[axis + 1 :]
    if count < math.prod(others):
        chosen = np.unravel_index(spread(math.prod(others), count), others)
        gaps = None if gaps is None else np.moveaxis(gaps, axis, -1)[chosen]
        return Lines.of(np.moveaxis(values, axis, -1)[chosen], gaps, 1)

    def of_piece(across: Region) -> Lines:
        at = (*across[:axis], slice(None), *across[axis:])
        found = Lines.of(values[at], gaps_at(gaps, at), axis)
        return found if keep else Lines(found.count, found.variation, _NO_LINES, _NO_LINES)

    parts = thread_map(of_piece, pieces(others, max((1 << 18) // values.shape[axis], 256)))
    if len(parts) == 1:
        return parts[0]
    return Lines(
        sum(part.count for part in parts),
        pooled((part.count, part.variation) for part in parts),
        np.concatenate([part.counts for part in parts]),
        np.concatenate([part.means for part in parts]),
    )


@dataclass(frozen=True)
class TileCensus:
    """One tile's part of a census."""

    region: Region
    data: Statistics
    by_index: Mapping[int, Sequence[Statistics]]
    lines: Mapping[int, Lines]
    alpha: Statistics


@dataclass(frozen=True)
class CensusPlan:
    """What to find out about an array of this `shape`.

    The variation is exact if it is to be a bound. For a warning, a sample of it is enough.
    """

    shape: Shape
    axes: Sequence[int] = ()
    with_variation: bool = False
    is_exact: bool = False

    def of_tile(
        self, values: Array, gaps: Array | None, region: Region, alpha: Indices | None = None
    ) -> TileCensus:
        apart = Statistics()
        if (is_alpha := mask_of(alpha, region)) is not None:
            apart = Statistics.of(values, union(gaps, ~is_alpha))
            gaps = union(gaps, is_alpha)
        by_index = {axis: Statistics.along(values, gaps, axis) for axis in self.axes}
        data = Statistics.merge(by_index[self.axes[0]]) if by_index else Statistics.of(values, gaps)
        lines = {}
        for axis, length in enumerate(self.shape if self.with_variation else ()):
            count, is_cut = values.size // values.shape[axis], values.shape[axis] < length
            if not self.is_exact:
                count = min(count, max(_SAMPLED_VALUES // length, _FEWEST_LINES))
            elif is_cut:
                count = math.ceil(count * min(_MOST_LINES * length / math.prod(self.shape), 1))
            if length > 1:
                lines[axis] = _lines(values, gaps, axis, count, is_cut)
        return TileCensus(region, data, by_index, lines, apart)

    def merge(self, tiles: Iterable[TileCensus]) -> Census:
        """The tiles are the cells of a grid in C order, and are let go as they come."""
        whole, apart = [], []
        by_index: dict[int, list[list[Statistics]]] = {
            axis: [[] for _ in range(self.shape[axis])] for axis in self.axes
        }
        begun: dict[tuple[int, ...], Lines] = {}
        variations: dict[int, list[tuple[int, float]]] = {}
        for tile in tiles:
            whole.append(tile.data)
            apart.append(tile.alpha)
            for axis, found in tile.by_index.items():
                for index, data in enumerate(found, tile.region[axis].start):
                    by_index[axis][index].append(data)
            for axis, lines in tile.lines.items():
                place = (axis, *(part.start for k, part in enumerate(tile.region) if k != axis))
                lines = begun.pop(place).joined(lines) if place in begun else lines
                if tile.region[axis].stop < self.shape[axis]:
                    begun[place] = lines
                else:
                    variations.setdefault(axis, []).append((lines.count, lines.variation))
        return Census(
            Statistics.merge(whole),
            {axis: list(map(Statistics.merge, found)) for axis, found in by_index.items()},
            {axis: pooled(parts) for axis, parts in variations.items()},
            Statistics.merge(apart),
        )
