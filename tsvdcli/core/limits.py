# MOVED
from tsvdcli.core.arrays import Array
from tsvdcli.core.bound import Limits, RelativeLimit, largest_share
from tsvdcli.core.mask import Mask
from tsvdcli.core.measures import Fills

__all__ = ["Limits", "RelativeLimit", "has_new_gaps", "largest_share"]


def has_new_gaps(restored: Array, gaps: Array | None, fills: Fills) -> bool:
    return Mask(gaps, fills).has_new_fills(restored)
