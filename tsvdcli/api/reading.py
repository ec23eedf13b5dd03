"""Archives read from Python, whole or in part."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from tsvdcli.archive.container import Archive
from tsvdcli.archive.opening import open_archive
from tsvdcli.archive.window import Window
from tsvdcli.arrays import Array, DType, Shape
from tsvdcli.errors import InputError, OptionError
from tsvdcli.formats.protocol import Selection
from tsvdcli.pipeline.decoding import open_windows
from tsvdcli.threads import using_threads


def _window(archive: Archive, dataset: str | None) -> Window:
    windows = {window.name: window for window in open_windows(archive)}
    lossy = [entry.name for entry in archive.manifest.arrays if not entry.exact]
    names = Selection([dataset]).pick(list(windows)) if dataset else lossy or list(windows)
    if len(names) != 1:
        raise OptionError(f"the archive holds {len(names)} arrays; pass dataset=, one of {names}")
    return windows[names[0]]


def _read(window: Window, threads: int | None) -> Array:
    try:
        with using_threads(threads):
            return window.read()
    except MemoryError as error:
        raise InputError(
            f"an array of shape {window.shape} does not fit in memory; read parts with open()"
        ) from error


def decompress(
    data: bytes | bytearray | memoryview, *, dataset: str | None = None, threads: int | None = None
) -> Array:
    """The array in the bytes of an archive, in its original shape and type.

    `dataset` names one array of several.
    """
    if not isinstance(data, bytes | bytearray | memoryview):
        raise OptionError("decompress() takes bytes; for a path, use tsvdcli.open(path)[...]")
    with open_archive(bytes(data)) as archive:
        return _read(_window(archive, dataset), threads)


class LazyArray:
    """An array in an archive. Indexing it decodes only the tiles that are needed."""

    def __init__(self, archive: Archive, window: Window, threads: int | None) -> None:
        self._archive, self._window, self._threads = archive, window, threads
        self.shape: Shape = window.shape
        self.dtype: DType = window.dtype
        self.ndim = len(window.shape)

    def __getitem__(self, key: Any) -> Any:
        """Takes integers, slices and an Ellipsis, with NumPy's meaning."""
        return _read(self._window.select(key), self._threads)[()]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(_read(self._window, self._threads), dtype)

    def __len__(self) -> int:
        return len(np.broadcast_to(0, self.shape))

    def __repr__(self) -> str:
        return f"LazyArray(shape={self.shape}, dtype={self.dtype})"

    def close(self) -> None:
        self._archive.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open(
    path: str | os.PathLike[str], dataset: str | None = None, *, threads: int | None = None
) -> LazyArray:
    """The array in an archive on disk, read lazily: `tsvdcli.open(path)[10:20, :, 5]`."""
    archive = open_archive(Path(path))
    try:
        return LazyArray(archive, _window(archive, dataset), threads)
    except BaseException:
        archive.close()
        raise
