"""Where an archive's bytes are: on disk, in memory, behind a URL, or in the caller's open file."""

from __future__ import annotations

import io
import os
import re
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeAlias, cast
from urllib.parse import unquote

from tsvdcli.core.errors import ArchiveError, MissingExtraError, OptionError, TsvdError, summary_of
from tsvdcli.core.scratch import Scratch

_URL = re.compile(r"[A-Za-z][\w+.-]+(::[\w+.:-]+)?://")
_TAIL_BYTES = 1 << 10
"""The end of a ZIP file is read several times over, and so is kept."""
_LEAST_REQUEST = 1 << 8
"""The fields of an entry's header, which are read one by one, then take one request."""
_SILENT_SECONDS = 60


def is_url(name: object) -> bool:
    return isinstance(name, str) and bool(_URL.match(name)) and not os.path.lexists(name)


def path_in_url(url: str) -> str:
    """Its host and its path, without the query of a signed URL."""
    path = unquote(re.split("[?#]", url)[0].partition("://")[2])
    return re.sub(r"[/\\\0]+", "/", path).rstrip("/")


def name_in_url(url: str) -> str:
    return path_in_url(url).rpartition("/")[2]


def _cause(error: BaseException) -> str:
    """fsspec calls any failed request a missing file, and keeps the real error as its cause."""
    error = error.__cause__ or error if isinstance(error, FileNotFoundError) else error
    status = getattr(error, "status", None)
    if status == 404 or isinstance(error, FileNotFoundError):
        return "there is no such file; check its address"
    if status:
        return f"the server answers with status {status}; check its address and your access"
    return f"{summary_of(error).partition(';')[0]}; check the connection, and try again"


def _open_url(url: str) -> tuple[Any, str]:
    """fsspec's file system for a URL, and the path in it."""
    is_web = url.lower().startswith(("http://", "https://"))
    try:
        import fsspec

        if is_web:
            import aiohttp
    except ImportError as error:
        raise MissingExtraError("reading a URL", "remote") from error
    settings = {}
    if is_web and "client_kwargs" not in fsspec.config.conf.get("http", {}):
        # By default a silent server is awaited for five minutes, and a long transfer is cut then.
        timeout = aiohttp.ClientTimeout(sock_connect=_SILENT_SECONDS, sock_read=_SILENT_SECONDS)
        settings["client_kwargs"] = {"timeout": timeout}
    try:
        found: tuple[Any, str] = fsspec.core.url_to_fs(url, **settings)
    except (ImportError, ValueError) as error:  # fsspec names the package for such URLs
        raise ArchiveError(f"cannot read it: {summary_of(error)}; or download it first") from error
    return found


