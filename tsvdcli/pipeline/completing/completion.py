"""Fills the gaps of an input's arrays: finds them, completes each tensor, and casts it back."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tsvdcli.algebra.completion import WORKING_ARRAYS
from tsvdcli.algebra.holdout import fill
from tsvdcli.algebra.preparation import Preparation
from tsvdcli.analysis.exactness import reason_by_name
from tsvdcli.core.arrays import Array, is_numeric, part_of, whole
from tsvdcli.core.errors import InputError
from tsvdcli.core.measures import find_missing
from tsvdcli.core.options import Options, Target
from tsvdcli.core.progress import Progress, ignore_progress
from tsvdcli.core.selection import Selection
from tsvdcli.core.tiling import memory_for_data
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import Source, read_region
from tsvdcli.pipeline.completing.gaps import (
    better_frame_axis,
    find_gaps,
    first_frame_axis,
    never_known,
)
from tsvdcli.pipeline.compressing.assignment import assign
from tsvdcli.pipeline.compressing.examination import examine
from tsvdcli.reports.report import ArrayCompletion, CompletionReport

_ANY_LOSS = Target(tol=0.01)
"""Gaps are looked for only in an array that may change. The size of the target plays no part."""
_MOST_WARNINGS = 6


@dataclass(frozen=True)
class Completion:
    """`variable` reads the completed values. `gaps` are the input's, and `left` those that stay."""

    variable: Variable
    gaps: Array
    left: Array
    frame_axis: int | None
    rejected_frame_axis: int | None
    preparation: str | None
    estimated_rmse: float | None
    warnings: list[str]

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
            preparation=self.preparation,
            rejected_frame_axis=self.rejected_frame_axis,
        )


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


def _in_words(preparation: Preparation, axes: list[int]) -> str:
    """`axes` has the array's own number for each axis of the tensor."""
    numbers = [str(axis) for axis in sorted(axes[axis] for axis in preparation.axes)]
    along = f"standardised along {'axes' if numbers[1:] else 'axis'} {' and '.join(numbers)}"
    return ", ".join(["logarithms"] * preparation.log + [along] * bool(numbers)) or "as it is"


def _fill_in(
    variable: Variable, values: Array, gaps: Array, axis: int, log: bool | None, progress: Progress
) -> tuple[float | None, str]:
    """In place. Gives the RMSE of the same method on hidden known values, and the preparation."""
    axes = [axis for axis, size in enumerate(values.shape) if size > 1]
    wanted = np.squeeze(gaps & ~never_known(gaps, axis))
    values, known = np.squeeze(values), np.squeeze(~gaps)
    tensor = np.where(known, values, 0).astype(complex if values.dtype.kind == "c" else float)
    scale, offset = variable.scaling
    zero = -offset / scale if scale else 0.0  # logarithms are of what a reader sees
    tensor -= zero
    unit = max(float(np.abs(part[known]).max()) for part in _parts(tensor)) or 1.0
    tensor /= unit  # no square may overflow
    filling = fill(tensor, known, wanted, axes.index(axis), log, progress)

    def as_values(guesses: Array) -> Array:
        with np.errstate(over="ignore"):
            return _as_values(guesses * unit + zero, values[known], variable.fills)

    guesses = (as_values(filling.guesses).astype(tensor.dtype) - zero) / unit
    errors = np.abs(guesses - tensor[filling.hidden])
    values[wanted] = as_values(filling.values)
    rmse = math.sqrt(np.average(errors**2, weights=filling.weights)) * unit if errors.size else None
    return rmse, _in_words(filling.preparation, axes)


def _complete(
    source: Source, variable: Variable, options: Options, frame_axis: str | int | None,
    log: bool | None, progress: Progress,
) -> Completion:  # fmt: skip
    alone, region = replace(source, variables=[variable], kept=[]), whole(variable.shape)
    options = replace(options, target=_ANY_LOSS)
    (assignment,), _ = assign(alone, Selection(), options, lambda array, _: array.shape)
    found = examine(assignment)
    seen, name = found.variable, variable.name
    values = read_region(seen, region).reshape(variable.shape).astype(variable.dtype)
    axis = guess = first_frame_axis(variable, frame_axis)
    gaps, warnings = find_gaps(assignment.variable, seen, values, axis)
    if frame_axis is None and guess is not None:
        axis = better_frame_axis(variable, values, gaps, guess)
    left, rmse, preparation = never_known(gaps, axis), None, None
    if not gaps.any():
        warnings.append(f"{name} has no gaps; if a value stands for them, name it with --missing")
    elif gaps.all():
        warnings.append(f"{name} has nothing but gaps, so there is nothing to fill them from")
    elif axis is None:
        warnings.append(
            f"{name} is a single frame, so its gaps stay; --stack joins the files of a folder, "
            "and --frame-axis fills a frame from its own values"
        )
    elif np.array_equal(left, gaps):
        warnings.append(
            f"the gaps of {name} are the same in every frame along axis {axis}, so they stay; "
            "if the frames lie along another axis, give --frame-axis"
        )
    elif found.is_labels and len(source.variables) > 1:
        left = gaps
        warnings.append(f"{name} looks like labels, so its gaps stay; --dataset would fill them")
    else:
        rmse, preparation = _fill_in(seen, values, gaps, axis, log, progress)
        if found.is_labels:
            warnings.append(f"{name} looks like labels, but was filled as if they were amounts")
    completed = replace(variable, reader=partial(part_of, values))
    rejected = None if guess == axis else guess
    return Completion(completed, gaps, left, axis, rejected, preparation, rmse, warnings)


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
    log: bool | None = None,
    progress: Progress = ignore_progress,
) -> dict[int, Completion]:
    """A completion for each array of measurements, under its place in `source.variables`."""
    chosen = {index: source.variables[index] for index in _candidates(source)}
    if not chosen:
        raise InputError("it holds no array of measurements to complete; name one with --dataset")
    _check_memory(list(chosen.values()), options.memory)
    completions = {
        index: _complete(
            source, variable, options, frame_axis, log,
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
