"""Fills the gaps of an input's arrays: finds them, completes each tensor, and casts it back."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tsvdcli.algebra.completion import WORKING_ARRAYS, fill, values_to_hide
from tsvdcli.analysis.exactness import reason_by_name
from tsvdcli.core.arrays import Array, is_numeric, part_of, whole
from tsvdcli.core.errors import InputError, OptionError, listing
from tsvdcli.core.measures import find_missing
from tsvdcli.core.options import Options, Target
from tsvdcli.core.progress import Progress, ignore_progress
from tsvdcli.core.selection import Selection
from tsvdcli.core.tiling import memory_for_data
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import Source, read_region
from tsvdcli.pipeline.assignment import assign, axis_of
from tsvdcli.pipeline.examination import examine
from tsvdcli.pipeline.figures import picture_axes
from tsvdcli.reports.report import ArrayCompletion, CompletionReport

_ANY_LOSS = Target(tol=0.01)
"""Gaps are looked for only in an array that may change. The size of the target plays no part."""
_MOST_WARNINGS = 6
_FAR = 2
"""A guessed marker lies at least this many times the range of the other values away from them."""


@dataclass(frozen=True)
class Completion:
    """`variable` reads the completed values. `gaps` are the input's, and `left` those that stay."""

    variable: Variable
    gaps: Array
    left: Array
    frame_axis: int | None
    estimated_rmse: float | None = None
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def report(self) -> ArrayCompletion:
        variable, left = self.variable, int(np.count_nonzero(self.left))
        gaps, scale = int(np.count_nonzero(self.gaps)), abs(variable.scaling[0])
        frames = () if self.frame_axis is None else self.frame_axis
        return ArrayCompletion(
            name=variable.name,
            shape=list(variable.shape),
            dtype=variable.dtype.name,
            frame_axis=self.frame_axis,
            gaps=gaps,
            filled=gaps - left,
            gaps_left=left,
            places_never_known=int(np.count_nonzero(self.gaps.all(frames))),
            estimated_rmse=self.estimated_rmse and self.estimated_rmse * scale,
        )


def _frame_axis(variable: Variable, asked: str | int | None) -> int | None:
    """Time where the file names it, or else the first axis that is no side of a picture.

    It is None for a single map or picture, in which nothing tells land from a cloud.
    """
    shape = variable.shape
    long = [axis for axis, size in enumerate(shape) if size > 1] or [0]
    stacking = [axis for axis in long if axis not in picture_axes(variable)]
    times = [axis for axis in long if "time" in "".join(variable.dims[axis : axis + 1]).lower()]
    if asked is None:
        return next(iter(times + stacking + long * (not variable.dims)), None)
    if (axis := axis_of(variable, asked)) is None:
        raise OptionError(
            f"{variable.name} has no axis {asked!r}; give --frame-axis a number from 0 to "
            f"{len(shape) - 1}"
        )
    # Where each file of a folder holds one time, the times lie along the files.
    return long[0] if shape[axis] == 1 and variable.files else axis


def _gaps(declared: Variable, seen: Variable, values: Array) -> tuple[Array, list[str]]:
    """The gaps, and a warning of those that were guessed from the values alone.

    `compress` takes any values that stand apart for gaps, which does no harm there. To overwrite
    them would, so here they must also lie far away, unlike a radar's "no echo" or open water.
    """
    region = whole(values.shape)
    sure, guessed = (
        np.zeros(values.shape, bool) if (mask := one.missing_in(values, region)) is None else mask
        for one in (replace(seen, valid=declared.valid), seen)
    )
    found = guessed & ~sure
    if not found.any():
        return sure, []
    rest, apart = values[~guessed].astype(float) / 4, values[found]
    low, high, name = rest.min(), rest.max(), declared.name
    is_far = np.maximum(low - apart / 4, apart / 4 - high) > _FAR * (high - low)
    found[found] = is_far
    texts = {
        "lie far from the others in {}, so they were taken for gaps": apart[is_far],
        "stand apart in {}, but were taken as real; --missing makes them gaps": apart[~is_far],
    }
    warnings = [
        f"the values {listing(f'{value:g}' for value in np.unique(some))} {text.format(name)}"
        for text, some in texts.items()
        if some.size
    ]
    return sure | found, warnings


def _check_memory(variables: list[Variable], memory: int) -> None:
    """One array is worked on at a time, but all the results wait in memory to be written."""
    held = sum(other.nbytes + 2 * math.prod(other.shape) for other in variables)
    for variable in variables:
        each = WORKING_ARRAYS * (8 if variable.dtype.kind == "c" else 4) + variable.dtype.itemsize
        needed = memory_for_data(math.prod(variable.shape) * each + held)
        if needed > memory:
            raise InputError(
                f"completing {variable.name} takes the whole array in memory; "
                f"give --memory {math.ceil(needed / 2**20)}M, or complete a part of it"
            )


def _parts(values: Array) -> list[Array]:
    return [values.real, values.imag] if values.dtype.kind == "c" else [values]


def _as_values(guesses: Array, known: Array, fills: tuple[float, ...]) -> Array:
    """In the type and the range of the `known` values, and never a value that marks a gap."""
    result = np.empty(guesses.shape, known.dtype)
    for out, guess, real in zip(_parts(result), _parts(guesses), _parts(known), strict=True):
        low, high = real.min(), real.max()
        guess = guess if real.dtype.kind == "f" else np.rint(guess)
        with np.errstate(all="ignore"):  # what the cast cannot hold is replaced below
            out[...] = guess
        out[guess <= low], out[guess >= high] = low, high
    real, high = _parts(result)[0], _parts(known)[0].max()
    for _ in fills:
        if (clashes := find_missing(result, fills)) is not None:
            at = real[clashes]
            real[clashes] = np.nextafter(at, high) if real.dtype.kind == "f" else at + 1
    return result


