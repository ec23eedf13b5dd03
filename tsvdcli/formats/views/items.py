"""Makes the items of a view: values that can be compared, digests, and raw values from a map."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.core.arrays import Array, DType, Region, Shape, grid, pieces, region_shape
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import UNNAMED, Item

PIECE = 1 << 24
"""How many bytes are read at a time."""

VALUES, BYTES = "the values", "the bytes"
"""The keys of the digest of an array that the archive does not list, and of a file."""

OTHER_FILES = "the other files"
"""The key, in an item's packaging, of the files that it reads. Paths start at its file's folder."""


def comparable(value: Any) -> Any:
    """Numbers become their bytes, so that NaN equals itself, and containers become lists."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.names:  # the bytes between the fields of a record mean nothing
            record: Any = np.asarray(value)
            return [(name, comparable(record[name])) for name in value.dtype.names]
        if value.dtype.hasobject:
            return [value.shape, *map(comparable, np.ravel(value).tolist())]
        if value.dtype.char in "gG":  # nor do those that pad a long double
            return [value.shape, *map(str, np.ravel(value))]
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, float):
        return repr(value)
    if isinstance(value, Mapping):
        return {key: comparable(item) for key, item in value.items()}
    return list(map(comparable, value)) if isinstance(value, list | tuple) else value


def named_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    return {f"the attribute {key}": comparable(value) for key, value in attributes.items()}


def digest(value: Any) -> bytes:
    """Of bytes, of plain values, or of any nesting of lists and iterators that holds them."""
    found = hashlib.sha256()

    def add(part: Any) -> None:
        if isinstance(part, bytes):
            found.update(part)
        elif isinstance(part, Iterable) and not isinstance(part, str):
            for inner in part:
                add(inner)
                found.update(b"," * isinstance(part, list))
        else:
            found.update(ascii(part).encode())

    add(value)
    return found.digest()


def file_digest(path: Path, start: int = 0, size: float = math.inf) -> bytes:
    found = hashlib.sha256()
    with path.open("rb") as file:
        file.seek(start)
        while piece := file.read(int(min(size, 1 << 20))):
            found.update(piece)
            size -= len(piece)
    return found.digest()


def skeleton_digest(path: Path, lengths: Sequence[int]) -> bytes:
    """Of a file without its cutouts. `lengths` are of kept and left-out stretches in turn."""
    starts = list(itertools.accumulate(lengths, initial=0))
    sizes = [*lengths, 0] if len(lengths) % 2 == 0 else lengths
    kept = [*zip(starts[::2], sizes[::2], strict=True), (starts[-1], math.inf)]
    return digest(file_digest(path, start, size) for start, size in kept)


def regions_to_read(shape: Shape, dtype: DType, chunk: Shape | None = None) -> list[Region]:
    """Pieces that cover an array, and that split no chunk."""
    chunk = chunk or (1,) * len(shape)
    counts = tuple(-(-size // side) for size, side in zip(shape, chunk, strict=True))
    first = pieces(counts, PIECE // (max(dtype.itemsize, 8) * math.prod(chunk)) + 1)[:1]
    sides = [n * side for at in first for n, side in zip(region_shape(at), chunk, strict=True)]
    return grid(shape, tuple(sides)) if first else []


def array_item(
    array: Variable,
    is_listed: bool,
    content: Mapping[str, Any] | None = None,
    packaging: Mapping[str, Any] | None = None,
    regions: Sequence[Region] | None = None,
) -> Item:
    """Unless the archive lists the array, its values are read now, in `regions` or else all."""
    content = {"the shape": array.shape, **(content or {})}
    packaging = {"the type": str(array.dtype), **(packaging or {})}
    if is_listed:
        return Item(content, packaging, array, can_be_chosen=True)
    regions = regions_to_read(array.shape, array.dtype) if regions is None else regions
    content[VALUES] = digest((repr(at), comparable(array.read(at))) for at in regions)
    return Item(content, packaging, can_be_chosen=True)


def _read_mapped(
    path: Path, offset: int, shape: Shape, dtype: DType, order: Sequence[int], region: Region
) -> Array:
    shape, region = tuple(shape[axis] for axis in order), tuple(region[axis] for axis in order)
    values = np.empty(region_shape(region), dtype)
    for slab in pieces(shape, PIECE // dtype.itemsize + 1) if values.nbytes else ():
        sizes = region_shape(slab)
        sides = [
            (max(a.start, b.start), min(a.stop, b.stop), a.start, b.start)
            for a, b in zip(slab, region, strict=True)
        ]
        if all(start < stop for start, stop, *_ in sides):
            found = np.memmap(path, dtype, "r", offset, math.prod(sizes)).reshape(sizes)
            in_slab = tuple(slice(start - at, stop - at) for start, stop, at, _ in sides)
            in_region = tuple(slice(start - at, stop - at) for start, stop, _, at in sides)
            values[in_region] = found[in_slab]
        offset += math.prod(sizes) * dtype.itemsize
    return values.transpose(np.argsort(order).tolist())


def mapped(
    path: Path, offset: int, shape: Shape, dtype: DType, order: Sequence[int] = ()
) -> Variable:
    """Raw values, through NumPy's memory maps. `order` has the axes from slowest to fastest.

    The file is mapped a slab at a time, because the pages of a map count as memory.
    """
    order = order or range(len(shape))
    return Variable(UNNAMED, shape, dtype, partial(_read_mapped, path, offset, shape, dtype, order))


def _converted(read: Callable[[Region], Array], dtype: DType, region: Region) -> Array:
    return read(region).astype(dtype, copy=False)


def as_listed(array: Variable, listed: Variable) -> Variable | None:
    """The array in the type that the archive lists, or None if it is not that array.

    The archive gives integers the sign that `_Unsigned` declares. In format 1 it widens those
    that MATLAB stored for whole-numbered floats.
    """
    found, wanted = array.dtype.newbyteorder("="), listed.dtype.newbyteorder("=")
    is_integer = found.kind in "iu"
    has_other_sign = is_integer and wanted.kind in "iu" and found.itemsize == wanted.itemsize
    fits = found == wanted or has_other_sign or (is_integer and wanted.kind == "f")
    if not (fits and array.shape == listed.shape):
        return None
    return Variable(
        listed.name, listed.shape, listed.dtype, partial(_converted, array.read, listed.dtype)
    )
