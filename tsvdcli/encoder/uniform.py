"""The uniform quantiser: values rounded to evenly spaced levels, with no transform.

This wins on data with flat regions or few distinct values, such as labels and counts.
"""

from __future__ import annotations

import math

import numpy as np

from tsvdcli.bitstream.tile import Coding, uniform_values
from tsvdcli.bitstream.wire import Writer
from tsvdcli.core.arrays import CHUNK, Array, Region, energy, pieces
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder import tuning
from tsvdcli.encoder.checker import Checker
from tsvdcli.encoder.efforts import Effort
from tsvdcli.encoder.entropy.block_writer import (
    LARGEST_INTEGER,
    choose_axes,
    encode_differences,
    sample_boxes,
)
from tsvdcli.encoder.rate_control import search_step
from tsvdcli.encoder.tile import EncodedTile

_FINEST_STEP = 2 / LARGEST_INTEGER


class UniformQuantiser:
    """`estimate` is about how many bytes `encode` will come to."""

    def __init__(self, checker: Checker, effort: Effort, rival: float = math.inf) -> None:
        """`rival` is about the size of the tile's best other coding."""
        self._checker, self._effort = checker, effort
        self._working = checker.working_tile(np.dtype(np.float64), smooth=False)
        self._estimate_from(tuning.FIRST_GLANCE)
        if not tuning.CLEARLY_BEHIND * rival < self.estimate < math.inf:
            self._estimate_from(1.0)

    def _estimate_from(self, share: float) -> None:
        checker, working = self._checker, self._working
        self._boxes = working.convert(sample_boxes(working.values, share))
        # The commonest value, often a flat background, should be a level.
        self._distinct, counts = np.unique(self._boxes, return_counts=True)
        self.has_repeats = 2 * len(counts) < self._boxes.size
        self._anchor = float(self._distinct[np.argmax(counts)])
        self._boxes -= self._anchor
        self._coarsest = min(
            max(2 * (checker.reach - checker.spacing), checker.reach) * (1 - 1e-9), 4.0
        )
        rmse = min(max(checker.rmse, _FINEST_STEP / 64), 1.0)
        steps = rmse * 12**0.5 * 2 ** np.arange(4, -0.1, -0.25)
        self._step = min(
            next((s for s in steps if self._error_at(s) <= rmse), steps[-1]), self._coarsest
        )
        self.estimate = math.inf
        if self._step >= _FINEST_STEP:
            bits = choose_axes(np.rint(self._boxes / self._step).astype(np.int64))[1]
            self.estimate = tuning.UNIFORM_DISCOUNT * bits * working.values.size / 8 + len(
                checker.missing_data
            )

    def _error_at(self, step: float) -> float:
        sample = self._boxes.reshape(-1)[::5]
        return math.sqrt(energy(sample - np.rint(sample / step) * step) / sample.size)

    def _levels(
        self, step: float, pulls: Array | None = None, pull: float = 0.0, out: Array | None = None
    ) -> Array:
        """The levels or, if `out` is given, the working values that they stand for."""
        whole = np.int32 if step > 2.0**-29 else np.int64
        found = np.empty(self._working.shape, whole) if out is None else out

        def quantise(at: Region) -> None:
            steps = self._working.convert(
                self._working.values[at], None if out is None else out[at]
            )
            steps -= self._anchor
            steps /= step
            if pulls is not None:
                steps += (pull * pulls[at]).clip(-1, 1)
            np.rint(steps, out=steps)
            if out is None:
                found[at] = steps
            else:
                uniform_values(steps, step, self._anchor, steps)

        thread_map(quantise, pieces(found.shape, CHUNK // 2))
        return found

    def _share(self, step: float, pulls: Array | None = None, pull: float = 0.0) -> float:
        working = self._levels(step, pulls, pull, np.empty(self._working.shape))
        return self._checker.glance(working, True)[0]

    def _encoded(self, levels: Array, step: float) -> EncodedTile | None:
        block = encode_differences(levels, min(self._effort.context_sampling, 1))
        body = Writer().double(step, self._anchor).raw(block).finish()
        share, encoded = self._checker.check(self._checker.tile(Coding.LATTICE, body))
        return encoded if share <= 1 else None

    def _rounded(self) -> EncodedTile | None:
        def attempt(step: float) -> tuple[float, float]:
            return self._share(step), step

        finest, slack = (
            max(_FINEST_STEP, self._step / 64),
            max(self._effort.slack, tuning.USUAL_SLACK),
        )
        step = search_step(attempt, self._step, 1.0, finest, self._coarsest, slack)
        return None if step is None else self._encoded(self._levels(step), step)

    def _own_step(self) -> float | None:
        """The spacing of values that are evenly spaced already, as counts do."""
        offsets = self._distinct - self._anchor
        if not 1 < len(offsets) <= tuning.MOST_OWN_LEVELS:
            return None
        multiples = np.rint(offsets / np.median(np.diff(offsets)))
        step = float(offsets @ multiples / (multiples @ multiples))
        fits = self._error_at(step) < tuning.EVENLY_SPACED * self._checker.rmse
        return step if fits and _FINEST_STEP < step < self._checker.reach else None

    def _tidied(self, step: float) -> EncodedTile | None:
        """A coarser step would move most values. This moves only those that stand out."""
        levels = self._levels(step).astype(np.float32)
        spread: Array = levels
        for axis in np.flatnonzero(np.array(levels.shape) > 2).tolist():
            padded = np.moveaxis(
                np.pad(spread, [(int(a == axis),) * 2 for a in range(levels.ndim)], "edge"), axis, 0
            )
            spread = np.moveaxis((padded[:-2] + padded[1:-1] + padded[2:]) / 3, 0, axis)
        # Where neighbours vary by themselves, a move saves few bits.
        pulls = (spread - levels) / (tuning.QUIET_LEVEL + np.abs(spread))
        pulls *= 1 + 0.01 * np.random.default_rng(0).random(levels.shape, np.float32)  # no ties
        wanted = min((self._checker.rmse / step) ** 2, 0.5)
        first = 0.5 / (float(np.quantile(np.abs(pulls.reshape(-1)[::17]), 1 - wanted)) + 1e-9)

        def attempt(pull: float) -> tuple[float, float]:
            return self._share(step, pulls, pull), pull

        pull = search_step(
            attempt, first, tuning.PULL_SLOPE, first / 4, first * 4, 2 * tuning.USUAL_SLACK
        )
        return None if pull is None else self._encoded(self._levels(step, pulls, pull), step)

    def encode(self) -> EncodedTile | None:
        step = self._own_step() if self._effort.tidies_counts and self._checker.rmse < 1 else None
        found = [self._rounded(), self._tidied(step) if step and self._step < 2 * step else None]
        return min(filter(None, found), key=lambda tile: tile.size, default=None)
