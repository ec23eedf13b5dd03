"""A file as another program sees it, for proving that a restored file equals its original.

A format's `view` function reads with the usual library's plainest call. It shares as little as it
can with the format's `read` and `write`, since it is there to catch their mistakes.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from tsvdcli.arrays import Array, DType, Region, Shape, pieces, region_shape
from tsvdcli.formats.protocol import Structure

_PIECE = 1 << 20
_MOST_MAPPED = 1 << 24


class Described(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def shape(self) -> Shape: ...
    @property
    def dtype(self) -> DType: ...


@dataclass(frozen=True)
class Recorded:
    """What the archive says of the file to be viewed, which is the original or the restored one."""

    structure: Structure
    arrays: Sequence[Described]
    is_restored: bool = False


@dataclass(frozen=True)
class ViewedArray:
    """`read` takes no more memory than its region needs, where the library allows that.

    `chunk` is the shape that is cheapest to read whole. If nearly all of the array is unwritten,
    `written` has the regions that are not. If the values lie in another file, it `is_elsewhere`.
    """

    shape: Shape
    dtype: DType
    read: Callable[[Region], Array]
    chunk: Shape | None = None
    written: Sequence[Region] | None = None
    is_elsewhere: bool = False


@dataclass(frozen=True)
class Item:
    """An array, a group, a link or a file. Its two mappings hold values that `==` can compare.

    The `attributes` must always come back. `packaging` says how it is stored, which may change in
    an archive of a part of a file, and in one of format 1. `unread` says why some of it could not
    be read, in words that follow "since".
    """

    array: ViewedArray | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    packaging: Mapping[str, Any] = field(default_factory=dict)
    unread: str = ""


View = dict[str, Item]
"""By name, with '' for the file itself. An archive's array has its name and shape from there."""


def digest(parts: Iterable[bytes]) -> bytes:
    found = hashlib.sha256()
    for part in parts:
        found.update(part)
    return found.digest()


def file_digest(path: Path, start: int = 0) -> bytes:
    with path.open("rb") as file:
        file.seek(start)
        return digest(iter(partial(file.read, _PIECE), b""))


def comparable(value: Any) -> Any:
    """Numbers become their bytes, so that NaN equals itself, and containers become lists."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.names:  # the bytes between the fields of a record mean nothing
            return [(name, comparable(np.asarray(value)[name])) for name in value.dtype.names]
        if value.dtype.hasobject:
            return [value.shape, *map(comparable, np.ravel(value).tolist())]
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, float):
        return repr(value)
    if isinstance(value, Mapping):
        return {key: comparable(item) for key, item in value.items()}
    return list(map(comparable, value)) if isinstance(value, list | tuple) else value


def read_mapped(
    path: Path, offset: int, shape: Shape, dtype: DType, order: Sequence[int], region: Region
) -> Array:
    """A region of raw values, through NumPy's memory maps.

    `order` has the axes from the slowest to the fastest. The file is mapped a slab at a time,
    because the pages of a map count as memory.
    """
    shape, region = tuple(shape[axis] for axis in order), tuple(region[axis] for axis in order)
    values = np.empty(region_shape(region), dtype)
    for slab in pieces(shape, _MOST_MAPPED // dtype.itemsize + 1) if values.nbytes else ():
        sizes = region_shape(slab)
        sides = [
            (max(a.start, b.start), min(a.stop, b.stop), a.start, b.start)
            for a, b in zip(slab, region, strict=True)
        ]
        if all(start < stop for start, stop, *_ in sides):
            mapped = np.memmap(path, dtype, "r", offset, math.prod(sizes)).reshape(sizes)
            in_slab = tuple(slice(start - at, stop - at) for start, stop, at, _ in sides)
            in_region = tuple(slice(start - at, stop - at) for start, stop, _, at in sides)
            values[in_region] = mapped[in_slab]
        offset += math.prod(sizes) * dtype.itemsize
    return values.transpose(np.argsort(order).tolist())
