"""A tile as the encoders see it: real, complete, and converted only as it is needed."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.bitstream.scaling import LARGEST_OFFSET, Scaling, header_type, part_type
from tsvdcli.core.arrays import Array, DType, Shape, pieces_across, real_parts
from tsvdcli.core.layout import Axes, Layout, Split
from tsvdcli.core.measures import Fills
from tsvdcli.core.statistics import Statistics
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder.missing import fill_smoothly

_MOST_AVOIDED = 16
"""The format's limit. The checker rejects a tile in which a value lands on any further one."""


def fit_scaling(dtype: DType, data: Statistics, origin: float, fills: Fills) -> Scaling:
    """The scaling of values of this type, with an origin as near to `origin` as it allows."""
    dtype = part_type(dtype)
    if dtype.kind == "f":
        origin = float(header_type(dtype).type(origin))
        half_reach = max(data.high / 2 - origin / 2, origin / 2 - data.low / 2)
    else:
        nearest = min(max(round(origin), data.low), data.high) if origin else 0
        if max(data.high - nearest, nearest - data.low) > LARGEST_OFFSET:
            nearest = (data.low + data.high) // 2
        origin = nearest
        half_reach = max(data.high - origin, origin - data.low) / 2
    avoided = tuple(fill for fill in fills if data.low < fill < data.high)[:_MOST_AVOIDED]
    return Scaling(dtype, data.low, data.high, origin, math.frexp(half_reach)[1] + 1, avoided)


@dataclass(frozen=True)
class WorkingTile:
    """`values` are working values of type `dtype` already, or become such by `scaling`.

    `offset` is the origin in working units. The last axis of a complex tile holds the two parts.
    The decoder clips to `range`, and replaces the values under `missing`.
    """

    values: Array
    dtype: DType
    scaling: Scaling | None = None
    offset: float = 0.0
    is_complex: bool = False
    range: tuple[float, float] = (-math.inf, math.inf)
    missing: Array | None = None

    def convert(self, part: Array, out: Array | None = None) -> Array:
        """Any part of `values` as new working values."""
        if self.scaling:
            return self.scaling.to_working(part, self.dtype, out)
        out = np.empty(part.shape, self.dtype) if out is None else out
        out[...] = part
        return out

    @property
    def shape(self) -> Shape:
        return self.values.shape

    @property
    def long_axes(self) -> list[int]:
        """The axes that can be tubes, or a side of the slices by themselves."""
        return [
            a for a, size in enumerate(self.shape[: -1 if self.is_complex else None]) if size > 1
        ]

    def _with(self, change: Callable[[Array], Array]) -> WorkingTile:
        missing = None if self.missing is None else change(self.missing)
        return replace(self, values=change(self.values), missing=missing)

    def split(self, split: Split) -> WorkingTile:
        return self._with(split.apply)

    def laid_out(self, layout: Layout) -> WorkingTile:
        """With the axes that the layout names."""
        if layout.split:
            return self.split(layout.split)
        return self._with(lambda array: array.reshape(layout.shape))

    def load(self, order: Axes) -> Array:
        """All working values, contiguous with their axes in `order`."""
        loaded = np.empty([self.shape[axis] for axis in order], self.dtype)
        view = self.values.transpose(order)
        thread_map(lambda at: self.convert(view[at], loaded[at]), pieces_across(view))
        return loaded


def working_tile(
    values: Array,
    mask: Array | None,
    scaling: Scaling,
    dtype: DType,
    smooth: bool = True,
    gains: Array | None = None,
) -> WorkingTile:
    """The tile in working values, over any `gains`. Those under `mask` are smoothed or flat."""
    offset, is_complex = scaling.to_working_units(scaling.origin), values.dtype.kind == "c"
    working = WorkingTile(real_parts(values), dtype, scaling, offset, is_complex)
    if gains is None:
        low, high = (
            scaling.to_working_units(end / 2 - scaling.origin / 2) * 2
            for end in (scaling.low, scaling.high)
        )
        working = replace(working, range=(low, high))
    if mask is None and gains is None:
        return working
    with np.errstate(all="ignore"):
        filled = working.load(tuple(range(len(working.shape))))
        if gains is not None:
            filled /= gains.astype(dtype)
    if mask is not None:
        mask = np.stack([mask, mask], -1) if is_complex else mask
        filled[mask] = 0
        if smooth:
            fill_smoothly(filled, mask)
    return replace(working, values=filled, scaling=None, missing=mask)
