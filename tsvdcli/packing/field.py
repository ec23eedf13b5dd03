"""A tile as the encoders see it: real, gap-free, and converted only as it is needed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tsvdcli.arrays import Array, DType, Region, Shape, pieces, real_parts
from tsvdcli.packing.gaps import fill_smoothly
from tsvdcli.packing.scaling import Scaling
from tsvdcli.threads import thread_map


def channel_pieces(shape: Shape) -> list[Region]:
    """Like `pieces`, but a short last axis is taken an index at a time: NumPy is slow on it."""
    if len(shape) < 2 or shape[-1] > 4:
        return pieces(shape)
    channels = [slice(index, index + 1) for index in range(shape[-1])]
    return [(*at, channel) for at in pieces(shape[:-1]) for channel in channels]


@dataclass(frozen=True)
class Field:
    """`convert` turns any part of `values` into new working values of type `dtype`.

    `offset` is the origin in working units.
    """

    values: Array
    convert: Callable[[Array], Array]
    dtype: DType
    offset: float

    @property
    def shape(self) -> Shape:
        return self.values.shape

    def load(self, order: tuple[int, ...]) -> Array:
        """All working values, contiguous with their axes in `order`."""
        loaded = np.empty([self.shape[axis] for axis in order], self.dtype)
        view = loaded.transpose(np.argsort(order))

        def copy(at: Region) -> None:
            view[at] = self.convert(self.values[at])

        thread_map(copy, channel_pieces(self.shape))
        return loaded


def make_field(
    values: Array, mask: Array | None, scaling: Scaling, dtype: DType, smooth: bool = True
) -> Field:
    """The tile in working values of type `dtype`. Gaps under `mask` are smoothed over, or flat."""
    offset = scaling.to_working_units(scaling.origin)
    field = Field(real_parts(values), lambda part: scaling.to_working(part, dtype), dtype, offset)
    if mask is None:
        return field
    with np.errstate(all="ignore"):
        filled = field.load(tuple(range(len(field.shape))))
    filled[mask] = 0
    if smooth:
        fill_smoothly(filled, np.stack([mask, mask], -1) if values.dtype.kind == "c" else mask)
    return Field(filled, lambda part: part.astype(dtype, order="C"), dtype, offset)
