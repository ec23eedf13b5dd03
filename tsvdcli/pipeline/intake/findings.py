"""The first look at an array's values: its statistics, its gaps, and whether it holds labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from tsvdcli.arrays import Region, part_of, region_shape
from tsvdcli.bounds import Census, Limits
from tsvdcli.formats.reading import read_region
from tsvdcli.holes import around_holes
from tsvdcli.meaning.gaps import Extremes, backdrop, new_gaps, ruling_value, without_backdrop
from tsvdcli.meaning.labels import looks_like_labels
from tsvdcli.meaning.variable import fill_values
from tsvdcli.measures import Statistics
from tsvdcli.packing.efforts import EFFORTS
from tsvdcli.packing.survey import Survey, survey_tile
from tsvdcli.pipeline.intake.assignments import Assignment
from tsvdcli.pipeline.runners import Runner, run_here
from tsvdcli.pipeline.storing.hole_frames import with_stand_ins


@dataclass(frozen=True)
class _Look:
    """At one tile. A constant one has no say in whether the array holds labels."""

    survey: Survey
    census: Census
    extremes: Extremes
    is_labels: bool | None = None
    ends: dict[float, Statistics] = field(default_factory=dict)


@dataclass(frozen=True)
class Findings:
    """`assignment` has the gaps that were found, and is exact if the values call for that."""

    assignment: Assignment
    surveys: list[Survey]
    census: Census
    limits: Limits
    is_labels: bool = False
    ruling_value: float | None = None
    backdrop: tuple[float, float] | None = None


def _look(assignment: Assignment, is_shared: bool, region: Region) -> _Look:
    variable, bound, axis = assignment.variable, assignment.bound, assignment.axis
    values, fills = read_region(variable, region), variable.fills
    values = with_stand_ins(values, variable, region)
    survey = survey_tile(values, fills, EFFORTS[assignment.options.effort]) if is_shared else None
    if holes := variable.holes:
        parts = around_holes(holes, region)
        census = Census.merge([Census.of(values[a], b, fills, axis, bound.alpha) for a, b in parts])
        survey = survey and replace(survey, data=census.data)
    elif survey and axis is None and not bound.alpha:
        census = Census(survey.data)
    else:
        census = Census.of(values, region, fills, axis, bound.alpha)
    data = census.data
    look = _Look(survey or Survey(data), census, Extremes((data.low, data.high)))
    if not assignment.is_lossy:
        return look
    has_say = data.deviation and not assignment.is_named
    is_labels = looks_like_labels(values, fills) if has_say else None
    extremes, ends = Extremes.of(values, fills, data), without_backdrop(values, fills, data)
    return replace(look, extremes=extremes, is_labels=is_labels, ends=ends)


def held_in_memory(assignment: Assignment, region: Region) -> Assignment:
    """For an array that is one tile, which is then read once and not once for each pass."""
    values = read_region(assignment.variable, region).reshape(region_shape(region))
    return replace(assignment, variable=replace(assignment.variable, read=partial(part_of, values)))


def examine(assignment: Assignment, regions: Sequence[Region], run: Runner = run_here) -> Findings:
    """One pass over the tiles, and another whenever an end of the range proves to be a gap."""
    variable, bound, target = assignment.variable, assignment.bound, assignment.bound.target
    has_budget = target.ratio or (target.allowed_rmse(1, 1) is not None and bound.per is None)
    is_shared = bool(len(regions) > 1 and assignment.is_lossy and has_budget)
    looks = list(run(partial(_look, assignment, is_shared), regions))
    census = Census.merge([look.census for look in looks])
    exact = Findings(assignment, [look.survey for look in looks], census, Limits(0.0))
    if not assignment.is_lossy:
        return exact

    votes = [look.is_labels for look in looks if look.is_labels is not None]
    is_labels = 2 * sum(votes) > len(votes)
    if is_labels and not assignment.is_alone:
        return replace(exact, assignment=assignment.kept_exactly("evidently labels"))
    extremes = [look.extremes for look in looks]
    if gaps := new_gaps(variable, census.data, extremes):
        fills = fill_values(variable.dtype, [*variable.fills, *gaps])
        if fills == variable.fills:
            return replace(exact, assignment=assignment.kept_exactly("too many marks of gaps"))
        return examine(replace(assignment, variable=replace(variable, fills=fills)), regions, run)
    ruling = None if bound.alpha else ruling_value(census.data, extremes)
    far = None if bound.alpha else backdrop([(look.census.data, look.ends) for look in looks])
    limits = bound.limits(census)
    return replace(exact, limits=limits, is_labels=is_labels, ruling_value=ruling, backdrop=far)
