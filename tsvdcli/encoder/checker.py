"""Holds a tile's limits in working units, and measures candidate codings against them."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tsvdcli.bitstream.restoring import MissingValues, Restoration
from tsvdcli.bitstream.tile import Coding, LossyTile, working_shape
from tsvdcli.bitstream.wire import Writer
from tsvdcli.core.arrays import CHUNK, Array, DType, Region, pieces, pieces_across, real_parts
from tsvdcli.core.bound import Limits, largest_share
from tsvdcli.core.mask import Mask
from tsvdcli.core.measures import Errors
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder import tuning
from tsvdcli.encoder.entropy.block_writer import encode_integers
from tsvdcli.encoder.frames import frame_corrections
from tsvdcli.encoder.missing import encode_missing
from tsvdcli.encoder.tile import EncodedTile, Tile
from tsvdcli.encoder.working import WorkingTile, fit_scaling, working_tile

_CORRECTED = (Coding.TSVD, Coding.CURVES)


def _excess(restored: Restoration, original: Array, at: Region) -> Array:
    """Working values less the original's, and zero at missing values."""
    with np.errstate(all="ignore"):
        wanted = restored.scaling.to_working(real_parts(original[at]), restored.working.dtype)
        excess: Array = restored.working[at] - wanted
    if restored.missing:
        excess[restored.missing.labels[at] != 0] = 0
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
    by_level = worst.by_level  # which is measured everywhere
    by_frame = {k: max(error, worst.by_frame.get(k, 0)) for k, error in errors.by_frame.items()}
    return Errors(errors.count, rmse, max_error, errors.shift, along, relative, by_level, by_frame)


