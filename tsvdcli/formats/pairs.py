"""A header and a data file that belong together, such as scene.hdr and scene.img."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tsvdcli.core.errors import InputError, require

HEADER_SUFFIX = ".hdr"
DATA_SUFFIXES = ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".sli", ".hyspex", ".raw", ".bin")


@dataclass(frozen=True)
class Pair:
    header: Path
    data: Path

    @property
    def is_usual(self) -> bool:
        """Whether the names alone show that the two belong together."""
        return self.data.suffix.lower() in DATA_SUFFIXES or self.header.stem == self.data.name

    def naming(self) -> dict[str, Any]:
        """How either name follows from the other: a.img has a.hdr or, if appended, a.img.hdr."""
        appended = self.header.stem == self.data.name
        return {"header": self.header.suffix, "data": self.data.suffix, "appended": appended}

    @classmethod
    def named(cls, path: Path, naming: Any) -> Pair:
        """The pair that has `path` as one of its files, by a `naming` from an archive."""
        require(isinstance(naming, dict), "the names of its two files are not valid")
        header, data = str(naming.get("header")), str(naming.get("data"))
        is_plain = f"a{data}" == f"a{Path('a' + data).suffix}" and not set(data) & set("\\\0")
        is_valid = is_plain and header.lower() == HEADER_SUFFIX != data.lower()
        require(is_valid, "the names of its two files are not valid")
        if is_header(path):
            return cls(path, path.with_suffix("" if naming.get("appended") else data))
        stem = path.name if naming.get("appended") else path.stem
        return cls(path.with_name(stem + header), path)


def is_header(path: Path) -> bool:
    return path.suffix.lower() == HEADER_SUFFIX


def header_beside(data: Path) -> Path | None:
    suffixes = HEADER_SUFFIX, HEADER_SUFFIX.upper(), HEADER_SUFFIX.title()
    whole = str(data)  # as text, since this runs for every frame of a folder
    names = (
        stem + suffix for stem in (whole, whole.removesuffix(data.suffix)) for suffix in suffixes
    )
    return next(map(Path, filter(os.path.isfile, names)), None)


def _data_beside(header: Path, size: int | None) -> Path:
    namesakes = [
        path
        for path in sorted(header.parent.iterdir())
        if header.stem in (path.name, path.stem) and path.is_file() and not is_header(path)
    ]
    usual = [p for p in namesakes if Pair(header, p).is_usual]
    fitting = [path for path in namesakes if path.stat().st_size == size]
    found = [path for path in usual if path.stat().st_size >= (size or 0)] or usual or fitting
    if not found:
        raise InputError(
            f"it is a header, and no data file such as {header.stem}.img lies beside it; "
            "put both in one folder, under one name"
        )
    if len(found) > 1:
        raise InputError(
            f"it may be the header of {found[0].name} or {found[1].name}; name the data file"
        )
    return found[0]


def pair_of(path: Path, data_size: Callable[[Path], int | None]) -> Pair:
    """The pair that has `path` as one of its files. `data_size` is as in `Format`."""
    if is_header(path):
        return Pair(path, _data_beside(path, data_size(path)))
    header = header_beside(path)
    if header is None:
        raise InputError("its header is missing; put that beside it, with a name ending in .hdr")
    return Pair(header, path)
