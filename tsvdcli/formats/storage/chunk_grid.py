"""Chunked arrays in which some chunks were never written, and must stay so."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from tsvdcli.core.arrays import Array, Region, Shape, part_of
from tsvdcli.core.errors import InputError
from tsvdcli.core.variable import Variable
from tsvdcli.formats.storage.placement import relative_to

Runs = list[int]
"""How many chunks, in C order, are in turn absent and present. Any after those are absent."""

# Compressing takes time for every value, so past these limits the chunks are left alone.
_MANY_VALUES = 1 << 26
_FEW_WRITTEN = 1 / 64


def chunk_counts(shape: Shape, chunk: Shape) -> Shape:
    return tuple(-(-size // side) for size, side in zip(shape, chunk, strict=True))


def is_mostly_unwritten(shape: Shape, chunk: Shape, written: int) -> bool:
    few = written < _FEW_WRITTEN * math.prod(chunk_counts(shape, chunk))
    return few and math.prod(shape) > _MANY_VALUES


def _number(index: Iterable[int], counts: Shape) -> int:
    number = 0
    for place, count in zip(index, counts, strict=True):
        number = number * count + place
    return number


def runs_of(written: Collection[Shape], counts: Shape) -> Runs | None:
    """From the indices of the chunks that were written. None if that is all of them."""
    if len(written) == math.prod(counts):
        return None
    edges = [0]
    for number in sorted(_number(index, counts) for index in written):
        if len(edges) > 1 and edges[-1] == number:
            edges[-1] += 1
        else:
            edges += [number, number + 1]
    return [after - before for before, after in itertools.pairwise(edges)]


def _cells(region: Region, chunk: Shape) -> Iterator[tuple[Shape, Region]]:
    """The index of each chunk that a region touches, and what they share."""
    spans = (range(p.start // n, -(-p.stop // n)) for p, n in zip(region, chunk, strict=True))
    for index in itertools.product(*spans):
        sides = zip(index, chunk, region, strict=True)
        yield index, tuple(slice(max(k * n, p.start), min(k * n + n, p.stop)) for k, n, p in sides)


def _presence(shape: Shape, chunk: Shape, runs: Runs) -> Callable[[Shape], bool]:
    """Tells from the index of a chunk whether it was written."""
    edges, counts = list(itertools.accumulate(runs)), chunk_counts(shape, chunk)

    def is_present(index: Shape) -> bool:
        run = bisect.bisect_right(edges, _number(index, counts))
        return run % 2 == 1 and run < len(edges)

    return is_present


def _is_blank(values: Array, blank: Any) -> bool:
    return bool(((values == blank) | ((values != values) & (blank != blank))).all())


def written_parts(
    blocks: Iterable[tuple[Region, Array]],
    shape: Shape,
    chunk: Shape,
    runs: Runs | None,
    blank: Any = None,
) -> Iterator[tuple[Region, Array]]:
    """The blocks without what lies in absent chunks.

    If `blank` is given, a part of an absent chunk that holds any other value is not left out.
    """
    if runs is None:
        yield from blocks
        return
    is_present = _presence(shape, chunk, runs)
    for region, block in blocks:
        cells = list(_cells(region, chunk))
        places = [
            place
            for index, place in cells
            if is_present(index)
            or not (blank is None or _is_blank(block[relative_to(place, region)], blank))
        ]
        for place in [region] if len(places) == len(cells) else places:
            yield place, part_of(block, relative_to(place, region))


def _read_checked(
    variable: Variable, chunk: Shape, runs: Runs, blank: Any, is_reversed: bool, region: Region
) -> Array:
    way, values = -1 if is_reversed else 1, variable.read(region)
    is_present = _presence(variable.shape[::way], chunk, runs)
    stored, region = values.T if is_reversed else values, region[::way]
    for index, place in _cells(region, chunk):
        if not (is_present(index) or _is_blank(stored[relative_to(place, region)], blank)):
            raise InputError(
                f"{variable.name} has values in a chunk that seems never to have been written, so "
                "they would be lost; if no program is writing to it, save a new copy of it"
            )
    return values


def with_checked_chunks(
    variable: Variable, chunk: Shape, runs: Runs, blank: Any, is_reversed: bool = False
) -> Variable:
    """The variable, whose reader now checks that each unwritten chunk holds only `blank`.

    If it `is_reversed`, the variable has its axes in the opposite order to the file's.
    """
    read = partial(_read_checked, variable, chunk, runs, blank, is_reversed)
    return replace(variable, reader=read)
