"""The error bound, from what the user asks to the numbers that errors are held against.

A `Target` (in `options`) is what the user asks. A `Bound` is that target as it holds for one array,
given what its file declares. `Limits` are the numbers that follow for its values, or for one tile.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from tsvdcli.core.arrays import Array, DType, Indices, Region, pieces
from tsvdcli.core.frames import Frames
from tsvdcli.core.measures import Errors, distance, missing_at, pooled
from tsvdcli.core.noise import Noise, NoiseLimit
from tsvdcli.core.options import DEFAULT_SHARES, Target
from tsvdcli.core.statistics import ArrayStatistics, Statistics, short_axes
from tsvdcli.core.threads import thread_map

UNSCALED = (1.0, 0.0)
_WORTH_WEIGHING = 1.1
"""Uneven errors along an axis must allow this much more error overall, or they are not tried."""
_MEAN_DECIDES = 0.9
"""The limit on the mean is said to decide where this share of it is used."""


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

    def largest(self, before: Array, after: Array, missing: Array | None) -> float:
        """The largest share that any value is off by."""
        if missing is not None:
            before, after = before[~missing], after[~missing]
        errors = distance(after, before)
        changed = errors > 0
        with np.errstate(all="ignore"):
            shares = (errors[changed] + np.float64(self.rounding)) / abs(self.seen(before[changed]))
        return float(shares.max(initial=0))


@dataclass(frozen=True)
class Limits:
    """What the errors of an array or a tile must stay within, in the units that are stored.

    `along` has the largest RMSE at each index of some axes, where 0 means exact. The errors are
    measured along all of these axes, even where a limit is infinite. `shift` is how far the mean
    may move.

    The encoder can spend its bytes unevenly along one `axis`. `each` then has the RMSE that it
    should aim for at each index, so that all the other limits hold too.

    `max_along` has the largest error at each index of an axis, where that differs among them.
    `max_error` is then the tightest that allows any, and is what the encoder works to.

    The errors of a folder's `frames` are measured one by one, and may have limits of their own.

    A tile may have a `size` in bytes instead. With neither, the rank in the options holds.
    """

    rmse: float | None = None
    max_error: float | None = None
    each: tuple[float, ...] | None = None
    axis: int | None = None
    along: Mapping[int, Array] = field(default_factory=dict, compare=False)
    shift: float | None = None
    relative: RelativeLimit | None = None
    size: int | None = None
    max_along: Mapping[int, Array] = field(default_factory=dict, compare=False)
    noise: NoiseLimit | None = None
    frames: Frames | None = field(default=None, compare=False)

    @property
    def is_bound(self) -> bool:
        return (self.rmse, self.max_error, self.each, self.relative, self.noise) != (None,) * 5

    @property
    def is_exact(self) -> bool:
        return 0 in (self.rmse, self.max_error)

    @property
    def even_rmse(self) -> float | None:
        """The RMSE that meets the limit of each index, if the errors are spread evenly."""
        least = [float(each[each > 0].min(initial=math.inf)) for each in self.along.values()]
        rmse = min([math.inf if self.rmse is None else self.rmse, *least])
        return rmse if rmse < math.inf else None

    def on_values_in(self, region: Region) -> Limits:
        """With one limit on each value, and the noise and the frames, of a region."""
        limits = replace(self, noise=self.noise.within(region)) if self.noise else self
        limits = replace(limits, frames=self.frames.within(region)) if self.frames else limits
        for axis, each in self.max_along.items():
            limits = replace(limits, max_error=_tightest(each[region[axis]]), max_along={})
        return limits

    def measure_piece(
        self, before: Array, after: Array, missing: Array | None, at: Region
    ) -> Errors:
        """All the errors that these limits are about, in a region small enough to take at once."""
        errors = self.frames and self.frames.within(at).measure(before, after, missing)
        if not errors or self.along:
            found = Errors.of_piece(before, after, missing, self.along).within_region(at)
            errors = replace(found, by_frame=errors.by_frame) if errors else found
        if self.relative and errors.max_error < math.inf:
            errors = replace(errors, relative=self.relative.largest(before, after, missing))
        if self.noise and errors.max_error < math.inf:
            errors = replace(errors, by_level=self.noise.within(at).sums(before, after, missing))
        return errors

    def measure(self, original: Array, restored: Array, missing: Array | None) -> Errors:
        def of_piece(at: Region) -> Errors:
            return self.measure_piece(original[at], restored[at], missing_at(missing, at), at)

        return Errors.merge(thread_map(of_piece, pieces(original.shape)))

    def on_each_value(self, errors: Errors) -> Iterator[tuple[str, float, float]]:
        """The limits on single values: what each is about, the error, and what is allowed."""
        if self.max_along and self.max_along.keys() <= errors.along.keys():
            for axis, each in self.max_along.items():
                found = errors.along[axis]
                index, error, limit = _worst_index(found.max_error, found.start, each)
                yield f"{{}} at index {index} of axis {axis} is off by", error, limit
        elif self.max_error is not None:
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
                index, error, limit = _worst_index(found.rmse, found.start, self.along[axis])
                yield f"the RMSE of {{}} at index {index} of axis {axis} is", error, limit
        if self.noise:
            text = "at one level of brightness, the error of {} over its noise is"
            yield text, self.noise.worst(errors.by_level), self.noise.share
        if self.shift is not None:
            yield "the mean of {} has moved by", abs(errors.shift), self.shift

    def _all_checks(self, errors: Errors) -> list[tuple[str, float, float]]:
        on_frames = self.frames.checks(errors.by_frame) if self.frames else ()
        return [*self.on_average(errors), *self.on_each_value(errors), *on_frames]

    def share(self, errors: Errors) -> float:
        """How much of the tightest limit the errors use. All limits hold if it is at most 1."""
        if errors.max_error == math.inf:
            return math.inf
        return largest_share(self._all_checks(errors)) or 0.0

    def fault(self, name: str, errors: Errors) -> str | None:
        """How the errors break these limits, if they do."""
        if errors.max_error == math.inf:
            return f"values of {name} that must be exact differ"
        for text, error, limit in self._all_checks(errors):
            if not error <= limit:
                return f"{text.format(name)} {error:.6g}, over the {limit:.6g} allowed"
        return None


EXACT = Limits(rmse=0.0)


def _tightest(limits: Array) -> float:
    """The least limit that allows any error, or 0 if there is none."""
    allowing = limits[(limits > 0) & (limits < math.inf)]
    return float(allowing.min()) if allowing.size else 0.0


def _worst_index(errors: Array, start: int, limits: Array) -> tuple[int, float, float]:
    """The index that uses most of its limit, its error, and that limit. Errors begin at `start`."""
    limits = limits[start : start + len(errors)]
    with np.errstate(all="ignore"):
        k = int(np.argmax(np.where(errors > 0, errors / limits, -1.0)))
    return start + k, float(errors[k]), float(limits[k])


def largest_share(checks: list[tuple[str, float, float]]) -> float | None:
    """The largest error over its limit, or None if no limit is finite."""
    shares = (
        error / limit if limit else math.inf if error else 0.0
        for _, error, limit in checks
        if limit < math.inf
    )
    return max(shares, default=None)


class Decider(NamedTuple):
    """The tightest part of the default target, and the axis at which or along which it holds."""

    name: str
    axis: int | None = None


@dataclass(frozen=True)
class Bound:
    """A target as it holds for one array.

    Each index of the axis `per` meets the target by itself. The indices in `alpha` are exact, and
    count in no norm. A reader sees value·scale + offset, where `scaling` has the scale and the
    offset, and the target holds both on that and on the stored numbers. Under `physical`, the
    target's amounts hold only on what the reader sees. Under `of_range`, they are shares of the
    range. The default target of format 2 had only its first two parts, and `is_former` says so.
    Under a target in the `noise`, that has been estimated for each index of `per`, or for all.
    Each file of a folder has at most the relative error `file_tol`, if that is set.
    """

    target: Target = Target()
    per: int | None = None
    alpha: Indices | None = None
    scaling: tuple[float, float] = UNSCALED
    physical: bool = False
    of_range: bool = False
    is_former: bool = False
    noise: tuple[Noise, ...] = ()
    file_tol: float | None = None

    @property
    def is_default(self) -> bool:
        return self.target.is_default and not self.is_former

    def limits(self, statistics: ArrayStatistics, precision: float = 0.0) -> Limits:
        """`precision` is the relative spacing of the type. A variation below it is none."""
        data = statistics.overall
        along = {axis: np.full(len(found), math.inf) for axis, found in statistics.by_index.items()}
        rmses = []
        for (_, axis), allowed in self._allowed(statistics, precision):
            if isinstance(allowed, list):
                assert axis is not None
                along[axis] = np.minimum(along[axis], allowed)
            else:
                rmses.append(allowed)
        limits = Limits(
            min(rmses, default=None),
            self._amount("max_error", data),
            along=along,
            relative=self.relative_limit(data),
            noise=self.noise_limit(data),
            frames=self._limited_frames(statistics),
        )
        is_share = self.of_range or "max_error" in self.target.percentages
        if limits.max_error is not None and self.per is not None and is_share:
            each = np.array([self._max_error_of(d) for d in statistics.by_index[self.per]])
            along[self.per] = np.where(each == 0, 0.0, along[self.per])
            limits = replace(
                limits, max_error=_tightest(each), along=along, max_along={self.per: each}
            )
        if self.is_default or self.noise:
            seen = data.magnitude
            if self._offset and data.count:  # the mean magnitude that a reader sees is no less
                rms, ends = self.seen_rms(data), (data.low + self._offset, data.high + self._offset)
                seen = rms * (rms / (max(map(abs, ends)) or 1))
            limits = replace(limits, shift=DEFAULT_SHARES["mean"] * min(data.magnitude, seen))
        return limits if limits.noise else _with_weighed_axis(limits, statistics, self.per)

    @property
    def noise_grows(self) -> bool:
        return any(noise.growth for noise in self.noise)

    def noise_limit(self, data: Statistics) -> NoiseLimit | None:
        """Uniform noise needs none, since it gives a plain limit on the RMSE."""
        if not (self.target.noise and self.noise_grows):
            return None
        least = min(noise.least for noise in self.noise if noise.least)
        share = max(self.target.noise - self._rounding(data) / least, 0.0)
        return NoiseLimit(share, dict(enumerate(self.noise)), self.per)

    def error_over_noise(self, errors: Errors) -> float:
        """In the channel, and at the level of brightness, where it is largest."""
        if self.noise_grows:
            return NoiseLimit.worst(errors.by_level)
        rmses = (
            errors.along[self.per].rmse if self.noise and self.per is not None else [errors.rmse]
        )
        pairs = zip(rmses, self.noise, strict=False)
        return max((float(rmse) / noise.overall for rmse, noise in pairs if noise.sigma), default=0)

    def _limited_frames(self, statistics: ArrayStatistics) -> Frames | None:
        if not (frames := statistics.frames) or self.file_tol is None:
            return frames
        of_file = replace(self, target=Target(tol=self.file_tol))
        counts = np.array([data.count for data in statistics.by_frame])
        rmses = np.array([of_file._rmse(data) for data in statistics.by_frame])
        return replace(frames, allowed=rmses * np.sqrt(counts / frames.size), counts=counts)

    def worst_file(self, statistics: ArrayStatistics, errors: Errors) -> tuple[str, float] | None:
        """The name and the relative error, as a reader sees it, of the one that is furthest off."""
        if not (frames := statistics.frames) or not any(errors.by_frame.values()):
            return None

        def relative(number: int) -> float:
            data = statistics.by_frame[number]
            norm = self.seen_rms(data) * math.sqrt(data.count / frames.size)
            return errors.by_frame[number] / norm if norm else math.inf

        worst = max((number for number, error in errors.by_frame.items() if error), key=relative)
        return frames.names[worst], relative(worst)

    def relative_limit(self, data: Statistics) -> RelativeLimit | None:
        if (share := self.target.max_relative_error) is None:
            return None
        if self._offset:
            return RelativeLimit(share, self._offset, self._rounding(data))
        return RelativeLimit(max(share - self._rounding(data) / (data.peak or 1), 0.0))

    def decider(
        self, statistics: ArrayStatistics, precision: float, errors: Errors
    ) -> Decider | None:
        """Which part of the default target is the tightest here."""
        if not self.target.is_default:
            return None
        shift = self.limits(statistics, precision).shift if errors.shift else None
        if shift is not None and abs(errors.shift) >= _MEAN_DECIDES * shift:
            return Decider("mean")
        candidates, of_per = [], set()
        for decider, allowed in self._allowed(statistics, precision):
            if isinstance(allowed, list):
                allowed = min((a for a in allowed if 0 < a < math.inf), default=math.inf)
            candidates.append((allowed, decider))
        tightest = min(candidates, key=lambda pair: pair[0])[1]
        if self.per is None or tightest.axis != self.per or tightest.name == "variation":
            return tightest
        for data in statistics.by_index[self.per]:
            if data.deviation:
                of_per.add("tol" if self._rmse(data) <= self._by_deviation(data) else "deviation")
        return Decider("both" if len(of_per) > 1 else next(iter(of_per), "deviation"))

    def as_stored(self, values: Sequence[float], dtype: DType) -> list[float]:
        """The values, and the stored numbers that a reader sees as them."""
        scale, offset = self.scaling
        unscaled = [(value - offset) / scale for value in values if self.scaling != UNSCALED]
        if dtype.kind in "iu":
            unscaled = [round(value) for value in unscaled if math.isfinite(value)]
        return [*values, *unscaled]

    def seen_rms(self, data: Statistics) -> float:
        """The root mean square of what a reader sees, divided by the scale.

        NIfTI adds the offset to both parts of a complex value, and NumPy to the real part alone.
        The smaller result gives a bound that holds for either reader.
        """
        imaginary = min(abs(data.mean.imag), abs(data.mean.imag + self._offset))
        return math.hypot(data.mean.real + self._offset, imaginary, data.deviation)

    @property
    def _offset(self) -> float:
        return self.scaling[1] / self.scaling[0]

    def _allowed(
        self, statistics: ArrayStatistics, precision: float
    ) -> Iterator[tuple[Decider, float | list[float]]]:
        """Each limit on the RMSE: of the whole array, or of each index of the decider's axis."""
        target, data, per = self.target, statistics.overall, self.per
        if target.noise and self.noise:
            # Noise that grows has its own limit, so only a channel that has none needs one here.
            each = [
                math.inf
                if noise.sigma and self.noise_grows
                else max(target.noise * noise.overall - self._rounding(data), 0.0)
                for noise in self.noise
            ]
            if per is not None or not self.noise_grows:
                yield Decider("noise", per), each[0] if per is None else each
        if target.allowed_rmse(1.0, 1.0) is None:
            return
        parts = {"tol": self._rmse} | (
            {"deviation": self._by_deviation} if target.is_default else {}
        )
        for name, rule in parts.items():
            if per is None:
                yield Decider(name), rule(data)
            else:
                yield (
                    Decider(name, per),
                    [rule(d) if d.count else math.inf for d in statistics.by_index[per]],
                )
        if not self.is_default:
            return
        slack = self._rounding(data)
        for axis, variation in statistics.variation.items():
            if variation > max(precision * data.rms, slack):
                yield (
                    Decider("variation", axis),
                    max(DEFAULT_SHARES["variation"] * variation - slack, 0),
                )
        lengths = {axis: len(found) for axis, found in statistics.by_index.items()}
        for axis in (axis for axis, length in lengths.items() if short_axes((length,))):
            found = statistics.by_index[axis]
            yield (
                Decider("deviation", axis),
                [self._by_deviation(d) if d.count else math.inf for d in found],
            )

    def _rmse(self, data: Statistics) -> float:
        if (rmse := self._amount("rmse", data)) is not None:
            return rmse
        stored = self.target.allowed_rmse(data.rms, data.half_range) or 0.0
        seen = self.target.allowed_rmse(self.seen_rms(data), data.half_range) or 0.0
        return max(min(stored, seen - self._rounding(data)), 0.0)

    def _max_error_of(self, index: Statistics) -> float:
        """Whole numbers that may not move by 1 are exact, and need not hold back the others."""
        if not index.count:
            return math.inf
        limit = self._amount("max_error", index) or 0.0
        return 0.0 if isinstance(index.low, int) and limit < 1 else limit

    def _by_deviation(self, data: Statistics) -> float:
        return max(DEFAULT_SHARES["deviation"] * data.deviation - self._rounding(data), 0.0)

    def _amount(self, name: str, data: Statistics) -> float | None:
        """The target's `rmse` or `max_error` in the stored units."""
        amount: float | None = getattr(self.target, name)
        if amount is None:
            return None
        slack = self._rounding(data)
        seen = max(amount / abs(self.scaling[0]) - slack, 0.0)
        absolute = seen if self.physical else min(seen, amount)
        # A reader's range, taken in single precision, can be a little smaller than the true one.
        of_range = max(amount * (1 - 2e-7) * 2 * data.half_range - slack * (1 + amount), 0.0)
        if self.of_range:
            return of_range
        return min(absolute, of_range) if name in self.target.percentages else absolute

    def _rounding(self, data: Statistics) -> float:
        """How much a reader's own arithmetic may add to an error, as it scales the values."""
        scale, offset = self.scaling
        if self.scaling == UNSCALED or not data.count:
            return 0.0
        peak = data.peak + abs(offset / scale)
        is_whole = isinstance(data.low, int) and scale % 1 == offset % 1 == 0
        if is_whole and peak * abs(scale) < 1 << 24:
            return 0.0
        with np.errstate(over="ignore"):
            is_single = float(np.float32(scale)) == scale  # readers work in the attribute's type
        return 2 * peak * float(np.finfo(np.float32 if is_single else np.float64).eps)


