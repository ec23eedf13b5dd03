"""The errors of decoded working values, here and at worst, and the corrections for large ones."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from tsvdcli.bitstream.restoring import Restoration
from tsvdcli.bitstream.wire import Writer
from tsvdcli.core.arrays import CHUNK, Array, Region, pieces, real_parts, union
from tsvdcli.core.limits import has_new_gaps
from tsvdcli.core.measures import Errors, Fills, gaps_at
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder.entropy.block_writer import encode_integers
from tsvdcli.encoder.goal import Goal

_GUARD_EVERY, _GUARD_PIECE, _MOST_GUARD_PIECES = 13, 1 << 13, 16


def _excess(restored: Restoration, original: Array, at: Region) -> Array:
    """Working values less the original's, and zero in the gaps."""
    with np.errstate(all="ignore"):
        wanted = restored.scaling.to_working(real_parts(original[at]), restored.working.dtype)
        excess: Array = restored.working[at] - wanted
    if restored.gaps:
        excess[restored.gaps.labels[at] != 0] = 0
    return excess


def _margin(here: Array | float, worst: Array | float) -> Array:
    """What must be added to an RMSE, in the sense of Pythagoras, to give the worst one."""
    return np.asarray(np.sqrt(np.maximum(worst - here, 0)) * np.sqrt(worst / 2 + here / 2) * 2**0.5)


def _widened(errors: Errors, here: Errors, worst: Errors) -> Errors:
    """The errors at worst, going by a part of the values for which both are known."""
    rmse = math.hypot(errors.rmse, _margin(here.rmse, worst.rmse))
    along = {}
    for axis, found in errors.along.items():
        widened, part = found.rmse * (rmse / errors.rmse if errors.rmse else 1), here.along[axis]
        at = slice(part.start, part.start + len(part.rmse))
        own = np.hypot(found.rmse[at], _margin(part.rmse, worst.along[axis].rmse))
        widened[at] = np.where(part.counts > 0, own, widened[at])
        along[axis] = replace(found, rmse=widened)
    relative = errors.relative and max(errors.relative, worst.relative or 0)
    max_error = max(errors.max_error, worst.max_error)
    return Errors(errors.count, rmse, max_error, errors.shift, along, relative)


def measure(
    restored: Restoration, original: Array, fills: Fills, goal: Goal, everywhere: bool
) -> tuple[Errors, Errors]:
    """The errors of a tile here, and the most that they could be on another machine.

    Unless `everywhere`, the margin between the two is taken from a part of a large tile.
    """
    slack = np.broadcast_to(
        np.asarray(restored.slack, restored.working.dtype), restored.working.shape
    )
    fills = [fill for fill in fills if restored.scaling.low <= fill <= restored.scaling.high]

    def errors_of(working: Array, at: Region) -> Errors:
        before, after, gaps = original[at], restored.finish(working, at), gaps_at(goal.gaps, at)
        if goal.holes is not None and goal.holes[at].any():
            after, gaps = np.where(goal.holes[at], before, after), union(gaps, goal.holes[at])
        if has_new_gaps(after, gaps, fills):
            return Errors(before.size, math.inf, math.inf)
        return goal.measure_piece(before, after, gaps).within_region(at)

    def as_decoded(at: Region) -> Errors:
        return errors_of(restored.working[at], at)

    def at_worst(at: Region) -> Errors:
        """As if every rounding on another machine went the wrong way."""
        return errors_of(
            restored.working[at] + np.copysign(slack[at], _excess(restored, original, at)), at
        )

    regions = pieces(original.shape)
    here = errors = Errors.merge(thread_map(as_decoded, regions))
    if not np.any(restored.slack) or errors.max_error == math.inf:
        return errors, errors
    if not everywhere and errors.count > _GUARD_EVERY * _GUARD_PIECE:
        size = min(max(errors.count // (4 * _GUARD_EVERY), _GUARD_PIECE), CHUNK)
        regions = pieces(original.shape, size)[::_GUARD_EVERY]
        regions = regions[:: len(regions) // _MOST_GUARD_PIECES + 1]
        here = Errors.merge(thread_map(as_decoded, regions))
    worst = Errors.merge(thread_map(at_worst, regions))
    return errors, worst if worst.max_error == math.inf else _widened(errors, here, worst)


def corrections(restored: Restoration, original: Array, allowed: float, step: float) -> bytes:
    """Multiples of `step` for each value more than `allowed` off, both in working units."""
    levels = np.zeros(restored.working.shape, np.int32 if step > 2.0**-28 else np.int64)

    def correct(at: Region) -> None:
        excess = _excess(restored, original, at)
        levels[at] = np.rint(excess / -step) * (np.abs(excess) > allowed)

    thread_map(correct, restored.pieces)
    return Writer().double(step).raw(encode_integers(levels)).finish() if levels.any() else b""
