"""Holes: the cells of a grid of frames that have no frame. They read as zeros, and never count."""

from __future__ import annotations

import numpy as np

from tsvdcli.core.arrays import Array, Region, region_shape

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