class Remote:
    """An archive that is read by ranges from a URL or an open file. Threads can share it.

    What cannot give ranges, such as a pipe or a simple web server, is first copied to the disk.
    """

    def __init__(self, address: str | IO[bytes]) -> None:
        self.address, self._lock = address, threading.Lock()
        self._copy: Scratch | None = None
        with self._fetching():
            if isinstance(address, str):
                system, path = _open_url(address)
                self._file = system.open(path, "rb", cache_type="none")
            else:
                self._file = address
            try:
                self._read_tail()
            except (ValueError, AttributeError, OSError):
                self._copy = Scratch()
                copy = self._copy.folder / "archive"
                if isinstance(address, str):
                    system.get_file(path, str(copy))
                else:
                    with copy.open("wb") as out:
                        shutil.copyfileobj(address, out)
                self._file = None
                self.size, self._tail = copy.stat().st_size, b""

    def __reduce__(self) -> tuple[type[Remote], tuple[Any, ...]]:
        return Remote, (self.address,)

    def __str__(self) -> str:
        address = self.address
        return address if isinstance(address, str) else str(getattr(address, "name", "the archive"))

    @property
    def copy(self) -> Path | None:
        return self._copy.folder / "archive" if self._copy else None

    @contextmanager
    def _fetching(self) -> Iterator[None]:
        try:
            yield
        except (TsvdError, MemoryError):
            raise
        except Exception as error:  # each file system has errors of its own
            if isinstance(self.address, str):
                raise ArchiveError(f"cannot fetch it: {_cause(error)}") from error
            raise ArchiveError(
                f"cannot read it: {summary_of(error)}; keep the file open while the archive is read"
            ) from error

    def _range(self, start: int, stop: int) -> bytes:
        with self._lock:
            self._file.seek(start)
            data: bytes = self._file.read(stop - start)
            while len(data) < stop - start:  # a file without a buffer may give less
                if not (more := self._file.read(stop - start - len(data))):
                    raise EOFError("its data ends early")
                data += more
        return data

    def _read_tail(self) -> None:
        self._file.seek(0, os.SEEK_END)
        self.size = self._file.tell()
        self._tail = self._range(max(self.size - _TAIL_BYTES, 0), self.size)

    def read(self, start: int, stop: int) -> bytes:
        edge = self.size - len(self._tail)
        try:
            with self._fetching():
                front = self._range(start, min(stop, edge)) if start < edge else b""
        except ArchiveError:
            self.check_unchanged()
            raise
        return front + self._tail[max(start - edge, 0) : max(stop - edge, 0)]

    def check_unchanged(self) -> None:
        """Call this when a check fails. The end of an archive has the checksums of its entries."""
        if not isinstance(self.address, str) or self._copy:
            return
        has_changed = False
        with suppress(Exception):  # then the first failure is the one to tell of
            system, path = _open_url(self.address)
            system.invalidate_cache()
            edge = self.size - len(self._tail)
            has_changed = system.size(path) != self.size
            has_changed = has_changed or system.cat_file(path, edge, self.size) != self._tail
        if has_changed:
            raise ArchiveError("it has changed while it was being read; try again")


class _Cursor(io.RawIOBase):
    """A file with a position of its own, so that several readers can use one `Remote`."""

    def __init__(self, remote: Remote) -> None:
        self._remote, self._position = remote, 0
        self._held, self._start = b"", 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._remote.size)[whence]
        if position < 0:
            raise OSError("a position lies before the start of the file")
        self._position = position
        return position

    def read(self, size: int | None = -1) -> bytes:
        start, end = self._position, self._remote.size
        stop = end if size is None or size < 0 else min(start + size, end)
        if start >= stop:
            return b""
        if start < self._start or stop > self._start + len(self._held):
            known = self._held[start - self._start :] if start >= self._start else b""
            first = start + len(known)
            fetched = self._remote.read(first, min(max(stop, first + _LEAST_REQUEST), end))
            self._held, self._start = known + fetched, start
        self._position = stop
        return self._held[start - self._start : stop - self._start]

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        data = self.read(len(view))
        view[: len(data)] = data
        return len(data)


Location: TypeAlias = Path | bytes | Remote
Address: TypeAlias = str | os.PathLike[str] | IO[bytes]
"""How a caller names an archive: by a path, a URL or a binary file object."""


def locate(address: Address | Remote) -> Path | Remote:
    if isinstance(address, Remote):
        return address
    if is_url(address):
        return Remote(str(address))
    if isinstance(address, str | os.PathLike) and not hasattr(address, "read"):
        return Path(address).absolute()
    if isinstance(address, io.TextIOBase):
        raise OptionError("the file is open as text; open it with the mode 'rb'")
    if not hasattr(address, "read"):
        raise OptionError(
            "an archive is opened by its path, its URL or a file; decompress() takes its bytes"
        )
    return Remote(cast(IO[bytes], address))


def for_library(location: Location) -> Path | IO[bytes]:
    """What zipfile and h5py can open. A file that is returned needs no closing."""
    if isinstance(location, Remote):
        return location.copy or cast(IO[bytes], _Cursor(location))
    return io.BytesIO(location) if isinstance(location, bytes) else location


def open_file(location: Location) -> IO[bytes]:
    source = for_library(location)
    return source.open("rb") if isinstance(source, Path) else source
