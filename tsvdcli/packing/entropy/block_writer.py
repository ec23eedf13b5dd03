"""Writes blocks: integers as they are, or reals, which are quantised on the way."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tsvdcli.arrays import Array, peak_of
from tsvdcli.bitstream.entropy import rangecoder
from tsvdcli.bitstream.entropy.blocks import NARROW_LEVEL, BlockHeader, Modelling, five_axes
from tsvdcli.bitstream.entropy.rows import Rows, Stream
from tsvdcli.packing.entropy.modelling import fit_modelling
from tsvdcli.packing.entropy.stream_writer import write_levels, write_reals
from tsvdcli.threads import thread_map

PLAIN_STEP = 1.68
"""Without the trellis, levels that are this many steps apart lose as much as with it."""


def _write(header: BlockHeader, rows: Rows, code: Callable[[Array, Stream], int]) -> bytes:
    """`code` writes a stream into the words that it is given, and counts them."""

    def write(stream: Stream) -> bytes:
        # Pages that are never written take no memory, so room for the worst case is free.
        words = np.empty(4 * stream.size + 16, np.uint32)
        return rangecoder.to_bytes(words[: code(words, stream)])

    out = header.write()
    *parts, last = thread_map(write, header.streams(rows))
    for part in parts:
        out.blob(part)
    return out.raw(last).finish()


def encode_integers(levels: Array, sampling: float = 1.0) -> bytes:
    """Code integers smaller than `LARGEST_LEVEL` exactly."""
    if not levels.size:
        return b""
    block = levels.reshape(five_axes(levels.shape))
    modelling = fit_modelling(block, 0.5, 0, sampling)
    header = BlockHeader(block.shape, False, peak_of(block) >= NARROW_LEVEL, modelling)
    return _write(header, header.rows(block), write_levels)


def encode_reals(
    block: Array,
    peaks: Array,
    step: float,
    modelling: Modelling,
    coded: Array | None = None,
    trellis: bool = True,
) -> tuple[bytes, Rows]:
    """Quantise and code a block of five axes, whose rows have these largest magnitudes.

    Without the `trellis`, a level is `PLAIN_STEP` steps.
    """
    wide = float(peaks.max()) / step + 2 >= NARROW_LEVEL
    header = BlockHeader(block.shape, trellis, wide, modelling)
    rows = header.rows(coded=coded)
    real = np.float64 if wide else np.float32
    values = np.ascontiguousarray(block, real).reshape(rows.levels.shape)
    peaks = np.ascontiguousarray(peaks, real).reshape(-1)

    def code(words: Array, stream: Stream) -> int:
        return write_reals(words, stream, values, peaks, step, PLAIN_STEP)

    return _write(header, rows, code), rows
