"""Puts a finished file or folder in the place of whatever had its name."""

from __future__ import annotations

import json
import os
import re
from contextlib import suppress
from pathlib import Path

from tsvdcli.core.errors import OutputError
from tsvdcli.pipeline.files.access import Readers, close_new, readers_of_tree, take_over, tree_of

_STORE_MARKS = ("zarr.json", ".zarray", ".zgroup")
_STORE_METADATA = (*_STORE_MARKS, ".zattrs", ".zmetadata")
_CHUNK_NAME = re.compile(r"(c|\d+)(\.\d+)*")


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


def _set_access(staged: Path, old: Path, limits: set[Readers]) -> None:
    """The new file is open to nobody to whom its input, or the file that it replaces, was not."""
    if old.is_file() and not old.is_symlink() and staged.is_file() and not staged.is_symlink():
        take_over(staged, old, limits)
    else:
        close_new(staged, limits | readers_of_tree(old.resolve()) if old.is_file() else limits)


def _flush(path: Path) -> None:
    """Write a file's bytes, or a folder's list of names, through to the disk."""
    if not path.is_dir():
        with path.open("r+b") as file:
            return os.fsync(file.fileno())
    with suppress(OSError):  # Windows and some network file systems cannot flush a folder
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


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

    def run(self, force: bool, limits: set[Readers]) -> None:
        """An old store is only set aside, and comes back if the new one cannot take its place."""
        places = [place for _, place in self._moves]
        if replaced := [*self._old, *filter(os.path.lexists, places)]:
            if not force:
                raise OutputError(f"{replaced[0]} exists; replace it with --force")
            for path in (path for entry, _ in self._moves for path in tree_of(entry)):
                _flush(path)
        limits = limits.union(*map(readers_of_tree, self._old))
        for entry, place in self._moves:
            _set_access(entry, place, limits)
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
        for folder in {place.parent for place in places}:  # before the old store is deleted
            _flush(folder)


def check_not_in_store(source: str, target: Path) -> None:
    """An input among the chunks of a store would go when that is replaced."""
    if _is_store(target):
        path = Path(os.path.realpath(source))
        if any(path.is_relative_to(part) for part in _parts_of_store(target)):
            raise OutputError(f"it is inside the store {target.name}; move it out first")


def _link_if_free(staged: Path, target: Path) -> bool:
    """Unlike a rename, this fails if the name was taken meanwhile. Some disks have no links."""
    try:
        os.link(staged, target)
    except OSError:
        if os.path.lexists(target):
            raise OutputError(f"{target} exists; replace it with --force") from None
        return False
    return True


def publish(staged: Path, target: Path, force: bool, is_part: bool, limits: set[Readers]) -> None:
    """`staged` lies in a folder of its own, on the same disk, which is removed afterwards.

    Only those who are among the readers of all the `limits` may read the output.
    """
    if staged.is_dir() and target.is_dir():
        return _Merge(staged, target, is_part).run(force, limits)
    _flush(staged)
    _set_access(staged, target, limits)
    if staged.is_dir() or force or not _link_if_free(staged, target):
        staged.replace(target)
    _flush(target.parent)
