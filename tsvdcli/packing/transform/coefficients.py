"""The numbers that a transformed tile stores, ready to be quantised at any step."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from tsvdcli.arrays import CHUNK, Array, Region, Shape, pieces, real_parts, spans
from tsvdcli.bitstream.bases.basis import Kind
from tsvdcli.bitstream.body import Body
from tsvdcli.bitstream.entropy.blocks import Modelling, five_axes
from tsvdcli.bitstream.entropy.rows import Rows
from tsvdcli.bitstream.factors import Slices, coded_rows, number_runs
from tsvdcli.bitstream.header import Header
from tsvdcli.bitstream.wire import Writer
from tsvdcli.jit import int32, kernel
from tsvdcli.layout import Axes
from tsvdcli.options import Options
from tsvdcli.packing import rates
from tsvdcli.packing.efforts import EFFORTS
from tsvdcli.packing.entropy.block_writer import PLAIN_STEP, encode_integers, encode_reals
from tsvdcli.packing.entropy.differencing import encode_differences
from tsvdcli.packing.entropy.modelling import fit_modelling
from tsvdcli.packing.planning.axis_bases import Transformed
from tsvdcli.packing.planning.plan import Factoring, number_runs_along
from tsvdcli.packing.planning.sample import sample_places
from tsvdcli.packing.transform.refitting import refitted
from tsvdcli.packing.transform.reflectors import Directions, Runs, keep_paying, reflect
from tsvdcli.threads import thread_map

# Fitted to faces and spectra, where ranks fall by a tenth or more and sizes do not rise.
_WORTH_A_ROW = 1.9
"""Steps. A smaller value, alone in its row, does not repay its bits."""
_RANK_PRICE = 0.7
"""What a row within the rank must gain, in squared steps."""

_MODELLING_HOLDS = 0.7, 4.0
"""Contexts are fitted anew once the step has changed by more than these factors."""

_REFIT_AT_RANK = 0.02
"""At a fixed rank, quantisation may add this share to the truncation's squared error."""


@kernel
def _largest_in_rows(rows: Array, out: Array) -> None:
    """Positive floats are in the order of their bits, and integers compare without branches."""
    for row in range(rows.shape[0]):
        values, largest = rows[row], int32(0)
        for column in range(values.size):
            largest = max(largest, int32(values[column] & 0x7FFFFFFF))
        out[row] = largest


