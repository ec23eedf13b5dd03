"""What a file format hands to the compressor, and what it gets back to write.

A format's `read` gives a `Source`, and its `write` takes `Contents`. For `verify`, its view
takes a `Request` and gives a `View`. All of these hold their arrays as variables. The functions
here read a source so that any failure is blamed on the input.
"""

from __future__ import annotations

import math
import re
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from tsvdcli.analysis.exactness import FEW_AXES, RULED
from tsvdcli.core.arrays import Array, DType, Region, Shape, grid, is_numeric, region_shape
from tsvdcli.core.errors import InputError, OutputError, TsvdError, listing, summary_of
from tsvdcli.core.selection import SMALLER_AS_IT_IS, Selection
from tsvdcli.core.variable import Reader, Variable

UNNAMED = "data"
"""The name of an array that has none in its file."""

_OPEN_IN_A_THREAD = 2  # an original and its restored file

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
    is_picture: bool = False  # an ordinary single image, with nothing hanging off it
    imagery: Collection[str] = ()  # the names of the arrays that are pictures or sequences
    alone: Collection[str] = ()  # those that are judged as if the input held nothing else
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


def in_side_data(array: Variable) -> Variable:
    """The array as one that stays in the bytes of its file, for its own `reason`."""
    name = array.dtype.name
    return Variable.in_side_data(array.name, array.shape, name, array.reason, array.files)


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
    """A warning if little or nothing is compressed, unless the user asked for that."""
    arrays = source.arrays
    sizes = {array.name: math.prod(array.shape) for array in arrays}
    matrices = [
        array.name
        for array in sorted(arrays, key=lambda array: -sizes[array.name])
        if array.reason == FEW_AXES and sum(size > 1 for size in array.shape) == 2
    ]
    advice = f"--matrices compresses arrays of two axes, such as {listing(matrices)}"
    if any(array.reason in ("", RULED, SMALLER_AS_IT_IS) for array in arrays):
        is_most = 2 * sum(sizes[name] for name in matrices) > sum(sizes.values())
        return [f"most of its values are kept exactly; {advice}"] * is_most
    if any(len(array.shape) >= 3 for array in arrays):
        cause = "every array is kept exactly, for the reason beside it"
        return [f"{cause}; {advice if matrices else '--rule overrides most'}"]
    by_name = "--dataset or --rule compresses an array by name"
    return [f"{_NO_TENSOR}; " + f"{advice}, and " * bool(matrices) + by_name]


@contextmanager
def reading_input() -> Iterator[None]:
    """Turn whatever a library raises about a bad file into one clear error."""
    try:
        yield
    except (TsvdError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            where = Path(error.filename).name
            raise InputError(
                f"cannot read {where}: {error.strerror}; check the path and its permissions"
            ) from error
        detail = summary_of(error)
        if isinstance(error, EOFError) or re.search("truncated|cut short", detail):
            raise InputError(f"it ends early ({detail}); copy it again in full") from error
        raise InputError(
            f"tsvd cannot read it ({detail}); if another program can, save its arrays as .npy"
        ) from error


def read_region(variable: Variable, region: Region) -> Array:
    """The values in this machine's byte order, with one axis or more."""
    with reading_input():
        values = variable.read(region)
    if values.shape != region_shape(region):
        raise InputError(f"{variable.name} changed while it was being read; try again")
    if is_numeric(values.dtype):
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    return np.atleast_1d(values)


def _read_to_write(variable: Variable, region: Region) -> Array:
    shape = region_shape(region)
    if not math.prod(shape) * variable.dtype.itemsize:
        return np.zeros(shape, variable.dtype)
    return read_region(variable, region).reshape(shape).astype(variable.dtype, copy=False)


def for_writer(variable: Variable) -> Variable:
    """An array of an input as a writer needs it: in its own type, and blamed for a failed read."""
    return replace(variable, reader=partial(_read_to_write, variable))


def guarded(attachment: Attachment) -> Attachment:
    """The attachment, with a failure to read it blamed on the input rather than the output."""

    def pieces() -> Iterator[bytes]:
        with reading_input():
            yield from attachment()

    return pieces


class OpenFiles:
    """The files that each thread used last. A folder may have more than can be open at once."""

    def __init__(self) -> None:
        self._by_thread: dict[int, dict[Path, Any]] = {}

    def get(self, path: Path, opener: Callable[[Path], Any]) -> Any:
        files = self._by_thread.setdefault(threading.get_ident(), {})
        files[path] = files.pop(path) if path in files else opener(path)
        if len(files) > _OPEN_IN_A_THREAD:
            files.pop(next(iter(files))).close()
        return files[path]

    def close(self) -> None:
        for files in self._by_thread.values():
            while files:
                files.popitem()[1].close()


@dataclass(frozen=True)
class Request:
    """What to view. The `structure`, the `arrays` and the `selection` are the archive's.

    The restored file is viewed first. The request for the original then has the names that
    were found in it, as `restored`. If the archive `is_part` of the original, nothing else is read.
    """

    structure: Structure
    arrays: Sequence[Variable]
    selection: Selection
    files: OpenFiles
    is_part: bool = False
    restored: Collection[str] | None = None
    hold: Callable[[Array], Reader | None] | None = None
    """Keeps values that are slow to decode, if there is room, and gives their reader."""

    def skips(self, name: str) -> bool:
        return self.is_part and self.restored is not None and name not in self.restored


@dataclass(frozen=True)
class Item:
    """An array, a group, a link or a file. Its two mappings hold values that `==` can compare.

    Their keys are words for a message, such as "the attribute units". The `content` must always
    come back. So must the `packaging`, but in an archive of format 1. Where a part of a file
    has another, `verify` warns that the archive lacks it.

    Only the arrays that the archive lists have an `array`. The values of any other are among the
    content, as a digest. `can_be_chosen` says that a pattern which matches its name takes it in.
    `unread` says why some of it could not be read.
    """

    content: Mapping[str, Any] = field(default_factory=dict)
    packaging: Mapping[str, Any] = field(default_factory=dict)
    array: Variable | None = None
    can_be_chosen: bool = False
    unread: str = ""


View = dict[str, Item]
"""By name, with '' for the file itself."""