def measure(
    restored: Restoration, original: Array, mask: Mask, limits: Limits, everywhere: bool
) -> tuple[Errors, Errors]:
    """The errors of a tile here, and the most that they could be on another machine.

    Unless `everywhere`, the margin between the two is taken from a part of a large tile.
    """
    slack = np.broadcast_to(
        np.asarray(restored.slack, restored.working.dtype), restored.working.shape
    )
    low, high = restored.scaling.low, restored.scaling.high
    mask = replace(mask, fills=[fill for fill in mask.fills if low <= fill <= high])

    def errors_of(working: Array, at: Region) -> Errors:
        before, own = original[at], mask.part(at)
        after = own.as_judged(restored.finish(working, at), before)
        if own.has_new_fills(after):
            return Errors(before.size, math.inf, math.inf)
        return limits.measure_piece(before, after, own.uncounted, at)

    def as_decoded(at: Region) -> Errors:
        return errors_of(restored.working[at], at)

    def at_worst(at: Region) -> Errors:
        """As if every rounding on another machine went the wrong way."""
        return errors_of(
            restored.working[at] + np.copysign(slack[at], _excess(restored, original, at)), at
        )

    regions = pieces_across(restored.working, original.shape)
    here = errors = Errors.merge(thread_map(as_decoded, regions))
    if not np.any(restored.slack) or errors.max_error == math.inf:
        return errors, errors
    if not everywhere and errors.count > tuning.GUARD_EVERY * tuning.GUARD_PIECE:
        size = min(max(errors.count // (4 * tuning.GUARD_EVERY), tuning.GUARD_PIECE), CHUNK)
        regions = pieces(original.shape, size)[:: tuning.GUARD_EVERY]
        regions = regions[:: len(regions) // tuning.MOST_GUARD_PIECES + 1]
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


class _Measured(NamedTuple):
    """`share` is how much of the limits the errors could use on another machine.

    It leaves out those of single frames. The numbers of the frames that pass theirs are `beyond`.
    """

    share: float
    errors: Errors
    beyond: list[int]


class Checker:
    """A tile with its limits.

    In working units, for each real part of a value: `rmse` and `reach` are the limits on the RMSE
    and on each error (infinite if absent), `spread` is the standard deviation, and `unit` is the
    distance between integers, or 0 for floats.
    """

    def __init__(self, tile: Tile, limits: Limits, origin: float) -> None:
        values, data, fills = tile.values, tile.statistics, tile.mask.fills
        self.values, self.limits, self._mask, self._data = values, limits, tile.mask, data
        self._parts = 2 if values.dtype.kind == "c" else 1
        self.count = values.size * self._parts
        self.shape = working_shape(values.shape, values.dtype)
        self.scaling = fit_scaling(values.dtype, data, origin if self._parts == 1 else 0.0, fills)
        self.missing_data = encode_missing(values, tile.mask.exact)

        reach, unit, self.spacing = self.in_working_units(limits.max_error), 0.0, 0.0
        if values.dtype.kind in "iu":
            unit = self.in_working_units(1.0)
            if limits.max_error is not None:
                reach = (math.floor(limits.max_error) + 0.5) * unit
        else:  # the widest distance between neighbouring floats in the data's range
            peak = self.scaling.to_working_units(max(data.high, -data.low))
            self.spacing = peak * float(np.finfo(values.dtype).eps)
        self.rmse = min(map(self.in_working_units, (limits.rmse, *(limits.each or ()))))
        self.reach, self.spread, self.unit = reach, self.in_working_units(data.deviation), unit

    def in_working_units(self, amount: float | None) -> float:
        if amount is None:
            return math.inf
        return self.scaling.to_working_units(amount) / math.sqrt(self._parts)

    def working_tile(
        self, dtype: DType, smooth: bool = True, gains: Array | None = None
    ) -> WorkingTile:
        return working_tile(self.values, self._mask.exact, self.scaling, dtype, smooth, gains)

    def tile(self, coding: Coding, body: bytes = b"") -> LossyTile:
        return LossyTile(coding, self.scaling, self.missing_data, b"", body)

    def _measure(self, restored: Restoration, with_max_error: bool) -> _Measured:
        limits = self.limits
        everywhere = with_max_error and (limits.max_error, limits.relative) != (None, None)
        everywhere = everywhere or limits.noise is not None
        frames = limits.frames if limits.frames and limits.frames.allowed is not None else None
        everywhere = everywhere or (with_max_error and frames is not None)
        here, worst = measure(restored, self.values, self._mask, limits, everywhere)
        singles = limits.on_each_value(worst) if with_max_error else ()
        if worst.max_error == math.inf or any(error > limit for _, error, limit in singles):
            return _Measured(math.inf, here, [])
        share = largest_share(list(limits.on_average(worst)))
        share = 1.0 if share is None else share / (1 - tuning.TILE_SUMMING_MARGIN)
        return _Measured(share, here, frames.beyond(worst.by_frame) if frames else [])

    def glance(self, working: Array, with_max_error: bool) -> tuple[float, Errors]:
        """`_measure` of working values that come from no bytes, so it proves nothing."""
        missing = MissingValues.read(self.missing_data, self.values.shape, self.values.dtype)
        return self._measure(
            Restoration(working, self.scaling, self.values.dtype, missing), with_max_error
        )[:2]

    def check(self, tile: LossyTile) -> tuple[float, EncodedTile | None]:
        """Read the tile from its bytes as a decoder does, and measure the share of the bound used.

        Values that are too far off get corrections, which are then read from the bytes too.
        """
        shape, dtype, reach = self.values.shape, self.values.dtype, self.reach
        correcting = tile.coding in _CORRECTED and self.limits.max_error is not None
        for step in tuning.CORRECTION_STEPS if correcting else (0,):
            data = tile.to_bytes()
            restored = (stored := LossyTile.read(data, dtype)).restoration(shape, dtype)
            if correcting:
                allowed = reach * min(step / tuning.CORRECTION_STEPS[0], 1) - self.spacing
                allowed -= 2 * float(np.max(restored.slack))
                fixes = corrections(restored, self.values, max(allowed, 0), step * reach)
                data = replace(tile, corrections=fixes).to_bytes()
                stored = LossyTile.read(data, dtype)
            restored.apply_corrections(stored.corrections)
            share, errors, beyond = self._measure(restored, True)
            if beyond and share <= 1:
                return self._with_frames_corrected(tile, restored, beyond, share)
            del restored
            if share < math.inf:
                return share, EncodedTile(data, errors)
        return math.inf, None

    def _with_frames_corrected(
        self, tile: LossyTile, restored: Restoration, numbers: list[int], share: float
    ) -> tuple[float, EncodedTile | None]:
        """The `share` stands, since a coarser step would only need more corrections."""
        frames, dtype = self.limits.frames, self.values.dtype
        assert frames
        if tile.coding not in (Coding.TSVD, Coding.LATTICE):
            return math.inf, None
        fixes = frame_corrections(restored, self.values, frames, numbers)
        data = replace(tile, corrections=fixes).to_bytes()
        restored.apply_corrections(LossyTile.read(data, dtype).corrections)
        corrected, errors, beyond = self._measure(restored, True)
        return (math.inf, None) if beyond else (max(share, corrected), EncodedTile(data, errors))

    def constant(self) -> EncodedTile | None:
        """The tile as its origin alone, if that meets the limits."""
        data, limits, origin = self._data, self.limits, self.scaling.origin
        farthest = max(data.high - origin, origin - data.low)
        loosest = min(limits.rmse or math.inf, max(limits.each or [math.inf]))
        near = Errors(data.count, data.deviation, farthest).within(loosest, limits.max_error)
        if farthest and not (near and limits.is_bound):
            return None
        share, encoded = self.check(self.tile(Coding.CONSTANT))
        return encoded if share <= 1 else None
