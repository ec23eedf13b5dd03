"""An array of an input, with all that its file declares about it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tsvdcli.arrays import Array, DType, Region, Shape, is_numeric, part_of
from tsvdcli.errors import InputError
from tsvdcli.holes import Holes

MOST_FILLS = 16


@dataclass(frozen=True)
class Variable:
    """An array to compress. `read` can be pickled, so that a cluster's workers can call it.

    The last `frame_axes` axes are cheapest to read whole. Values outside `valid` are missing.
    `reason` says why it is `exact`, in words that follow "kept exactly:". `dims` names its axes,
    and `channel_axis` is the one that the file declares as channels or vertical levels. `alpha`
    is an axis and its indices that are transparency or masks. A reader sees value·scale + offset,
    given as `scaling`. Where each index of `gain_axis` has a scale of its own, that is the largest.
    `files` has the path of each frame, if they come from a folder; "" is a hole.
    `watched_axes` are of channels or levels too, and get a warning in place of a bound.
    """

    name: str
    shape: Shape
    dtype: DType
    read: Callable[[Region], Array]
    fills: tuple[float, ...] = ()
    exact: bool = False
    frame_axes: int = 0
    valid: tuple[float, float] = (-math.inf, math.inf)
    reason: str = ""
    dims: tuple[str, ...] = ()
    channel_axis: int | None = None
    alpha: tuple[int, tuple[int, ...]] | None = None
    scaling: tuple[float, float] = (1.0, 0.0)
    files: tuple[str, ...] = ()
    gain_axis: int | None = None
    watched_axes: tuple[int, ...] = ()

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
