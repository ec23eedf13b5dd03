"""What a format shows of an archive's side data: attributes, and the arrays that stayed there.

A format module offers it as `outline(path, contents) -> list[Member]`. That writes the input at
`path`, a scratch name, without decoding `contents.arrays`, and lists every array in it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tsvdcli.core.arrays import Array, DType, Region, Shape


@dataclass(frozen=True)
class Member:
    """`read` is called only for an array whose values are in the outline.

    `aliases` are the links that lead to it.
    """

    name: str
    shape: Shape
    dtype: DType
    read: Callable[[Region], Array]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    dims: tuple[str, ...] = ()
    aliases: tuple[str, ...] = ()


def shown_types(structure: Mapping[str, Any]) -> dict[str, DType]:
    """By name, the float types in which a file's own program shows arrays that it stores narrow."""
    types: dict[str, DType] = {"f4": np.dtype(np.float32), "f8": np.dtype(np.float64)}
    return {name: types[code] for name, code in structure.get("shown_as", {}).items()}
