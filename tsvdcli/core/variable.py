"""An array of an input, with all that its file declares about it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tsvdcli.core.arrays import Array, DType, Region, Shape, is_numeric, part_of, union
from tsvdcli.core.errors import InputError
from tsvdcli.core.holes import Holes
from tsvdcli.core.measures import find_gaps

MOST_FILLS = 1024
EVERYTHING = (-math.inf, math.inf)


def _outside(values: Array, low: float, high: float) -> Array:
    if values.dtype.kind == "f":  # a plain number would be rounded to the type of the values
        return np.asarray((values < np.float64(low)) | (values > np.float64(high)))
    limits = np.iinfo(values.dtype)
    low = min(max(low, limits.min), limits.max + 1)
    high = max(min(high, limits.max), limits.min - 1)
    return np.asarray((values < math.ceil(low)) | (values > math.floor(high)))


@dataclass(frozen=True)
class Variable:
    """An array to compress. Its readers can be pickled, so that a cluster's workers can call them.

    The last `frame_axes` axes are the cheapest to read whole. If the array comes from a folder,
    `files` has the path of each frame, and "" for a hole. `reason` says why the array is `exact`,
    in words that follow "kept exactly:".

    A value is a gap if it is one of the `fills`, lies outside the range `valid`, or lies where
    `mask` reads true. `alpha` is an axis and those of its indices that hold transparency or masks.

    `dims` names the axes. The file may declare some of them as channels or vertical levels. Each
    index of `channel_axis` then meets the default target, and `watched_axes` can get a warning.

    A reader sees value·scale + offset, where `scaling` has the scale and the offset. If each index
    of `gain_axis` has a scale of its own, `scaling` has the largest.
    """

    name: str
    shape: Shape
    dtype: DType
    read: Callable[[Region], Array]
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
    mask: Callable[[Region], Array] | None = None

    def __post_init__(self) -> None:
        if self.dtype.hasobject:
            raise InputError(
                f"{self.name} holds pickled Python objects, which are unsafe to load; "
                "save it as a numeric array, or in a file of several --exclude it"
            )

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def holes(self) -> Holes:
        cells = np.ndindex(self.shape[: len(self.shape) - self.frame_axes]) if self.files else ()
        return tuple(cell for cell, file in zip(cells, self.files, strict=False) if not file)

    def gaps_in(self, values: Array, region: Region) -> Array | None:
        """Where the `values` of a region are gaps, or None if they have none."""
        if not is_numeric(self.dtype):
            return None
        found = [find_gaps(values, self.fills)]
        if self.valid != EVERYTHING and self.dtype.kind != "c":
            found.append(_outside(values, *self.valid))
        if self.mask:
            found.append(np.reshape(self.mask(region), values.shape))
        return union(*found)

    @classmethod
    def in_memory(cls, name: str, array: Array, exact: bool = False) -> Variable:
        return cls(name, array.shape, array.dtype, partial(part_of, array), exact=exact)


@dataclass(frozen=True)
class KeptArray:
    """An array that stays among a source's side data. `reason` and `files` are as in `Variable`."""

    name: str
    shape: Shape
    dtype: str
    reason: str
    files: tuple[str, ...] = ()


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
