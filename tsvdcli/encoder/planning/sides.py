"""Finds the cheapest side for Q: a whole axis, or the indices within the stretches of a split one.

A basis that is learned for a long axis loses the locality of a wavelet. One that is learned for
stretches of a few neighbouring indices keeps it, and one for the data's own period may beat it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from tsvdcli.bitstream.bases.basis import Basis, Kind
from tsvdcli.core.layout import Split
from tsvdcli.encoder import tuning
from tsvdcli.encoder.planning.axis_bases import Transformed
from tsvdcli.encoder.planning.learned import can_learn


class Side(NamedTuple):
    """`share` is the tile's cost with a learned basis on this side, over its present cost.

    `across` is the basis across the stretches of a split axis.
    """

    share: float
    axis: int
    split: Split | None = None
    across: Basis | None = None


def _present_share(tile: Transformed, axis: int) -> float:
    best = min(tile.trial(axis).shares.values())
    return best * tile.learnability[axis] if tile.bases[axis].kind == Kind.LEARNED else best


def _split(tile: Transformed, axis: int, width: int) -> Side:
    share, across = tile.trial(axis).split_share(width)
    split = Split(axis, tile.field.shape[axis], width)
    return Side(share / _present_share(tile, axis) + tuning.SPLIT_HANDICAP, axis, split, across)


def paying_period(tile: Transformed) -> Side | None:
    """The split of an axis at a period of the data, if one makes the tile smaller."""
    axes = tile.field.long_axes if tile.work.ndim <= tuning.MOST_AXES_TO_SPLIT else []
    sides = [_split(tile, axis, width) for axis in axes if (width := tile.trial(axis).period())]
    best = min(sides, key=lambda side: side.share, default=None)
    return best if best and best.share < tuning.WORTH_A_PERIOD else None


def _whole(tile: Transformed, axis: int) -> Side:
    trial, length = tile.trial(axis), tile.field.shape[axis]
    cosines = trial.shares[Basis(Kind.DCT, length)] + trial.price(tuning.FIRST_VECTOR_BITS * length)
    share = min(cosines / _present_share(tile, axis), tile.learnability.get(axis, math.inf))
    return Side(share, axis)


def _splits(tile: Transformed, axis: int) -> Iterator[Side]:
    length = tile.field.shape[axis]
    for widths in tuning.SPLIT_WIDTHS:
        if fitting := [width for width in widths if tuning.FEWEST_STRETCHES * width <= length + 1]:
            yield _split(tile, axis, min(fitting[::-1], key=lambda width: -length % width))


def cheapest_side(tile: Transformed, may_split: bool) -> Side | None:
    """Among the axes along which neighbours are alike. Along any other, Q would learn nothing."""
    shape = tile.field.shape
    axes = [axis for axis in tile.field.long_axes if tile.bases[axis].kind != Kind.IDENTITY]

    def handicapped(side: Side) -> float:
        rows = side.split.width if side.split else shape[side.axis]
        return side.share + tuning.SHORT_SIDE_HANDICAP * (rows < tuning.MEANINGFUL_SIDE)

    sides = [_whole(tile, axis) for axis in axes if can_learn(shape, axis)]
    if (
        may_split
        and len(shape) <= tuning.MOST_AXES_TO_SPLIT
        and all(s.share > tuning.WHOLE_AXIS_CHEAP_ENOUGH for s in sides)
    ):
        sides += [side for axis in axes for side in _splits(tile, axis)]
    return min(sides, key=handicapped, default=None)
