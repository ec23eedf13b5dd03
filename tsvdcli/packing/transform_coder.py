"""The t-SVD body of a tile: plan, transform each axis, and code the slices."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.arrays import Array, DType, Shape, around_axis
from tsvdcli.bases.basis import LONGEST_MATRIX, Basis, Kind
from tsvdcli.bases.learned import axis_gram, learn_reflectors
from tsvdcli.coding.wire import Reader, Writer
from tsvdcli.errors import require
from tsvdcli.layout import Layout
from tsvdcli.options import Options
from tsvdcli.packing import layouts, rates, tubes
from tsvdcli.packing.field import Field
from tsvdcli.packing.planner import Planner, choose_sample, default_basis
from tsvdcli.packing.slices import Levels, SliceEncoder, read_levels, read_ranks

StepRule = Callable[[rates.Histogram, float], float]
"""The step that meets the target, from a histogram and the share of the tile that it covers."""

_DOUBLE, _RESHAPED = 1, 2
_KINDS = {"fft": Kind.FFT, "dct": Kind.DCT, "wavelet": Kind.WAVELET, "learned": Kind.LEARNED}


@dataclass(frozen=True)
class Header:
    """A layout, the bases of its axes in slice order, and the working type."""

    layout: Layout
    bases: list[Basis]
    dtype: DType

    @property
    def tube_bases(self) -> list[Basis]:
        return self.bases[: len(self.layout.tubes)]

    def write(self, shape: Shape) -> Writer:
        layout = self.layout
        reshaped = layout.shape != shape
        out = Writer().count(_DOUBLE * (self.dtype.itemsize == 8) | _RESHAPED * reshaped)
        if reshaped:
            out.count(len(layout.shape), *layout.shape)
        out.count(len(layout.tubes), len(layout.rows), *layout.slice_order)
        return out.raw(b"".join(basis.stored for basis in self.bases))

    @classmethod
    def read(cls, source: Reader, shape: Shape) -> Header:
        flags, size = source.count(_DOUBLE | _RESHAPED), math.prod(shape)
        if flags & _RESHAPED:
            shape = tuple(source.count(size, 1) for _ in range(source.count(4, 1)))
            require(math.prod(shape) == size, "a layout does not fit its tile")
        tube_axes = source.count(len(shape))
        split = tube_axes + source.count(len(shape) - tube_axes)
        order = tuple(source.count(len(shape) - 1) for _ in shape)
        require(len(set(order)) == len(shape), "a layout repeats an axis")
        layout = Layout(shape, order[tube_axes:split], order[split:], order[:tube_axes])
        bases = [Basis.read(source, shape[axis]) for axis in order]
        return cls(layout, bases, np.dtype(np.float64 if flags & _DOUBLE else np.float32))

    def synthesise(self, levels: Levels, step: float, shape: Shape) -> Array:
        """The working values of the tile, as a view in the tile's own axis order."""
        order = self.layout.slice_order
        work = levels.multiply_out(self.layout, step, self.dtype).reshape(self.layout.sizes(order))
        for axis in reversed(range(work.ndim)):
            self.bases[axis].apply(work, axis, inverse=True)
        return work.transpose(np.argsort(order)).reshape(shape)


def decode(body: bytes, shape: Shape) -> Array:
    source = Reader(body)
    header = Header.read(source, shape)
    step = source.double()
    require(0 < step < 2.0**32, "a quantiser step is out of range")
    return header.synthesise(read_levels(source, header.layout), step, shape)


def describe(body: bytes, shape: Shape) -> tuple[Header, Array]:
    """The header and the rank of each slice, without decoding the slices."""
    source = Reader(body)
    header = Header.read(source, shape)
    source.double()
    return header, read_ranks(source, header.layout)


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
            reflectors = learn_reflectors(gram, work.size // basis.length, step)
            bases[axis] = replace(basis, reflectors=reflectors)
        bases[axis].apply(work, axis)


def _plan(
    field: Field, layout: Layout | None, options: Options, step_rule: StepRule
) -> tuple[Layout, list[Basis], float]:
    """The layout, a basis for each axis in the tile's own order, and a first guess at the step."""
    sample = replace(field, values=field.values[choose_sample(field.values)])
    planner = Planner(sample.load(tuple(range(len(field.shape)))), field.shape, step_rule)
    bases, step = planner.bases(), planner.step
    histogram = planner.histogram
    cost = float(rates.cost(histogram.sizes / step) @ histogram.counts / histogram.counts.sum())

    tube_kind = _KINDS.get(options.transform)
    if layout is None and options.target.rank and len(field.shape) == 3:
        layout = Layout(field.shape, (0,), (1,), (2,))
    if found := layouts.probe_low_rank(field, layout, step, cost):
        layout, tube_kind = found[0], tube_kind or found[1]
    if layout is None and (options.factored_only or options.target.rank):
        coefficients = field.load(tuple(range(len(bases))))
        _transform(coefficients, list(bases), range(len(bases)), step)
        layout = layouts.best_factored_layout(coefficients, step)
    layout = layout or layouts.natural_layout(bases)
    for axis in layout.tubes if tube_kind is not None else ():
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

        self.header = Header(layout, bases, field.dtype)
        self.histogram = rates.Histogram.of(work)
        only_factors = options.factored_only or bool(rank)
        self._slices = SliceEncoder(slices, layout, squares, options.method, only_factors)
        if rank:
            self._slices.fix_rank(rank)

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
