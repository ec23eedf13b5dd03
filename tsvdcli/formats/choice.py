"""Which arrays of a file of many are compressed, and what the user is told of the others."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

from tsvdcli.arrays import DType, Shape, is_numeric
from tsvdcli.formats.protocol import KeptArray, Selection, Source, Variable

NOT_NUMBERS = "not numbers"
FEW_AXES = "fewer than three axes"
RULED = "a rule asks for it"
NOT_CHOSEN = "needed by a chosen array"
PALETTE = "labels with a palette"
_NO_TENSOR = (
    "no array has three or more axes, so all is kept exactly; --dataset or --rule changes that"
)
ONLY_CHOSEN = "only the chosen datasets are in the archive; keep the original for the rest"


def reason_to_keep(
    name: str, shape: Shape, dtype: DType, selection: Selection, habit: str = ""
) -> str:
    """Why an array stays exact, or ''. A rule or --dataset overrides `habit`, the usual reason."""
    if not is_numeric(dtype):
        return NOT_NUMBERS
    if 0 in shape:
        return "empty"
    wanted = selection.compresses(name)
    if wanted is None:
        return habit or FEW_AXES * (len(shape) < 3)
    return "" if wanted else RULED


def obstacle_warnings(obstacles: Mapping[str, str], advice: str = "") -> list[str]:
    """One line for each obstacle, given the one that keeps each array from being compressed."""
    names = defaultdict(list)
    for name, obstacle in obstacles.items():
        names[obstacle].append(name)
    return [
        (f"{first} and {len(more)} more are" if more else f"{first} is")
        + f" kept byte for byte ({obstacle})"
        + f"; {advice}" * bool(advice)
        for obstacle, (first, *more) in names.items()
    ]


def all_exact_warnings(source: Source) -> list[str]:
    """Says so if nothing is compressed, unless the user asked for that."""
    arrays: list[Variable | KeptArray] = [*source.variables, *source.kept]
    if any(array.reason in ("", RULED) for array in arrays):
        return []
    if any(len(array.shape) >= 3 for array in arrays):
        return ["every array is kept exactly, for the reason beside it; --rule overrides most"]
    return [_NO_TENSOR]
