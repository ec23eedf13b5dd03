"""The order of image files, and the axes that their names spell out."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from operator import itemgetter

from tsvdcli.arrays import Shape

_NUMBER = re.compile(r"([0-9]+)")


def natural_key(path: str) -> tuple[list[list[str | int]], str]:
    """Sorts `img2` before `img10`, whatever the case."""

    def words(name: str) -> list[str | int]:
        return [int(w) if i % 2 else w.casefold() for i, w in enumerate(_NUMBER.split(name))]

    return [words(name) for name in path.split("/")], path


def _tokens(path: str) -> tuple[str, ...]:
    """Each folder, then the file's name cut after each number."""
    *folders, name = path.split("/")
    return (*folders, *re.findall(r"[^0-9]*[0-9]+|[^0-9]+$", name.rpartition(".")[0]))


def _grid(rows: list[tuple[str, ...]]) -> Shape:
    for depth in range(1, min(map(len, rows))):
        groups = [list(group) for _, group in itertools.groupby(rows, itemgetter(slice(depth)))]
        if not 1 < len(groups) < len(rows):
            continue
        # A name may repeat its folder, as in person3/person3_light1, so only what varies counts.
        varying = []
        for group in groups:
            columns = itertools.zip_longest(*group, fillvalue="")
            varying.append([column for column in columns if len(set(column)) > 1])
        if varying[0] and all(columns == varying[0] for columns in varying):
            return len(groups), *_grid(list(zip(*varying[0], strict=True)))
    return (len(rows),)


def grid_shape(paths: Sequence[str]) -> Shape:
    """The axes of naturally sorted paths: several if they fill a grid, else one; none for one."""
    return _grid([_tokens(path) for path in paths]) if len(paths) > 1 else ()
