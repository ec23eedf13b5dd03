"""An array's errors, measured anew against its original."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.core.arrays import Array, Region, is_numeric, mask_of, union
from tsvdcli.core.bounds import precision_of
from tsvdcli.core.census import Census, TileCensus
from tsvdcli.core.holes import values_in_holes
from tsvdcli.core.limits import Limits, has_new_gaps
from tsvdcli.core.measures import Errors
from tsvdcli.core.variable import Variable
from tsvdcli.formats.reading import read_region
from tsvdcli.pipeline.assignment import census_plan
from tsvdcli.pipeline.entries import measured_entry, over_all_values


def _limits(recorded: ArrayEntry, census: Census) -> Limits:
    if recorded.exact:
        return Limits(0.0)
    limits = recorded.bound.limits(census, precision_of(recorded.dtype))
    if recorded.bound.target.is_bound:
        return limits
    # No bound was asked for, so the record stands as one.
    rmse = recorded.errors.rmse / census.dilution
    return replace(limits, rmse=1.01 * rmse + 1e-5 * recorded.scales[1])


class Restored(Protocol):
    def blocks(self) -> Iterator[tuple[Region, Array]]:
        """The region and the values of each tile, in order."""


def measure_anew(
    entry: ArrayEntry, variable: Variable, restored: Restored
) -> tuple[ArrayEntry, str | None]:
    """The entry with its errors measured anew, and how they break its own bound, if they do."""
    variable, bound = entry.applied_to(variable), entry.bound
    plan = census_plan(variable, bound if is_numeric(entry.dtype) and not entry.exact else None)
    plan = replace(plan, with_variation=plan.is_exact)
    yardstick = Limits(along=dict.fromkeys(plan.axes, np.zeros(0)))
    parts = []

    def censuses() -> Iterator[TileCensus]:
        for region, after in restored.blocks():
            before = read_region(variable, region)
            after = after.reshape(before.shape).astype(before.dtype, copy=False)
            holes = values_in_holes(variable.holes, region)
            after = after if holes is None else np.where(holes, before, after)
            missing = union(variable.gaps_in(before, region), holes)
            census = plan.of_tile(before, missing, region or (slice(0, 1),), bound.alpha)
            gaps = union(missing, mask_of(bound.alpha, region))
            relative = bound.relative_limit(census.data)
            errors = replace(yardstick, relative=relative).measure(before, after, gaps)
            if has_new_gaps(after, gaps, variable.fills):
                errors = replace(errors, max_error=math.inf)
            parts.append(errors.within_region(region))
            yield census

    census = plan.merge(censuses())
    errors, limits = over_all_values(Errors.merge(parts), census), _limits(entry, census)
    axis = variable.channel_axis if bound.per is None else bound.per
    return measured_entry(entry, census, limits, errors, axis), limits.fault(entry.name, errors)
