"""Warnings of results that meet their target, and yet may not be what the user wants."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from tsvdcli.analysis.losses import worst_loss
from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.core.bound import precision_of
from tsvdcli.core.errors import listing
from tsvdcli.core.layout import requested_layout
from tsvdcli.pipeline.compressing.assignment import Assignment

_FINE_SCALE = 0.8
"""Under a smaller scale, a bound on the stored numbers is much tighter than a reader needs."""


Note = tuple[str, str]
"""A warning in which `{}` stands for its subject, and that subject."""


def joined(notes: Iterable[Note]) -> list[str]:
    """The warnings, each given once for all the arrays that it is about."""
    subjects: dict[str, list[str]] = {}
    for text, subject in notes:
        subjects.setdefault(text, []).append(subject)
    return [text.replace("{}", listing(names), 1) for text, names in subjects.items()]


def on_values(assignment: Assignment, entry: ArrayEntry) -> Iterator[Note]:
    """The notes that only the original values can give."""
    bound, target = entry.bound, entry.bound.target
    if not assignment.is_lossy:
        return
    name, errors = "the array" if assignment.is_only else entry.name, entry.errors
    bands = [f"index {k} of axis {a}" for a, k in assignment.label_bands if errors.along[a].rmse[k]]
    if errors.rmse and (assignment.is_labels or bands):
        text = "{} looks like labels, flags or a mask, and some have changed; "
        text += "--tol 0 keeps them" if assignment.is_labels else "with no target they stay exact"
        yield text, name if assignment.is_labels else f"{listing(bands)} of {name}"
    if errors.rmse and not (
        assignment.is_labels or entry.loses_variation or entry.loses_only_noise
    ):
        per_helps = [axis for axis in errors.along if target.tol and bound.per != axis]
        figures = assignment.statistics, errors, precision_of(entry.dtype)
        yield from filter(None, [worst_loss(assignment.variable, name, *figures, per_helps)])
    if (
        target.has_amounts
        and not (bound.physical or bound.of_range)
        and abs(bound.scaling[0]) < _FINE_SCALE
    ):
        text = (
            "a scale factor makes the bound tighter than a reader of {} needs, since it also "
            "holds on the stored numbers; give --physical to save bytes"
        )
        yield text, name
    named = assignment.options.reshape, assignment.options.layout
    if any(named) and bound.alpha and requested_layout(entry.shape, *named).shape != entry.shape:
        text = (
            "--reshape splits axes, so it cannot apply to {}, whose alpha or mask is stored "
            "apart; give sizes that are products of whole axes"
        )
        yield text, name
