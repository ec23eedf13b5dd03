"""What an archive records of a folder: its files, and where the arrays of each one lie."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from tsvdcli.core.arrays import DType, Shape
from tsvdcli.core.errors import require
from tsvdcli.formats.protocol import UNNAMED


@dataclass(frozen=True)
class Use:
    """One array of a file, which is frame number `frame` of the archive's array number `array`.

    `name` and `byte_order` are those that it has inside the file. The order "|" leaves
    the array's type as it is.
    """

    array: int
    frame: int
    name: str
    byte_order: Literal["<", ">", "|"]

    def type_of(self, stored: DType) -> DType:
        return stored.newbyteorder(self.byte_order)


@dataclass(frozen=True)
class Input:
    """A file that was taken apart. Its `former_path` differs from `path` if it was a JPEG.

    `format` and `structure` are as in an archive of that file alone. Its attachments, of these
    `sizes`, lie end to end from byte `start` of the folder's second attachment.
    """

    path: str
    former_path: str
    format: str
    structure: dict[str, Any] | None
    uses: tuple[Use, ...]
    start: int
    sizes: tuple[int, ...]
    is_executable: bool


def _earlier_inputs(structure: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """In formats 1 and 2 each file has one array, and is listed under it."""
    for number, array in enumerate(structure["images"]):
        for path, style in zip(array["paths"], array["styles"], strict=True):
            style = structure["styles"][style]
            if "format" not in style:  # format 1 has only images
                style = {"format": "image", "structure": style}
            use = [number, style.get("name", UNNAMED), style.get("order", "|")]
            yield path, style | {"arrays": [use]}


class Record:
    """A folder's structure, of any format version. Damage shows as any kind of exception."""

    def __init__(self, structure: Mapping[str, Any]) -> None:
        self._structure = structure
        self.arrays = structure["arrays" if "inputs" in structure else "images"]

    def styled_paths(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """The path of each input, with its style in today's form."""
        if "inputs" not in self._structure:
            return _earlier_inputs(self._structure)
        inputs, styles = self._structure["inputs"], self._structure["styles"]
        return zip(inputs["paths"], (styles[number] for number in inputs["styles"]), strict=True)

    @cached_property
    def inputs(self) -> list[Input]:
        inputs, start, counts = [], 0, [0] * len(self.arrays)
        for path, style in self.styled_paths():
            uses = []
            for array, name, byte_order in style["arrays"]:
                require(0 <= array < len(counts), "a file refers to an array that is missing")
                uses.append(Use(array, counts[array], name, byte_order))
                counts[array] += 1
            sizes = tuple(style.get("sizes", ()))
            require(min(sizes, default=0) >= 0, "a size is not valid")
            inputs.append(
                Input(
                    path, self._structure["renamed"].get(path, path), style["format"],
                    style.get("structure"), tuple(uses), start, sizes, "executable" in style,
                )
            )  # fmt: skip
            start += sum(sizes)
        return inputs

    @cached_property
    def users(self) -> list[list[tuple[Input, Use]]]:
        """For each array of the archive, the files that have a frame of it, in order."""
        users: list[list[tuple[Input, Use]]] = [[] for _ in self.arrays]
        for file in self.inputs:
            for use in file.uses:
                users[use.array].append((file, use))
        return users

    def cells(self, array: int, shape: Shape) -> list[Shape]:
        """The index of each frame along the leading axes of that array, which has this shape.

        An array without such axes is the same in all its files.
        """
        about, count = self.arrays[array], len(self.users[array])
        require(0 <= about["frame_axes"] <= len(shape), "frames do not fit their array")
        stack, holes = shape[: len(shape) - about["frame_axes"]], set(about.get("holes", ()))
        if not stack:
            return [()] * count
        require(count + len(holes) == math.prod(stack), "frames do not fill their array")
        cells = [cell for number, cell in enumerate(np.ndindex(stack)) if number not in holes]
        require(len(cells) == count, "a hole is out of range")
        return cells

    def alias(self, array: int) -> str:
        """A second name of that array, or ''."""
        return str(self.arrays[array].get("alias", ""))

    @property
    def empty_folders(self) -> list[str]:
        return list(self._structure["folders"])

    @property
    def former_paths(self) -> list[str]:
        """Those of all that the archive took from the folder, but for the headers of pairs."""
        structure = self._structure
        kept, inputs = [file[0] for file in structure["files"]], self.inputs
        return [*kept, *(f.former_path for f in inputs), *structure["links"], *structure["folders"]]

    @property
    def counts(self) -> dict[str, int]:
        """Under the names of the report."""
        return {
            "images": len(self.inputs),
            "other_files": len(self._structure["files"]) + len(self._structure["links"]),
            "empty_folders": len(self._structure["folders"]),
            "passed_over_bytes": int(self._structure.get("passed_over", 0)),
        }


def recorded_inputs(paths: Sequence[str], styles: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The keys of a structure that list these files. Equal styles are stored once."""
    numbers: dict[str, int] = {}
    chosen = [numbers.setdefault(json.dumps(style), len(numbers)) for style in styles]
    return {
        "inputs": {"paths": list(paths), "styles": chosen},
        "styles": [json.loads(style) for style in numbers],
    }
