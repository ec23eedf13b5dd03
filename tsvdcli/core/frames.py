"""The frames of a folder's array, each of which is one file: their errors, and their limits."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.core.arrays import Array, Region, Shape, part_of, region_shape
from tsvdcli.core.measures import Errors
from tsvdcli.core.variable import Variable


@dataclass(frozen=True, eq=False)
class Frames:
    """Those that a region of an array meets. `numbers` has the shape of its leading axes.

    The other fields go by these numbers. A frame's *error* is the root mean square over all its
    `size` places, with 0 where a value does not count, so the errors of its parts add up as
    squares. The region holds the share `portion` of each frame.

    `allowed` has the largest error of each whole frame, if there is a limit, and `counts` the
    number of its values that count. Frames that are `exact` are stored so, by the encoder's choice.
    """

    names: tuple[str, ...]
    numbers: Array
    size: int
    portion: float = 1.0
    allowed: Array | None = None
    counts: Array | None = None
    exact: Array | None = None

    @classmethod
    def of(cls, variable: Variable) -> Frames | None:
        if not (variable.files and variable.shape):
            return None
        front = len(variable.shape) - variable.frame_axes
        numbers = np.arange(len(variable.files)).reshape(variable.shape[:front])
        return cls(variable.files, numbers, math.prod(variable.shape[front:]))

    def within(self, region: Region) -> Frames:
        front = self.numbers.ndim
        portion = math.prod(region_shape(region[front:])) / self.size
        return replace(self, numbers=part_of(self.numbers, region[:front]), portion=portion)

    def without(self, axis: int, is_left_out: Array) -> Frames:
        """For the values that remain when some indices are exact."""
        if axis >= self.numbers.ndim:
            return self
        return replace(self, numbers=self.numbers.compress(~is_left_out, axis))

    def in_rows(self, values: Array) -> Array:
        return values.reshape(self.numbers.size, -1)

    def exact_mask(self, shape: Shape) -> Array | None:
        """Which values of the region lie in `exact` frames, or None if none do."""
        if self.exact is None or not (cells := np.asarray(self.exact[self.numbers])).any():
            return None
        return np.broadcast_to(cells.reshape(*cells.shape, *[1] * (len(shape) - cells.ndim)), shape)

    def measure(self, before: Array, after: Array, missing: Array | None) -> Errors:
        """Like `Errors.of_piece`, with the errors `by_frame`."""
        missing = None if missing is None else self.in_rows(missing)
        errors = Errors.of_piece(self.in_rows(before), self.in_rows(after), missing, [0])
        if not (found := errors.along.get(0)):
            return errors
        each = found.rmse * np.sqrt(found.counts / self.size)
        by_frame = dict(zip(self.numbers.ravel().tolist(), each.tolist(), strict=True))
        return replace(errors, along={}, by_frame=by_frame)

    @property
    def _part(self) -> float:
        """The parts of a frame leave a margin, for the rounding as their errors are added up."""
        return math.sqrt(self.portion) * (1 - 1e-9 * (self.portion < 1))

    def limit(self, number: int) -> float:
        """The region's part of what a frame is allowed."""
        return math.inf if self.allowed is None else self.allowed[number] * self._part

    def beyond(self, by_frame: Mapping[int, float]) -> list[int]:
        """The numbers of the frames whose errors pass their limits."""
        return [number for number, error in by_frame.items() if not error <= self.limit(number)]

    def checks(self, by_frame: Mapping[int, float]) -> Iterator[tuple[str, float, float]]:
        """As in `Limits.on_average`, for the frame that uses most of its limit."""
        if self.allowed is not None and any(by_frame.values()):
            with np.errstate(divide="ignore", over="ignore"):
                shares = {k: error / self.limit(k) for k, error in by_frame.items() if error}
            worst = max(shares, key=shares.__getitem__)
            name = self.names[worst].replace("{", "{{").replace("}", "}}")
            yield f"the RMSE of {{}} in {name} is", by_frame[worst], float(self.limit(worst))
