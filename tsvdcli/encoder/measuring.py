# MOVED
from tsvdcli.bitstream.restoring import Restoration
from tsvdcli.core.arrays import Array
from tsvdcli.core.mask import Mask
from tsvdcli.core.measures import Errors, Fills
from tsvdcli.encoder import checker
from tsvdcli.encoder.goal import Goal


def measure(
    restored: Restoration, original: Array, fills: Fills, goal: Goal, everywhere: bool
) -> tuple[Errors, Errors]:
    return checker.measure(restored, original, Mask(goal.gaps, fills), goal, everywhere)
