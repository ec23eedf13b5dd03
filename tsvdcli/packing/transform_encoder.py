"""Plans a tile, transforms each of its axes, and hands the slices to their encoder."""

from __future__ import annotations

import math
from dataclasses import replace

from tsvdcli.arrays import CHUNK, Array, around_axis, peak_of, spans
from tsvdcli.bases.basis import LONGEST_MATRIX, Basis, Kind
from tsvdcli.bases.learned import axis_gram, learn_reflectors
from tsvdcli.layout import Layout
from tsvdcli.options import Options
from tsvdcli.packing import layouts, rates, tubes
from tsvdcli.packing.factoring import Factoring
from tsvdcli.packing.field import Field
from tsvdcli.packing.planner import Planner, StepRule, default_basis
from tsvdcli.packing.slice_encoder import SliceEncoder
from tsvdcli.packing.slices import Levels
from tsvdcli.packing.transform_body import Header
from tsvdcli.threads import thread_map

_KINDS = {"fft": Kind.FFT, "dct": Kind.DCT, "wavelet": Kind.WAVELET, "learned": Kind.LEARNED}


def orthogonal(basis: Basis) -> Basis:
    """The basis itself or, where it is only nearly orthogonal or too long, its stand-in."""
    if basis.kind in (Kind.WAVELET, Kind.LEARNED) and basis.length > LONGEST_MATRIX:
        return Basis(Kind.DCT, basis.length)
    return replace(basis, kind=Kind.ORTHOGONAL_WAVELET) if basis.kind == Kind.WAVELET else basis


def _overruled(basis: Basis, kind: Kind) -> Basis:
    if basis.length == 1 or basis.kind == kind:
        return basis
    levels = max(default_basis(basis.length).levels, 1) if kind == Kind.WAVELET else 0
    return Basis(kind, basis.length, levels)


def _transform(work: Array, bases: list[Basis], axes: range, step: float) -> None:
    """Apply the bases of `axes` in place, fitting the learned ones on the way."""
    for axis in axes:
        basis = bases[axis]
        if basis.kind == Kind.LEARNED:
            gram = axis_gram(around_axis(work, axis), max(40_000, 200 * basis.length))
            bases[axis] = Basis.learned(learn_reflectors(gram, work.size // basis.length, step))
        bases[axis].apply(work, axis)


def _plan(
    field: Field, layout: Layout | None, options: Options, step_rule: StepRule
) -> tuple[Layout, list[Basis], float]:
    """The layout, a basis for each axis in the tile's own order, and a first guess at the step."""
    planner = Planner(field, step_rule)
    bases, step, histogram = planner.bases(), planner.step, planner.histogram
    cost = float(rates.cost(histogram.sizes / step) @ histogram.counts / histogram.counts.sum())

    tube_kind = _KINDS.get(options.transform)
    if layout is None and options.target.rank and len(field.shape) == 3:
        layout = Layout(field.shape, (0,), (1,), (2,))
    if found := layouts.probe_low_rank(field, layout, step, cost):
        layout, tube_kind = found[0], found[1] if tube_kind is None else tube_kind
    if layout is None and (options.factored_only or options.target.rank):
        coefficients = field.load(tuple(range(len(bases))))
        _transform(coefficients, list(bases), range(len(bases)), step)
        layout = layouts.best_factored_layout(coefficients, step)
    layout = layout or layouts.natural_layout(bases)
    if tube_kind is not None:
        for axis in layout.tubes:
            bases[axis] = _overruled(bases[axis], tube_kind)
    # Ranks mean what the paper says only under orthogonal transforms.
    for axis in layout.order if options.target.rank else layout.tubes:
        bases[axis] = orthogonal(bases[axis])
    return layout, bases, step


class TransformEncoder:
    """Does once all that does not depend on the step, then encodes at any step.

    `tube_energies` are the energies of the singular tubes of the tile as the user gave it,
    good to about `resolution` squared working units for each value.
    """

    def __init__(
        self,
        field: Field,
        layout: Layout | None,
        options: Options,
        step_rule: StepRule,
        resolution: float,
    ) -> None:
        self.shape = field.shape
        if layout:
            field = replace(field, values=field.values.reshape(layout.shape))
        layout, planned, step = _plan(field, layout, options, step_rule)
        bases = [planned[axis] for axis in layout.slice_order]
        work = field.load(layout.slice_order)
        rows, columns, count = layout.tensor_shape
        slices = work.reshape(count, rows, columns)

        _transform(work, bases, range(len(layout.tubes)), step)
        tube_bases, rank = bases[: len(layout.tubes)], options.target.rank
        squares = tubes.slice_spectra(slices, tube_bases, field.offset, resolution)
        self.tube_energies = squares.sum(axis=0)
        if tubes.is_fourier(tube_bases):
            self.tube_energies = tubes.fourier_spectra(slices, squares, resolution)
            if rank and rank < min(rows, columns):
                tubes.truncate_fourier(slices, rank, options.method)
                rank *= 2
        _transform(work, bases, range(len(layout.tubes), work.ndim), step)

        flat = work.reshape(-1)
        peak = max(thread_map(lambda part: peak_of(flat[part]), spans(flat.size, 2 * CHUNK)))
        self.header = Header(layout, bases, field.dtype)
        self.histogram = rates.Histogram.of(work)
        factoring = Factoring(slices, layout, squares, options.method)
        self._slices = SliceEncoder(factoring, options.factored_only, rank, peak)

    def error_gain(self, step: float) -> float:
        """How much the histogram understates the squared error, as seen on varied data.

        A sparse tile loses more to zeroed coefficients, and their errors add up under
        wavelets, which are only nearly orthogonal.
        """
        histogram = self.histogram
        busy = histogram.counts[histogram.sizes > step].sum() / histogram.counts.sum()
        sparsity = min(-math.log10(busy + 1e-9) / 2, 1.0)
        wavelets = sum(basis.kind == Kind.WAVELET for basis in self.header.bases)
        return float((0.88 + 0.24 * sparsity) * (1 + 0.055 * sparsity * wavelets))

    def encode(self, step: float) -> tuple[bytes, Levels]:
        """The body of the tile, and the levels that a decoder will read from it."""
        data, levels = self._slices.encode(step)
        return self.header.write(self.shape).double(step).raw(data).finish(), levels
