"""What a format shows of an archive's side data: attributes, and the arrays that stayed there.

A format module offers it as `outline(path, contents) -> list[Member]`. That writes the input at
`path`, a scratch name, without decoding `contents.arrays`, and lists every array in it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from tsvdcli.arrays import Array, DType, Region, Shape


@dataclass(frozen=True)
class Member:
    """`read` is called only for an array whose values are in the outline."""

    name: str
    shape: Shape
    dtype: DType
    read: Callable[[Region], Array]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    dims: tuple[str, ...] = ()
