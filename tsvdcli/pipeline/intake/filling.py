"""Gaps filled in, for a decomposition that knows of none."""

from __future__ import annotations

import math

import numpy as np

from tsvdcli.arrays import Array
from tsvdcli.measures import Statistics
from tsvdcli.packing.gaps import fill_smoothly


def without_gaps(values: Array, mask: Array | None, data: Statistics) -> Array:
    if mask is None:
        return values
    unit = 2.0 ** min(max(math.frexp(max(data.high, -data.low))[1], -1000), 1000)
    filled = np.where(mask, 0, values).astype("c16" if values.dtype.kind == "c" else "f8") / unit
    for part in (filled.real, filled.imag) if values.dtype.kind == "c" else (filled,):
        fill_smoothly(part, mask)
    return np.asarray(filled * unit)
