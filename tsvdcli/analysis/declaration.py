"""What a file says of one array, and its attributes as plain text and numbers."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tsvdcli.core.arrays import DType, Shape

Attributes = Mapping[str, Any]


@dataclass(frozen=True)
class Declaration:
    """`name` is a path with no leading slash, and `dtype` is the type as stored.

    `fill` is what the container itself returns where nothing was written, if that marks a gap.
    """

    name: str
    shape: Shape
    dtype: DType
    dims: tuple[str, ...] = ()
    attributes: Attributes = field(default_factory=dict)
    fill: Any = None

    def text(self, key: str) -> str:
        return text_of(self.attributes, key)


def _items(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray | np.generic):
        return np.ravel(value).tolist()
    if isinstance(value, list | tuple):
        return [item for part in value for item in _items(part)]
    return [value]


def text_of(attributes: Attributes, key: str) -> str:
    """The text of an attribute, be it bytes, a string or an array of them; else nothing."""
    texts = (
        item.decode(errors="replace") if isinstance(item, bytes) else item
        for item in _items(attributes.get(key))
        if isinstance(item, bytes | str)
    )
    return " ".join(texts).strip("\0 ")


def numbers_in(value: Any) -> list[float]:
    """The real numbers in an attribute's value, also those spelled out. Integers stay exact."""
    numbers: list[float] = []
    for item in _items(value):
        with contextlib.suppress(TypeError, ValueError):
            numbers.append(item if isinstance(item, int) else float(item))
    return numbers
