"""The search for the quantiser step that lands just within a limit."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

USUAL_SLACK = 0.009
"""The share of a limit that may stay unused."""

_MOST_TRIES = 14
_PATIENCE_LOST, _ALWAYS_ENOUGH = 0.003, 0.975
"""Each try widens the share that is accepted, down to a floor."""


def correction(share: float, slope: float, slack: float) -> float:
    """The change of log(step) that should bring `share` of the limit to just under all of it."""
    return max(min(math.log((1 - slack / 2) / min(max(share, 1e-3), 1e3)) / slope, 2.0), -2.0)


def land(
    attempt: Callable[[float], tuple[float, Result | None]],
    step: float,
    slope: float,
    finest: float,
    coarsest: float,
    slack: float = USUAL_SLACK,
) -> Result | None:
    """The result that uses most of a limit without passing it, or None if none keeps it.

    `attempt` gives the share of the limit that a step uses. `slope` is a first guess at
    d log(share) / d log(step): positive for an error and negative for a size.
    """
    best: tuple[float, Result | None] | None = None
    within = beyond = previous = None
    for tries in range(_MOST_TRIES):
        step = min(max(step, finest), coarsest)
        share, result = attempt(step)
        here = math.log(step), math.log(min(max(share, 1e-3), 1e3))
        if share <= 1:
            within = here
            if best is None or share >= best[0]:
                best = share, result
        else:
            beyond = here
        if best and best[0] >= min(
            max(1 - slack - _PATIENCE_LOST * tries, _ALWAYS_ENOUGH), 1 - slack
        ):
            break
        if previous and previous[0] != here[0]:
            measured = (here[1] - previous[1]) / (here[0] - previous[0])
            slope *= min(max(measured / slope, 0.3), 3.0)
        previous = here
        aimed = here[0] + correction(share, slope, slack)
        if within and beyond:
            low, high = sorted((within[0], beyond[0]))
            if high - low < 1e-4:
                break
            if not low < aimed < high or tries % 3 == 2:
                aimed = (low + high) / 2
        elif step == (coarsest if aimed > here[0] else finest):
            break
        step = math.exp(aimed)
    return best[1] if best else None
