"""What attributes say about an array, by the CF conventions of netCDF and xarray."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

Attributes = Mapping[str, Any]


def text_of(attributes: Attributes, key: str) -> str:
    value = attributes.get(key)
    value = value.decode(errors="replace") if isinstance(value, bytes) else value
    return value if isinstance(value, str) else ""


def names_kept_exactly(arrays: Mapping[str, Attributes]) -> set[str]:
    """Arrays that say where values are, or whose numbers are codes, so that no error is small."""
    words = {
        word
        for attributes in arrays.values()
        for key in ("coordinates", "bounds")
        for word in text_of(attributes, key).split()
    }
    return {
        name
        for name, attributes in arrays.items()
        if name.rpartition("/")[2] in words
        or text_of(attributes, "CLASS") == "DIMENSION_SCALE"
        or any(key in attributes for key in ("flag_values", "flag_masks"))
    }


def fill_marks(attributes: Attributes) -> list[Any]:
    return [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]


def valid_range(attributes: Attributes) -> tuple[float, float]:
    """Values outside it are missing."""

    def numbers(key: str) -> Iterable[float]:
        values = np.ravel(attributes.get(key, ()))
        return values.tolist() if values.dtype.kind in "iuf" else ()

    both = list(numbers("valid_range"))
    low = max([*both[:1], *numbers("valid_min")], default=-math.inf)
    high = min([*both[1:2], *numbers("valid_max")], default=math.inf)
    return (low, high) if low <= high else (-math.inf, math.inf)
