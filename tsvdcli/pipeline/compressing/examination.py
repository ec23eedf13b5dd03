"""The first look at an array's values: its statistics, missing values and labels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from tsvdcli.analysis.labels import has_few_values, looks_like_flags, looks_like_labels
from tsvdcli.analysis.missing import Tally, sample_of, with_found_missing_values
from tsvdcli.analysis.noise import FEWEST_STENCILS, Stencils, estimate_noise, sample_stencils
from tsvdcli.core.arrays import Array, Region, part_of, whole
from tsvdcli.core.bound import precision_of
from tsvdcli.core.errors import TooFewValues
from tsvdcli.core.executor import HERE, Executor
from tsvdcli.core.measures import missing_at
from tsvdcli.core.statistics import SHORT_AXIS, TileStatistics
from tsvdcli.core.variable import Variable
from tsvdcli.encoder.efforts import EFFORTS
from tsvdcli.encoder.survey import Survey, survey_tile
from tsvdcli.encoder.tile import Tile
from tsvdcli.formats.protocol import read_region
from tsvdcli.pipeline.compressing.assignment import Assignment, Band

_LEAST_BAND = 1024
"""Fewer values than this do not show whether a band holds labels."""
_TALLIES_HELD = 64


@dataclass(frozen=True)
class _Look:
    """At one tile. `votes` say whether it holds labels: as a whole (None), and in its bands."""

    survey: Survey
    statistics: TileStatistics
    tally: Tally | None = None
    votes: Mapping[Band | None, bool] = field(default_factory=dict)
    stencils: Mapping[int, Stencils] = field(default_factory=dict)


def _votes(
    assignment: Assignment,
    values: Array,
    uncounted: Array | None,
    statistics: TileStatistics,
    tally: Tally,
) -> Iterator[tuple[Band | None, bool]]:
    """Whether the tile and its bands hold labels. A band that is constant does not vote.

    Flags are judged by their values alone, and labels by their shapes.
    """
    is_default = assignment.bound.is_default

    def vote(part: Array, tally: Tally) -> bool:
        is_few = is_default and has_few_values(tally)
        is_flags = (is_default or part is not values or assignment.is_alone) and looks_like_flags(
            tally
        )
        return is_few or is_flags or looks_like_labels(part, assignment.variable.fills)

    yield None, vote(values, tally)
    for axis, found in statistics.by_index.items():
        if not is_default and assignment.variable.shape[axis] > SHORT_AXIS:
            continue
        for index, data in enumerate(found):
            if data.count >= _LEAST_BAND and data.deviation and data.low % 1 == data.high % 1 == 0:
                at = (*[slice(None)] * axis, slice(index, index + 1))
                own = Tally.of(sample_of(values[at], missing_at(uncounted, at)))
                yield (axis, statistics.region[axis].start + index), vote(values[at], own)


def _look(assignment: Assignment, is_shared: bool, region: Region) -> _Look:
    variable = assignment.variable
    alpha = assignment.bound.alpha
    tile = Tile.of(variable, read_region(variable, region), region, [alpha])
    values, uncounted = tile.values, tile.mask.uncounted
    statistics = assignment.statistics_plan.of_tile(values, tile.mask.absent, region, alpha)
    data, effort = statistics.overall, EFFORTS[assignment.options.effort]
    survey = survey_tile(replace(tile, known=data), effort) if is_shared else Survey(data)
    look = _Look(survey, statistics)
    if assignment.is_lossy and assignment.bound.target.noise:
        stencils = sample_stencils(values, uncounted, region, variable.shape, assignment.bound.per)
        look = replace(look, stencils=stencils)
    if not (assignment.is_lossy and data.count) or values.dtype.kind == "c":
        return look
    tally = Tally.of_tile(values, uncounted, data)
    may_vote = data.deviation and not assignment.is_named
    votes = dict(_votes(assignment, values, uncounted, statistics, tally)) if may_vote else {}
    return replace(look, tally=tally, votes=votes)


def _held_in_memory(variable: Variable) -> Variable:
    values = read_region(variable, whole(variable.shape)).reshape(variable.shape)
    return replace(variable, reader=partial(part_of, values))


def _with_exact_bands(assignment: Assignment, bands: Sequence[Band]) -> Assignment:
    """The bands join the alpha channel. They must share one axis, so declared channels go first."""
    bound, axes = assignment.bound, [axis for axis, _ in bands]
    channels = assignment.variable.channel_axis
    axis, before = bound.alpha or (channels if channels in axes else axes[0], ())
    assert axis is not None
    indices = tuple(sorted({*before, *(index for along, index in bands if along == axis)}))
    if len(indices) == assignment.variable.shape[axis]:
        return assignment.kept_exactly("evidently labels")
    is_new = indices != before
    return (
        replace(assignment, bound=replace(bound, alpha=(axis, indices))) if is_new else assignment
    )


def _with_noise(assignment: Assignment, stencils: Mapping[int, list[Stencils]]) -> Assignment:
    """With the noise of each channel in its bound. A small array among others stays exact."""
    variable, bound, statistics = assignment.variable, assignment.bound, assignment.statistics
    channels = [statistics.overall] if bound.per is None else statistics.by_index[bound.per]
    direction = 0 if variable.dtype.kind == "c" else 1 if bound.scaling[0] > 0 else -1
    found = [
        estimate_noise(Stencils.merge(stencils[number]), data, direction)
        for number, data in enumerate(channels)
    ]
    if None not in found:
        return replace(assignment, bound=replace(bound, noise=tuple(filter(None, found))))
    if not (assignment.is_alone or assignment.is_named):
        return assignment.kept_exactly("too few values to estimate the noise")
    where = "" if bound.per is None else f" at index {found.index(None)} of axis {bound.per}"
    raise TooFewValues(
        f"{'it' if assignment.is_alone else variable.name} has too few values{where} to estimate "
        f"the noise from, which takes {FEWEST_STENCILS} with neighbours on both sides; "
        "give --rmse instead"
    )


def examine(
    assignment: Assignment,
    executor: Executor = HERE,
    with_surveys: bool = False,
    may_hold: bool = True,
) -> Assignment:
    """The assignment with its statistics and limits, and with the missing values that were found.

    It takes one pass over the tiles, and another whenever some values prove not to count. The
    surveys are needed only where the tiles are encoded one by one and share the target.
    If it `may_hold` the values, an array of one tile is read once, and not once for each pass.
    """
    regions = assignment.entry.tiles()
    if may_hold and executor.is_here and len(regions) == 1:
        assignment = replace(assignment, variable=_held_in_memory(assignment.variable))
    variable, bound, target = assignment.variable, assignment.bound, assignment.bound.target
    has_rmse = target.noise or target.allowed_rmse(1, 1) is not None
    has_budget = target.ratio or (has_rmse and bound.per is None)
    is_shared = bool(with_surveys and len(regions) > 1 and assignment.is_lossy and has_budget)
    surveys: list[Survey] = []
    tallies: list[Tally] = []
    majority: Counter[Band | None] = Counter()
    stencils: dict[int, list[Stencils]] = {}

    def of_tiles() -> Iterator[TileStatistics]:
        for look in executor.map(partial(_look, assignment, is_shared), regions):
            surveys.append(look.survey)
            tallies.extend(filter(None, [look.tally]))
            if len(tallies) > _TALLIES_HELD:
                tallies[:] = [Tally.merge(tallies).thinned()]
            majority.update({part: 1 if vote else -1 for part, vote in look.votes.items()})
            for channel, sample in look.stencils.items():
                stencils.setdefault(channel, []).append(sample)
            yield look.statistics

    statistics = assignment.statistics_plan.merge(of_tiles())
    found = replace(assignment, surveys=surveys, statistics=statistics)
    if not assignment.is_lossy:
        return found
    is_labels = majority[None] > 0
    if is_labels and (bound.is_default or not assignment.is_alone):
        return found.kept_exactly("evidently labels")
    bands = [band for band, lead in majority.items() if band and lead > 0]
    changed = _with_exact_bands(assignment, bands) if bands and bound.is_default else assignment
    if changed is assignment and tallies:
        narrowed = with_found_missing_values(variable, statistics.overall, Tally.merge(tallies))
        changed = assignment if narrowed is variable else replace(assignment, variable=narrowed)
    if changed is not assignment:
        return examine(changed, executor, with_surveys, may_hold=False)
    if target.noise and not (found := _with_noise(found, stencils)).is_lossy:
        return found
    limits = found.bound.limits(statistics, precision_of(variable.dtype))
    return replace(found, limits=limits, is_labels=is_labels, label_bands=bands)
