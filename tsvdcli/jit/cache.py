"""Machine code on disk. A file that is not exactly what was written counts as absent."""

from __future__ import annotations

import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CHECKSUM_BYTES = 32


def _folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "tsvd")
    yield Path(__file__).with_name("__pycache__")
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    own = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    if (home := Path(own or os.path.expanduser(usual))).is_absolute():
        yield home / "tsvd"


def _is_writable(folder: Path) -> bool:
    nearest = next((place for place in (folder, *folder.parents) if os.path.exists(place)), folder)
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def read(name: str) -> bytes | None:
    """The code from the folder that `write` would use, or from a read-only one before it."""
    for folder in _folders():
        with suppress(OSError):
            data = (folder / f"{name}.kernel").read_bytes()
            if data[:_CHECKSUM_BYTES] == _checksum(name, data[_CHECKSUM_BYTES:]):
                return data[_CHECKSUM_BYTES:]
        if _is_writable(folder):
            break
    return None


def write(name: str, code: bytes) -> None:
    """Keep the code if there is a place for it. Processes may do so side by side."""
    folder = next(filter(_is_writable, _folders()), None)
    if folder is None:
        return
    staged = folder / f"{name}.{os.urandom(6).hex()}.partial"
    try:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            staged.write_bytes(_checksum(name, code) + code)
            staged.replace(folder / f"{name}.kernel")
    finally:
        with suppress(OSError):
            staged.unlink()
