"""The one description of an array, on its way into an archive or out of one."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from tsvdcli.core.arrays import (
    Array,
    DType,
    Region,
    Shape,
    grid,
    is_numeric,
    part_of,
    pieces,
    region_shape,
    union,
    whole,
)
from tsvdcli.core.errors import InputError
from tsvdcli.core.measures import find_missing

MOST_FILLS = 1024
EVERYTHING = (-math.inf, math.inf)
_BLOCK_BYTES = 1 << 19

Holes = tuple[tuple[int, ...], ...]
"""The cells of a grid of frames that have no frame, by their indices along the leading axes."""
Attributes = Mapping[str, Any]
Reader = Callable[[Region], Array]
Blocks = Iterator[tuple[Region, Array]]


def _outside(values: Array, low: float, high: float) -> Array:
    if values.dtype.kind == "f":  # a plain number would be rounded to the type of the values
        return np.asarray((values < np.float64(low)) | (values > np.float64(high)))
    limits = np.iinfo(values.dtype)
    low = min(max(low, limits.min), limits.max + 1)
    high = max(min(high, limits.max), limits.min - 1)
    return np.asarray((values < math.ceil(low)) | (values > math.floor(high)))


def _no_values(region: Region) -> Array:
    raise LookupError("this array was only described, and its values are not at hand")


@dataclass(frozen=True)
class TiledReader:
    """A reader of values that are cheapest to read a whole tile at a time.

    `all_tiles` yields every tile with its region, where that is faster than reading each in turn.
    Where the tiles are uneven along the first axis, `edges` has their starts and the axis's length,
    and `tile_shape` their largest sides.
    """

    read: Reader
    tile_shape: Shape
    all_tiles: Callable[[], Blocks] | None = None
    edges: tuple[int, ...] = ()

    def __call__(self, region: Region) -> Array:
        return self.read(region)


@dataclass(frozen=True)
class Variable:
    """An array with all that its file declares about it, and a way to read its values.

    Formats give variables when they read a file, and take them when they write one. The readers of
    an input can be pickled, so that a cluster's workers can call them.

    The last `frame_axes` axes are the cheapest to read whole. If the array comes from a folder,
    `files` has the path of each frame, and "" for a hole. `reason` says why the array is `exact`,
    in words that follow "kept exactly:".

    A value is missing if it is one of the `fills`, lies outside the range `valid`, or lies where
    `mask` reads true. `alpha` is an axis and those of its indices that hold transparency or masks.

    `dims` names the axes. The file may declare some of them as channels or vertical levels. Each
    index of `channel_axis` then meets the default target, and `watched_axes` can get a warning.

    The user's own reader returns value·scale + offset, where `scaling` has the scale and the
    offset. If each index of `gain_axis` has a scale of its own, `scaling` has the largest.

    `attributes` are the file's own, and `aliases` are the links that lead to the array. Only an
    array that stays among the side data has a `type_name`: see `in_side_data`.
    """

    name: str
    shape: Shape
    dtype: DType
    reader: Reader = _no_values
    fills: tuple[float, ...] = ()
    exact: bool = False
    frame_axes: int = 0
    valid: tuple[float, float] = EVERYTHING
    reason: str = ""
    dims: tuple[str, ...] = ()
    channel_axis: int | None = None
    alpha: tuple[int, tuple[int, ...]] | None = None
    scaling: tuple[float, float] = (1.0, 0.0)
    files: tuple[str, ...] = ()
    gain_axis: int | None = None
    watched_axes: tuple[int, ...] = ()
    units: str = ""
    mask: Reader | None = None
    attributes: Attributes = field(default_factory=dict, compare=False)
    aliases: tuple[str, ...] = ()
    type_name: str = ""

    @classmethod
    def in_memory(cls, name: str, array: Array, exact: bool = False) -> Variable:
        check_not_pickled(name, array.dtype)
        return cls(name, array.shape, array.dtype, partial(part_of, array), exact=exact)

    @classmethod
    def in_side_data(
        cls, name: str, shape: Shape, type_name: str, reason: str, files: tuple[str, ...] = ()
    ) -> Variable:
        """An array that stays in the bytes of its file, and so is listed but never read.

        Its type is known by name only, since NumPy lacks some of them, such as MATLAB's struct.
        """
        void = np.dtype(np.void)
        return cls(name, shape, void, exact=True, reason=reason, files=files, type_name=type_name)

    def with_reason(self, reason: str) -> Variable:
        """The array kept exactly for this reason, or compressed if the reason is ''."""
        return replace(self, exact=bool(reason), reason=reason)

    def read(self, region: Region | None = None) -> Array:
        """The values of a region, or of the whole array."""
        return self.reader(whole(self.shape) if region is None else region)

    @property
    def tile_shape(self) -> Shape:
        """The shape of the regions that `blocks` yields."""
        if isinstance(self.reader, TiledReader):
            return self.reader.tile_shape
        sides = tuple(max(size, 1) for size in self.shape)
        return region_shape(pieces(sides, _BLOCK_BYTES // max(self.dtype.itemsize, 1) + 1)[0])

    @property
    def tile_edges(self) -> Sequence[int]:
        """Where the tiles begin along the first axis, and where the last one ends."""
        if isinstance(self.reader, TiledReader) and self.reader.edges:
            return self.reader.edges
        return *range(0, self.shape[0], self.tile_shape[0]), self.shape[0]

    def blocks(self) -> Blocks:
        """Regions that cover the array, each with its values."""
        if isinstance(self.reader, TiledReader) and self.reader.all_tiles:
            return self.reader.all_tiles()
        return ((region, self.read(region)) for region in grid(self.shape, self.tile_shape))

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def holes(self) -> Holes:
        cells = np.ndindex(self.shape[: len(self.shape) - self.frame_axes]) if self.files else ()
        return tuple(cell for cell, file in zip(cells, self.files, strict=False) if not file)

    def missing_in(self, values: Array, region: Region) -> Array | None:
        """Where the `values` of a region are missing, or None if none are."""
        if not is_numeric(self.dtype):
            return None
        found = [find_missing(values, self.fills)]
        if self.valid != EVERYTHING and self.dtype.kind != "c":
            found.append(_outside(values, *self.valid))
        if self.mask:
            found.append(np.reshape(self.mask(region), values.shape))
        return union(*found)


def check_not_pickled(name: str, dtype: DType) -> None:
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are unsafe to load; "
            "save it as a numeric array, or in a file of several --exclude it"
        )


def scaling_attributes(scaling: tuple[float, float]) -> dict[str, float]:
    """A scale and an offset under the names that xarray applies."""
    return {} if scaling == (1, 0) else {"scale_factor": scaling[0], "add_offset": scaling[1]}


def fill_values(dtype: DType, candidates: Iterable[Any]) -> tuple[float, ...]:
    """Those of the attribute values `candidates` that an array of `dtype` can hold."""
    fills: list[float] = []
    for candidate in candidates if is_numeric(dtype) else ():
        for value in np.ravel(candidate).tolist():
            try:
                number = value if isinstance(value, int) else float(value)
                with np.errstate(over="ignore"):
                    held = np.array(number, dtype).real.item()
            except (TypeError, ValueError, OverflowError):
                continue
            if np.isfinite(float(held)) and (dtype.kind in "fc" or held == number):
                fills.append(float(held) if dtype.kind in "fc" else held)
    return tuple(dict.fromkeys(fills))[:MOST_FILLS]
