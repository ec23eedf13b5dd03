"""A file's attributes as plain text and numbers, and the groups and arrays that they refer to."""

from __future__ import annotations

import contextlib
import posixpath
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tsvdcli.core.variable import Attributes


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


def enclosing_groups(name: str) -> Iterator[str]:
    """The paths of the groups around an array, from the nearest to the root, which is ''."""
    while name:
        name = posixpath.dirname(name)
        yield name


def ome_attributes(group: Attributes) -> Attributes:
    """OME-Zarr 0.5 moved its attributes under one key."""
    inner = group.get("ome")
    return inner if isinstance(inner, Mapping) else group


def coordinate_paths(name: str, attributes: Attributes) -> Iterator[list[str]]:
    """For each array that says where this one's values are, its possible names, nearest first."""
    for key in ("coordinates", "bounds", "climatology", "grid_mapping"):
        for word in text_of(attributes, key).replace(":", " ").split():
            joined = (posixpath.join("/", group, word) for group in enclosing_groups(name))
            yield [posixpath.normpath(path).lstrip("/") for path in joined]
