"""Warnings of errors that meet the user's target, and still destroy much of the data's variation.

They are judged by the same figures as the default target, against looser limits.
"""

from __future__ import annotations

from collections.abc import Sequence

from tsvdcli.core.errors import listing
from tsvdcli.core.measures import Errors
from tsvdcli.core.options import LOST_SHARE
from tsvdcli.core.statistics import ArrayStatistics
from tsvdcli.core.variable import Variable

_COLOURS = (3, 4)
_MEAN_MOVED = 0.1
"""The mean gets a warning once it has moved by this share of the mean magnitude."""


def _axis_name(variable: Variable, axis: int) -> str:
    return "".join(variable.dims[axis : axis + 1]) or str(axis)


def _lost_indices(
    variable: Variable, name: str, axis: int, lost: Sequence[int], is_relative: bool
) -> tuple[str, str]:
    """`is_relative` says that --per alone would give each index a bound on its own scale."""
    label = _axis_name(variable, axis)
    advice = f"--per {label}" + ("" if is_relative else " with --psnr")
    if axis in (variable.channel_axis, *variable.watched_axes):
        kind, place = "channel or level" if len(lost) == 1 else "channels or levels", name
    else:
        kind, place = "index" if len(lost) == 1 else "indices", f"axis {label} of {name}"
    text = f"much of the variation is lost in {{}}; {advice} bounds each by itself"
    return text, f"{kind} {listing(map(str, lost), 8)} of {place}"


def _is_colour(variable: Variable, axis: int) -> bool:
    """Whether the axis holds a picture's colours, which differ too little to warn of."""
    is_picture = variable.dtype.kind == "u" and variable.shape[axis] in _COLOURS
    return is_picture and (axis == variable.channel_axis or variable.dtype.itemsize == 1)


def worst_loss(
    variable: Variable,
    name: str,
    statistics: ArrayStatistics,
    errors: Errors,
    precision: float,
    per_helps: Sequence[int],
) -> tuple[str, str] | None:
    """A warning in which `{}` stands for its subject, and that subject.

    `name` is what to call the array. On the axes in `per_helps`, --per is all that is needed.
    """
    for axis, found in errors.along.items():
        pairs = enumerate(zip(found.rmse.tolist(), statistics.by_index[axis], strict=True))
        if lost := [k for k, (rmse, data) in pairs if rmse > LOST_SHARE * data.deviation > 0]:
            return _lost_indices(variable, name, axis, lost, axis in per_helps)
    variations = [
        (variation, axis)
        for axis, variation in statistics.variation.items()
        if variation > precision * statistics.overall.rms and not _is_colour(variable, axis)
    ]
    if variations and errors.rmse > LOST_SHARE * min(variations)[0]:
        variation, axis = min(variations)
        text = (
            "the error is over half of the variation along {}, so much of that is lost; "
            "give a tighter bound, or none at all"
        )
        return text, f"axis {_axis_name(variable, axis)} of {name} ({variation:.3g})"
    if abs(errors.shift) >= _MEAN_MOVED * (magnitude := statistics.overall.magnitude) > 0:
        text = (
            f"the mean of {{}} has moved by {abs(errors.shift) / magnitude:.0%} of the mean "
            "magnitude, and so have its totals; give a tighter bound, or none at all"
        )
        return text, name
    return None
