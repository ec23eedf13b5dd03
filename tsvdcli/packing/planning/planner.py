"""From a tile and the user's options to its bases and the ways to lay it out."""

from __future__ import annotations

from dataclasses import replace

from tsvdcli.bitstream.bases.basis import LONGEST_MATRIX, Basis, Kind
from tsvdcli.layout import Layout
from tsvdcli.options import Options
from tsvdcli.packing.efforts import EFFORTS
from tsvdcli.packing.field import Field
from tsvdcli.packing.planning import factor_choice
from tsvdcli.packing.planning.axis_bases import Transformed, default_basis
from tsvdcli.packing.planning.learned import can_learn
from tsvdcli.packing.planning.low_rank_probe import probe_low_rank
from tsvdcli.packing.planning.plan import WHOLE_BANDS, Factoring, Plan, quick_order
from tsvdcli.packing.planning.sample import StepRule

_KINDS = {"fft": Kind.FFT, "dct": Kind.DCT, "wavelet": Kind.WAVELET, "learned": Kind.LEARNED}


def orthogonal(basis: Basis) -> Basis:
    """The basis itself or, where it is only nearly orthogonal or too long, its stand-in."""
    if basis.kind in (Kind.WAVELET, Kind.LEARNED) and basis.length > LONGEST_MATRIX:
        return Basis(Kind.DCT, basis.length)
    return replace(basis, kind=Kind.ORTHOGONAL_WAVELET) if basis.kind == Kind.WAVELET else basis


def _of_kind(kind: Kind, present: Basis) -> Basis:
    if present.length == 1 or present.kind == kind:
        return orthogonal(present)
    levels = max(default_basis(present.length).levels, 1) if kind == Kind.WAVELET else 0
    return orthogonal(Basis(kind, present.length, levels))


def _on_shorter_side(layout: Layout, run_length: int) -> Factoring:
    rows, columns, _ = layout.tensor_shape
    return Factoring(layout, run_length, rows > columns or not layout.columns)


class Planner:
    """`tile` holds the coefficients, and `factorings` the ways to go on, best first.

    `is_trusted` says that they are those of `hint`, the plan of an earlier tile.
    """

    def __init__(
        self,
        field: Field,
        layout: Layout | None,
        options: Options,
        step_rule: StepRule,
        hint: Plan | None,
    ) -> None:
        self._options, self._effort = options, EFFORTS[options.effort]
        if layout is None and options.target.rank and len(field.shape) - field.is_complex == 3:
            layout = factor_choice.layout_of(field.shape, (0,), (2,))
        field = field.reshaped(layout.shape) if layout else field
        hint = hint if hint and hint.factoring.layout.shape == field.shape else None
        order = _on_shorter_side(layout, 1).order if layout else quick_order(field.shape)
        first = hint.bases if hint else [None] * len(field.shape)
        self.tile = Transformed(field, order, step_rule, self._effort, first)
        self.is_trusted = bool(hint and self._resembles(hint))
        if hint and self.is_trusted:
            self.factorings = [hint.factoring]
            return
        self.tile.improve(range(len(field.shape)))
        self.factorings = self._factorings(layout)
        self._meet_demands(self.factorings[0], bool(layout))

    @property
    def cost(self) -> float:
        return self.tile.sample.cost / self.tile.work.size

    def _resembles(self, hint: Plan) -> bool:
        is_small = self.tile.work.size <= self._effort.trusted_values
        return is_small and hint.costs_like(self.cost)

    def _factorings(self, named: Layout | None) -> list[Factoring]:
        tile, options = self.tile, self._options
        may_factor = factor_choice.FACTORS_ALLOWED
        if may_factor and (found := probe_low_rank(tile.field, named, tile.sample.step, self.cost)):
            layout, kind = found
            for axis in layout.tubes:
                tile.change(axis, _of_kind(kind, tile.bases[axis]))
            return [_on_shorter_side(layout, 1)]
        if named:
            return [_on_shorter_side(named, WHOLE_BANDS), _on_shorter_side(named, 1)]
        ranked = factor_choice.promising_factorings(tile, self._effort)
        if options.demands_factors:
            ranked = [f for f in ranked if f.run_length] or [
                _on_shorter_side(ranked[0].layout, WHOLE_BANDS)
            ]
        is_pinned = options.demands_factors or options.transform != "auto"
        return ranked[: 1 if is_pinned else self._effort.plans_coded]

    def _meet_demands(self, best: Factoring, is_named: bool) -> None:
        """Change the bases that the options leave no choice in."""
        tile, options, layout = self.tile, self._options, best.layout
        for axis in layout.tubes if options.transform != "auto" else ():
            tile.change(axis, _of_kind(_KINDS[options.transform], tile.bases[axis]))
        if options.target.rank:  # ranks mean what the paper says only under orthogonal bases
            self.factorings = [replace(best, run_length=1)]
            for axis in layout.order:
                tile.change(axis, orthogonal(tile.bases[axis]))
        elif options.demands_factors:  # Q is to be singular vectors, not wavelets turned a little
            for axis in best.sides.rows:
                if can_learn(layout.shape, axis) and best.run_length != 1:
                    tile.change(axis, Basis(Kind.LEARNED, layout.shape[axis]))
        self.factorings = self.factorings[
            : max(self._effort.plans_coded, 2 * is_named * self._effort.probes)
        ]
