"""What one tile has to achieve."""

from __future__ import annotations

from dataclasses import dataclass, field

from tsvdcli.core.arrays import Array
from tsvdcli.core.limits import Limits


@dataclass(frozen=True)
class Goal(Limits):
    """A tile's part of its array's limits, or a `size` in bytes.

    With neither, the rank in the options holds. The values under `gaps` come back exactly, and
    count in no error. Those under `holes` may come back as anything.
    """

    size: int | None = None
    gaps: Array | None = field(default=None, compare=False)
    holes: Array | None = field(default=None, compare=False)

    @property
    def is_bound(self) -> bool:
        return (self.rmse, self.max_error, self.each, self.relative) != (None,) * 4

    @property
    def is_exact(self) -> bool:
        return 0 in (self.rmse, self.max_error)


EXACT = Goal(rmse=0.0)
