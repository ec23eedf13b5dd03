"""The axes that the names of frames spell out."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from operator import itemgetter

from tsvdcli.arrays import Shape
from tsvdcli.formats.storage.tree import natural_key

_DATE = re.compile(r"(?<!\d)(?:19|20)\d\d\D(?:\d\d\D\d\d|\d{3})(?!\d)")
_MOST_HOLES = 1 / 8
"""The share of a grid's cells."""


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


def _cells(rows: list[tuple[str, ...]], room: float) -> tuple[Shape, list[int]]:
    """A grid of at most `room` cells, and the cell of each row."""
    for depth in range(1, min(map(len, rows))):
        groups = [list(group) for _, group in itertools.groupby(rows, itemgetter(slice(depth)))]
        if not 1 < len(groups) < len(rows):
            continue
        places = range(depth, max(map(len, rows)))
        varying = [k for k in places if any(len({r[k : k + 1] for r in g}) > 1 for g in groups)]
        keys = [[tuple("".join(r[k : k + 1]) for k in varying) for r in group] for group in groups]
        columns = sorted(set(itertools.chain(*keys)), key=lambda key: natural_key("".join(key)))
        if len(groups) * len(columns) <= room:
            inner, cells = _cells(columns, room / len(groups))
            cell_of, size = dict(zip(columns, cells, strict=True)), math.prod(inner)
            found = [k * size + cell_of[key] for k, group in enumerate(keys) for key in group]
            if all(one < other for one, other in itertools.pairwise(found)):
                return (len(groups), *inner), found
    return (len(rows),), list(range(len(rows)))


def grid_with_holes(paths: Sequence[str]) -> tuple[Shape, list[int]] | None:
    """A grid that naturally sorted paths fill but for a few holes, and their rising cells in it.

    Dates are a sequence, although their months would make such a grid.
    """
    if len({date for path in paths for date in _DATE.findall(path)}) > 1:
        return None
    grid, cells = _cells([_tokens(path) for path in paths], len(paths) / (1 - _MOST_HOLES))
    return (grid, cells) if math.prod(grid) > len(paths) else None