def row_peaks(block: Array) -> Array:
    """The largest magnitude in each row of a block."""
    rows = block.reshape(-1, block.shape[-1])
    peaks = np.empty(len(rows), np.int32)

    def find(part: slice) -> None:
        _largest_in_rows(rows[part].astype(np.float32, copy=False).view(np.int32), peaks[part])

    thread_map(find, spans(len(rows), 8 * CHUNK // rows.shape[1]))
    return peaks.view(np.float32)


def _in_order(work: Array, old: Axes, new: Axes) -> Array:
    view = work.transpose([old.index(axis) for axis in new])
    copy = np.empty(view.shape, view.dtype)

    def move(at: Region) -> None:
        copy[at] = view[at]

    thread_map(move, pieces(view.shape))
    return copy


class _LeftWriter:
    """Writes what `LeftFactors` reads."""

    def __init__(self, along: list[Array], runs: Array, reflectors: Array) -> None:
        self._along, self._runs = list(map(encode_differences, along)), runs
        is_complex = reflectors.dtype.kind == "c"
        self._whole = (
            np.moveaxis(real_parts(reflectors), -1, 2) if is_complex else reflectors
        ).astype(np.int64)

    def write(self, ranks: Array) -> bytes:
        out, needed = Writer().blob(encode_differences(ranks)), self._whole.copy()
        for data in self._along:
            out.blob(data)
        needed[np.bincount(self._runs, ranks.reshape(-1)) == 0] = 0
        return out.count(needed.shape[1]).raw(encode_integers(needed)).finish()


class Coefficients:
    """A tile in one layout, with its Q's found and taken out if it is to have factors.

    `block` has the five axes that the coder sees.
    """

    def __init__(
        self, tile: Transformed, factoring: Factoring, shape: Shape, options: Options, is_last: bool
    ) -> None:
        """The last user of `tile` takes over its memory. `shape` is the tile's own."""
        self.factoring, self._shape, self._options = factoring, shape, options
        self.header = Header(factoring.layout, tuple(tile.bases), tile.work.dtype)
        self.order, self._effort = factoring.order, EFFORTS[options.effort]
        in_place = is_last and self.order == tile.order
        work = tile.work if in_place else _in_order(tile.work, tile.order, self.order)
        self.histogram, self._planned_step = tile.sample.histogram, tile.sample.step
        if is_last:
            tile.release()
        self._slices = Slices.of(self.header, self.order) if factoring.run_length else None
        self.block = work.reshape(self._slices.dims if self._slices else five_axes(work.shape))
        self._modelling: tuple[float, Modelling] | None = None
        self._left: _LeftWriter | None = None
        self.fixed_step = 0.0

    def take_out_factors(self, squared_error: float | None, finest: float) -> None:
        """`squared_error` is what the tile may lose, if that is known."""
        slices, rank, step = self._slices, self._options.target.rank, self._planned_step
        if slices and self.factoring.run_length:
            tubes = (
                [max(slices.tubes, key=lambda b: b.length)] if slices.is_complex else slices.tubes
            )
            along = [
                number_runs_along(basis, count, self.factoring.run_length)
                for basis, count in zip(tubes, slices.grid, strict=False)
            ] or [np.zeros(1, np.int64)]
            runs = Runs(slices, self.block.reshape(slices.shape), number_runs(along))
            allowed = squared_error or float(self.histogram.squared_error(step))
            refits = 0 if rank else self._effort.refits
            directions = Directions.find(
                runs, self._options.method, 0.0 if refits else allowed, rank
            )
            if rank:
                numbers = directions.energies.shape[1] * slices.shape[0] * sum(slices.shape[1:])
                noise = _REFIT_AT_RANK * float(directions.rest.sum()) / numbers
                self.fixed_step = max(math.sqrt(noise / rates.FINE_LOSS), finest)
                reflectors = directions.reflectors(runs, self.fixed_step, True)
            else:
                step = (
                    max(step, directions.step_for_error(runs, squared_error))
                    if squared_error
                    else step
                )
                directions = refitted(directions, runs, step, refits)
                is_shared = any(b.kind == Kind.LEARNED and b.reflections for b in slices.left)
                least = int(not is_shared)
                reflectors = keep_paying(
                    directions.reflectors(runs, step, False),
                    runs,
                    step,
                    least,
                    self._effort.sampling,
                )
            self._left, self._reflections = (
                _LeftWriter(along, runs.numbers, reflectors),
                (runs, reflectors),
            )
            self.reflect(self.block)
            sample = self.block.reshape(-1).take(
                sample_places(self.block.size, self._effort.sampling)
            )
            self.histogram = rates.Histogram.of(sample, self.block.size)
        self.peaks = row_peaks(self.block)

    def reflect(self, array: Array) -> None:
        """Take the Q's out of an array that is laid out like the block, in place."""
        if self._left:
            runs, reflectors = self._reflections
            reflect(replace(runs, stored=array.reshape(runs.stored.shape)), reflectors)

    def _ranks(self, slices: Slices, step: float) -> Array:
        """Of each matrix."""
        count, length, _ = slices.shape
        if rank := self._options.target.rank:
            return np.full(slices.grid, min(rank, *slices.shape[1:]))
        sizes = np.minimum(self.peaks.reshape(count, length, -1) / step, 1e3)
        gains = np.maximum(sizes**2 - _WORTH_A_ROW**2, 0).sum(axis=2) - _RANK_PRICE
        best = np.cumsum(np.pad(gains, ((0, 0), (1, 0))), axis=1).argmax(axis=1)
        ranks = np.zeros(math.prod(slices.grid), np.int64)
        np.maximum.at(ranks, slices.matrix_of_slice, best)
        return ranks.reshape(slices.grid)

    def encode(self, step: float) -> tuple[Body, Rows]:
        """The body without filter and gains, and the levels that a decoder will read from it."""
        low, high = _MODELLING_HOLDS
        if not (self._modelling and low < step / self._modelling[0] < high):
            fitted = fit_modelling(
                self.block, step, rates.WORTH_CODING, self._effort.context_sampling
            )
            self._modelling = step, fitted
        left, coded = b"", None
        if self._slices and self._left:
            ranks = self._ranks(self._slices, step)
            coded = coded_rows(self._slices, ranks.reshape(-1)[self._slices.matrix_of_slice])
            left = self._left.write(ranks)
        data, levels = encode_reals(
            self.block, self.peaks, step, self._modelling[1], coded, self._effort.trellis
        )
        step *= 1 if self._effort.trellis else PLAIN_STEP
        return Body(self._shape, self.header, self.order, step, left, b"", b"", data), levels
