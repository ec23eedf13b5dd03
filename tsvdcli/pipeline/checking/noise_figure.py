"""What the HTML report draws of `--noise`: the error and the noise against brightness."""

from __future__ import annotations

import numpy as np

from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.core.arrays import Array, Region, pieces
from tsvdcli.core.mask import Mask
from tsvdcli.core.measures import distance
from tsvdcli.core.noise import Noise, NoiseLimit
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import read_region

_BRIGHTNESSES, _FEWEST_AT_A_BRIGHTNESS = 32, 50


def _noise_in(entry: ArrayEntry, tile: Region) -> NoiseLimit:
    """Each part of an array that was appended to has its own noise. An exact part has none."""
    part, start, _ = entry.placed_parts[entry.part_at((tile[0].start,))]
    if not part.bound.noise:
        return NoiseLimit(1.0, {0: Noise()})
    limit = NoiseLimit(1.0, dict(enumerate(part.bound.noise)), part.bound.per)
    return limit.within((slice(tile[0].start - start, tile[0].stop - start), *tile[1:]))


def by_brightness(entry: ArrayEntry, variable: Variable, decoded: Variable) -> Array | None:
    """A row of brightnesses, and rows of the noise and the RMSE there, as a reader sees them."""
    bound, variable = entry.bound, entry.applied_to(variable)
    unit, step = max(noise.sigma for noise in bound.noise), entry.scales[1] / _BRIGHTNESSES * 2
    if not (unit and step) or entry.dtype.kind == "c":
        return None
    sums: dict[int, Array] = {}
    for region, restored in decoded.blocks():
        original = read_region(variable, region)
        uncounted = Mask.of(variable, original, region, [bound.alpha]).uncounted
        counts = np.ones(original.shape, bool) if uncounted is None else ~uncounted
        for _, noise, channel in _noise_in(entry, region).each_channel(original):
            for at in pieces(original[channel].shape):
                before, after = (v[channel][at][counts[channel][at]] for v in (original, restored))
                # The error leans against the noise in the original, but hardly in their mean.
                middles = before / 2 + after.astype(np.float64) / 2
                bins, which = np.unique(np.floor(middles / step), return_inverse=True)
                terms = (noise.at(before) / unit) ** 2, (distance(before, after) / unit) ** 2
                found = [np.bincount(which, weights) for weights in (None, middles / step, *terms)]
                for number, column in zip(bins.tolist(), np.transpose(found), strict=True):
                    sums[number] = sums.get(number, 0) + column
    full = [
        each / each[0] for _, each in sorted(sums.items()) if each[0] >= _FEWEST_AT_A_BRIGHTNESS
    ]
    if len(full) < 2:
        return None
    (scale, offset), (_, means, *squares) = bound.scaling, np.transpose(full)
    return np.array([means * step * scale + offset, *np.sqrt(squares) * unit * abs(scale)])
