"""Limits that vary with the value, as plain limits on mapped values.

A mapping turns a tile and its limits into another tile under plain limits, which `encode_tile`
codes like any other, and gives the way back from those bytes to the first tile's. Logarithms serve
a bound in proportion to each value, and curves one in proportion to its noise.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.bitstream.mappings import Curves, Logarithms
from tsvdcli.bitstream.scaling import Scaling
from tsvdcli.bitstream.tile import Coding, LossyTile, decode_mapped
from tsvdcli.core.arrays import Array, Region, pieces, real_parts, union
from tsvdcli.core.bound import Limits, RelativeLimit
from tsvdcli.core.mask import Mask
from tsvdcli.core.measures import Errors, missing_at
from tsvdcli.core.noise import LEVELS, NoiseLimit, error_over_noise
from tsvdcli.core.statistics import Statistics
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder import tuning
from tsvdcli.encoder.checker import Checker
from tsvdcli.encoder.curves import Channel
from tsvdcli.encoder.exact.tiles import encode_exact
from tsvdcli.encoder.missing import encode_missing, fill_smoothly
from tsvdcli.encoder.tile import EncodedTile, Tile
from tsvdcli.encoder.working import fit_scaling

_ARITHMETIC = 1e-12
"""The most that the decoder's own arithmetic adds to a relative error."""
_SMALLEST = 2.0**-1000
"""A working value below this would lose digits."""


@dataclass
class WayBack:
    """`body` lacks only the coded values. Those that cannot be mapped are missing ones in `tile`.

    After a miss, `errors` has what was measured, for a finer mapping to start from.
    """

    tile: Tile
    limits: Limits
    origin: float
    body: Logarithms | Curves
    tries: int = 1
    tightening: Array | float = 1.0
    errors: Errors | None = None

    def around(self, inner: bytes) -> EncodedTile | None:
        """The tile whose mapped values are coded as `inner`, if it is within its limits."""
        checker, body = Checker(self.tile, self.limits, self.origin), replace(self.body, tile=inner)
        if isinstance(body, Logarithms):
            stored = checker.tile(Coding.LOGARITHMS, body.to_bytes())
        else:
            stored = self._fitted(checker, body)
        share, encoded = checker.check(stored)
        self.errors = encoded.errors if encoded else None
        return encoded if share <= 1 else None

    def _fitted(self, checker: Checker, body: Curves) -> LossyTile:
        """With curves that keep the totals, and with a few values exact if some level needs it."""
        values, limit = self.tile.values, self.limits.noise
        assert limit
        mapped, patched = decode_mapped(body, values.shape)[0], np.zeros(values.shape, bool)
        curves, channels = [], _channels(self.tile, limit, checker.scaling)
        for (channel, at), knots in zip(channels, body.knots, strict=True):
            curves.append(channel.unbiased(mapped[at], knots))
            patched[at] = channel.too_far_off(mapped[at], curves[-1])
        stored = checker.tile(Coding.CURVES, replace(body, knots=curves).to_bytes())
        if not patched.any():
            return stored
        return replace(stored, missing=encode_missing(values, union(self.tile.mask.exact, patched)))


def mapped_tile(
    tile: Tile, limits: Limits, missed: WayBack | None = None
) -> tuple[Tile, Limits, WayBack] | None:
    """The mapped values as a tile, their limits, and the way back; None if there is no room.

    `missed` is the way back of the last try, which broke the limits.
    """
    data = tile.statistics
    if not (data.deviation and math.isfinite(data.rms)) or limits.is_exact:
        return None
    if limits.relative:
        return None if missed else _as_logarithms(tile, limits)
    return (
        None if missed and missed.tries >= tuning.CURVE_TRIES else _on_curves(tile, limits, missed)
    )


