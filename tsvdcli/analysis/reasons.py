"""Which arrays of a file of many are compressed, and what the user is told of the others."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

from tsvdcli.core.arrays import DType, Shape, is_numeric
from tsvdcli.core.selection import Selection

NOT_NUMBERS = "not numbers"
FEW_AXES = "fewer than three axes"
RULED = "a rule asks for it"
NOT_CHOSEN = "needed by a chosen array"
PALETTE = "labels with a palette"
ONLY_CHOSEN = "only the chosen datasets are in the archive; keep the original for the rest"


def reason_to_keep(
    name: str, shape: Shape, dtype: DType, selection: Selection, default_reason: str = ""
) -> str:
    """Why an array stays exact, or ''. A rule or --dataset overrides `default_reason`."""
    if not is_numeric(dtype):
        return NOT_NUMBERS
    if 0 in shape:
        return "empty"
    wanted = selection.compresses(name)
    if wanted is None:
        return default_reason or FEW_AXES * (len(shape) < 3 - selection.matrices)
    return "" if wanted else RULED


def reason_warnings(reasons: Mapping[str, str], advice: str = "") -> list[str]:
    """One line for each reason, given the one that keeps each array from being compressed."""
    names = defaultdict(list)
    for name, reason in reasons.items():
        names[reason].append(name)
    return [
        (f"{first} and {len(more)} more are" if more else f"{first} is")
        + f" kept byte for byte ({reason})"
        + f"; {advice}" * bool(advice)
        for reason, (first, *more) in names.items()
    ]
