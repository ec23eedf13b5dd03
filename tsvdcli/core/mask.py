"""Which values of a region count in no error: those that are exact, and those that are ignored."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tsvdcli.core.arrays import (
    Array,
    Indices,
    Region,
    Shape,
    indices_within,
    mask_of,
    region_shape,
    union,
    whole,
)
from tsvdcli.core.measures import Fills, find_missing
from tsvdcli.core.variable import Holes, Variable


def hole_mask(holes: Holes, region: Region) -> Array:
    """Which frames of a region are holes."""
    cells = region[: len(holes[0])]
    places = np.array(holes) - [part.start for part in cells]
    mask = np.zeros(region_shape(cells), bool)
    mask[tuple(places[((places >= 0) & (places < mask.shape)).all(1)].T)] = True
    return mask


def _values_in_holes(holes: Holes, region: Region) -> Array | None:
    """Which values of a region lie in a hole, or None if none do."""
    if not holes or not (mask := hole_mask(holes, region)).any():
        return None
    shape = region_shape(region)
    return np.broadcast_to(mask.reshape(*mask.shape, *[1] * (len(shape) - mask.ndim)), shape)


@dataclass(frozen=True, eq=False)
class Mask:
    """An *exact* value comes back bit for bit, and an *ignored* one as anything.

    Exact are the `missing` values, such as NaN and the `fills`, and all values at `indices`, such
    as an alpha channel. The indices count from the start of a region of this `shape`. Ignored are
    the holes of a grid of frames. Each array is None where it would be true nowhere.
    """

    missing: Array | None = None
    fills: Fills = ()
    ignored: Array | None = None
    indices: tuple[Indices, ...] = ()
    shape: Shape = ()

    @classmethod
    def of(
        cls,
        variable: Variable,
        values: Array,
        region: Region,
        exact_indices: Iterable[Indices | None] = (),
    ) -> Mask:
        """For the `values` of a region of a variable. `exact_indices` are the whole array's."""
        return cls(
            variable.missing_in(values, region),
            variable.fills,
            _values_in_holes(variable.holes, region),
            tuple(filter(None, (indices_within(indices, region) for indices in exact_indices))),
            values.shape,
        )

    @functools.cached_property
    def exact(self) -> Array | None:
        if not self.indices:
            return self.missing
        return union(self.missing, *(mask_of(each, whole(self.shape)) for each in self.indices))

    @property
    def absent(self) -> Array | None:
        """Where there is no value to take statistics of: it is missing, or in a hole."""
        return union(self.missing, self.ignored)

    @property
    def uncounted(self) -> Array | None:
        """Where a value is exact or ignored."""
        return self.exact if self.ignored is None else union(self.exact, self.ignored)

    def part(self, at: Region) -> Mask:
        """The mask of a part of the region, in which all exact values are `missing` ones."""
        exact = None if self.exact is None else self.exact[at]
        return Mask(exact, self.fills, None if self.ignored is None else union(self.ignored[at]))

    def as_judged(self, restored: Array, original: Array) -> Array:
        """The restored values, with the original's in place of those that are ignored."""
        return restored if self.ignored is None else np.where(self.ignored, original, restored)

    def has_new_fills(self, restored: Array) -> bool:
        """Whether a value that counts has come back as a fill value."""
        if not self.fills or (found := find_missing(restored, self.fills)) is None:
            return False
        uncounted = self.uncounted
        return bool((found if uncounted is None else found & ~uncounted).any())
