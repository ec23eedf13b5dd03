"""Archives read from Python, whole or in part."""

from __future__ import annotations

import copy
import math
import os
from contextlib import closing
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from tsvdcli.api.handle import DEFAULT_CACHE, Handle, read_window
from tsvdcli.api.indexing import split_index
from tsvdcli.archive.opening import open_archive
from tsvdcli.archive.window import Window
from tsvdcli.core.arrays import Array, DType, Shape
from tsvdcli.core.errors import OptionError, listing
from tsvdcli.core.selection import Selection
from tsvdcli.pipeline.inventory import Inventory, open_windows


def chosen_name(inventory: Inventory, dataset: str | None) -> str:
    """The array that `dataset` names, or else the only one that was compressed."""
    if dataset:
        return inventory.chosen_by(Selection([dataset]))[0].name
    lossy = [entry.name for entry in inventory.manifest.arrays if not entry.exact]
    names = lossy or list(inventory.tiled) or inventory.names()
    if len(names) != 1:
        raise OptionError(
            f"the archive holds {len(names)} arrays; pass dataset=, one of: {listing(names, 20)}"
        )
    return names[0]


def _window(inventory: Inventory, dataset: str | None) -> Window:
    return inventory.window(chosen_name(inventory, dataset))


def decompress(
    data: bytes | bytearray | memoryview, *, dataset: str | None = None, threads: int | None = None
) -> Array:
    """The array in the bytes of an archive, in its original shape and type.

    `dataset` names one array of several.
    """
    if not isinstance(data, bytes | bytearray | memoryview):
        raise OptionError("decompress() takes bytes; for a path, use tsvdcli.open(path)[...]")
    with (
        open_archive(bytes(data)) as archive,
        closing(Inventory(archive, open_windows(archive))) as inventory,
    ):
        return read_window(_window(inventory, dataset), threads)


class LazyArray:
    """An array in an archive. Indexing it decodes only the tiles that are needed.

    `chunks` is the shape of a tile. Threads can share it, and a pickle holds only its path.
    """

    def __init__(self, handle: Handle, window: Window) -> None:
        self._handle, self._name = handle, window.name
        self.shape: Shape = window.shape
        self.dtype: DType = window.dtype
        self.chunks: Shape = window.tile_shape
        self.ndim = len(window.shape)
        self.size = math.prod(window.shape)
        self.nbytes = self.size * window.dtype.itemsize

    @property
    def attrs(self) -> dict[str, Any]:
        """Its attributes in the original file. Any scale and offset in them are not applied."""
        return copy.deepcopy(dict(self._handle.inventory.attributes(self._name)))

    def __getitem__(self, key: Any) -> Any:
        """Takes integers, slices, lists, an Ellipsis and None, with NumPy's meaning."""
        to_read, rest = split_index(key, self.shape)
        return self._handle.read(self._name, to_read)[rest]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self._handle.read(self._name, ...), dtype)

    def __len__(self) -> int:
        return len(np.broadcast_to(0, self.shape))

    def __repr__(self) -> str:
        return f"LazyArray(shape={self.shape}, dtype={self.dtype})"

    def close(self) -> None:
        """Let go of the file and of the tiles that are kept."""
        self._handle.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open(
    path: str | os.PathLike[str],
    dataset: str | None = None,
    *,
    threads: int | None = None,
    cache: int | str = DEFAULT_CACHE,
) -> LazyArray:
    """The array in an archive on disk, read lazily: `tsvdcli.open(path)[10:20, :, 5]`.

    Tiles that were read in part are kept for the next read, up to `cache` bytes, or a size like
    "256M". With 0, none are.
    """
    handle = Handle(path, threads, cache)
    try:
        return LazyArray(handle, _window(handle.inventory, dataset))
    except BaseException:
        handle.close()
        raise
