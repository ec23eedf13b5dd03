"""The curve of one channel, along which its noise is uniform.

Where the noise's variance is a line in the value, the curve follows a square root, as the Anscombe
transform does. Its knots are two rows: mapped values, and their working values.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tsvdcli.bitstream.mappings import MOST_KNOTS, along_curve
from tsvdcli.bitstream.scaling import Scaling
from tsvdcli.core.arrays import CHUNK, Array, Region, pieces
from tsvdcli.core.noise import LEVELS, Noise
from tsvdcli.core.statistics import Statistics
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder import tuning
from tsvdcli.encoder.rate_control import before_rounding

_WIDE = np.dtype(np.float64)
_MOST_STEPS = 2.0**40
"""A curve that is longer than this many times its error leaves no room to lose anything."""
_BINS_PER_LINE = 128
_FEW = 16
"""So few values show no bias, and cost next to nothing as exact ones."""
_PATCH_AIM = 0.997
"""The share of the limit that exact values bring a level to. The rest is for another machine."""


def _box_means(values: Array) -> Array:
    """The mean of each value and its neighbours."""
    for axis in np.flatnonzero(np.array(values.shape) > 2).tolist():
        along = np.moveaxis(values, axis, 0)
        padded = np.concatenate([along[1:2], along, along[-2:-1]])
        values = np.moveaxis((padded[:-2] + padded[1:-1] + padded[2:]) / 3, 0, axis)
    return values


@dataclass(frozen=True)
class Channel:
    """The `values` of one channel of a tile. Their error is to be within `share` of their noise."""

    values: Array
    uncounted: Array | None
    scaling: Scaling
    noise: Noise
    share: float

    def _counts(self, at: Region) -> Array:
        return (
            np.ones(self.values[at].shape, bool) if self.uncounted is None else ~self.uncounted[at]
        )

    def knots(self, data: Statistics, max_error: float | None, tightening: Array) -> Array | None:
        """A curve along which an error of 1 becomes the one that is allowed, if there is room.

        `tightening` has a factor on that error for each level of brightness.
        """
        noise, scaling, is_whole = self.noise, self.scaling, self.values.dtype.kind in "iu"
        values = ends = np.array([data.low, data.high], _WIDE)
        if noise.growth:
            per_doubling = tuning.KNOTS_PER_OCTAVE / 2  # of the variance
            count = min(math.log2(noise.variances(ends).max()) * per_doubling, MOST_KNOTS - 3)
            rises = np.exp2(np.arange(math.ceil(count)) / per_doubling) - 1
            values = np.append(ends, (noise.knee + rises / noise.growth * noise.least).clip(*ends))
        working = np.ldexp(values / 2 - scaling.origin / 2, 1 - scaling.exponent)
        working = np.unique(working.astype(np.float32)).astype(_WIDE)
        working = working if len(working) > 1 else np.append(working, working + 2.0**-20)

        middles = scaling.origin + np.ldexp((working[1:] + working[:-1]) / 2, scaling.exponent)
        errors = self.share * tuning.NOISE_AIM * math.sqrt(noise.coverage) * noise.at(middles)
        if not errors.min() > 0:
            return None
        if is_whole:
            errors = np.array([before_rounding(e) if e < 1e6 else e for e in errors.tolist()])
        if max_error is not None:
            reach = math.floor(max_error) + 0.5 if is_whole else max_error
            errors = np.minimum(errors, reach / tuning.REACH_OVER_NOISE_ERROR)
        errors *= tightening[noise.levels(noise.variances(middles))]

        with np.errstate(all="ignore"):
            mapped = np.append(0, np.cumsum(np.diff(working) / np.ldexp(errors, -scaling.exponent)))
        if not mapped[-1] < _MOST_STEPS:
            return None
        mapped, distinct = np.unique(mapped.astype(np.float32), return_index=True)
        return np.array([mapped, working[distinct]], np.float32) if len(mapped) > 1 else None

    def map_into(self, mapped: Array, knots: Array) -> None:
        def convert(at: Region) -> None:
            with np.errstate(all="ignore"):
                working = self.scaling.to_working(self.values[at], _WIDE)
                mapped[at] = along_curve(working, knots[1], knots[0])[0]

        thread_map(convert, pieces(mapped.shape, CHUNK))

    def _histogram(self, mapped: Array, knots: Array) -> tuple[Array, Array, Array]:
        """Groups the values by the brightness around them, and bins their decoded `mapped` ones.

        It gives the count in each group and bin, each group's total, and each bin's mean.
        """
        edges, last = knots[1, 2:-1:2], knots.shape[1] - 1
        shape = len(edges) + 1, (last + 1) * _BINS_PER_LINE
        counts, totals, sums = np.zeros(shape), np.zeros(shape[0]), np.zeros(shape[1])
        for at in pieces(mapped.shape, 2 * CHUNK):
            counted = self._counts(at)
            with np.errstate(all="ignore"):
                working = self.scaling.to_working(self.values[at], _WIDE)
            working[~counted] = along_curve(mapped[at][~counted], *knots)[0]
            # A value that stands out from its neighbours by more than noise is itself that bright.
            means, working = _box_means(working)[counted], working[counted]
            middles = self.scaling.origin + np.ldexp((means + working) / 2, self.scaling.exponent)
            reach = tuning.STANDS_OUT * np.ldexp(self.noise.at(middles), -self.scaling.exponent)
            brightness = means.clip(working - reach, working + reach)
            groups, own = np.searchsorted(edges, brightness), mapped[at][counted]
            bins = (np.interp(own, knots[0], np.arange(last + 1)) * _BINS_PER_LINE).astype(np.intp)
            counts += np.bincount(groups * shape[1] + bins, minlength=counts.size).reshape(shape)
            totals += np.bincount(groups, working, shape[0])
            sums += np.bincount(bins, own, shape[1])
        return counts, totals, sums / np.maximum(counts.sum(0), 1)

    def unbiased(self, mapped: Array, knots: Array) -> Array:
        """The knots, moved so that the values keep their total at each brightness.

        A curve that bends turns errors that have no mean into errors that have one, and so does
        rounding. `mapped` are the values as they are decoded.
        """
        counts, totals, points = self._histogram(mapped, knots)
        shares = np.array([np.interp(points, knots[0], one) for one in np.eye(knots.shape[1])]).T
        errors = np.gradient(knots[1].astype(_WIDE)) / np.gradient(knots[0].astype(_WIDE))
        # A total counts by how well it is known. The moves are in units of the error at each knot.
        weights = 1 / np.sqrt(counts @ np.square(shares @ errors) + 1e-300)
        stiffness = np.diag(np.sqrt(tuning.CURVE_STIFFNESS * counts.sum(0) @ shares + _FEW))

        def restored(moves: Array) -> Array:
            working = along_curve(points, knots[0], knots[1] + moves * errors)[0]
            return self.scaling.to_working(self.scaling.to_values(working), _WIDE)

        def lack(moves: Array) -> Array:
            return np.asarray(weights * (totals - counts @ restored(moves)))

        moves = np.zeros(len(errors))
        for _ in range(tuning.TOTAL_ROUNDS):
            # Rounded or clipped values follow a move only in part.
            follows = (restored(moves + 0.5) - restored(moves - 0.5)) / (shares @ errors)
            effects = weights[:, None] * (counts * follows) @ shares * errors
            wanted = np.append(lack(moves), np.zeros(len(moves)))
            step = np.linalg.lstsq(np.vstack([effects, stiffness]), wanted)[0].clip(-0.5, 0.5)
            tried = (moves + part * step for part in (1, 0.5, 0.25, 0))
            moves = min(tried, key=lambda some: float(np.square(lack(some)).sum()))
        return np.array([knots[0], knots[1] + moves * errors], np.float32)

    def too_far_off(self, mapped: Array, knots: Array) -> Array:
        """The fewest values that must be exact, for each level to be within its limit.

        A level that would need many gets none.
        """
        levels, squares = np.zeros(mapped.shape, np.uint8), np.zeros(mapped.shape, np.float32)

        def excess_of(at: Region) -> Array:
            counted = self._counts(at)
            after = self.scaling.to_values(along_curve(mapped[at][counted], *knots)[0])
            own, errors, variances = self.noise.terms(self.values[at][counted], after)
            levels[at][counted], squares[at][counted] = own, errors
            return np.bincount(own, errors - (self.share * _PATCH_AIM) ** 2 * variances, LEVELS)

        excess = np.sum(thread_map(excess_of, pieces(mapped.shape, CHUNK)), 0)
        chosen, most = np.zeros(mapped.shape, bool), int(tuning.MOST_PATCHED * mapped.size) + _FEW
        for level in np.flatnonzero(excess > 0):
            own = np.sort(squares[levels == level])[::-1][:most]
            if (count := np.searchsorted(np.cumsum(own, dtype=_WIDE), excess[level])) < len(own):
                places = np.flatnonzero((levels == level) & (squares >= own[count]))
                worst = np.argsort(-squares.flat[places], kind="stable")[: count + 1]
                chosen.flat[places[worst]] = True
        return chosen
