"""An archive on disk that any thread or process can read, and that can be pickled."""

from __future__ import annotations

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tsvdcli.archive.container import Archive
from tsvdcli.archive.opening import open_archive
from tsvdcli.archive.tile_cache import TileCache
from tsvdcli.archive.window import Window
from tsvdcli.core.arrays import Array
from tsvdcli.core.errors import ArchiveError, InputError, OptionError
from tsvdcli.core.parsing import parse_bytes
from tsvdcli.core.selection import Selection
from tsvdcli.core.threads import ProcessLock, using_threads
from tsvdcli.pipeline.inventory import Inventory, open_windows

DEFAULT_CACHE = 1 << 30


def read_window(window: Window, threads: int | None, cache: TileCache | None = None) -> Array:
    try:
        with using_threads(threads):
            return window.read(cache=cache)
    except MemoryError as error:
        raise InputError(
            f"an array of shape {window.shape} does not fit in memory; read parts with open()"
        ) from error


@dataclass(frozen=True)
class _Opened:
    archive: Archive
    inventory: Inventory
    cache: TileCache
    windows: dict[tuple[str, str], Window]
    process: int


class Handle:
    """It opens the file again after `close()`, a pickle or a fork, if that is still the same."""

    def __init__(
        self, path: str | os.PathLike[str], threads: int | None, cache: int | str, mark: str = ""
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise OptionError("an archive is opened by its path; decompress() takes its bytes")
        self.path, self._threads, self._mark = Path(path).absolute(), threads, mark
        self._limit = 0 if cache in (0, "0") else parse_bytes(cache)
        self._lock = ProcessLock()
        self._opened: _Opened | None = None

    def __reduce__(self) -> tuple[type[Handle], tuple[Any, ...]]:
        return Handle, (str(self.path), self._threads, self._limit, self._mark)

    def _open(self) -> _Opened:
        with self._lock:
            # A forked child would share its position in the file with its parent.
            if self._opened is None or self._opened.process != os.getpid():
                archive = open_archive(self.path)
                mark = hashlib.sha256(archive.manifest.to_bytes()).hexdigest()
                if self._mark not in ("", mark):
                    archive.close()
                    raise ArchiveError(
                        f"{self.path} was replaced since it was opened; open it anew"
                    )
                inventory, cache = Inventory(archive, open_windows(archive)), TileCache(self._limit)
                self._mark, self._opened = mark, _Opened(archive, inventory, cache, {}, os.getpid())
            return self._opened

    @property
    def inventory(self) -> Inventory:
        return self._open().inventory

    def inventory_of(self, file: str) -> Inventory:
        """That of one of a folder's files, or with '' of the whole archive."""
        inventory = self.inventory
        return inventory.files.inventory(file) if file and inventory.files else inventory

    def window(self, name: str, file: str = "") -> Window:
        windows = self._open().windows
        if (file, name) not in windows:
            (windows[file, name],) = self.inventory_of(file).chosen_by(Selection([name]))
        return windows[file, name]

    def read(self, name: str, key: Any, file: str = "") -> Array:
        """`key` is as for `Window.select`."""
        return read_window(self.window(name, file).select(key), self._threads, self._open().cache)

    def close(self) -> None:
        with self._lock:
            opened, self._opened = self._opened, None
        if opened and opened.process == os.getpid():
            opened.inventory.close()
            opened.archive.close()
