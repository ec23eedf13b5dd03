"""Holes: the cells of a grid of frames that have no frame. They read as zeros, and never count."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tsvdcli.arrays import Array, Region, region_shape

Holes = tuple[tuple[int, ...], ...]
"""The index of each hole along the leading axes of an array."""


def hole_mask(holes: Holes, region: Region) -> Array:
    """Which frames of a region are holes."""
    cells = region[: len(holes[0])]
    places = np.array(holes) - [part.start for part in cells]
    mask = np.zeros(region_shape(cells), bool)
    mask[tuple(places[((places >= 0) & (places < mask.shape)).all(1)].T)] = True
    return mask


def values_in_holes(holes: Holes, region: Region) -> Array | None:
    """Which values of a region lie in a hole, or None if none do."""
    if not holes or not (mask := hole_mask(holes, region)).any():
        return None
    shape = region_shape(region)
    return np.broadcast_to(mask.reshape(*mask.shape, *[1] * (len(shape) - mask.ndim)), shape)


def _runs(mask: Array) -> Iterator[Region]:
    is_whole = ~mask.reshape(len(mask), -1).any(1)
    edges = np.flatnonzero(np.diff(is_whole, prepend=False, append=False)).tolist()
    yield from ((slice(*pair),) for pair in zip(edges[::2], edges[1::2], strict=True))
    for row in np.flatnonzero(~is_whole).tolist() if mask.ndim > 1 else ():
        yield from ((slice(row, row + 1), *inner) for inner in _runs(mask[row]))


def around_holes(holes: Holes, region: Region) -> Iterator[tuple[Region, Region]]:
    """Parts that cover all of a region but its holes: each within it, and within the array."""
    for run in _runs(hole_mask(holes, region)) if holes else [()]:
        pairs = zip(run, region, strict=False)
        moved = [slice(part.start + at.start, part.stop + at.start) for part, at in pairs]
        yield run or (slice(None),), (*moved, *region[len(run) :])