def precision_of(dtype: DType) -> float:
    return float(np.finfo(dtype).eps) if dtype.kind in "fc" else 0.0


def capped(each: Array, counts: Sequence[int], cap: float) -> Array:
    """The limits of some indices, with the loosest lowered until together they come to `cap`."""
    order = [k for k in np.argsort(each).tolist() if counts[k]]
    room = left = float(sum(counts))  # `room` is in squares of the cap
    for k in order if 0 < cap < math.inf else ():
        level = cap * math.sqrt(room / left)
        if each[k] >= level:
            return np.where(counts, np.minimum(each, level), each)
        room, left = room - counts[k] * (each[k] / cap) ** 2, left - counts[k]
    return each


def _with_weighed_axis(limits: Limits, statistics: ArrayStatistics, per: int | None) -> Limits:
    """Chooses the axis along which uneven errors leave the encoder the most room, if any does."""
    least: Mapping[int, float] = {
        axis: float(each[each > 0].min(initial=math.inf)) for axis, each in limits.along.items()
    }
    overall = math.inf if limits.rmse is None else limits.rmse
    even, best = limits.even_rmse or math.inf, None
    if not overall:
        return limits
    for axis in (axis for axis in least if least[axis] < math.inf or axis == per):
        counts = [data.count for data in statistics.by_index[axis]]
        cap = min([overall, *(limit for other, limit in least.items() if other != axis)])
        each = capped(limits.along[axis], counts, cap).tolist()
        room = pooled((n, limit) for n, limit in zip(counts, each, strict=True) if limit)
        if (room > _WORTH_WEIGHING * even or axis == per) and (not best or room > best[0]):
            best = room, axis, tuple(each)
    return replace(limits, axis=best[1], each=best[2]) if best else limits
