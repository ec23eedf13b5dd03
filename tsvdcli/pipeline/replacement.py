"""Puts a finished file or folder in the place of whatever had its name."""

from __future__ import annotations

import json
import os
import re
import stat
from contextlib import suppress
from pathlib import Path

from tsvdcli.errors import OutputError

_STORE_MARKS = ("zarr.json", ".zarray", ".zgroup")
_STORE_METADATA = (*_STORE_MARKS, ".zattrs", ".zmetadata")
_CHUNK_NAME = re.compile(r"(c|\d+)(\.\d+)*")
_ACCESS_LIST = "system.posix_acl_access"


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def _is_store(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _STORE_MARKS)


def _is_array(store: Path) -> bool:
    with suppress(OSError, ValueError, LookupError, TypeError):
        return bool(json.loads((store / "zarr.json").read_bytes())["node_type"] == "array")
    return (store / ".zarray").is_file()


def _parts_of_store(store: Path) -> list[Path]:
    """What Zarr reads there, metadata first. Other files, and stores beside it, are not its own."""
    parts, is_array = [], _is_array(store)
    for entry in sorted(store.iterdir(), key=lambda entry: entry.name not in _STORE_METADATA):
        if entry.name in _STORE_METADATA or (is_array and _CHUNK_NAME.fullmatch(entry.name)):
            parts.append(entry)
        elif not is_array and entry.suffix != ".zarr" and _is_store(entry):
            inner = _parts_of_store(entry)
            parts += [entry] if entry.is_symlink() or set(inner) == set(entry.iterdir()) else inner
    return parts


def _keep_permissions(staged: Path, old: Path) -> None:
    """The new file is open to those to whom the old one was, and to nobody else."""
    if old.is_symlink() or not old.is_file() or staged.is_symlink():
        return
    before = old.stat()
    mode = before.st_mode & 0o777
    if staged.stat().st_mode & stat.S_IXUSR:
        mode |= (mode & 0o444) >> 2
    if hasattr(os, "getxattr"):
        with suppress(OSError):
            os.setxattr(staged, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))
    if hasattr(os, "chown"):
        for owner in ((-1, before.st_gid), (before.st_uid, -1)):
            with suppress(OSError):
                os.chown(staged, *owner)
    if staged.stat().st_gid != before.st_gid:  # another group gets what everybody had
        mode = mode & ~0o070 | (mode & 0o007) << 3
    with suppress(OSError):  # some file systems have no permissions
        staged.chmod(mode)


class _Merge:
    """Moves a tree into a folder. Namesakes and old stores give way, and nothing else does."""

    def __init__(self, staged: Path, target: Path, is_part: bool) -> None:
        self._aside, self._is_part = staged.parent, is_part
        self._old: dict[Path, None] = {}
        self._moves: list[tuple[Path, Path]] = []
        self._plan(staged, target)

    def _plan(self, staged: Path, target: Path) -> None:
        in_the_way = []
        if _is_store(staged) and not self._is_part:
            # Zarr leaves out empty chunks, so an old one would be read in a new one's place.
            if _is_store(target):
                self._old |= dict.fromkeys(_parts_of_store(target))
            if _is_array(staged):
                chunks = (entry for entry in target.iterdir() if _CHUNK_NAME.fullmatch(entry.name))
                in_the_way += [entry for entry in chunks if entry not in self._old]
        for entry in sorted(staged.iterdir(), key=lambda entry: entry.name in _STORE_METADATA):
            place = target / entry.name
            is_free = place in self._old or not os.path.lexists(place)
            if is_free or not (_is_folder(entry) or _is_folder(place)):
                self._moves.append((entry, place))
            elif _is_folder(entry) and _is_folder(place):
                self._plan(entry, place)
            else:
                in_the_way.append(place)
        if in_the_way:
            raise OutputError(
                f"{in_the_way[0]} is in the way; move it, or choose another folder with -o"
            )

    def run(self) -> None:
        """An old store is only set aside, and comes back if the new one cannot take its place."""
        for entry, place in self._moves:
            _keep_permissions(entry, place)
        aside = [(old, self._aside / f"old{number}") for number, old in enumerate(self._old)]
        undo = []
        try:
            for source, place in aside + self._moves:
                if not os.path.lexists(place):
                    undo.append((place, source))
                source.replace(place)
        except BaseException:
            for place, source in reversed(undo):
                with suppress(OSError):
                    place.replace(source)
            raise


def check_not_in_store(source: str, target: Path) -> None:
    """An input among the chunks of a store would go when that is replaced."""
    if _is_store(target):
        path = Path(os.path.realpath(source))
        if any(path.is_relative_to(part) for part in _parts_of_store(target)):
            raise OutputError(f"it is inside the store {target.name}; move it out first")


def publish(staged: Path, target: Path, force: bool, is_part: bool) -> None:
    """`staged` lies in a folder of its own, on the same disk, which is removed afterwards."""
    if staged.is_dir():
        if target.is_dir():
            _Merge(staged, target, is_part).run()
        else:
            staged.rename(target)
        return
    with staged.open("r+b") as file:
        os.fsync(file.fileno())
    if not force:
        try:
            os.link(staged, target)  # unlike a rename, this fails if the name was taken meanwhile
            return
        except OSError:
            if os.path.lexists(target):
                raise OutputError(f"{target} exists; replace it with --force") from None
    _keep_permissions(staged, target)
    staged.replace(target)
