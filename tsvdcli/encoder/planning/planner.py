"""From a tile and the user's options to its bases and the ways to lay it out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from tsvdcli.bitstream.bases.basis import LONGEST_MATRIX, Basis, Kind
from tsvdcli.core.layout import Axes, Layout, Split
from tsvdcli.core.options import Options
from tsvdcli.encoder import tuning
from tsvdcli.encoder.efforts import EFFORTS
from tsvdcli.encoder.plan import (
    ALL_SLICES,
    WHOLE_BANDS,
    Factoring,
    Plan,
    layout_of,
    natural_layout,
    quick_order,
)
from tsvdcli.encoder.planning.axis_bases import Transformed, default_basis
from tsvdcli.encoder.planning.factor_choice import (
    Side,
    better_runs,
    cheapest_side,
    likely_sides,
    paying_period,
    promising_factorings,
)
from tsvdcli.encoder.planning.learned import can_learn
from tsvdcli.encoder.planning.low_rank_probe import probe_low_rank
from tsvdcli.encoder.rate_control import RateControl
from tsvdcli.encoder.working import WorkingTile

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


def can_factor(working: WorkingTile) -> bool:
    """Factors need slices with two sides."""
    return len(working.long_axes) > 1


class Planner:
    """`choose` puts the coefficients in `tile`, and the ways to go on in `factorings`, best first.

    `is_trusted` says that they are those of `hint`, the plan of an earlier tile.
    """

    def __init__(self, rate: RateControl, options: Options, named: Layout | None) -> None:
        """`named` is the layout that the user asked for."""
        self.rate, self.options, self._effort = rate, options, EFFORTS[options.effort]
        working = rate.working_tile()
        if named is None and options.target.rank and len(working.shape) - working.is_complex == 3:
            named = layout_of(working.shape, (0,), (2,))
        self._named, self._working = named, working.laid_out(named) if named else working
        self._split: Split | None = None
        self._order = _on_shorter_side(named, 1).order if named else None
        self._may_split = not (named or options.target.rank) and options.transform == "auto"

    def choose(self, hint: Plan | None) -> None:
        """Transform the tile, improve the basis of each axis, and rank the layouts."""
        options, named = self.options, self._named
        self.is_trusted = self._is_settled = self._start(hint)
        if hint and self.is_trusted:
            self.factorings = [hint.factoring]
            return
        self._improve(named)
        self.factorings = self._factorings(named)
        if options.demands_factors or options.transform != "auto":
            self._meet_demands(bool(named))

    @property
    def size(self) -> float:
        """About the bytes that the coefficients take as they are."""
        sample = self.tile.sample
        return tuning.ROUGHNESS * sample.histogram.bytes(sample.step)

    @property
    def cost(self) -> float:
        return self.tile.sample.cost / self.tile.work.size

    def plan(self, factoring: Factoring) -> Plan:
        kinds = tuple(Basis(basis.kind, basis.length, basis.levels) for basis in self.tile.bases)
        return Plan(kinds, factoring, self.cost)

    def _transform(self, split: Split | None, first: Sequence[Basis | None]) -> None:
        self._split, working = split, self._working.split(split) if split else self._working
        order = self._order or quick_order(working.shape)
        self.tile = Transformed(working, order, self.rate, self._effort, first)

    def _start(self, hint: Plan | None) -> bool:
        """Transform the tile, by the hint's bases if they fit. True if its plan holds here too."""
        shape, unknown = self._working.shape, [None] * len(self._working.shape)
        split = hint.factoring.layout.split if hint else None
        may_trust = math.prod(shape) <= self._effort.trusted_values
        if split and not (may_trust and shape[split.axis :][:1] == (split.length,)):
            hint = None
        if not hint or hint.factoring.layout.shape != (split.shape_of(shape) if split else shape):
            self._transform(None, unknown)
            return False
        self._transform(split, hint.bases)
        is_trusted = may_trust and hint.costs_like(self.cost)
        if split and not is_trusted:
            self.tile.release()
            self._transform(None, unknown)
        return is_trusted

    def _improve(self, layout: Layout | None) -> None:
        """Choose the bases. A tube transform that the user named comes first, and stays."""
        tile, kind = self.tile, _KINDS.get(self.options.transform)
        fixed: Axes = ()
        if layout and kind:
            fixed = layout.tubes
            for axis in fixed:
                tile.change(axis, _of_kind(kind, tile.bases[axis]))
        tile.improve([axis for axis in range(tile.work.ndim) if axis not in fixed])

    def _promising(self, sides: list[int]) -> list[Factoring]:
        ranked = promising_factorings(self.tile, self._effort, sides)
        return [replace(f, layout=replace(f.layout, split=self._split)) for f in ranked]

    def _take(self, side: Side) -> list[Factoring]:
        """Give a side its learned basis, and return the factorings that then suggest themselves."""
        axis, bases = side.axis, list(self.tile.bases)
        if not side.split:
            self.tile.change(axis, Basis(Kind.LEARNED, bases[axis].length))
            return self._promising([axis])
        first: list[Basis | None] = [*bases[:axis], side.across, None, *bases[axis + 1 :]]
        first[axis + 1] = Basis(Kind.LEARNED, side.split.width)
        self.tile.release()
        self._transform(side.split, first)
        return self._promising([axis + 1])

    @property
    def _may_factor(self) -> bool:
        return (
            can_factor(self._working)
            and self._working.values.size >= tuning.FEWEST_VALUES_TO_FACTOR
        )

    def _factorings(self, named: Layout | None) -> list[Factoring]:
        working, effort, step = self._working, self._effort, self.tile.sample.step
        if can_factor(working) and (
            probed := probe_low_rank(working, named, step, self.cost, effort.seeks_factors)
        ):
            layout, kind = probed
            for axis in () if named and self.options.transform != "auto" else layout.tubes:
                self.tile.change(axis, _of_kind(kind, self.tile.bases[axis]))
            return [_on_shorter_side(layout, 1)]
        if named:
            runs = [WHOLE_BANDS, 1] if effort.probes else [WHOLE_BANDS]
            found = [_on_shorter_side(named, run_length) for run_length in runs]
            is_large = working.values.size > tuning.WORTH_CODING_ON_TRIAL
            if is_large and len(found) > effort.plans_coded:
                return better_runs(self.tile, found, effort)
            return found
        if not self._may_factor:
            return [Factoring(natural_layout(working.shape, working.long_axes))]
        if self._may_split and effort.seeks_factors and (side := paying_period(self.tile)):
            return self._take(side)[: effort.plans_coded]
        return self._promising(likely_sides(self.tile, effort))[: effort.plans_coded]

    def lacks_factors(self, factoring: Factoring) -> bool:
        """Whether a factoring has none, and `with_factors` may look for some."""
        is_wanted = self._may_factor and self._effort.seeks_factors
        return is_wanted and not (factoring.run_length or self._is_settled)

    def with_factors(self, factoring: Factoring, rival: float) -> Factoring:
        """One that has factors and costs little more, which changes `tile`; or else the same one.

        `rival` is about the bytes of the smallest coding without a transform.
        """
        allowed = tuning.FACTOR_ALLOWANCE * min(rival / (self.size + 1e-9), 1)
        side = cheapest_side(self.tile, self._may_split) if allowed >= 1 else None
        return self._take(side)[0] if side and side.share <= allowed else factoring

    def _meet_demands(self, is_named: bool) -> None:
        """Make the choices that the options leave no freedom in."""
        options, best = self.options, self.factorings[0]
        if not options.demands_factors:
            best = self.with_factors(best, math.inf) if self.lacks_factors(best) else best
        elif not best.run_length:
            is_free = self._may_factor and not options.target.rank
            side = cheapest_side(self.tile, self._may_split) if is_free else None
            best = self._take(side)[0] if side else _on_shorter_side(best.layout, WHOLE_BANDS)
        tile, layout, self._is_settled = self.tile, best.layout, True
        if options.transform != "auto" and not is_named:
            self._improve(layout)
        if options.target.rank:  # ranks mean what the paper says only under orthogonal bases
            best = replace(best, run_length=1)
            for axis in layout.order:
                tile.change(axis, orthogonal(tile.bases[axis]))
        elif options.demands_factors:  # Q is to be singular vectors, not wavelets turned a little
            for axis in best.sides.rows:
                if can_learn(layout.shape, axis) and best.run_length != 1:
                    tile.change(axis, Basis(Kind.LEARNED, layout.shape[axis]))
            if options.method.method and best.run_length == ALL_SLICES:  # it is to find each Q
                best = replace(best, run_length=WHOLE_BANDS)
        others = self.factorings[1:] if is_named and not options.target.rank else []
        self.factorings = [best, *others]
