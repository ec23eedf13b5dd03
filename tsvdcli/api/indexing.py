"""NumPy's indexing, as a read of rows and columns and then an index into what was read."""

from __future__ import annotations

from typing import Any

import numpy as np

from tsvdcli.archive.tiles import SliceError
from tsvdcli.core.arrays import Array, Shape


def _is_list(part: Any) -> bool:
    return isinstance(part, list | tuple | range) or getattr(part, "ndim", 0) > 0


def _indices(part: Any, size: int) -> Array:
    """A list of indices or a mask of one axis, as indices from 0."""
    try:
        indices = np.asarray(part)
    except ValueError:
        raise SliceError("the lists in an index differ in length; give a regular one") from None
    if indices.dtype == bool and indices.shape == (size,):
        return np.flatnonzero(indices)
    if indices.size and indices.dtype.kind not in "iu":
        raise SliceError(f"a list for an axis of {size} takes integers, or {size} booleans")
    if indices.size and not -size <= int(indices.min()) <= int(indices.max()) < size:
        raise SliceError(f"a list has an index beyond an axis of {size}; use smaller ones")
    indices = indices.astype(np.intp)
    return np.where(indices < 0, indices + size, indices)


def split_index(key: Any, shape: Shape) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """A key for `archive.tiles.select`, and the index that turns its values into NumPy's result."""
    parts = key if isinstance(key, tuple) else (key,)
    if not any(part is None or _is_list(part) for part in parts):
        return parts, ()
    spare = len(shape) - sum(part is not None and part is not Ellipsis for part in parts)
    if spare < 0 or sum(part is Ellipsis for part in parts) > 1:
        raise SliceError(f"too many indices for shape {shape}; give one for each axis")
    read: list[Any] = []
    rest: list[Any] = []
    for part in parts:
        if part is None or part is Ellipsis:
            read += [slice(None)] * spare * (part is Ellipsis)
            rest.append(part)
        elif isinstance(part, slice):
            read.append(part)
            rest.append(slice(None))
        else:
            indices = _indices(part, shape[len(read)])
            rising, places = np.unique(indices, return_inverse=True)
            read.append(rising)
            rest.append(places.reshape(indices.shape))
    try:
        np.broadcast_shapes(*(part.shape for part in rest if isinstance(part, np.ndarray)))
    except ValueError:
        raise SliceError("lists on several axes are paired; give them one length") from None
    return tuple(read), tuple(rest)
