"""A bound on each value that is in proportion to its size, as a plain bound on its logarithm."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tsvdcli.bitstream.logarithms import Logarithms
from tsvdcli.bitstream.scaling import Scaling
from tsvdcli.bitstream.tile import Coding
from tsvdcli.core.arrays import Array, Region, pieces, real_parts, union
from tsvdcli.core.limits import RelativeLimit
from tsvdcli.core.measures import Fills, Statistics
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder.checker import Checker, PackedTile
from tsvdcli.encoder.direct.exact import encode_exact, estimate_exact
from tsvdcli.encoder.field import fit_scaling
from tsvdcli.encoder.gaps import fill_smoothly
from tsvdcli.encoder.goal import Goal
from tsvdcli.encoder.tile import store_exactly

_LEAST_ROOM = 0.45
"""A value that leaves less than this share of the limit to the encoder is kept exactly."""
_ARITHMETIC = 1e-12
"""The most that the decoder's own arithmetic adds to a relative error."""
_ENOUGH_FOR_SINGLE = 2.0**-10
_SMALLEST = 2.0**-1000
"""A working value below this would lose digits."""


def _share_for_all_limits(
    values: Array, data: Statistics, goal: Goal, limit: RelativeLimit
) -> float:
    """A relative error of each value that also keeps within the goal's other limits."""

    def size(part: Statistics) -> float:
        return replace(part, mean=part.mean + limit.offset).rms

    peak = (data.peak + abs(limit.offset)) * (2**0.5 if values.dtype.kind == "c" else 1)
    pairs = [(goal.max_error, peak), (goal.rmse, size(data))]
    if goal.each and goal.axis is not None:
        sizes = map(size, Statistics.along(values, goal.gaps, goal.axis))
        pairs += zip(goal.each, sizes, strict=True)
    others = (0.9999 * most / size for most, size in pairs if most is not None and size)
    return min([limit.share, *others])


def _rooms(parts: Array, limit: RelativeLimit) -> Array:
    """How far each value may be off before it is rounded to its type, as a share of its size."""
    with np.errstate(all="ignore"):
        sizes = np.abs(limit.seen(parts))
        allowed = limit.share * sizes - limit.rounding
        if parts.dtype.kind in "iu":
            room = np.floor(allowed.clip(0) * (1 - _ARITHMETIC)) + 0.499
        else:  # rounding to the nearest float at most doubles an error
            room = np.maximum(allowed / 2, allowed - np.spacing(np.abs(parts)).astype(sizes.dtype))
        # The decoder takes the offset off again, which costs digits near the reader's zero.
        rooms = (room - _ARITHMETIC * (sizes + abs(limit.offset))) / sizes
        return np.asarray(np.where(sizes > 0, rooms, 0), np.float64)


def _logarithms(
    parts: Array, scaling: Scaling, limit: RelativeLimit
) -> tuple[Array, Array, Array, float]:
    """Of the working values: logarithms, signs, which are unfit, and the room that the rest has."""
    dtype = np.float32 if limit.share > _ENOUGH_FOR_SINGLE else np.float64
    logarithms = np.empty(parts.shape, dtype)
    signs, unfit = np.empty((2, *parts.shape), bool)

    def convert(at: Region) -> float:
        rooms = _rooms(parts[at], limit)
        with np.errstate(all="ignore"):
            working = np.ldexp(limit.seen(parts[at]), -scaling.exponent).astype(np.float64)
            unfit[at] = ~((rooms >= _LEAST_ROOM * limit.share) & (np.abs(working) > _SMALLEST))
            signs[at], wanted = working < 0, np.log2(np.abs(working))
            logarithms[at] = wanted
            left = np.log2(1 + rooms) - np.abs(logarithms[at] - wanted)
        return float(left[~unfit[at]].min(initial=1.0))

    return logarithms, signs, unfit, min(thread_map(convert, pieces(parts.shape)))


def _as_logarithms(
    values: Array,
    fills: Fills,
    data: Statistics,
    goal: Goal,
    encode: Callable[[Array, Goal], PackedTile],
) -> PackedTile | None:
    assert goal.relative
    limit = replace(goal.relative, share=_share_for_all_limits(values, data, goal, goal.relative))
    scaling, is_complex = fit_scaling(values.dtype, data, 0.0, fills), values.dtype.kind == "c"
    logarithms, signs, unfit, room = _logarithms(real_parts(values), scaling, limit)
    gaps = union(goal.gaps, np.asarray(unfit.any(-1)) if is_complex else unfit)
    if room <= 0 or (gaps is not None and gaps.all()):
        return None
    if gaps is not None:
        absent = np.stack([gaps, gaps], -1) if is_complex else gaps
        logarithms[absent], signs[absent] = 0, False
        fill_smoothly(logarithms, absent)
    inner = encode(logarithms, Goal(max_error=room))
    body = Logarithms(
        scaling.to_working_units(limit.offset + scaling.origin),
        logarithms.itemsize == 8,
        encode_exact(signs.view(np.uint8)) if signs.any() else b"",
        inner.data,
    )
    del logarithms, signs, unfit
    # Zeros count in the array's RMSE, but not in what is measured here, where they are gaps.
    left = 1 if gaps is None else math.sqrt(data.count / (gaps.size - np.count_nonzero(gaps)))
    loose = replace(goal, gaps=gaps, rmse=goal.rmse and goal.rmse * left)
    checker = Checker(values, fills, data, loose, 0.0)
    share, packed = checker.check(checker.tile(Coding.LOGARITHMS, body.to_bytes()))
    return packed if share <= 1 else None


def pack_relative(
    values: Array,
    fills: Fills,
    data: Statistics,
    goal: Goal,
    encode: Callable[[Array, Goal], PackedTile],
) -> PackedTile:
    """`encode` packs the logarithms. An exact copy takes their place if it is smaller."""
    is_measurable = data.deviation and math.isfinite(data.rms) and not goal.is_exact
    tile = _as_logarithms(values, fills, data, goal, encode) if is_measurable else None
    if tile and tile.size < min(0.8 * estimate_exact(values), values.nbytes):
        return tile
    return min(filter(None, [tile, store_exactly(values, data.count)]), key=lambda t: t.size)