def _filled(
    variable: Variable, values: Array, gaps: Array, wanted: Array, axis: int, progress: Progress
) -> tuple[Array, float | None]:
    """Values for the `wanted` places, and the RMSE of the same method on hidden known values."""
    is_complex, known = values.dtype.kind == "c", values[~gaps]
    unit = max(max(abs(float(part.min())), abs(float(part.max()))) for part in _parts(known)) or 1
    standard = known.astype(complex if is_complex else float) / unit  # no square may overflow
    mean, deviation = standard.mean(), float(standard.std()) or 1.0
    tensor = np.zeros(values.shape, np.complex64 if is_complex else np.float32)
    tensor[~gaps] = (standard - mean) / deviation
    del standard

    def as_values(guesses: Array) -> Array:
        with np.errstate(over="ignore"):
            wide = (guesses.astype(mean.dtype) * deviation + mean) * unit
        return _as_values(wide, known, variable.fills)

    hidden = values_to_hide(~gaps, wanted, axis)
    completed, guesses = fill(tensor, ~gaps, hidden, progress)
    truth, guesses = (v.astype(mean.dtype) / unit for v in (values[hidden], as_values(guesses)))
    rmse = math.sqrt(np.mean(np.abs(guesses - truth) ** 2)) * unit if truth.size else None
    return as_values(completed[wanted]), rmse


def _complete(
    source: Source, variable: Variable, options: Options, frame_axis: str | int | None,
    progress: Progress,
) -> Completion:  # fmt: skip
    alone, region = replace(source, variables=[variable], kept=[]), whole(variable.shape)
    options = replace(options, target=_ANY_LOSS)
    (assignment,), _ = assign(alone, Selection(), options, lambda array, _: array.shape)
    found = examine(assignment)
    seen, name = found.variable, variable.name
    values = read_region(seen, region).reshape(variable.shape).astype(variable.dtype)
    (gaps, warnings), axis = _gaps(variable, seen, values), _frame_axis(variable, frame_axis)
    left = gaps if axis is None else np.broadcast_to(gaps.all(axis, keepdims=True), gaps.shape)
    wanted, rmse = gaps & ~left, None
    if not gaps.any():
        warnings.append(f"{name} has no gaps; if a value stands for them, name it with --missing")
    elif gaps.all():
        warnings.append(f"{name} has nothing but gaps, so there is nothing to fill them from")
    elif axis is None:
        warnings.append(
            f"{name} is a single frame, so its gaps stay; --stack joins the files of a folder, "
            "and --frame-axis fills a frame from its own values"
        )
    elif not wanted.any():
        warnings.append(
            f"the gaps of {name} are the same in every frame along axis {axis}, so they stay; "
            "if the frames lie along another axis, give --frame-axis"
        )
    elif found.is_labels and len(source.variables) > 1:
        left = gaps
        warnings.append(f"{name} looks like labels, so its gaps stay; --dataset would fill them")
    else:
        values[wanted], rmse = _filled(seen, values, gaps, wanted, axis, progress)
        if found.is_labels:
            warnings.append(f"{name} looks like labels, but was filled as if they were amounts")
    completed = replace(variable, reader=partial(part_of, values))
    return Completion(completed, gaps, left, axis, rmse, warnings)


def _candidates(source: Source) -> Iterator[int]:
    """The arrays that `compress` might change. Coordinates, flags and text are not among them."""
    for index, variable in enumerate(source.variables):
        has_numbers = is_numeric(variable.dtype) and variable.shape and variable.nbytes
        is_other = len(source.variables) > 1 and reason_by_name(variable.name, variable.dtype)
        if has_numbers and not (variable.exact or is_other):
            yield index


def complete_source(
    source: Source,
    options: Options,
    frame_axis: str | int | None = None,
    progress: Progress = ignore_progress,
) -> dict[int, Completion]:
    """A completion for each array of measurements, under its place in `source.variables`."""
    chosen = {index: source.variables[index] for index in _candidates(source)}
    if not chosen:
        raise InputError("it holds no array of measurements to complete; name one with --dataset")
    _check_memory(list(chosen.values()), options.memory)
    completions = {
        index: _complete(
            source, variable, options, frame_axis,
            partial(lambda done, share: progress((done + share) / len(chosen)), done),
        )
        for done, (index, variable) in enumerate(chosen.items())
    }  # fmt: skip
    if all(completion.gaps.all() for completion in completions.values()):
        raise InputError(f"{next(iter(completions.values())).warnings[0]}; check --missing")
    return completions


def completion_report(completions: list[Completion]) -> CompletionReport:
    """The counts add up over the arrays. The other keys are those of the array that gained most."""
    arrays = [completion.report for completion in completions]
    counts = ("gaps", "filled", "gaps_left", "places_never_known")
    leading = vars(max(arrays, key=lambda array: array.filled))
    totals: dict[str, Any] = {key: sum(getattr(array, key) for array in arrays) for key in counts}
    # An array without gaps is worth a warning only if the whole input has none.
    worthy = [one for one in completions if one.gaps.any()] or completions
    warnings = [warning for one in worthy for warning in one.warnings]
    if others := len(warnings[_MOST_WARNINGS:]):
        warnings[_MOST_WARNINGS:] = [f"other arrays have {others:,} more warning(s) like these"]
    rows = arrays if len(arrays) > 1 else None
    return CompletionReport(**(leading | totals), warnings=warnings, arrays=rows)