# Logarithms.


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
    for noise in limits.noise.channels.values() if limits.noise else ():
        # The noise is smallest beside the value at an end of the range, or at the knee.
        at = np.clip([data.low, data.high, noise.knee], data.low, data.high).astype(np.float64)
        share = limits.noise.share if limits.noise else 0
        pairs += zip(share * noise.at(at), np.abs(at + limit.offset), strict=True)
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


def _as_logarithms(tile: Tile, limits: Limits) -> tuple[Tile, Limits, WayBack] | None:
    assert limits.relative
    values, mask, data = tile.values, tile.mask, tile.statistics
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
        logarithms.itemsize == 8,
        b"",
        scaling.to_working_units(limit.offset + scaling.origin),
        encode_exact(signs.view(np.uint8)) if signs.any() else b"",
    )
    # Zeros count in the array's RMSE, but not in what is measured here, where they are exact.
    left = 1 if exact is None else math.sqrt(data.count / (exact.size - np.count_nonzero(exact)))
    way_back = WayBack(
        Tile(values, replace(mask, missing=exact), data),
        replace(limits, rmse=limits.rmse and limits.rmse * left),
        0.0,
        body,
    )
    return tile.with_values(logarithms, Mask()), Limits(max_error=room), way_back


# Curves.


def _channels(tile: Tile, limit: NoiseLimit, scaling: Scaling) -> Iterator[tuple[Channel, Region]]:
    uncounted = tile.mask.uncounted
    for _, noise, at in limit.each_channel(tile.values):
        yield Channel(tile.values[at], missing_at(uncounted, at), scaling, noise, limit.share), at


def _tightening(limit: NoiseLimit, missed: WayBack | None) -> Array:
    """For each channel, a factor at each level that should bring its error within the limit."""
    if not missed:
        return np.ones((len(limit.channels), LEVELS))
    sums = missed.errors.by_level if missed.errors else {}
    if not limit.worst(sums) > limit.share:
        # It was the total that moved, as it does where dim values are rounded to integers.
        bright = 1.0 if missed.tries < tuning.CURVE_TRIES - 2 else tuning.FINER_FOR_TOTAL
        factors = np.where(np.arange(LEVELS), bright, tuning.FINER_FOR_TOTAL)
        return np.asarray(missed.tightening * factors)
    found = [error_over_noise(sums.get(number, np.zeros((2, LEVELS)))) for number in limit.channels]
    aim = limit.share * tuning.NOISE_AIM**missed.tries
    return np.asarray(missed.tightening / np.clip(np.divide(found, aim), 1, 2))


def _on_curves(
    tile: Tile, limits: Limits, missed: WayBack | None
) -> tuple[Tile, Limits, WayBack] | None:
    values, mask, data, limit = tile.values, tile.mask, tile.statistics, limits.noise
    assert limit
    scaling, tightening = fit_scaling(values.dtype, data, data.low, ()), _tightening(limit, missed)
    channels, curves = list(_channels(tile, limit, scaling)), []
    for (channel, at), factors in zip(channels, tightening, strict=True):
        own = data if limit.axis is None else Statistics.of(values[at], missing_at(mask.exact, at))
        if (knots := channel.knots(own if own.count else data, limits.max_error, factors)) is None:
            return None
        curves.append(knots)
    is_double = bool(max(knots[0, -1] for knots in curves) > tuning.SINGLE_CURVES)
    body = Curves(is_double, b"", limit.axis, curves)
    mapped, plain = np.empty(values.shape, body.dtype), Limits(rmse=1.0)
    for (channel, at), knots in zip(channels, curves, strict=True):
        channel.map_into(mapped[at], knots)
    if mask.exact is not None:
        mapped[mask.exact] = 0
        fill_smoothly(mapped, mask.exact)
        # What stands in for a missing value is smooth, so it has next to no error.
        plain = Limits(rmse=math.sqrt(1 - np.count_nonzero(mask.exact) / values.size))
    way_back = WayBack(tile, limits, data.low, body, missed.tries + 1 if missed else 1, tightening)
    return tile.with_values(mapped, Mask(ignored=mask.ignored)), plain, way_back
