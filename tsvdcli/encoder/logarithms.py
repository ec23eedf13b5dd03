"""A bound on each value that is in proportion to its size, as a plain bound on its logarithm.

This is a mapping: it turns a tile and its limits into another tile under plain limits, which
`encode_tile` codes like any other, and gives the way back from those bytes to the first tile's.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.bitstream.logarithms import Logarithms
from tsvdcli.bitstream.scaling import Scaling
from tsvdcli.bitstream.tile import Coding
from tsvdcli.core.arrays import Array, Region, pieces, real_parts, union
from tsvdcli.core.bound import Limits, RelativeLimit
from tsvdcli.core.mask import Mask
from tsvdcli.core.statistics import Statistics
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder import tuning
from tsvdcli.encoder.checker import Checker
from tsvdcli.encoder.exact.tiles import encode_exact
from tsvdcli.encoder.missing import fill_smoothly
from tsvdcli.encoder.tile import EncodedTile, Tile
from tsvdcli.encoder.working import fit_scaling

_ARITHMETIC = 1e-12
"""The most that the decoder's own arithmetic adds to a relative error."""
_SMALLEST = 2.0**-1000
"""A working value below this would lose digits."""


def _share_for_all_limits(tile: Tile, limits: Limits, limit: RelativeLimit) -> float:
    """A relative error of each value that also keeps within the other limits."""
    values, data = tile.values, tile.statistics

    def size(part: Statistics) -> float:
        return replace(part, mean=part.mean + limit.offset).rms

    peak = (data.peak + abs(limit.offset)) * (2**0.5 if values.dtype.kind == "c" else 1)
    pairs = [(limits.max_error, peak), (limits.rmse, size(data))]
    if limits.each and limits.axis is not None:
        sizes = map(size, Statistics.along(values, tile.mask.exact, limits.axis))
        pairs += zip(limits.each, sizes, strict=True)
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
    dtype = np.float32 if limit.share > tuning.SINGLE_LOGARITHMS else np.float64
    logarithms = np.empty(parts.shape, dtype)
    signs, unfit = np.empty((2, *parts.shape), bool)

    def convert(at: Region) -> float:
        rooms = _rooms(parts[at], limit)
        with np.errstate(all="ignore"):
            working = np.ldexp(limit.seen(parts[at]), -scaling.exponent).astype(np.float64)
            unfit[at] = ~(
                (rooms >= tuning.LEAST_RELATIVE_ROOM * limit.share) & (np.abs(working) > _SMALLEST)
            )
            signs[at], wanted = working < 0, np.log2(np.abs(working))
            logarithms[at] = wanted
            left = np.log2(1 + rooms) - np.abs(logarithms[at] - wanted)
        return float(left[~unfit[at]].min(initial=1.0))

    return logarithms, signs, unfit, min(thread_map(convert, pieces(parts.shape)))


@dataclass(frozen=True)
class WayBack:
    """`body` lacks only the coded logarithms. Values that have none are missing ones in `tile`."""

    tile: Tile
    limits: Limits
    body: Logarithms

    def around(self, inner: bytes) -> EncodedTile | None:
        """The tile whose mapped values are coded as `inner`, if it is within its limits."""
        checker, body = Checker(self.tile, self.limits, 0.0), replace(self.body, tile=inner)
        share, encoded = checker.check(checker.tile(Coding.LOGARITHMS, body.to_bytes()))
        return encoded if share <= 1 else None


def as_logarithms(tile: Tile, limits: Limits) -> tuple[Tile, Limits, WayBack] | None:
    """The logarithms as a tile, their limits, and the way back; None if there is no room."""
    assert limits.relative
    values, mask, data = tile.values, tile.mask, tile.statistics
    if not (data.deviation and math.isfinite(data.rms)) or limits.is_exact:
        return None
    limit = replace(limits.relative, share=_share_for_all_limits(tile, limits, limits.relative))
    scaling, is_complex = fit_scaling(values.dtype, data, 0.0, mask.fills), values.dtype.kind == "c"
    logarithms, signs, unfit, room = _logarithms(real_parts(values), scaling, limit)
    exact = union(mask.exact, np.asarray(unfit.any(-1)) if is_complex else unfit)
    if room <= 0 or (exact is not None and exact.all()):
        return None
    if exact is not None:
        absent = np.stack([exact, exact], -1) if is_complex else exact
        logarithms[absent], signs[absent] = 0, False
        fill_smoothly(logarithms, absent)
    body = Logarithms(
        scaling.to_working_units(limit.offset + scaling.origin),
        logarithms.itemsize == 8,
        encode_exact(signs.view(np.uint8)) if signs.any() else b"",
        b"",
    )
    # Zeros count in the array's RMSE, but not in what is measured here, where they are exact.
    left = 1 if exact is None else math.sqrt(data.count / (exact.size - np.count_nonzero(exact)))
    way_back = WayBack(
        Tile(values, replace(mask, missing=exact), data),
        replace(limits, rmse=limits.rmse and limits.rmse * left),
        body,
    )
    return tile.with_values(logarithms, Mask()), Limits(max_error=room), way_back
