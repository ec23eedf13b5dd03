"""What one tile has to achieve."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Goal:
    """A tile's part of the target. With none of these set, the rank in the options holds."""

    rmse: float | None = None
    max_error: float | None = None
    size: int | None = None

    @property
    def is_bound(self) -> bool:
        return self.rmse is not None or self.max_error is not None

    @property
    def is_exact(self) -> bool:
        return 0 in (self.rmse, self.max_error)


EXACT = Goal(rmse=0.0)
