"""The numbers that the errors of an array, or of a tile, must stay within."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from tsvdcli.core.arrays import Array, Region, pieces
from tsvdcli.core.measures import Errors, Fills, distance, find_gaps, gaps_at
from tsvdcli.core.threads import thread_map


@dataclass(frozen=True)
class RelativeLimit:
    """Each value stays within `share` of its own magnitude, as a reader sees it.

    A reader sees the stored number plus `offset`, times a scale that does not matter here. Its
    own arithmetic may add `rounding` to any error.
    """

    share: float
    offset: float = 0.0
    rounding: float = 0.0

    def seen(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return values.astype(np.result_type(values, np.float64)) + self.offset

    def largest(self, before: Array, after: Array, gaps: Array | None) -> float:
        """The largest share that any value is off by."""
        if gaps is not None:
            before, after = before[~gaps], after[~gaps]
        errors = distance(after, before)
        changed = errors > 0
        with np.errstate(all="ignore"):
            shares = (errors[changed] + np.float64(self.rounding)) / abs(self.seen(before[changed]))
        return float(shares.max(initial=0))


@dataclass(frozen=True)
class Limits:
    """In the units that are stored.

    `along` has the largest RMSE at each index of some axes, where 0 means exact. The errors are
    measured along all of these axes, even where a limit is infinite. `shift` is how far the mean
    may move.

    The encoder can spend its bytes unevenly along one `axis`. `each` then has the RMSE that it
    should aim for at each index, so that all the other limits hold too.
    """

    rmse: float | None = None
    max_error: float | None = None
    each: tuple[float, ...] | None = None
    axis: int | None = None
    along: Mapping[int, Array] = field(default_factory=dict, compare=False)
    shift: float | None = None
    relative: RelativeLimit | None = None

    @property
    def even_rmse(self) -> float | None:
        """The RMSE that meets the limit of each index, if the errors are spread evenly."""
        least = [float(each[each > 0].min(initial=math.inf)) for each in self.along.values()]
        rmse = min([math.inf if self.rmse is None else self.rmse, *least])
        return rmse if rmse < math.inf else None

    def measure_piece(self, before: Array, after: Array, gaps: Array | None) -> Errors:
        """All the errors that these limits are about, for values few enough to take at once."""
        errors = Errors.of_piece(before, after, gaps, self.along)
        if not self.relative or errors.max_error == math.inf:
            return errors
        return replace(errors, relative=self.relative.largest(before, after, gaps))

    def measure(self, original: Array, restored: Array, gaps: Array | None) -> Errors:
        def of_piece(at: Region) -> Errors:
            errors = self.measure_piece(original[at], restored[at], gaps_at(gaps, at))
            return errors.within_region(at)

        return Errors.merge(thread_map(of_piece, pieces(original.shape)))

    def on_each_value(self, errors: Errors) -> Iterator[tuple[str, float, float]]:
        """The limits on single values: what each is about, the error, and what is allowed."""
        if self.max_error is not None:
            yield "{} is off by", errors.max_error, self.max_error
        if self.relative and errors.max_error:
            share = math.inf if errors.relative is None else errors.relative
            yield "{} is off by a share of", share, self.relative.share

    def on_average(self, errors: Errors) -> Iterator[tuple[str, float, float]]:
        """Like `on_each_value`, for the other limits. Each axis has its worst index."""
        if self.rmse is not None:
            yield "the RMSE of {} is", errors.rmse, self.rmse
        for axis, found in errors.along.items():
            if axis in self.along:
                allowed = self.along[axis][found.start : found.start + len(found.rmse)]
                with np.errstate(all="ignore"):
                    k = int(np.argmax(np.where(found.rmse > 0, found.rmse / allowed, -1.0)))
                text = f"the RMSE of {{}} at index {found.start + k} of axis {axis} is"
                yield text, float(found.rmse[k]), float(allowed[k])
        if self.shift is not None:
            yield "the mean of {} has moved by", abs(errors.shift), self.shift

    def share(self, errors: Errors) -> float:
        """How much of the tightest limit the errors use. All limits hold if it is at most 1."""
        if errors.max_error == math.inf:
            return math.inf
        return largest_share([*self.on_each_value(errors), *self.on_average(errors)]) or 0.0

    def fault(self, name: str, errors: Errors) -> str | None:
        """How the errors break these limits, if they do."""
        if errors.max_error == math.inf:
            return f"values of {name} that must be exact differ"
        for text, error, limit in (*self.on_average(errors), *self.on_each_value(errors)):
            if not error <= limit:
                return f"{text.format(name)} {error:.6g}, over the {limit:.6g} allowed"
        return None


def largest_share(checks: list[tuple[str, float, float]]) -> float | None:
    """The largest error over its limit, or None if no limit is finite."""
    shares = (
        error / limit if limit else math.inf if error else 0.0
        for _, error, limit in checks
        if limit < math.inf
    )
    return max(shares, default=None)


def has_new_gaps(restored: Array, gaps: Array | None, fills: Fills) -> bool:
    """Whether a value that counts has come back as a fill value."""
    found = find_gaps(restored, fills) if fills else None
    return found is not None and bool((found if gaps is None else found & ~gaps).any())
