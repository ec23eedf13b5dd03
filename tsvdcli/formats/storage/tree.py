"""The files, links and empty folders of a tree that are kept exactly."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from tsvdcli.core.errors import InputError, OutputError, require
from tsvdcli.core.selection import Selection
from tsvdcli.formats.protocol import Attachment
from tsvdcli.formats.storage.skeleton import PieceReader, file_pieces

_NUMBER = re.compile(r"([0-9]+)")


def natural_key(path: str) -> tuple[list[list[str | int]], str]:
    """Sorts `img2` before `img10`, whatever the case."""

    def words(name: str) -> list[str | int]:
        return [int(w) if i % 2 else w.casefold() for i, w in enumerate(_NUMBER.split(name))]

    return [words(name) for name in path.split("/")], path


@dataclass
class Tree:
    """Paths are relative to `root`, with forward slashes, in natural order."""

    root: Path
    files: list[str] = field(default_factory=list)
    links: dict[str, str] = field(default_factory=dict)
    empty_folders: list[str] = field(default_factory=list)
    left_out: int = 0

    @classmethod
    def scan(cls, root: Path, selection: Selection, only: Sequence[str] = ()) -> Tree:
        """With `only`, just those files and folders are looked at, through links as well."""
        tree = cls(root, [n for n in filter(selection.admits, only) if (root / n).is_file()])
        pending = [name + "/" for name in only if not (root / name).is_file()] if only else [""]
        while pending:
            prefix = pending.pop()
            for entry in sorted(os.scandir(root / prefix), key=lambda entry: entry.name):
                name = prefix + entry.name
                is_folder = entry.is_dir(follow_symlinks=False)
                if is_folder and any(Path(entry.path).iterdir()):
                    pending.append(name + "/")
                elif not selection.admits(name):
                    tree.left_out += 1
                elif is_folder:
                    tree.empty_folders.append(name)
                elif entry.is_symlink():
                    tree.links[name] = os.readlink(entry.path)
                elif entry.is_file():
                    tree.files.append(name)
                else:
                    raise InputError(f"{name} is a pipe, socket or device; --exclude it")
        tree.files = sorted(set(tree.files), key=natural_key)
        return tree

    @property
    def paths(self) -> list[str]:
        return [*self.files, *self.links, *self.empty_folders]

    def narrow(self, chosen: set[str]) -> None:
        self.left_out += len(set(self.paths) - chosen)
        self.files = [name for name in self.files if name in chosen]
        self.links = {name: target for name, target in self.links.items() if name in chosen}
        self.empty_folders = [name for name in self.empty_folders if name in chosen]

    @property
    def size(self) -> int:
        return sum((self.root / name).stat().st_size for name in self.files)

    def keep(self, names: Sequence[str]) -> tuple[dict[str, Any], Attachment]:
        """The structure and the bytes that bring back these files, the links and the folders."""
        found = [(name, (self.root / name).stat()) for name in names]
        files = [[name, info.st_size, bool(info.st_mode & stat.S_IXUSR)] for name, info in found]

        def contents() -> Iterator[bytes]:
            for name, info in found:
                yield from file_pieces(self.root / name, 0, info.st_size)

        return {"files": files, "links": self.links, "folders": self.empty_folders}, contents

    def warnings(self) -> list[str]:
        root = self.root.resolve()
        outside = [
            n for n in self.links if not Path(os.path.realpath(root / n)).is_relative_to(root)
        ]
        notes = []
        if outside:
            notes.append(
                f"{len(outside)} link(s) such as {outside[0]} lead outside the folder; "
                "they are kept, but their targets are not"
            )
        if self.left_out:
            notes.append(
                f"{self.left_out} file(s) are not chosen and not in the archive; "
                "keep the original for those"
            )
        return notes


def _check_spelling(root: Path, place: Path) -> None:
    """Some disks take names for the same that differ in case, or in how accents are coded."""
    if os.path.lexists(place) and place.name not in os.listdir(place.parent):
        raise OutputError(
            f"this disk cannot tell {place.relative_to(root).as_posix()} from another name in the "
            "archive, as it ignores case; use a disk that does not, or --exclude one of them"
        )


def place_inside(root: Path, name: Any) -> Path:
    """Where a path from an archive goes, with its folders made. It must stay under `root`."""
    parts = name.split("/") if isinstance(name, str) else [""]
    plain = all(part not in ("", ".", "..") and Path(part).name == part for part in parts)
    require(plain and "\0" not in name, "a path leads outside the folder")
    place = root
    for part in parts[:-1]:
        place /= part
        if place.is_symlink() or place.is_file():
            _check_spelling(root, place)
        require(not place.is_symlink(), "a path leads through a link")
        require(not place.is_file(), "a path leads through a file")
        place.mkdir(exist_ok=True)
    place /= parts[-1]
    _check_spelling(root, place)
    require(not os.path.lexists(place), "two files have one name")
    return place


def make_executable(path: Path) -> None:
    mode = path.stat().st_mode
    path.chmod(mode | (mode & 0o444) >> 2)


def restore_files(
    root: Path, structure: dict[str, Any], kept: Attachment, selection: Selection
) -> None:
    reader = PieceReader(kept)
    for name, size, executable in structure["files"]:
        pieces = reader.take(size)
        if selection.admits(name):
            place = place_inside(root, name)
            with place.open("xb") as file:
                file.writelines(pieces)
            if executable:
                make_executable(place)
        for _ in pieces:
            pass
    reader.finish()
    for name in filter(selection.admits, structure["folders"]):
        place_inside(root, name).mkdir()


def restore_links(root: Path, structure: dict[str, Any], selection: Selection) -> None:
    """Call this last, so that nothing can be written through a link."""
    for name, target in structure["links"].items():
        if selection.admits(name):
            place_inside(root, name).symlink_to(target)


def is_hidden(name: str) -> bool:
    return any(part.startswith(".") for part in PurePosixPath(name).parts)
