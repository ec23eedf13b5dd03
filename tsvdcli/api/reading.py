"""Archives read from Python, whole or in part."""

from __future__ import annotations

import copy
import math
from typing import IO, Any, Self

import numpy as np
from numpy.typing import DTypeLike

from tsvdcli.api.handle import DEFAULT_CACHE, Handle, read_all
from tsvdcli.archive.location import Address, Location, Remote, is_url, locate
from tsvdcli.archive.reader import open_reader
from tsvdcli.archive.tiles import SliceError
from tsvdcli.core.arrays import Array, DType, Shape
from tsvdcli.core.errors import OptionError
from tsvdcli.core.variable import Variable


def decompress(
    data: bytes | bytearray | memoryview | str | IO[bytes],
    *,
    dataset: str | None = None,
    threads: int | None = None,
) -> Array:
    """Restore an array from the bytes of an archive.

    Parameters
    ----------
    data : bytes-like, URL or binary file object
        The result of `compress`, or a .tsvd file or a file of plain factors.
    dataset : str, optional
        The name of an array, as `tsvd info` prints it. It is needed if several were compressed.
    threads : int, optional
        How many threads decode. The default is OMP_NUM_THREADS, or else all cores.

    Returns
    -------
    ndarray
        The array in its original shape and type. A scale and offset are not applied.

    Raises
    ------
    ArchiveError
        If it is no archive, or is damaged.
    InputError
        If it has no array called `dataset`.
    OptionError
        If it holds several arrays and no `dataset` is given.

    See Also
    --------
    open : Reads a part of an archive on disk.
    """
    location: Location
    if isinstance(data, bytes | bytearray | memoryview):
        location = bytes(data)
    elif is_url(data) or hasattr(data, "read"):
        location = locate(data)
    else:
        raise OptionError("decompress() takes bytes; for a path, use tsvdcli.open(path)[...]")
    with open_reader(location) as reader:
        return read_all(reader.array(dataset), threads)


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


def _split_index(key: Any, shape: Shape) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """A key for `archive.tiles.select`, and the index that turns that into NumPy's result."""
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


class LazyArray:
    """An array in an archive, as `open` returns it. Indexing decodes only the tiles it touches.

    An index takes integers, slices, lists, an Ellipsis and None, with NumPy's meaning, and gives
    a new array. Threads can share a `LazyArray`. A pickle of it holds the archive's path, and none
    of its values.

    Attributes
    ----------
    shape, dtype, ndim, size, nbytes
        As for a NumPy array.
    chunks : tuple of int
        The shape of a tile, which is the best shape of a chunk for Dask.
    attrs : dict
        The array's attributes in the original file.
    """

    def __init__(self, handle: Handle, array: Variable) -> None:
        self._handle, self._name = handle, array.name
        self.shape: Shape = array.shape
        self.dtype: DType = array.dtype
        self.chunks: Shape = array.tile_shape
        self.ndim = len(array.shape)
        self.size = math.prod(array.shape)
        self.nbytes = self.size * array.dtype.itemsize

    @property
    def attrs(self) -> dict[str, Any]:
        """Its attributes in the original file. Any scale and offset in them are not applied."""
        return copy.deepcopy(dict(self._handle.reader().attributes(self._name)))

    def __getitem__(self, key: Any) -> Any:
        """Takes integers, slices, lists, an Ellipsis and None, with NumPy's meaning."""
        to_read, rest = _split_index(key, self.shape)
        return self._handle.read(self._name, to_read)[rest]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self._handle.read(self._name, ...), dtype)

    def __len__(self) -> int:
        return len(np.broadcast_to(0, self.shape))

    def __repr__(self) -> str:
        return f"LazyArray(shape={self.shape}, dtype={self.dtype})"

    def close(self) -> None:
        """Close the file and empty the cache. A later read opens the file again."""
        self._handle.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open(
    path: Address | Remote,
    dataset: str | None = None,
    *,
    threads: int | None = None,
    cache: int | str = DEFAULT_CACHE,
) -> LazyArray:
    """Open an array in an archive, without decoding it yet.

    Parameters
    ----------
    path : str, path-like or binary file object
        A .tsvd file or a file of plain factors, by its path or URL. Only the ranges that are
        needed are read. A file object must stay open, and is never closed here.
    dataset : str, optional
        The name of an array as `tsvd info` prints it, or the path of a folder's file as
        `tsvd list` does. It is needed if several arrays were compressed.
    threads : int, optional
        How many threads decode. The default is OMP_NUM_THREADS, or else all cores.
    cache : int or str, optional
        Tiles that were read in part are kept for later reads, up to this many bytes, or a size
        like "256M". The default is 1G. With 0, none are kept.

    Returns
    -------
    LazyArray
        It can be used in a `with` statement, which closes the file.

    Raises
    ------
    ArchiveError
        If it is no archive, or is damaged.
    InputError
        If it has no array called `dataset`.
    OptionError
        If it holds several arrays and no `dataset` is given.

    Examples
    --------
    >>> with tsvdcli.open("cube.npy.tsvd") as cube:
    ...     band = cube[:, :, 5]
    """
    handle = Handle(path, threads, cache)
    try:
        return LazyArray(handle, handle.reader().array(dataset))
    except BaseException:
        handle.close()
        raise
