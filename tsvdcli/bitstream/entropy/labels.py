"""Byte labels that form flat regions, such as masks, coded by which neighbour they repeat."""

from __future__ import annotations

import numpy as np

from tsvdcli.bitstream.entropy import rangecoder
from tsvdcli.bitstream.entropy.blocks import five_axes
from tsvdcli.bitstream.entropy.label_kernels import code_planes
from tsvdcli.bitstream.wire import Reader
from tsvdcli.core.arrays import Array, Shape

MOST_LABELS = 256


def bordered(shape: Shape) -> tuple[Array, Array]:
    """Zeroed planes with their borders, and a view of the labels within."""
    first, second, third, rows, columns = five_axes(shape)
    planes = np.zeros((first * second * third + 1, rows + 4, columns + 4), np.uint8)
    return planes, planes[1:, 2:-2, 2:-2]


def decode_labels(data: bytes, shape: Shape) -> Array:
    planes, inside = bordered(shape)
    source = Reader(data)
    lag = source.count(len(inside), 1)
    code_planes(rangecoder.to_words(source.rest()), False, planes, lag)
    return inside.reshape(shape)
