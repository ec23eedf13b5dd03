"""A first look at each tile of a large array, and the sharing of one target among them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.bitstream.bases.basis import apply_bases
from tsvdcli.core.arrays import Array, Region
from tsvdcli.core.bound import Limits
from tsvdcli.core.statistics import Statistics
from tsvdcli.encoder import rates, tuning
from tsvdcli.encoder.efforts import Effort
from tsvdcli.encoder.plan import quick_order
from tsvdcli.encoder.planning.axis_bases import default_basis
from tsvdcli.encoder.planning.sample import Places
from tsvdcli.encoder.tile import Tile
from tsvdcli.encoder.working import fit_scaling, working_tile


@dataclass(frozen=True)
class Survey:
    """`histogram` is of the tile under default bases, in units of 2**exponent."""

    data: Statistics
    histogram: rates.Histogram | None = None
    exponent: int = 0


def _typical_slabs(values: Array, data: Statistics) -> Array:
    """Slabs from all along the longest axis if they vary as the tile does, and else the tile."""
    axis = int(np.argmax(values.shape))
    count = values.shape[axis] // tuning.SLAB_EVERY
    if count < tuning.FEWEST_SLABS:
        return values
    starts = ((np.arange(count) + 0.5) * values.shape[axis] / count - tuning.SLAB / 2).astype(int)
    slabs = values.take(starts[:, None] + np.arange(tuning.SLAB), axis)
    is_typical = (
        1 / tuning.TYPICAL_SLABS
        < Statistics.of(slabs).deviation / data.deviation
        < tuning.TYPICAL_SLABS
    )
    return slabs if is_typical else values


def survey_tile(tile: Tile, effort: Effort) -> Survey:
    values, mask, data = tile.values, tile.mask.exact, tile.statistics
    if not 0 < data.deviation < math.inf:
        return Survey(data)
    scaling = fit_scaling(values.dtype, data, data.mean.real, ())
    if mask is None and not effort.surveys_all:
        values = _typical_slabs(values, data)
    field = working_tile(values, mask, scaling, np.dtype(np.float32))
    work = field.load(quick_order(field.shape))
    apply_bases(work, 0, list(map(default_basis, work.shape)))
    found = Places.within(work.shape).histogram(work)
    valid = rates.Histogram(found.sizes, found.counts * (data.count / values.size))
    return Survey(data, valid, scaling.exponent)


def _in_common_units(surveys: list[Survey]) -> tuple[list[rates.Histogram], rates.Histogram, int]:
    """Each tile's histogram, that of them all, and the exponent of their unit."""
    top = max((survey.exponent for survey in surveys if survey.histogram), default=0)
    each = [
        rates.Histogram(np.ldexp(s.histogram.sizes, s.exponent - top), s.histogram.counts)
        if s.histogram
        else rates.Histogram(np.zeros(1), np.zeros(1))
        for s in surveys
    ]
    sizes, which = np.unique(np.concatenate([h.sizes for h in each]), return_inverse=True)
    counts = np.bincount(which, np.concatenate([h.counts for h in each]))
    return each, rates.Histogram(sizes, counts), top


def share_error(surveys: list[Survey], rmse: float) -> list[float]:
    """An RMSE for each tile, which together make `rmse`.

    Bytes are fewest when all tiles use one quantiser step, so each gets the error that it
    would have at that step. A quiet tile needs little, and leaves the rest to the others.
    """
    counts = np.array([survey.data.count for survey in surveys], np.float64)
    if len(surveys) == 1 or not counts.any():
        return [rmse] * len(surveys)
    each, together, exponent = _in_common_units(surveys)
    with np.errstate(over="ignore"):
        allowed = float(np.ldexp(rmse, -exponent) ** 2 * counts.sum())
    step = rates.solve_step(together.squared_error, allowed)
    squares = np.array([histogram.squared_error(step) for histogram in each])
    squares /= np.maximum(counts, 1)
    squares += 1e-6 * squares.max() or 1.0
    return list(map(float, rmse * np.sqrt(squares / np.average(squares, weights=counts))))


def _share_bytes(surveys: list[Survey], size: float) -> list[int]:
    """A size for each tile, which together make `size`, again at one common step."""
    if len(surveys) == 1:
        return [int(size)]
    each, together, _ = _in_common_units(surveys)
    step = together.step_for_bytes(size)
    needs = np.array([histogram.bytes(step) for histogram in each]) + tuning.BYTES_FOR_ANY_TILE
    return [int(share) for share in size * needs / needs.sum()]


def share_limits(
    limits: Limits,
    size: float | None,
    data: Statistics,
    surveys: list[Survey],
    regions: list[Region],
) -> list[Limits]:
    """Each tile's part of the limits, or of the `size`, of an array whose statistics are `data`."""
    along = {axis: each * (1 - tuning.INDEX_SUMMING_MARGIN) for axis, each in limits.along.items()}
    rmses: Sequence[float | None] = [None] * len(regions)
    if limits.each and limits.axis is not None:
        along[limits.axis] = np.multiply(limits.each, 1 - tuning.INDEX_SUMMING_MARGIN)
    elif (even := limits.even_rmse) is not None:
        rmses = share_error(surveys, even)
    sizes = [None] * len(regions) if size is None else _share_bytes(surveys, size)
    shared = []
    for region, survey, rmse, share in zip(regions, surveys, rmses, sizes, strict=True):
        own = {axis: each[region[axis]] for axis, each in along.items()}
        each = None if limits.axis is None else tuple(own[limits.axis].tolist())
        shift = limits.shift
        if shift:  # half of it is shared out evenly, and half by magnitude
            shift *= tuning.SHIFT_USED * (1 + survey.data.magnitude / data.magnitude) / 2
        of_tile = limits.on_values_in(region)
        shared.append(replace(of_tile, rmse=rmse, each=each, along=own, shift=shift, size=share))
    return shared
