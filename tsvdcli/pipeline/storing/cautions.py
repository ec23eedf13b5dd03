"""Warnings of results that meet their target, and yet may not be what the user wants."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from tsvdcli.archive.entry import ArrayEntry, IndexRecord
from tsvdcli.arrays import Array, Region
from tsvdcli.bitstream.tile import decode_tile
from tsvdcli.errors import listing
from tsvdcli.layout import requested_layout
from tsvdcli.measures import Errors, Statistics
from tsvdcli.pipeline.intake.assignments import Assignment
from tsvdcli.pipeline.intake.findings import Findings

# Shares of the standard deviation from which an error gets a warning.
_LOUD_ERROR = 0.25
_LOST_CHANNEL, _LOST_FAINT_CHANNEL = 0.5, 0.15
"""A channel must also fare twice as badly as its array does as a whole."""
_FAINT = 0.1
"""Of the array's standard deviation. The weakest colour of a photograph has more."""

_FINE_SCALE = 0.8
"""Under a smaller scale, a bound on the stored numbers is much tighter than a reader needs."""


@dataclass
class Cautions:
    """The same warning of many arrays is given once. `{}` in a text stands for their names."""

    _subjects: dict[str, list[str]] = field(default_factory=dict)

    def add(self, notes: Iterable[tuple[str, str]]) -> None:
        for text, subject in notes:
            self._subjects.setdefault(text, []).append(subject)

    def warnings(self) -> list[str]:
        return [text.replace("{}", listing(names), 1) for text, names in self._subjects.items()]


def on_values(found: Findings, entry: ArrayEntry) -> Iterator[tuple[str, str]]:
    """The notes for `Cautions` that only the original values can give."""
    assignment, bound, target = found.assignment, entry.bound, entry.bound.target
    if not assignment.is_lossy:
        return
    name = "the array" if assignment.is_alone else entry.name
    is_relative, (far, rest) = target.tol or target.psnr, found.backdrop or (None, 0.0)
    if found.is_labels and entry.errors.rmse:
        yield "{} looks like labels or a mask, and some have changed; --tol 0 keeps them", name
    elif _rules_the_others(found.ruling_value, entry) and entry.errors.rmse and is_relative:
        value = str(entry.native_type.type(found.ruling_value))
        text = (
            f"the value {value} makes up most of the norm of {{}}, which loosens the "
            f"bound on the rest; if it marks missing data, give --keep {value}"
        )
        yield text, name
    elif _rules_the_others(far, entry) and entry.errors.rmse > _LOUD_ERROR * rest and is_relative:
        value = str(entry.native_type.type(far))
        text = (
            f"the value {value} lies far from the others of {{}}, and much of their variation is "
            f"lost; if it marks missing data, give --keep {value}"
        )
        yield text, name
    if (
        (target.rmse or target.max_error)
        and not bound.physical
        and abs(bound.scaling[0]) < _FINE_SCALE
    ):
        text = (
            "a scale factor makes the bound tighter than a reader of {} needs, since it also "
            "holds on the stored numbers; give --physical to save bytes"
        )
        yield text, name
    reshape = assignment.options.reshape
    if reshape and bound.alpha and requested_layout(entry.shape, reshape).shape != entry.shape:
        text = (
            "--reshape splits axes, so it cannot apply to {}, whose alpha or mask is stored "
            "apart; give sizes that are products of whole axes"
        )
        yield text, name


def _rules_the_others(value: float | None, entry: ArrayEntry) -> bool:
    """Under --per, an index that holds nothing else has no others."""
    shared = (r.data for r in entry.by_index if r.data.deviation)
    is_shared = entry.bound.per is None or any(value in (data.low, data.high) for data in shared)
    return value is not None and is_shared


def on_channels(
    assignment: Assignment, entry: ArrayEntry, watched: Watched
) -> Iterator[tuple[str, str]]:
    """The notes on declared channels and levels that fare much worse than their array."""
    if _is_loud(entry):
        return
    name, bound = "the array" if assignment.is_alone else entry.name, entry.bound
    least = 2 * entry.errors.rmse / (entry.scales[2] or math.inf)

    def is_lost(record: IndexRecord) -> bool:
        deviation = record.data.deviation
        share = _LOST_FAINT_CHANNEL if deviation < _FAINT * entry.scales[2] else _LOST_CHANNEL
        return record.errors.rmse > max(share, least) * deviation > 0

    measured = {(assignment.axis, index): record for index, record in enumerate(entry.by_index)}
    for axis in assignment.declared_axes:
        lost = [
            str(index)
            for (along, index), record in [*measured.items(), *watched.items()]
            if along == axis and is_lost(record)
        ]
        if lost:
            advice = f"--per {''.join(assignment.variable.dims[axis : axis + 1]) or axis}"
            advice += "" if bound.target.tol and bound.per != axis else " with --psnr"
            kind = "channel or level" if len(lost) == 1 else "channels or levels"
            text = f"much of the variation is lost in {{}}; {advice} bounds each by itself"
            yield text, f"{kind} {listing(lost, 8)} of {name}"


def _is_loud(entry: ArrayEntry) -> bool:
    return math.inf > entry.errors.rmse > _LOUD_ERROR * entry.scales[2] > 0


def _way_to_keep_more(loud: Sequence[ArrayEntry], is_exported: bool) -> str:
    targets = [entry.bound.target for entry in loud]
    if is_exported:
        return "give a lower --tol or a higher --rank"
    if all(target.is_bound and target.tol is None for target in targets):
        return "tighten its bound"
    return "bound it with --rmse or --psnr, which ignore the mean"


def on_records(entries: Sequence[ArrayEntry], is_exported: bool = False) -> list[str]:
    """The warnings that follow from an archive's manifest."""
    warnings = []
    if loud := [entry for entry in entries if _is_loud(entry)]:
        share = max(entry.errors.rmse / entry.scales[2] for entry in loud)
        where = f" in {listing(entry.name for entry in loud)}" if len(entries) > 1 else ""
        warnings.append(
            f"the error{where} is {'up to ' * (len(loud) > 1)}{share:.0%} of the data's standard "
            "deviation, so much of its variation is lost; to keep more, "
            + _way_to_keep_more(loud, is_exported)
        )
    return warnings + [
        f"--rank holds for each of the {entry.tile_count} tiles of {entry.name}"
        for entry in entries
        if entry.bound.target.rank and entry.tile_count > 1 and not entry.exact
    ]


Watched = dict[tuple[int, int], IndexRecord]
"""By axis, and index in the whole array."""


def watch_tile(assignment: Assignment, region: Region, values: Array, data: bytes) -> Watched:
    """This decodes the tile once more, if it has such an axis."""
    axes = [axis for axis in assignment.declared_axes if axis != assignment.axis]
    if not axes:
        return {}
    restored, fills = decode_tile(data, values.shape, values.dtype), assignment.variable.fills
    return {
        (axis, index): IndexRecord(*pair, None)
        for axis in axes
        for index, pair in enumerate(
            zip(
                Statistics.along(values, fills, axis),
                Errors.along(values, restored, fills, axis),
                strict=True,
            ),
            region[axis].start,
        )
    }


def merged(tiles: Iterable[Watched]) -> Watched:
    grouped: dict[tuple[int, int], list[IndexRecord]] = {}
    for tile in tiles:
        for place, record in tile.items():
            grouped.setdefault(place, []).append(record)
    return {
        place: IndexRecord(
            Statistics.merge(r.data for r in records), Errors.merge(r.errors for r in records), None
        )
        for place, records in sorted(grouped.items())
    }
