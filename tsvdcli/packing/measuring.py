"""The errors of decoded working values, here and at worst, and the corrections for large ones."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from tsvdcli.arrays import CHUNK, Array, Region, Shape, channel_pieces, real_parts, region_shape
from tsvdcli.bitstream.restoring import Restoration
from tsvdcli.bitstream.wire import Writer
from tsvdcli.measures import Errors, Fills
from tsvdcli.packing.entropy.block_writer import encode_integers
from tsvdcli.threads import thread_map

_GUARD_EVERY, _GUARD_PIECE, _MOST_GUARD_PIECES = 13, 1 << 13, 16


def _excess(restored: Restoration, original: Array, at: Region) -> Array:
    """Working values less the original's, and zero in the gaps."""
    with np.errstate(all="ignore"):
        wanted = restored.scaling.to_working(real_parts(original[at]), restored.working.dtype)
        excess: Array = restored.working[at] - wanted
    if restored.gaps:
        excess[restored.gaps.labels[at] != 0] = 0
    return excess


def _within(region: Region, cut: Callable[[Shape], list[Region]]) -> list[Region]:
    """Pieces that cover a region."""
    return [
        tuple(
            slice(outer.start + part.start, outer.start + part.stop)
            for outer, part in zip(region, at, strict=True)
        )
        for at in cut(region_shape(region))
    ]


def measure(
    restored: Restoration, original: Array, fills: Fills, region: Region, everywhere: bool
) -> tuple[Errors, Errors]:
    """The errors of a region here, and the most that they could be on another machine.

    Unless `everywhere`, the margin between the two is taken from a part of a large region.
    """
    slack = np.broadcast_to(
        np.asarray(restored.slack, restored.working.dtype), restored.working.shape
    )

    def as_decoded(at: Region) -> Errors:
        return Errors.of_piece(original[at], restored.finish(restored.working[at], at), fills)

    def at_worst(at: Region) -> Errors:
        """As if every rounding on another machine went the wrong way."""
        strayed = restored.working[at] + np.copysign(slack[at], _excess(restored, original, at))
        return Errors.of_piece(original[at], restored.finish(strayed, at), fills)

    regions = _within(region, channel_pieces)
    errors = Errors.merge(thread_map(as_decoded, regions))
    if not np.any(restored.slack):
        return errors, errors
    part = errors.rmse
    if not everywhere and errors.count > _GUARD_EVERY * _GUARD_PIECE:
        size = min(max(errors.count // (4 * _GUARD_EVERY), _GUARD_PIECE), CHUNK)
        regions = _within(region, lambda shape: channel_pieces(shape, size))[::_GUARD_EVERY]
        regions = regions[:: len(regions) // _MOST_GUARD_PIECES + 1]
        part = Errors.merge(thread_map(as_decoded, regions)).rmse
    worst = Errors.merge(thread_map(at_worst, regions))
    margin = math.sqrt(max(worst.rmse - part, 0)) * math.sqrt(worst.rmse / 2 + part / 2) * 2**0.5
    rmse = math.hypot(errors.rmse, margin)
    return errors, Errors(errors.count, rmse, max(errors.max_error, worst.max_error))


def corrections(restored: Restoration, original: Array, allowed: float, step: float) -> bytes:
    """Multiples of `step` for each value more than `allowed` off, both in working units."""
    levels = np.zeros(restored.working.shape, np.int32 if step > 2.0**-28 else np.int64)

    def correct(at: Region) -> None:
        excess = _excess(restored, original, at)
        levels[at] = np.rint(excess / -step) * (np.abs(excess) > allowed)

    thread_map(correct, restored.pieces)
    return Writer().double(step).raw(encode_integers(levels)).finish() if levels.any() else b""
