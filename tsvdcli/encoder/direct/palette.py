"""Finds the distinct values of an array, and writes it as a palette."""

from __future__ import annotations

import numpy as np

from tsvdcli.bitstream.exact import stored_type
from tsvdcli.bitstream.wire import Writer
from tsvdcli.core.arrays import Array, pieces
from tsvdcli.encoder.entropy.label_writer import encode_labels


def to_bytes(values: Array) -> Array:
    """One row of bytes for each value."""
    flat = np.ascontiguousarray(values, stored_type(values.dtype)).reshape(-1)
    return flat.view(np.uint8).reshape(flat.size, flat.itemsize)


def bit_patterns(values: Array) -> Array:
    """The values, flat, in a type that compares by bits."""
    width = values.itemsize
    return to_bytes(values).view(f"<u{width}" if width in (1, 2, 4, 8) else f"V{width}")[:, 0]


def find_palette(patterns: Array, most: int) -> tuple[Array, Array] | None:
    """The distinct patterns and the place of each among them; None if there are over `most`."""
    palette = patterns[:0]
    for at in pieces(patterns.shape, 1 << 20):
        part = patterns[at]
        palette = np.union1d(palette, part[np.append(True, part[1:] != part[:-1])])
        if len(palette) > most:
            return None
    places = np.empty(len(patterns), np.min_scalar_type(len(palette)))
    for at in pieces(patterns.shape):
        places[at] = np.searchsorted(palette, patterns[at])
    return palette, places


def encode_palette(palette: Array, labels: Array) -> bytes:
    """`labels` run from 0 to the length of `palette` at most, which is below 256."""
    return Writer().count(len(palette)).raw(palette.tobytes() + encode_labels(labels)).finish()
