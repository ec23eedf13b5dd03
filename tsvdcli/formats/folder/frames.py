"""The files of a folder that hold one array each, called frames. Their own formats read them."""

from __future__ import annotations

import json
import stat
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from tsvdcli.arrays import Array, DType, Region, Shape, is_numeric, region_shape
from tsvdcli.errors import InputError, MissingExtraError, TsvdError
from tsvdcli.formats.protocol import Attachment, Source
from tsvdcli.formats.reading import reading_input
from tsvdcli.formats.registry import open_source
from tsvdcli.formats.table import FORMATS
from tsvdcli.meaning.labels import central_region, looks_like_labels
from tsvdcli.meaning.reasons import FEW_AXES
from tsvdcli.meaning.variable import Variable
from tsvdcli.selection import Selection
from tsvdcli.threads import thread_map

FRAME_FORMATS = {name for name, entry in FORMATS.items() if not entry.is_folder}
_JPEG_SUFFIXES = (".jpg", ".jpeg", ".jpe")
IMAGE_SUFFIXES = (".png", ".pgm", ".ppm", ".pnm", ".bmp", ".tif", ".tiff", *_JPEG_SUFFIXES)
_MOST_INSPECTED = 1 << 24


@dataclass(frozen=True)
class Opening:
    """How to open one file. `forced` names an array that its format would pass over.

    Once the `format` is known, it is not looked for again.
    """

    path: str
    forced: str = ""
    raw_shape: Shape | None = None
    raw_type: str | None = None
    format: str = ""

    def source(self, root: Path) -> Source:
        rules = [(self.forced, True)] if self.forced else []
        selection = Selection(shape=self.raw_shape, dtype=self.raw_type, rules=rules)
        return open_source(root / self.path, selection, self.format)


@dataclass(frozen=True)
class Frame:
    """`declared` is its array, without the values. `style` is JSON for writing it again.

    A picture is an ordinary single image: what a folder compresses without being asked. The
    `header` of a pair of files is among the `attachments`.
    """

    opening: Opening
    declared: Variable
    style: str
    attachments: list[Attachment]
    is_picture: bool
    maximum: int | None
    was: str | None
    is_labels: bool
    is_blank: bool
    header: str | None

    @property
    def path(self) -> str:
        return self.opening.path


@dataclass(frozen=True)
class Misfit:
    """A file that cannot be a frame. `reason` follows "kept exactly:"."""

    path: str
    reason: str
    is_picture: bool = False
    has_one_array: bool = False


def _is_picture(source: Source, path: Path) -> bool:
    if not path.name.lower().endswith(IMAGE_SUFFIXES) or source.format not in ("image", "tiff"):
        return False
    if source.format == "tiff":
        from tsvdcli.formats.tiff.reading import is_one_picture

        with reading_input():
            return is_one_picture(path)
    return not (source.structure["kind"] == "pnm" and "trailer" in source.structure)


def _why_not(source: Source, path: str) -> str:
    if len(source.variables) > 1 or (len(source.kept) > 1 and not source.variables):
        return "several arrays in one file"
    if not source.variables:
        return source.kept[0].reason if source.kept else "no array to compress"
    (variable,) = source.variables
    if variable.exact or not (is_numeric(variable.dtype) and min(variable.shape, default=0)):
        return variable.reason or "no array to compress"
    if variable.gain_axis is not None:
        return "bands of different scales"
    is_named_so = path.lower().endswith((".png", *_JPEG_SUFFIXES))
    is_jpeg = source.structure.get("was") == "jpeg"
    return "JPEG under another suffix" if is_jpeg and not is_named_so else ""


def _style(source: Source, path: Path) -> str:
    (variable,) = source.variables
    optional = {
        "structure": source.structure,
        "sizes": [sum(map(len, attachment())) for attachment in source.attachments],
        "name": variable.name != "data" and variable.name,
        "order": not variable.dtype.isnative and variable.dtype.str[0],
        "executable": bool(path.stat().st_mode & stat.S_IXUSR),
    }
    return json.dumps({"format": source.format} | {k: v for k, v in optional.items() if v})


def _passed_over(source: Source, has_rule: bool) -> str:
    """The name of the file's one array, if it is exact only for being a matrix, or has a rule.

    Vectors beside it, such as its coordinates, do not count.
    """
    exact: list[Any] = [*source.kept, *(array for array in source.variables if array.exact)]
    arrays = [array for array in exact if len(array.shape) > 1 or len(exact) == 1]
    is_alone = len(arrays) == 1 and len(exact) == source.array_count
    return arrays[0].name if is_alone and (has_rule or arrays[0].reason == FEW_AXES) else ""


def inspect(root: Path, opening: Opening, has_rule: bool) -> Frame | Misfit:
    path = root / opening.path
    path.open("rb").close()  # an unreadable file is an error, and a broken one is not
    try:
        source = opening.source(root)
        opening = replace(opening, format=source.format)
        if name := _passed_over(source, has_rule):
            opening = replace(opening, forced=name)
            source = opening.source(root)
        is_picture = _is_picture(source, path)
        if reason := _why_not(source, opening.path):
            return Misfit(opening.path, reason, is_picture, source.array_count == 1)
        (variable,) = source.variables
        with reading_input():  # this also proves that a frame of ordinary size decodes
            values = variable.read(central_region(variable.shape, _MOST_INSPECTED))
    except MissingExtraError:
        return Misfit(opening.path, "a reader that is not installed")
    except TsvdError:
        return Misfit(opening.path, "damage, or an unknown format")
    native = variable.dtype.newbyteorder("=")
    declared = replace(variable, name="", dtype=native, read=np.asarray, frame_axes=0)
    if variable.alpha and values.shape[variable.alpha[0]] == variable.shape[variable.alpha[0]]:
        values = np.delete(values, variable.alpha[1], variable.alpha[0])
    about = source.structure if source.format == "image" else {}
    return Frame(
        opening, declared, _style(source, path), source.attachments,
        is_picture, about.get("maximum"), about.get("was"),
        looks_like_labels(values, variable.fills), bool((values == values.flat[0]).all()),
        str(PurePosixPath(opening.path).with_name(source.pair[0].name)) if source.pair else None,
    )  # fmt: skip


@dataclass(frozen=True)
class FrameReader:
    """A cell of the stack that has no opening is a hole."""

    root: Path
    openings: Sequence[Opening | None]
    stack: Shape
    frame: Shape
    dtype: DType

    def __call__(self, region: Region) -> Array:
        front, back = region[: len(self.stack)], region[len(self.stack) :]
        wanted = np.arange(len(self.openings)).reshape(self.stack)[front]
        values = np.zeros(region_shape(region), self.dtype)

        def load(found: tuple[Shape, Any]) -> None:
            if not (opening := self.openings[found[1]]):
                return
            variables = opening.source(self.root).variables
            if [variable.shape for variable in variables] != [self.frame]:
                raise InputError(f"{opening.path} changed while it was being read; try again")
            values[found[0]] = variables[0].read(back)

        thread_map(load, np.ndenumerate(wanted))
        return values
