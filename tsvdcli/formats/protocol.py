"""What a file format hands to the compressor, and what it gets back to write."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from tsvdcli.analysis.exactness import FEW_AXES, RULED
from tsvdcli.core.arrays import DType, Region, Shape, grid
from tsvdcli.core.errors import OutputError, listing
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable

Attachment = Callable[[], Iterable[bytes]]
"""Side data that is kept byte for byte, delivered in pieces."""


class ArrayBytes(bytes):
    """A piece of side data that is the values of an array, in C order.

    The mark lets the archive code the piece as numbers. A wrong one costs space, and nothing else.
    """

    dtype: DType
    shape: Shape

    def __new__(cls, data: bytes, dtype: DType, shape: Shape) -> Self:
        piece = super().__new__(cls, data)
        piece.dtype, piece.shape = dtype, shape
        return piece


Structure = Mapping[str, Any]
"""The JSON that a writer needs to rebuild a file. Only the format itself knows its keys."""


@dataclass
class Source:
    """An input taken apart. `structure` is JSON that the format's writer needs to rebuild it.

    `suffix` and `size` are the path's own unless the format sets them. A rule may also match
    its `name`, which is the path as the user gave it, or `files`, those of a folder that stay as
    they are.
    """

    format: str
    variables: list[Variable]
    structure: dict[str, Any] = field(default_factory=dict)
    attachments: list[Attachment] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    suffix: str | None = None
    size: int | None = None
    kept: list[Variable] = field(default_factory=list)
    name: str = ""
    path: Path = field(default_factory=Path)  # where it can be read
    files: Sequence[str] = ()
    pair: tuple[Path, ...] = ()  # the header and the data file, if it is those two
    aliases: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """By an array's name, the other names that a rule may use for it."""

    @property
    def arrays(self) -> list[Variable]:
        """Those that are taken out of the file, and then those that stay among its side data."""
        return [*self.variables, *self.kept]

    @property
    def array_count(self) -> int:
        return len(self.variables) + len(self.kept)


@dataclass(frozen=True)
class Contents:
    """What to write. `structure` is None unless the input had the format being written.

    `suffix` is that of the output, which is written under another name at first. A new file gets
    the `attributes` of its arrays, if it has a place for them.
    """

    arrays: Sequence[Variable]
    structure: dict[str, Any] | None = None
    attachments: Sequence[Attachment] = ()
    selection: Selection = Selection()
    suffix: str = ""

    def only_array(self) -> Variable:
        if len(self.arrays) != 1:
            names = ", ".join(array.name for array in self.arrays[:20])
            advice = f"choose with --dataset from: {names}" if names else "restore the whole file"
            raise OutputError(f"it holds {len(self.arrays)} arrays and this takes one; {advice}")
        return self.arrays[0]


def shown_types(structure: Structure) -> dict[str, DType]:
    """By name, the float types in which a file's own program shows arrays that it stores narrow."""
    types: dict[str, DType] = {"f4": np.dtype(np.float32), "f8": np.dtype(np.float64)}
    return {name: types[code] for name, code in structure.get("shown_as", {}).items()}


def slabs(array: Variable, frame_axes: int) -> list[Region]:
    """Regions along the tiles' edges that leave the last `frame_axes` axes whole."""
    front = len(array.shape) - frame_axes
    return grid(array.shape, array.tile_shape[:front] + array.shape[front:])


_NO_TENSOR = "no array has three or more axes, so all is kept exactly"


def all_exact_warnings(source: Source) -> list[str]:
    """Says so if little or nothing is compressed, unless the user asked for that."""
    arrays = source.arrays
    sizes = {array.name: math.prod(array.shape) for array in arrays}
    matrices = [
        array.name
        for array in sorted(arrays, key=lambda array: -sizes[array.name])
        if array.reason == FEW_AXES and sum(size > 1 for size in array.shape) == 2
    ]
    advice = f"--matrices compresses arrays of two axes, such as {listing(matrices)}"
    if any(array.reason in ("", RULED) for array in arrays):
        is_most = 2 * sum(sizes[name] for name in matrices) > sum(sizes.values())
        return [f"most of its values are kept exactly; {advice}"] * is_most
    if any(len(array.shape) >= 3 for array in arrays):
        cause = "every array is kept exactly, for the reason beside it"
        return [f"{cause}; {advice if matrices else '--rule overrides most'}"]
    by_name = "--dataset or --rule compresses an array by name"
    return [f"{_NO_TENSOR}; " + f"{advice}, and " * bool(matrices) + by_name]
