"""Codes a planned tile, at the step at which its coefficients just meet the limits."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from tsvdcli.bitstream.bases.basis import Kind
from tsvdcli.bitstream.tile import Coding, LossyTile
from tsvdcli.core.arrays import energy
from tsvdcli.core.measures import Errors
from tsvdcli.encoder import tuning
from tsvdcli.encoder.efforts import EFFORTS
from tsvdcli.encoder.plan import Factoring, Plan
from tsvdcli.encoder.planning.planner import Planner
from tsvdcli.encoder.rate_control import (
    search_step,
    step_correction,
)
from tsvdcli.encoder.tile import EncodedTile
from tsvdcli.encoder.transform.coefficients import Coefficients
from tsvdcli.encoder.transform.filter_fit import fit_filter
from tsvdcli.encoder.tubal_rank import estimate_tubal_rank, tubal_rank


class TrialCoding(NamedTuple):
    """`cost` is the bits, and the error as the bits that it is worth."""

    cost: float
    bits: int
    step: float


def _code_on_trial(planner: Planner, factoring: Factoring, step: float = 0.0) -> TrialCoding:
    """Codes a factoring at the usual effort, and at this step if one is given."""
    options = replace(planner.options, effort="default")
    made = Coefficients(planner.tile, factoring, options, planner.rate, is_last=False)
    step = step or planner.rate.guess(made.histogram)
    body, levels, _ = made.encode(step)
    error = body.coefficients(levels).reshape(made.block.shape)
    error -= made.block
    bits = 8 * len(body.to_bytes())
    cost = bits + energy(error) / step**2 / tuning.ERROR_PER_BIT
    return TrialCoding(
        cost + tuning.FACTORS_MUST_SAVE * 8 * len(body.block) * body.has_factors, bits, step
    )


def cheapest_factoring(planner: Planner) -> tuple[Factoring, TrialCoding | None]:
    """Where the planner offers several, each is coded at one step to find the best."""
    best, *others = planner.factorings
    if not others:
        return best, None
    first = _code_on_trial(planner, best)
    trials = [first, *(_code_on_trial(planner, other, first.step) for other in others)]
    return planner.factorings[trials.index(min(trials))], min(trials)


def is_affordable(planner: Planner, factoring: Factoring, without: TrialCoding) -> bool:
    """Whether factors that the planner has added cost as little as it thought."""
    excess = _code_on_trial(planner, factoring, without.step).cost - without.cost
    return excess <= (tuning.FACTOR_ALLOWANCE - 1) * without.bits


class TransformCoder:
    """A tile's coefficients, and the step and the filter at which they are to be coded.

    `calibrate` corrects the step and fits the filter, and `finish` gives checked bytes. Each pass
    of the coder is one call of `Coefficients.encode`, and as a rule there is one: the calibration
    shows what error the coefficients may have, and the pass is steered to that.
    """

    def __init__(self, planner: Planner, made: Coefficients, plan: Plan, hint: Plan | None) -> None:
        """The step starts from a guess, and from what a like tile has learned of such guesses."""
        self._rate, self._options = planner.rate, planner.options
        self._working = planner.tile.working
        rate, histogram = self._rate, made.histogram
        self._checker, self._effort = rate.checker, EFFORTS[self._options.effort]
        self._coefficients, self.plan, self.is_trusted = made, plan, planner.is_trusted
        self._gains = rate.gains.to_bytes() if rate.gains else b""
        self._guess = made.planned_step
        if made.left or made.block.size > tuning.FEW_VALUES_TO_GUESS:
            wavelets = sum(basis.kind == Kind.WAVELET for basis in plan.bases)
            self._guess = (made.left and made.left.fixed_step) or rate.guess(histogram, wavelets)
        self._step, self._filter = self._guess, b""
        self._is_calibrated = self._follows = False
        # A step, and the squared error that the coefficients are to have at it.
        self._course: tuple[float, float] | None = None
        if hint and hint.step_factor and plan.is_like(hint):
            self._step = rate.limited(self._guess * hint.step_factor)
            self._filter = hint.filter or b""
            self._is_calibrated = self._follows = self.is_trusted or hint.filter is not None
            if self._follows and rate.squared_error:
                self._course = self._step, hint.error_factor * rate.squared_error
        self.rough_size = float(histogram.bytes(self._step)) + len(self._checker.missing_data)
        self._own_slope = rate.slope(histogram, self._step)
        self._slope = self._own_slope * rate.rounding_slope if rate.squared_error else 1.0

    @property
    def _slack(self) -> float:
        effort, bytes_each = self._effort, self.rough_size / self._checker.count
        slack = (
            effort.slack
            * (1 + tuning.SLACK_PER_BYTE * bytes_each)
            * (tuning.FOLLOWER_SLACK if self._follows else 1)
        )
        trifle = min(
            tuning.TRIFLING_BYTES * effort.slack / (self.rough_size + 1), tuning.MOST_TRIFLE
        )
        return max(min(slack, tuning.MOST_SLACK), effort.slack, trifle)

    def calibrate(self) -> Errors:
        """Fit the filter and correct the step, by a forecast of what the coder will lose."""
        step, effort, made = self._step, self._effort, self._coefficients
        work, lost = made.foreseen(step)
        left = 1.0
        if not self._options.target.rank:
            error_bits = lost / step**2 / tuning.ERROR_PER_BIT
            self._filter, left = fit_filter(
                work, made.order, step, self._working, effort, error_bits
            )
        self._is_calibrated = True
        if not self._rate.squared_error:
            return Errors()
        # On a large tile, the fit knows what the filter removes well enough to spare a pass.
        is_filtered = work.size < tuning.WORTH_SPARING_THE_FILTER or effort.feedback_rounds
        body = replace(made.body(step), filter=self._filter * bool(is_filtered), gains=self._gains)
        share, errors = self._checker.glance(body.finish(work)[0], False)
        share *= left**-tuning.FILTER_FLATTERY if is_filtered else left
        self._course = step, lost
        is_small = made.block.size <= tuning.FEW_VALUES_TO_RECODE
        is_bold = is_small and made.histogram.busy_share(step) < tuning.SPARSE_SHARE
        aim = tuning.SLACK_WHEN_BOLD if is_bold else tuning.SLACK_WHEN_STEERED
        correction = step_correction(share, self._slope, aim * self._slack)
        self._step = self._rate.limited(step * math.exp(correction))
        return errors

    def _aim(self, step: float) -> float:
        """The squared error to which a pass at this step is steered, or 0 to leave it alone."""
        if not (self._course and self._effort.trellis):
            return 0.0
        return float(self._course[1] * (step / self._course[0]) ** (2 * self._own_slope))

    def _coded(self, step: float) -> LossyTile:
        body, _, lost = self._coefficients.encode(step, self._aim(step))
        self._course = (step, lost) if lost else None
        return self._checker.tile(
            Coding.TSVD, replace(body, filter=self._filter, gains=self._gains).to_bytes()
        )

    def _attempt(self, step: float) -> tuple[float, EncodedTile | None]:
        share, encoded = self._checker.check(self._coded(step))
        ideal, error_factor = step, 0.0
        if allowed := self._rate.squared_error:
            ideal *= math.exp(step_correction(share, self._slope, 0.0))
            error_factor = self._aim(ideal) / allowed
        plan = replace(
            self.plan,
            step_factor=ideal / self._guess,
            error_factor=error_factor,
            filter=self._filter,
        )
        return share, encoded and replace(encoded, plan=plan)

    def finish(self, to_beat: float = math.inf) -> EncodedTile | None:
        """The checked bytes, or None if no step meets the limits in less than `to_beat`."""
        effort, size = self._effort, self._checker.limits.size
        is_free = not self._options.target.rank
        if effort.probes and is_free and not self._is_calibrated:
            self.calibrate()
        if size is not None:
            return self._meet_size(size)
        found = self._meet_bound(to_beat)
        if not (found and is_free and effort.feedback_rounds):
            return found
        for _ in range(effort.feedback_rounds):
            body, levels, _ = self._coefficients.encode(self._step)
            self._coefficients.feed_back(replace(body, filter=self._filter), levels, self._working)
            del levels
        self.calibrate()
        again = self._meet_bound(to_beat)
        return again if again and again.size < found.size else found

    def _meet_bound(self, to_beat: float) -> EncodedTile | None:
        rate = self._rate
        if not rate.squared_error:
            return self._attempt(self._step)[1]
        step = self._step
        if self._follows or not self._is_calibrated:
            busy = float(self._coefficients.histogram.busy_share(step))
            expected = (
                1.0
                if self._follows
                else tuning.SHARE_WITHOUT_FILTER + tuning.SHARE_WHEN_BUSY * busy
            )
            aim = min(self._slack, tuning.MOST_SLACK_AIMED_AT)
            step *= math.exp(step_correction(expected, self._slope, aim))
        coarsest = rate.for_reach(self._coefficients.histogram)
        leniency = tuning.SLACK_AFTER_ONE_PASS if self._course and not self._follows else 1.0
        passed: list[EncodedTile] = []
        failed: list[int] = []

        def attempt(step: float) -> tuple[float, EncodedTile | None]:
            """Bytes that miss the limits are about the fewest that could meet them."""
            share, encoded = self._attempt(step)
            if encoded and share <= 1:
                passed.append(encoded)
            elif encoded:
                failed.append(encoded.size)
            best, fewest = min(passed, key=lambda e: e.size, default=None), min(failed, default=0)
            is_over = fewest > (best.size * (1 - self._effort.slack) if best else to_beat)
            return 1.0 if is_over else share, best

        return search_step(attempt, step, self._slope, rate.finest, coarsest, self._slack, leniency)

    def _meet_size(self, size: int) -> EncodedTile | None:
        def attempt(step: float) -> tuple[float, LossyTile]:
            tile = self._coded(step)
            return len(tile.to_bytes()) / max(size, 1), tile

        slope = -min(tuning.MOST_SIZE_SLOPE, tuning.SIZE_SLOPE * self._checker.count / max(size, 1))
        tile = search_step(attempt, self._step, slope, self._rate.finest, self._rate.coarsest)
        return self._checker.check(tile or self._checker.tile(Coding.CONSTANT))[1]

    def tubal_rank(self, reached: float, is_exact: bool) -> int:
        """The least rank within the bound on the RMSE or, if there is none, within `reached`.

        This ends the search, whose memory it needs.
        """
        checker, made = self._checker, self._coefficients
        header, rank = made.header, self._options.target.rank
        if rank:
            return min(rank, *header.layout.tensor_shape[:2])
        rmse = min(checker.in_working_units(checker.limits.rmse or reached), 1e100)
        if not is_exact:
            allowed = self._rate.squared_error if self._gains else None
            return estimate_tubal_rank(
                made.block, made.order, header, allowed or rmse**2 * checker.count, self._effort
            )
        del made, self._coefficients
        working = (
            checker.working_tile(header.dtype).laid_out(header.layout)
            if self._gains
            else self._working
        )
        return tubal_rank(working, header, rmse**2 * checker.count)
