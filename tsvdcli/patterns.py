"""The patterns that choose files and arrays by name."""

from __future__ import annotations

import fnmatch
from pathlib import PurePosixPath


def matches(pattern: str, name: str) -> bool:
    """A pattern may match the whole path, a folder that leads to it, or any one part."""
    path, trimmed = PurePosixPath(name), pattern.removeprefix("./").strip("/")
    forms = map(str, (path, *path.parts, *path.parents[:-1]))
    return any(form == trimmed or fnmatch.fnmatchcase(form, trimmed) for form in forms)
