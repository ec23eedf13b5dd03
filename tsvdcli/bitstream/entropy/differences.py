"""Integers that were differenced along some axes before they were coded."""

from __future__ import annotations

import itertools
import math

import numpy as np

from tsvdcli.bitstream.entropy.blocks import decode_block, five_axes
from tsvdcli.bitstream.wire import Reader
from tsvdcli.core.arrays import Array, Shape

_WIDE_ENOUGH = 32
"""From here on, adding whole planes is several times as fast as NumPy's `cumsum`."""


def decode_differences(data: bytes, shape: Shape) -> Array:
    source = Reader(data)
    mask = source.count(31)
    levels = decode_block(source.rest(), five_axes(shape)).astype(np.int64, copy=False)
    for axis in range(5):
        if (
            mask >> axis & 1
            and math.prod(levels.shape[axis + 1 :]) >= _WIDE_ENOUGH
            and levels.size >= _WIDE_ENOUGH**2 * levels.shape[axis]
        ):
            for before, after in itertools.pairwise(np.moveaxis(levels, axis, 0)):
                after += before
        elif mask >> axis & 1:
            np.cumsum(levels, axis, out=levels)
    return levels.reshape(shape)
