"""The numbers that a transformed tile stores, ready to be quantised at any step."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tsvdcli.bitstream.bases.basis import LONGEST_MATRIX, Basis, Kind
from tsvdcli.bitstream.bases.matrices import apply_matrix
from tsvdcli.bitstream.body import TransformBody, synthesise
from tsvdcli.bitstream.entropy.blocks import LARGEST_LEVEL, Modelling, five_axes
from tsvdcli.bitstream.entropy.rows import Rows
from tsvdcli.bitstream.factors import Slices, coded_rows
from tsvdcli.bitstream.header import TileHeader
from tsvdcli.core.arrays import CHUNK, Array, Region, around_axis, pieces_across, spans
from tsvdcli.core.layout import Axes
from tsvdcli.core.options import Options
from tsvdcli.core.threads import thread_map
from tsvdcli.encoder import rates, tuning
from tsvdcli.encoder.efforts import EFFORTS
from tsvdcli.encoder.entropy.block_writer import PLAIN_STEP, Forecast, encode_reals
from tsvdcli.encoder.entropy.forecast import forecast_rows
from tsvdcli.encoder.entropy.modelling import fit_modelling
from tsvdcli.encoder.entropy.scans import largest_in_rows
from tsvdcli.encoder.plan import Factoring
from tsvdcli.encoder.planning.axis_bases import Transformed
from tsvdcli.encoder.planning.sample import Places
from tsvdcli.encoder.rate_control import RateControl
from tsvdcli.encoder.transform.factors import LeftSide
from tsvdcli.encoder.working import WorkingTile


def row_sizes(block: Array) -> tuple[Array, Array]:
    """The largest magnitude in each row of a block, and each row's energy."""
    rows = block.reshape(-1, block.shape[-1])
    peaks, energies = np.empty(len(rows), np.int32), np.empty(len(rows))

    def find(part: slice) -> None:
        largest_in_rows(np.ascontiguousarray(rows[part], np.float32).view(np.int32), peaks[part])
        energies[part] = np.vecdot(rows[part], rows[part])

    thread_map(find, spans(len(rows), 2 * CHUNK // rows.shape[1]))
    return peaks.view(np.float32), energies


class Pass(NamedTuple):
    """A body without filter and gains, and the levels that a decoder will read from it.

    `squared_error` is that of the coefficients, if it was steered.
    """

    body: TransformBody
    levels: Rows
    squared_error: float


def _in_order(work: Array, old: Axes, new: Axes) -> Array:
    view = work.transpose([old.index(axis) for axis in new])
    copy = np.empty(view.shape, view.dtype)

    def move(at: Region) -> None:
        copy[at] = view[at]

    thread_map(move, pieces_across(view))
    return copy


class Coefficients:
    """A tile in one layout, with its Q's found and taken out if it is to have factors.

    `block` has the five axes that the coder sees, and `peaks` the largest magnitude in each row.
    `planned_step` is the guess that the planner worked with, before any Q was taken out.
    """

    def __init__(
        self,
        tile: Transformed,
        factoring: Factoring,
        options: Options,
        rate: RateControl,
        is_last: bool,
    ) -> None:
        """The last user of `tile` takes over its memory."""
        self.factoring, self.order, self._shape = factoring, factoring.order, rate.checker.shape
        self.planned_step = tile.sample.step
        self.header = TileHeader(factoring.layout, tuple(tile.bases), tile.work.dtype)
        self.histogram, self._effort = tile.sample.histogram, EFFORTS[options.effort]
        in_place = is_last and self.order == tile.order
        work = tile.work if in_place else _in_order(tile.work, tile.order, self.order)
        if is_last:
            tile.release()
        self.block, self.left = work.reshape(five_axes(work.shape)), None
        if factoring.run_length:
            slices = Slices.of(self.header, self.order)
            self.block = work.reshape(slices.dims)
            self.left = LeftSide(slices, work, factoring.run_length, options, rate, self.histogram)
        if self.left and self.left.turns:
            self.left.take_out(work)
            self.histogram = Places.within(work.shape, self._effort.sampling).histogram(work)
        self.peaks, self._energies = row_sizes(self.block)
        self._modelling: tuple[float, Modelling] | None = None

    def _ranks(self, step: float) -> tuple[Array, Array] | tuple[None, None]:
        """The rank of each matrix, and whether each row of the block lies within it."""
        if not self.left:
            return None, None
        ranks, slices = self.left.ranks(self.peaks, step), self.left.slices
        return ranks, coded_rows(slices, ranks[slices.matrix_of_slice])

    def _forecast(self, step: float, coded: Array | None, rounded: Array | None = None) -> Forecast:
        rows = self.block.reshape(len(self.peaks), -1)
        is_busy = self.peaks > np.float32(rates.WORTH_CODING * step)
        is_busy = (is_busy if coded is None else is_busy & coded).view(np.uint8)
        losses, leverage = self._energies / step**2, np.zeros(len(rows))

        def run(at: slice) -> None:
            out = None if rounded is None else rounded.reshape(rows.shape)[at]
            forecast_rows(rows[at], is_busy[at], step, losses[at], leverage[at], out)

        thread_map(run, spans(len(rows), min(8 * CHUNK, rows.size // 4) // rows.shape[1]))
        return Forecast(losses, leverage)

    def foreseen(self, step: float) -> tuple[Array, float]:
        """With no coding: about the values before the filter, and the coefficients' error."""
        ranks, coded = self._ranks(step)
        work = np.zeros(self.header.layout.sizes(self.order), self.block.dtype)
        losses = self._forecast(step, coded, work).losses
        factors = self.left.factors(ranks) if self.left and ranks is not None else None
        return synthesise(work, self.header, self.order, factors), float(losses.sum()) * step**2

    def encode(self, step: float, squared_error: float = 0.0) -> Pass:
        """One pass of the coder, which is steered to the `squared_error` if one is given."""
        effort, (low, high) = self._effort, tuning.MODELLING_HOLDS
        # The kernels check no level. Gains can make values larger than the rate control expects.
        step = max(step, 4 * float(self.peaks.max()) / LARGEST_LEVEL)
        if not (self._modelling and low < step / self._modelling[0] < high):
            fitted = fit_modelling(self.block, step, rates.WORTH_CODING, effort.context_sampling)
            self._modelling = step, fitted
        (ranks, coded), forecast = self._ranks(step), None
        if squared_error:
            losses, leverage = forecast = self._forecast(step, coded)
            losses += leverage * ((squared_error / step**2 - losses.sum()) / (leverage.sum() + 1))
        data, levels = encode_reals(
            self.block, self.peaks, step, self._modelling[1], coded, effort.trellis, forecast
        )
        left = self.left.write(ranks) if self.left and ranks is not None else b""
        lost = float(forecast.losses.sum()) * step**2 if forecast else 0.0
        step *= 1 if effort.trellis else PLAIN_STEP
        return Pass(self.body(step, left, data), levels, lost)

    def body(self, step: float, left: bytes = b"", block: bytes = b"") -> TransformBody:
        return TransformBody(self._shape, self.header, self.order, step, left, b"", b"", block)

    def feed_back(self, body: TransformBody, levels: Rows, working: WorkingTile) -> None:
        """Moves the coefficients against the error that their last rounding left in the values.

        Rounding each one to its nearest level is best only under orthogonal bases, with no filter,
        clipping or missing values. A step down the gradient of the real error allows for all four.
        `body` has its filter, and decodes to `levels`.
        """
        work = body.coefficients(levels)
        self.block += tuning.FEEDBACK_PULL * (work.reshape(self.block.shape) - self.block)
        replace(body, gains=b"").finish(body.synthesise(work))
        error = working.load(body.order)
        error -= np.clip(work, *working.range, out=work)
        del work
        if working.missing is not None:
            error[working.missing.transpose(body.order)] = 0
        for place, axis in enumerate(body.order):
            _apply_adjoint(body.header.bases[axis], error, place)
        if self.left:
            self.left.take_out(error)
        self.block += tuning.FEEDBACK_PULL * error.reshape(self.block.shape)
        self.peaks, self._energies = row_sizes(self.block)


def _apply_adjoint(basis: Basis, array: Array, axis: int) -> None:
    """The transpose of the inverse, which for an orthogonal basis is the basis itself."""
    if basis.kind == Kind.WAVELET and basis.length <= 2 * LONGEST_MATRIX:
        inverse = np.eye(basis.length, dtype=array.dtype)
        basis.apply(inverse, 0, inverse=True)
        apply_matrix(around_axis(array, axis), inverse.T)
    else:
        basis.apply(array, axis)
