"""What each --effort spends its time on. One decoder reads what any of them writes."""

from __future__ import annotations

import lzma
from typing import NamedTuple

from tsvdcli.core import options


class Effort(NamedTuple):
    sampling: float
    """The size of the planner's samples, against the default's."""
    surveys_all: bool
    """Whether tiles share a target by transforms of all their values, or of a part."""
    second_looks: int
    """How often the axes are judged again once another one's basis has changed."""
    trusted_values: int
    """Up to this size, a tile that resembles the last one takes its plan without trials."""
    sides_tried: int
    """On how many axes a Q for each run of slices is tried."""
    seeks_factors: bool
    """Whether a tile that is smallest without factors gets them, by a learned basis or a split."""
    plans_coded: int
    """How many of the most promising layouts are coded in full."""
    worth_a_try: float
    """Another coding is carried out if its estimate is below this share of the best size so far."""
    reflections: int
    """The most for a run, though a single slice may have half its side."""
    refits: int
    """Rounds of fitting Q to the values that survive quantisation."""
    context_sampling: float
    """The same as `sampling` for fitting the context weights, or 0 for fixed and quick ones."""
    trellis: bool
    filter_taps: int
    feedback_rounds: int
    """Rounds of moving the coefficients against the error that their last rounding left."""
    tidies_counts: bool
    """Whether counts and the like also try moving single values towards their neighbours."""
    probes: bool
    """Whether a forecast of the error corrects the first guess at the step."""
    slack: float
    """The share of the bound that may stay unused."""
    exact_rank: bool
    """Whether the whole tensor's tubal rank is exact."""
    exactly_ranked_values: int
    """Up to this size a tile's own tubal rank is exact, and beyond it an estimate."""
    predictor_taps: int
    """The most neighbours from which an exact number is predicted."""
    lzma_preset: int | None
    """LZMA's setting for text and other bytes, or None to leave them to zstd."""


# fmt: off
_TABLE = {
    #                    fast     default  best
    "sampling":         (0.25,    1,       4),
    "surveys_all":      (False,   False,   True),
    "second_looks":     (0,       1,       2),
    "trusted_values":   (1 << 62, 1 << 15, 0),
    "sides_tried":      (0,       2,       2),
    "seeks_factors":    (False,   True,    True),
    "plans_coded":      (1,       1,       3),
    "worth_a_try":      (0.8,     0.97,    1.05),
    "reflections":      (16,      48,      64),
    "refits":           (0,       0,       12),
    "context_sampling": (0,       1,       8),
    "trellis":          (False,   True,    True),
    "filter_taps":      (0,       8,       24),
    "feedback_rounds":  (0,       0,       1),
    "tidies_counts":    (False,   False,   True),
    "probes":           (False,   True,    True),
    "slack":            (0.15,    0.011,   0.002),
    "exact_rank":       (False,   True,    True),
    "exactly_ranked_values": (0,  1 << 17, 1 << 62),
    "predictor_taps":   (6,       16,      32),
    "lzma_preset":      (None,    6,       9 | lzma.PRESET_EXTREME),
}
# fmt: on

EFFORTS = {
    name: Effort._make(_TABLE[setting][column] for setting in Effort._fields)
    for column, name in enumerate(options.EFFORTS)
}
