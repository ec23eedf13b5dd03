"""What a file format hands to the compressor, and what it gets back to write."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from tsvdcli.arrays import Array, DType, Region, Shape, grid, is_numeric, part_of
from tsvdcli.errors import InputError, OutputError, listing
from tsvdcli.holes import Holes
from tsvdcli.patterns import matches

MOST_FILLS = 16

Attachment = Callable[[], Iterable[bytes]]
"""Side data that is kept byte for byte, delivered in pieces."""


@dataclass(frozen=True)
class Selection:
    """The part of a file or folder to work on, and how to read raw binary.

    `rules` has each rule's pattern, and whether it makes what matches lossy or exact. `listed`
    has the lines of --files-from. Under `stack`, files of one array each are frames of a tensor.
    """

    dataset: Sequence[str] = ()
    include: Sequence[str] = ()
    exclude: Sequence[str] = ()
    shape: Sequence[int] | None = None
    dtype: str | None = None
    rules: Sequence[tuple[str, bool]] = ()
    listed: Sequence[str] = ()
    stack: bool = False

    @property
    def is_partial(self) -> bool:
        return bool(self.dataset or self.include or self.exclude)

    def paths_in(self, source: str) -> list[str]:
        """What an output must not replace or lie inside: the source, or the files stacked in it."""
        is_named = self.stack and self.listed
        return [os.path.join(source, line) for line in self.listed] if is_named else [source]

    def admits(self, name: str, former_name: str | None = None) -> bool:
        if not (self.include or self.exclude):
            return True
        names = [known for known in (name, former_name) if known]

        def any_matches(patterns: Sequence[str]) -> bool:
            return any(matches(pattern, known) for pattern in patterns for known in names)

        return (not self.include or any_matches(self.include)) and not any_matches(self.exclude)

    def rule_for(self, name: str) -> int | None:
        """The number of the last rule that matches an array or file."""
        matching = [k for k, (pattern, _) in enumerate(self.rules) if matches(pattern, name)]
        return max(matching, default=None)

    def has_lossy_rule(self, name: str) -> bool:
        """For what --dataset has always only chosen, and left exact."""
        return self.rule_for(name) is not None and bool(self.compresses(name))

    def compresses(self, name: str) -> bool | None:
        """Whether the user wants this array or file lossy; None leaves it to its format."""
        if (number := self.rule_for(name)) is not None:
            return self.rules[number][1]
        return True if name in [named.strip("/") for named in self.dataset] else None

    def pick(self, names: Sequence[str]) -> list[str]:
        """The names chosen among those of a file's arrays."""
        choices = listing(names, 20)
        wanted = [name.strip("/") for name in self.dataset]
        for name in wanted:
            if name not in names:
                raise InputError(f"it has no dataset {name!r}; choose from: {choices}")
        picked = [name for name in dict.fromkeys(wanted or names) if self.admits(name)]
        if self.is_partial and not picked:
            raise InputError(f"--include and --exclude leave no dataset; choose from: {choices}")
        return picked


@dataclass(frozen=True)
class Variable:
    """An array to compress. `read` can be pickled, so that a cluster's workers can call it.

    The last `frame_axes` axes are cheapest to read whole. Values outside `valid` are missing.
    `reason` says why it is `exact`, in words that follow "kept exactly:". `dims` names its axes,
    and `channel_axis` is the one that the file declares as channels or vertical levels. `alpha`
    is an axis and its indices that are transparency or masks. A reader sees value·scale + offset,
    given as `scaling`. Where each index of `gain_axis` has a scale of its own, that is the largest.
    `files` has the path of each frame, if they come from a folder; "" is a hole.
    `watched_axes` are of channels or levels too, and get a warning in place of a bound.
    """

    name: str
    shape: Shape
    dtype: DType
    read: Callable[[Region], Array]
    fills: tuple[float, ...] = ()
    exact: bool = False
    frame_axes: int = 0
    valid: tuple[float, float] = (-math.inf, math.inf)
    reason: str = ""
    dims: tuple[str, ...] = ()
    channel_axis: int | None = None
    alpha: tuple[int, tuple[int, ...]] | None = None
    scaling: tuple[float, float] = (1.0, 0.0)
    files: tuple[str, ...] = ()
    gain_axis: int | None = None
    watched_axes: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if self.dtype.hasobject:
            raise InputError(
                f"{self.name} holds pickled Python objects, which are unsafe to load; "
                "save it as a numeric array, or in a file of several --exclude it"
            )

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def holes(self) -> Holes:
        cells = np.ndindex(self.shape[: len(self.shape) - self.frame_axes]) if self.files else ()
        return tuple(cell for cell, file in zip(cells, self.files, strict=False) if not file)

    @classmethod
    def in_memory(cls, name: str, array: Array, exact: bool = False) -> Variable:
        return cls(name, array.shape, array.dtype, partial(part_of, array), exact=exact)


@dataclass(frozen=True)
class KeptArray:
    """An array that stays among a source's side data. `reason` and `files` are as in `Variable`."""

    name: str
    shape: Shape
    dtype: str
    reason: str
    files: tuple[str, ...] = ()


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
    kept: list[KeptArray] = field(default_factory=list)
    name: str = ""
    files: Sequence[str] = ()
    pair: tuple[Path, ...] = ()  # the header and the data file, if it is those two

    @property
    def array_count(self) -> int:
        return len(self.variables) + len(self.kept)


class StoredArray(Protocol):
    """An array on its way out of an archive."""

    @property
    def name(self) -> str: ...
    @property
    def shape(self) -> Shape: ...
    @property
    def dtype(self) -> DType: ...
    @property
    def fills(self) -> tuple[float, ...]: ...
    @property
    def tile_shape(self) -> Shape: ...
    def read(self, region: Region | None = None) -> Array: ...
    def blocks(self) -> Iterator[tuple[Region, Array]]: ...


@dataclass(frozen=True)
class Contents:
    """What to write. `structure` is None unless the input had the format being written."""

    arrays: Sequence[StoredArray]
    structure: dict[str, Any] | None = None
    attachments: Sequence[Attachment] = ()
    selection: Selection = Selection()

    def only_array(self) -> StoredArray:
        if len(self.arrays) != 1:
            names = ", ".join(array.name for array in self.arrays[:20])
            advice = f"choose with --dataset from: {names}" if names else "restore the whole file"
            raise OutputError(f"it holds {len(self.arrays)} arrays and this takes one; {advice}")
        return self.arrays[0]


class Format(Protocol):
    """A module that reads and writes one kind of file."""

    def read(self, path: Path, selection: Selection) -> Source: ...
    def write(self, path: Path, contents: Contents) -> None: ...


def slabs(array: StoredArray, frame_axes: int) -> list[Region]:
    """Regions along the tiles' edges that leave the last `frame_axes` axes whole."""
    front = len(array.shape) - frame_axes
    return grid(array.shape, array.tile_shape[:front] + array.shape[front:])


def fill_values(dtype: DType, candidates: Iterable[Any]) -> tuple[float, ...]:
    """Those of the attribute values `candidates` that an array of `dtype` can hold."""
    fills: list[float] = []
    for candidate in candidates if is_numeric(dtype) else ():
        for value in np.ravel(candidate).tolist():
            try:
                number = value if isinstance(value, int) else float(value)
                with np.errstate(over="ignore"):
                    held = np.array(number, dtype).real.item()
            except (TypeError, ValueError, OverflowError):
                continue
            if np.isfinite(float(held)) and (dtype.kind in "fc" or held == number):
                fills.append(float(held) if dtype.kind in "fc" else held)
    return tuple(dict.fromkeys(fills))[:MOST_FILLS]
