"""The order and the axes that the names of frames spell out."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import lru_cache
from operator import itemgetter
from typing import Any

from tsvdcli.core.arrays import Shape

_DATE = re.compile(r"(?<!\d)(?:19|20)\d\d\D(?:\d\d\D\d\d|\d{3})(?!\d)")
_MOST_HOLES = 1 / 8
"""The share of a grid's cells."""

# A capital E after a whole number is a letter, as in A+005E-10 for an azimuth and an elevation.
_NUMBER = re.compile(
    r"([-+]*)([0-9]+(?:\.[0-9]+E[-+][0-9]{1,3}(?![0-9])|(?:\.[0-9]+)*(?:e[-+][0-9]{1,3}(?![0-9]))?))"
)
_SUFFIX = re.compile(r"\.[^.]*[^.0-9][^.]*$")

_Word = tuple[str] | tuple[str, Decimal]
"""Some text, and the number that follows it if there is one."""

_Row = tuple[Any, ...]


def _separator(marks: Sequence[str], before: str, is_first: bool) -> str:
    """Given the + and - before one number in several names, the part of them that is no sign.

    A hyphen that all the names have only separates, as in frame-1 or 2020-01-05, unless something
    else does that already, as in t_-1.
    """
    common = min(marks, key=len)
    while not all(mark.startswith(common) for mark in marks):
        common = common[:-1]
    is_separated = not before[-1].isalnum() if before else is_first
    return "" if is_separated and len(common) == 1 and set(marks) == {common} else common


def _are_versions(numbers: Sequence[str]) -> bool:
    """Whether their points part whole numbers. Nobody writes 1.10 beside 1.9 for a decimal."""
    if any(number.count(".") > 1 for number in numbers):
        return True
    fractions = [n.partition(".")[2] for n in numbers if "." in n and "e" not in n.lower()]
    long = [fraction for fraction in fractions if len(fraction) > 1]
    return (
        len(long) < len(fractions)
        and any(fraction.endswith("0") for fraction in long)
        and not any(fraction.startswith("0") for fraction in long)
    )


def _words(names: Iterable[str]) -> dict[str, tuple[_Word, ...]]:
    """Each name as its words. Names that differ only in their numbers are read in one way."""
    families: dict[tuple[str, ...], dict[str, list[str]]] = {}
    for name in names:
        parts = _NUMBER.split(name.replace("\N{MINUS SIGN}", "-"))
        families.setdefault(tuple(text.casefold() for text in parts[:-1:3]), {})[name] = parts
    found: dict[str, list[_Word]] = {name: [] for family in families.values() for name in family}
    for texts, family in families.items():
        for place, text in enumerate(texts):
            marks, numbers = ([parts[3 * place + k] for parts in family.values()] for k in (1, 2))
            separator, are_versions = _separator(marks, text, not place), _are_versions(numbers)
            for name, mark, number in zip(family, marks, numbers, strict=True):
                sign = "-" * mark.removeprefix(separator).endswith("-")
                first, *others = number.split(".") if are_versions else [number]
                found[name].append((text + separator, Decimal(sign + first)))
                found[name] += [(".", Decimal(other)) for other in others]
        for name, parts in family.items():
            found[name] += [(parts[-1].casefold(),)] if parts[-1] else []
    return {name: tuple(words) for name, words in found.items()}


@lru_cache(maxsize=1)  # a grid with holes is looked for just after a full one
def _rows(paths: tuple[str, ...]) -> list[_Row]:
    """Of each path, the words of each folder together, and then each word of the file's stem."""
    split = [path.split("/") for path in paths]
    folders = _words({folder for parts in split for folder in parts[:-1]})
    stems = [_SUFFIX.sub("", parts[-1]) for parts in split]
    words = _words(stems)
    return [
        (*(folders[folder] for folder in parts[:-1]), *((word,) for word in words[stem]))
        for parts, stem in zip(split, stems, strict=True)
    ]


def in_numeric_order(paths: Sequence[str]) -> list[str]:
    """Sorts t2 before t10, t_-30 before t_-5, and t_0.25 before t_0.5, whatever the case."""
    words = _words({name for path in paths for name in path.split("/")})
    return sorted(paths, key=lambda path: ([words[name] for name in path.split("/")], path))


def _grid(rows: list[_Row]) -> Shape:
    for depth in range(1, min(map(len, rows))):
        groups = [list(group) for _, group in itertools.groupby(rows, itemgetter(slice(depth)))]
        if not 1 < len(groups) < len(rows):
            continue
        # A name may repeat its folder, as in person3/person3_light1, so only what varies counts.
        varying = []
        for group in groups:
            columns = itertools.zip_longest(*group, fillvalue=())
            varying.append([column for column in columns if len(set(column)) > 1])
        if varying[0] and all(columns == varying[0] for columns in varying):
            return len(groups), *_grid(list(zip(*varying[0], strict=True)))
    return (len(rows),)


def grid_shape(paths: Sequence[str]) -> Shape:
    """The axes of paths in numeric order: several if they fill a grid, none for one path."""
    return _grid(_rows(tuple(paths))) if len(paths) > 1 else ()


def _cells(rows: list[_Row], room: float) -> tuple[Shape, list[int]]:
    """A grid of at most `room` cells, and the cell of each row."""
    for depth in range(1, min(map(len, rows))):
        groups = [list(group) for _, group in itertools.groupby(rows, itemgetter(slice(depth)))]
        if not 1 < len(groups) < len(rows):
            continue
        places = range(depth, max(map(len, rows)))
        varying = [k for k in places if any(len({r[k : k + 1] for r in g}) > 1 for g in groups)]
        keys = [
            [tuple(r[k] if k < len(r) else () for k in varying) for r in group] for group in groups
        ]
        columns = sorted(set(itertools.chain(*keys)))
        if len(groups) * len(columns) <= room:
            inner, cells = _cells(columns, room / len(groups))
            cell_of, size = dict(zip(columns, cells, strict=True)), math.prod(inner)
            found = [k * size + cell_of[key] for k, group in enumerate(keys) for key in group]
            if all(one < other for one, other in itertools.pairwise(found)):
                return (len(groups), *inner), found
    return (len(rows),), list(range(len(rows)))


def grid_with_holes(paths: Sequence[str]) -> tuple[Shape, list[int]] | None:
    """A grid that paths in numeric order fill but for a few holes, and their cells in it.

    Dates are a sequence, although their months would make such a grid.
    """
    if len({date for path in paths for date in _DATE.findall(path)}) > 1:
        return None
    grid, cells = _cells(_rows(tuple(paths)), len(paths) / (1 - _MOST_HOLES))
    return (grid, cells) if math.prod(grid) > len(paths) else None
