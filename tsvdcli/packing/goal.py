"""What one tile has to achieve."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Goal:
    """A tile's part of the target. With none of these set, the rank in the options holds.

    Errors are also measured for each index of `axis`. `each` then bounds the RMSE of every such
    index of the tile, where 0 is exact and infinity is no bound; `rmse` may be set as well.
    `exact` is an axis, and those of the tile's indices along it that come back exactly.
    """

    rmse: float | None = None
    max_error: float | None = None
    size: int | None = None
    axis: int | None = None
    each: tuple[float, ...] | None = None
    exact: tuple[int, tuple[int, ...]] | None = None

    @property
    def is_bound(self) -> bool:
        return (self.rmse, self.max_error, self.each) != (None, None, None)

    @property
    def is_exact(self) -> bool:
        return 0 in (self.rmse, self.max_error)


EXACT = Goal(rmse=0.0)
