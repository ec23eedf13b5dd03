"""New data on old factors: from an array's axes and units to those of its tensor, and back."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from tsvdcli.core.arrays import Array, Region, Shape, real_parts, region_shape
from tsvdcli.core.errors import InputError
from tsvdcli.core.layout import Layout, Split


def _layout_in(members: Mapping[str, Array]) -> Layout:
    """The members have the order of the axes, and the factors tell where each group ends."""
    order, sizes = members["axis_order"].tolist(), members["axis_sizes"].tolist()
    products = np.cumprod([1, *sizes]).tolist()
    rows = products.index(len(members["Q"]))
    end = products.index(len(members["Q"]) * len(members["V"]), rows)
    end += end == rows and sizes[end : end + 1] == [1]  # a single frame has an axis too
    shape = tuple(size for _, size in sorted(zip(order, sizes, strict=True)))
    return Layout(shape, tuple(order[:rows]), tuple(order[rows:end]), tuple(order[end:]))


def _numbers(values: ArrayLike, what: str) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "biufc" or not array.size:
        raise InputError(f"{what} must be numbers, not {array.dtype} of shape {array.shape}")
    if np.ma.is_masked(values) or not np.isfinite(array).all():
        raise InputError(f"{what} has gaps; fill them first, for example with tsvdcli.complete()")
    return array


@dataclass(frozen=True)
class Arrangement:
    """How the values of an array of this `shape` become the tensor that its factors stand for.

    `indices` has, for each axis, those that the tensor holds, where a split may repeat some as
    padding. If the tensor `has_parts`, real and imaginary parts lie side by side in its columns.
    """

    shape: Shape
    layout: Layout
    indices: tuple[Array, ...]
    has_parts: bool = False
    offset: float = 0.0
    gains: Array | float = 1.0

    @classmethod
    def of(cls, members: Mapping[str, Array], region: Region) -> Arrangement:
        """From the members of a file of factors, for this region of their array."""
        layout, shape, indices = _layout_in(members), region_shape(region), []
        parts = layout.parts_of(tuple(members["shape"].tolist()) or (1,))
        for axis, size in enumerate(shape):
            along = members.get(f"along{axis}")
            held = np.arange(size) if along is None else np.unique(along) - region[axis].start
            if parts and along is not None and len(along) > len(held):
                held = Split(0, len(held), layout.shape[parts[axis][-1]]).apply(held).ravel()
            indices.append(held)
        gains = members.get("gains", np.ones(()))
        has_parts, offset = len(members["shape"]) > len(shape), float(members.get("offset", 0))
        return cls(shape, layout, tuple(indices), has_parts, offset, gains[()])

    @property
    def _parts(self) -> list[tuple[int, ...]]:
        return self.layout.parts_of(tuple(map(len, self.indices))) or []

    @property
    def frame_axes(self) -> list[int]:
        """The array's axes along which there may be any number of frames."""
        parts = self._parts[: len(self.shape)]
        return [axis for axis, own in enumerate(parts) if own[0] in self.layout.columns]

    def _resized(self, shape: Shape) -> Arrangement | None:
        """For an array of this shape, or None if that differs in more than its frames."""
        sizes, indices = list(self.layout.shape), list(self.indices)
        for axis in (axis for axis, size in enumerate(shape) if size != self.shape[axis]):
            if axis not in self.frame_axes:
                return None
            slowest, *faster = self._parts[axis]
            sizes[slowest], rest = divmod(shape[axis], math.prod(sizes[part] for part in faster))
            indices[axis] = np.arange(shape[axis])
            if rest:
                return None
        layout = replace(self.layout, shape=tuple(sizes))
        return replace(self, shape=shape, layout=layout, indices=tuple(indices))

    @property
    def _shared_gains(self) -> Array | float:
        """Gains that differ among the frames only scale the columns, so new frames need none."""
        axis = len(self.shape) + self.has_parts - np.ndim(self.gains)
        return 1.0 if axis in self.frame_axes else self.gains

    def _misfit(self, shape: Shape) -> InputError:
        wanted = "×".join("N" if a in self.frame_axes else str(n) for a, n in enumerate(self.shape))
        return InputError(
            f"new data of shape {shape} does not fit these factors, which take {wanted} "
            f"({self.layout.describe(tuple(map(len, self.indices)))}); to have frames along the "
            "columns, give --layout to `tsvd compress` or `tsvd factors`"
        )

    def to_tensor(self, new: ArrayLike) -> Array:
        """Neighbouring axes of frames may come as one, and a single frame needs none."""
        values, axes = _numbers(new, "the new data"), self.frame_axes
        shape, lacking = values.shape, len(self.shape) - values.ndim
        if 0 < lacking <= len(axes):
            values = np.expand_dims(values, axes[:lacking])
        if values.ndim != len(self.shape) or not (own := self._resized(values.shape)):
            raise self._misfit(shape)
        for axis, held in enumerate(own.indices):
            values = values if len(held) == values.shape[axis] else values.take(held, axis)
        values = real_parts(values + 0j) if self.has_parts else values
        values = values.astype(np.result_type(values, np.float32), copy=False)
        return own.layout.to_tensor((values - self.offset) / self._shared_gains)

    def to_array(self, tensor: Array) -> Array:
        """The first axis of frames that can take up their number does. Else they get one axis."""
        axes, columns = self.frame_axes, self.layout.tensor_shape[1]
        shapes = [self.shape]
        for axis in axes:
            length = len(self.indices[axis]) * tensor.shape[1] // columns
            shapes.append((*self.shape[:axis], length, *self.shape[axis + 1 :]))
        if is_mergeable := len(axes) > 1 and axes[-1] - axes[0] == len(axes) - 1:
            count = tensor.shape[1] * math.prod(len(self.indices[a]) for a in axes) // columns
            ones = [1] * (len(axes) - 1)
            shapes.append((*self.shape[: axes[0]], *ones, count, *self.shape[axes[-1] + 1 :]))
        fitting = (one for one in map(self._resized, shapes) if one)
        own = next((one for one in fitting if one.layout.tensor_shape[1] == tensor.shape[1]), None)
        if not own:
            raise InputError(
                f"{tensor.shape[1]} columns make no array like the original, which has {columns}"
            )
        values = own.layout.from_tensor(tensor).reshape(*map(len, own.indices), -1)
        values = (values if self.has_parts else values[..., 0]) * self._shared_gains + self.offset
        values = values[..., 0] + 1j * values[..., 1] if self.has_parts else values
        if values.shape != own.shape:
            held, values = values, np.full(own.shape, np.nan, values.dtype)
            values[np.ix_(*own.indices)] = held
        is_merged = is_mergeable and own.shape not in shapes[:-1]
        return np.asarray(values.squeeze(tuple(axes[:-1])) if is_merged else values)

    def in_column_order(self, frames: Array) -> Array:
        """Something for each index of the leading axes, as V has them if those are its rows."""
        columns = [axis for axis in self.layout.columns if self.layout.shape[axis] > 1]
        if (
            self.layout.shape[: frames.ndim] != frames.shape
            or max(columns, default=0) >= frames.ndim
        ):
            return frames.ravel()
        others = [axis for axis in range(frames.ndim) if axis not in columns]
        return frames.transpose(others + columns).ravel()
