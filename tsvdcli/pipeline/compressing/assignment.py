"""What each array of an input is held to: its rule, its axis, and whether it stays exact."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tsvdcli.analysis.exactness import RULED, Situation, reason_to_keep
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.core.arrays import Indices, Shape, is_numeric
from tsvdcli.core.bound import UNSCALED, Bound, Limits
from tsvdcli.core.errors import InputError, listing
from tsvdcli.core.frames import Frames
from tsvdcli.core.layout import numbered_axes, requested_layout
from tsvdcli.core.options import DEFAULT_FILE_TOLERANCE, Options, Rule, resolve_sizes
from tsvdcli.core.selection import Selection
from tsvdcli.core.statistics import ArrayStatistics, Statistics, StatisticsPlan, short_axes
from tsvdcli.core.tiling import MOST_AXES, tile_shape
from tsvdcli.core.variable import EVERYTHING, MOST_FILLS, Variable, fill_values
from tsvdcli.encoder.survey import Survey
from tsvdcli.formats.protocol import Source, reading_input
from tsvdcli.pipeline.compressing.rules import matches_any, rules_of, unruled_warnings

Band = tuple[int, int]
"""An axis, and one index along it."""


@dataclass(frozen=True)
class Assignment:
    """An array on its way into an archive, with all that has been decided and found about it.

    `number` is its place in the source. The user has chosen it if it `is_named`. It `is_only` if
    the source has no other array, and `is_alone` if it is judged as if that were so. Where --keep
    has added to the array's fill values, `declared` has the file's own. Under a --ratio that arrays
    share, `size` is its part of the bytes.

    The fields from `surveys` on are known once it `is_examined`. The array, or its bands in
    `label_bands`, may look like labels and still have to change.
    """

    variable: Variable
    options: Options
    bound: Bound
    is_named: bool = False
    is_alone: bool = True
    is_only: bool = True
    declared: tuple[float, ...] = ()
    number: int = 0
    tile_shape: Shape = ()
    size: float | None = None
    surveys: Sequence[Survey] = ()
    statistics: ArrayStatistics = ArrayStatistics(Statistics())
    limits: Limits = Limits(0.0)
    is_labels: bool = False
    label_bands: Sequence[Band] = ()

    @property
    def is_examined(self) -> bool:
        return bool(self.surveys)

    @property
    def is_lossy(self) -> bool:
        variable = self.variable
        has_numbers = is_numeric(variable.dtype) and 0 not in variable.shape
        return has_numbers and not (variable.exact or self.bound.target.is_exact)

    @property
    def axis(self) -> int | None:
        """The axis whose indices the report lists."""
        if not self.is_lossy:
            return None
        return self.variable.channel_axis if self.bound.per is None else self.bound.per

    @property
    def statistics_plan(self) -> StatisticsPlan:
        return statistics_plan(self.variable, self.bound if self.is_lossy else None)

    @cached_property
    def entry(self) -> ArrayEntry:
        """Its record in the manifest, as yet without errors or ranks."""
        variable, axis, is_lossy = self.variable, self.axis, self.is_lossy
        return ArrayEntry(
            variable.name,
            variable.shape,
            variable.dtype,
            self.tile_shape,
            variable.fills,
            variable.exact,
            bound=self.bound,
            reason=variable.reason if variable.exact else "",
            axis_name="" if axis is None else "".join(variable.dims[axis : axis + 1]),
            valid=variable.valid if is_lossy else EVERYTHING,
            masked=is_lossy and variable.mask is not None,
            holes=variable.holes,
            keep=self.options.keep if is_lossy else (),
            declared=self.declared,
        )

    @property
    def exact_indices(self) -> list[Indices]:
        """The alpha channel, bands of labels, and the indices whose limit allows no error."""
        exact = {
            axis: set(np.flatnonzero(each == 0).tolist())
            for axis, each in self.limits.along.items()
        }
        if alpha := self.bound.alpha:
            exact = {alpha[0]: exact.pop(alpha[0], set()) | set(alpha[1])} | exact
        return [(axis, tuple(sorted(indices))) for axis, indices in exact.items() if indices]

    def kept_exactly(self, reason: str) -> Assignment:
        variable = replace(self.variable, exact=True, reason=reason)
        return replace(
            self, variable=variable, bound=Bound(self.bound.target, scaling=variable.scaling)
        )


def statistics_plan(variable: Variable, bound: Bound | None) -> StatisticsPlan:
    """What the bound and the warnings need to know. An exact array has no bound."""
    shape = variable.shape or (1,)
    if not bound:
        return StatisticsPlan(shape)
    axes = {bound.per, variable.channel_axis, *variable.watched_axes, *short_axes(shape)}
    watched = sorted(axis for axis in axes if axis is not None)
    return StatisticsPlan(shape, watched, True, bound.is_default, Frames.of(variable))


def _described(variable: Variable) -> str:
    example = next((f", such as {file}" for file in variable.files if file), "")
    shape = "x".join(map(str, variable.shape))
    return f"{variable.name} ({shape}, {math.prod(variable.shape):,} values{example})"


def axis_of(variable: Variable, per: str | int | None) -> int | None:
    order = len(variable.shape)
    if isinstance(per, int):
        return per % order if -order <= per < order else None
    for spelling in (str, str.lower):
        names = [spelling(name) for name in variable.dims]
        if per and spelling(per) in names:
            return names.index(spelling(per))
    return None


def _with_kept_values(variable: Variable, keep: Sequence[float]) -> Variable:
    """A value is kept both as it is stored, and as a reader sees it after scale and offset."""
    stored = Bound(scaling=variable.scaling).as_stored(keep, variable.dtype)
    wanted = {*variable.fills, *(f for v in stored for f in fill_values(variable.dtype, [v]))}
    if len(wanted) > MOST_FILLS:
        return replace(variable, exact=True, reason=f"over {MOST_FILLS} values to keep")
    return replace(variable, fills=tuple(sorted(wanted)))


def _assignment(
    variable: Variable,
    options: Options,
    rule: Rule | None,
    situation: Situation,
    is_only: bool,
) -> Assignment:
    scale, offset = variable.scaling
    if not (scale and math.isfinite(scale) and math.isfinite(offset / scale)):
        variable = replace(variable, scaling=UNSCALED)
    plain = Assignment(
        variable, options, Bound(options.target, scaling=variable.scaling),
        bool(situation.wish), situation.is_alone, is_only,
    )  # fmt: skip
    if not plain.is_lossy:
        is_asked = rule and not rule.is_lossy and not variable.reason
        return plain.kept_exactly(RULED) if is_asked else plain
    if options.keep:
        plain = replace(plain, declared=variable.fills)
        variable = _with_kept_values(variable, options.keep)
    has_target = situation.has_target or not options.target.is_default or options.demands_factors
    with reading_input():
        reason = reason_to_keep(variable, replace(situation, has_target=has_target))
    if reason:
        return plain.kept_exactly(reason)
    per = axis_of(variable, options.per)
    if per is None and (options.target.is_default or options.target.noise):
        per = variable.channel_axis
    is_share = options.target.tol or options.target.psnr or options.target.noise or options.of_range
    if per is None and is_share:
        per = variable.gain_axis  # what each index meets by itself holds under any gains
    is_physical = options.physical and variable.scaling != UNSCALED
    bound = Bound(
        options.target, per, variable.alpha, variable.scaling, is_physical, options.of_range
    )
    if options.target.is_default and len(variable.files) > 1:
        bound = replace(bound, file_tol=DEFAULT_FILE_TOLERANCE)
    return replace(plain, variable=variable, bound=bound)


def _check_axes(assignments: Sequence[Assignment]) -> None:
    """An array need not have the axis of --per, as a surface field has no level; but one must."""
    for per in dict.fromkeys(a.options.per for a in assignments if a.options.per is not None):
        asked = [a.variable for a in assignments if a.options.per == per and a.is_lossy]
        if asked and all(axis_of(variable, per) is None for variable in asked):
            names = dict.fromkeys(name for variable in asked for name in variable.dims if name)
            last = max(len(variable.shape) for variable in asked) - 1
            choices = f", or one of: {listing(names, 20)}" if names else ""
            raise InputError(
                f"there is no axis {per!r} in {listing(v.name for v in asked)}; "
                f"give per a number from 0 to {last}{choices}"
            )


def _fit(shape: Shape, reshape: Shape) -> int:
    """0 if the sizes cannot hold the array, and 1 if they may do so by chance, through a -1."""
    if resolve_sizes(reshape, math.prod(shape)) is None:
        return 0
    return 2 if -1 not in reshape or requested_layout(shape, reshape).shape == shape else 1


def _where_reshape_fits(
    assignments: list[Assignment], reshape: Shape
) -> tuple[list[Assignment], list[str]]:
    lossy = [a.variable for a in assignments if a.is_lossy]
    fits = {shape: _fit(shape, reshape) for shape in {variable.shape for variable in lossy}}
    best, option = max(fits.values(), default=2), "--reshape " + "x".join(map(str, reshape))
    if not best:
        raise InputError(
            f"{option} does not fit {listing(map(_described, lossy), 10)}; "
            "give sizes whose product is the number of values, or one -1"
        )
    others = [_described(variable) for variable in lossy if fits[variable.shape] < best]
    warning = f"{option} does not fit {listing(others)}, so the layout is chosen by trial there"
    return [
        a
        if fits.get(a.variable.shape) == best
        else replace(a, options=replace(a.options, reshape=None))
        for a in assignments
    ], [warning] * bool(others)


def _where_layout_fits(
    assignments: list[Assignment], axes: str
) -> tuple[list[Assignment], list[str]]:
    """Each array gets the layout with the numbers of its own axes, and one must fit it."""
    fitted, errors, others = [], [], []
    for array in assignments:
        options = replace(array.options, layout=numbered_axes(axes, array.variable))
        try:
            requested_layout(array.variable.shape or (1,), options.reshape, options.layout)
        except InputError as error:
            options = replace(options, layout=None, reshape=None)
            errors += [error] * array.is_lossy
            others += [_described(array.variable)] * array.is_lossy
        fitted.append(replace(array, options=options))
    if errors and len(errors) == sum(array.is_lossy for array in assignments):
        raise errors[0]
    warning = f"--layout {axes} does not fit {listing(others)}, so a trial chooses the layout there"
    return fitted, [warning] * bool(others)


def _misfit_chunks(assignments: Sequence[Assignment]) -> list[str]:
    """--chunks holds for the arrays that have as many axes as it has sizes, and one must."""
    warnings = []
    for chunks in dict.fromkeys(filter(None, (a.options.chunks for a in assignments))):
        asked = [a for a in assignments if a.options.chunks == chunks]
        option = "--chunks " + ",".join(map(str, chunks))
        others = [a for a in asked if len(a.variable.shape) != len(chunks)]
        if len(others) == len(asked):
            raise InputError(
                f"{option} does not fit {listing((_described(a.variable) for a in asked), 10)}; "
                "give one size for each axis, with -1 for a whole one"
            )
        if lossy := [_described(a.variable) for a in others if a.is_lossy]:
            warnings.append(f"{option} does not fit {listing(lossy)}; a rule can give other chunks")
    return warnings


def _percentages(assignments: Sequence[Assignment]) -> list[str]:
    """A percentage of what? The reading that the user did not mean must hold as well."""
    bounds = (a.bound for a in assignments if a.is_lossy and not a.bound.of_range)
    amounts = {(n, getattr(b.target, n)) for b in bounds for n in b.target.percentages}
    return [
        f"--{name.replace('_', '-')} {100 * amount:g}% holds as the tighter of {amount:g} and "
        f"that share of the range; for the share alone, add --of-range"
        for name, amount in sorted(amounts)
    ]


def _unproven_gains(assignments: Sequence[Assignment]) -> list[str]:
    return [
        f"the bands of {a.variable.name} differ in gain, so with --per {a.options.per} the bound "
        "holds on the stored numbers only; leave out --per"
        for a in assignments
        if a.variable.gain_axis not in (None, a.bound.per) and a.bound.per is not None
    ]


def _ignored_targets(assignments: Sequence[Assignment]) -> list[str]:
    """A target means nothing for text, records or raw bytes.

    Beside other arrays only raw bytes are worth a warning, since NumPy saves bfloat16 as those.
    """
    asked = [
        a
        for a in assignments
        if a.variable.nbytes and not (a.bound.target.is_default or a.bound.target.is_exact)
    ]
    raw = [a.variable for a in asked if a.variable.dtype.kind == "V" and not a.variable.dtype.names]
    alone = [a.variable for a in asked if a.is_alone and a.variable.dtype.kind not in "biufc"]
    advice = "if it was bfloat16 or the like, save it as float32" if raw else "give it as numbers"
    names = listing(f"{variable.name} ({variable.dtype})" for variable in raw or alone)
    text = f"the target cannot apply to {names}, which is kept exactly; {advice}"
    return [text] if raw or alone else []


def _idle_rules(
    source: Source, assignments: Sequence[Assignment], rules: Sequence[Rule]
) -> list[str]:
    """Warnings of the rules that ask to compress only what cannot be."""
    exact: list[Variable] = [a.variable for a in assignments if a.variable.exact]
    warnings = []
    for number, rule in enumerate(rules):
        if not rule.is_lossy or any(
            a.is_lossy and matches_any(rule, (a.variable.name, *a.variable.files))
            for a in assignments
        ):
            continue
        stuck = [
            f"{array.name} ({array.reason or 'not numbers'})"
            for array in (*exact, *source.kept)
            if matches_any(rule, (array.name, *array.files))
            and not any(matches_any(r, (array.name, *array.files)) for r in rules[number + 1 :])
        ]
        if stuck:
            warnings.append(f"the rule for {rule.pattern!r} cannot compress {listing(stuck)}")
    return warnings


def assign(
    source: Source,
    selection: Selection,
    options: Options,
    tiling: Callable[[Variable, Options], Shape] = tile_shape,
    wants_factors: bool = False,
) -> tuple[list[Assignment], list[str]]:
    """An assignment for each array of the source, and warnings. `tiling` gives a tile's shape."""
    if deep := [variable.name for variable in source.variables if len(variable.shape) > MOST_AXES]:
        raise InputError(f"{deep[0]} has over {MOST_AXES} axes; merge some of them")
    ruled = {rule: options.under(rule) for rule in options.rules}
    is_only = source.array_count == 1
    chosen = {name.strip("/") for name in selection.dataset}

    def situation(variable: Variable, is_named: bool) -> Situation:
        name = variable.name
        is_named = is_named or not chosen.isdisjoint([name, *source.aliases.get(name, ())])
        return Situation(
            selection, is_named or None, is_alone=is_only or name in source.alone,
            is_imagery=name in source.imagery, has_target=wants_factors,
        )  # fmt: skip

    assignments = [
        _assignment(v, ruled[rule] if rule else options, rule, situation(v, is_named), is_only)
        for v, (rule, is_named) in zip(
            source.variables, rules_of(source, options.rules), strict=True
        )
    ]
    _check_axes(assignments)
    warnings = _idle_rules(source, assignments, options.rules) + _unproven_gains(assignments)
    warnings += unruled_warnings(source, options.rules)
    warnings += _misfit_chunks(assignments) + _percentages(assignments)
    warnings += _ignored_targets(assignments)
    if options.layout:
        assignments, misfits = _where_layout_fits(assignments, options.layout)
        warnings += misfits
    elif options.reshape:
        assignments, misfits = _where_reshape_fits(assignments, options.reshape)
        warnings += misfits
    return [
        replace(array, number=number, tile_shape=tiling(array.variable, array.options))
        for number, array in enumerate(assignments)
    ], warnings
