"""What each --effort spends its time on. One decoder reads what any of them writes."""

from __future__ import annotations

from typing import NamedTuple


class Effort(NamedTuple):
    sampling: float
    """The size of the planner's samples, against the default's."""
    second_looks: int
    """How often the axes are judged again once another one's basis has changed."""
    trusted_values: int
    """Up to this size, a tile that resembles the last one takes its plan without trials."""
    plans_coded: int
    """How many of the most promising layouts are coded in full."""
    refits: int
    """Rounds of fitting Q to the values that survive quantisation."""
    context_sampling: float
    """The same as `sampling` for fitting the context weights, or 0 for fixed and quick ones."""
    filter_taps: int
    feedback_rounds: int
    """Rounds of moving the coefficients against the error that their last rounding left."""
    probes: bool
    """Whether a trial encoding corrects the first guess at the step."""
    slack: float
    """The share of the bound that may stay unused."""
    exact_rank: bool


# fmt: off
EFFORTS = {
    #                  sampling looks trusted plans refits contexts taps feedback probes slack exact
    "fast":    Effort(0.25,     0,    1 << 62, 1,   0,     0,       0,   0,       False, 0.15,  False),  # noqa: E501
    "default": Effort(1,        1,    1 << 15, 1,   0,     1,       8,   0,       True,  0.009, True),  # noqa: E501
    "best":    Effort(4,        2,    0,       4,   12,    8,       24,  2,       True,  0.002, True),  # noqa: E501
}
# fmt: on
