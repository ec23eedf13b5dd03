"""The smallest way to store a tile without loss: as a palette, predicted numbers or a string."""

from __future__ import annotations

from functools import partial

import numpy as np

from tsvdcli.bitstream.entropy.labels import MOST_LABELS
from tsvdcli.bitstream.exact import MOST_NESTING, Way, stored_type
from tsvdcli.bitstream.numbers import number_type
from tsvdcli.bitstream.wire import Writer
from tsvdcli.core.arrays import Array, pieces, spans
from tsvdcli.encoder import tuning
from tsvdcli.encoder.efforts import EFFORTS, Effort
from tsvdcli.encoder.entropy.block_writer import (
    LARGEST_INTEGER,
    choose_axes,
    encode_labels,
    sample_boxes,
)
from tsvdcli.encoder.exact.numbers import choose, encode_numbers, sort_keys
from tsvdcli.encoder.exact.strings import encode_string, may_beat, zstd_string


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


def _as_numbers(values: Array) -> Array | None:
    """The values as real numbers, with a last axis for the parts of each, if their type allows."""
    real = number_type(values.dtype)
    if real is None:
        return None
    numbers = to_bytes(values).view(stored_type(real)).astype(real, copy=False)
    return np.require(numbers.reshape(*values.shape, -1), requirements="A")


def _flatness(boxes: Array) -> float:
    """The share of values that repeat their neighbour; 0 if few do, or there are many kinds."""
    patterns = bit_patterns(boxes)
    changed = patterns[1:][patterns[1:] != patterns[:-1]]
    few = 2 * len(changed) < len(patterns) and len(np.unique(changed)) < MOST_LABELS
    return 1 - len(changed) / len(patterns) if few else 0.0


def estimate_exact(values: Array) -> float:
    """About how many bytes `encode_exact` would take, erring low. It is much the quicker."""
    boxes = sample_boxes(values)
    size = len(zstd_string(to_bytes(boxes[::4]).T.tobytes())) / boxes[::4].size
    if values.dtype.kind in "iuf" and values.itemsize <= 8:
        keys = sort_keys(boxes)
        if values.dtype.kind == "f" and 4 * len(distinct := np.unique(keys)) < keys.size:
            keys = np.searchsorted(distinct, keys)
        if int(keys.max()) - int(keys.min()) < LARGEST_INTEGER:
            above = (keys - keys.min()).view(f"u{keys.itemsize}")
            size = min(size, choose_axes(above.astype(np.int64))[1] / 8)
    if flatness := _flatness(boxes):
        bits = 1 if flatness > tuning.MOSTLY_FLAT else tuning.BITS_PER_CHANGE
        size = min(size, bits * (1 - flatness) / 8)
    return tuning.EXACT_DISCOUNT * size * values.size


def encode_modelled(values: Array, effort: Effort, depth: int = 0) -> bytes:
    """The tile by the best way that looks at each value's neighbours, or nothing if none suits."""
    rows, found, palette = to_bytes(values), [], None
    if all((rows[part] == rows[0]).all() for part in spans(len(rows), 1 << 14)):
        return bytes([Way.REPEATED]) + rows[0].tobytes()
    if rows.size < tuning.FEWEST_BYTES_TO_MODEL:
        return b""
    if _flatness(sample_boxes(values)):
        palette = find_palette(bit_patterns(values), MOST_LABELS - 1)
    if palette:
        labels = palette[1].reshape(values.shape)
        found.append(bytes([Way.PALETTE]) + encode_palette(palette[0], labels))
    is_mask = palette and len(palette[0]) == 2
    if not is_mask and depth < MOST_NESTING and (numbers := _as_numbers(values)) is not None:
        inner = partial(encode_exact, effort=effort, depth=depth + 1)
        choices = choose(numbers, inner)
        for choice in choices[: effort.plans_coded]:
            if choice.size <= tuning.EXACT_DOUBT * choices[0].size:
                found.append(
                    bytes([Way.PREDICTED]) + encode_numbers(numbers, choice, effort, inner)
                )
    return min(found, key=len, default=b"")


def encode_exact(values: Array, effort: Effort = EFFORTS["default"], depth: int = 0) -> bytes:
    """`depth` counts the exact tiles around this one."""
    rows, best = to_bytes(values), encode_modelled(values, effort, depth)
    if (len(best) or rows.size) >= tuning.FEWEST_BYTES_TO_MODEL:
        # Planes put the like bytes of all values together, which helps where nothing else does.
        for way in [Way.STRING] + [Way.PLANES] * (values.itemsize > 1 and not best):
            data = (rows if way == Way.STRING else rows.T).tobytes()
            if may_beat(data, effort.lzma_preset, len(best or data)):
                string = bytes([way]) + encode_string(data, effort.lzma_preset)
                best = min(best or string, string, key=len)
    return best if 0 < len(best) <= rows.size else bytes([Way.RAW]) + rows.tobytes()
