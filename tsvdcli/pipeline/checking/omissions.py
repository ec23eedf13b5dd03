"""What an original has and its archive lacks, and so would be lost if the original were deleted."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from tsvdcli.core.errors import listing
from tsvdcli.formats.sidecars import sidecar_warnings
from tsvdcli.formats.views.items import OTHER_FILES
from tsvdcli.pipeline.checking.comparison import Comparison, shown


def _paths_in(root: Path, name: str) -> Iterator[str]:
    """The files, links and empty folders at or under a path, relative to the root."""
    path = root / name
    is_folder = path.is_dir() and not (name and path.is_symlink())
    if entries := sorted(os.listdir(path)) if is_folder else []:
        for entry in entries:
            yield from _paths_in(root, f"{name}/{entry}".lstrip("/"))
    elif name and os.path.lexists(path):
        yield name


def omissions(comparison: Comparison, holds_files: bool, named: Sequence[str]) -> list[str]:
    """Warnings of them. If some files of a folder are `named`, those alone are the original."""
    original, restored = comparison.original_path, comparison.restored_path
    tops = [original / name for name in named] or [original]
    real_tops = set(map(os.path.realpath, tops))

    def is_outside(path: Path) -> bool:
        real = Path(os.path.realpath(path))
        return real_tops.isdisjoint(map(str, [real, *real.parents]))

    names = [os.path.relpath(top, original) if named else "" for top in tops]
    paths = [path for name in names for path in _paths_in(original, name) if original.is_dir()]
    lacking = list(comparison.left_out())
    if holds_files:
        viewed = {label.partition("\0")[0] for label in comparison.original if "\0" in label}
        lacking += [path for path in paths if path not in viewed]
    outside = [
        path for path in paths if (restored / path).is_symlink() and is_outside(original / path)
    ]
    for label, item in comparison.original.items():
        folder = (original / label.partition("\0")[0] if holds_files else original).parent
        if any(is_outside(folder / name) for name in item.packaging.get(OTHER_FILES, ())):
            outside.append(shown(label))
    warnings = sidecar_warnings(list(map(str, tops)))
    if lacking:
        warnings.append(f"the archive lacks {listing(lacking)}; keep the original for that")
    if outside:
        warnings.append(
            f"the archive lacks the other files that hold {listing(outside)}; keep those files"
        )
    return warnings
