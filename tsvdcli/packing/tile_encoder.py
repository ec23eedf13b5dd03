"""One tile to the fewest bytes that meet its goal: the pure function that all paths wrap."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.algebra.decompose import Progress, ignore_progress, least_rank
from tsvdcli.arrays import Array, is_numeric
from tsvdcli.coding.blocks import LARGEST_LEVEL
from tsvdcli.layout import Layout
from tsvdcli.measures import Errors, Fills, Statistics, find_gaps, same_bits
from tsvdcli.options import Options
from tsvdcli.packing import exact, lattice, rates, search
from tsvdcli.packing.field import make_field
from tsvdcli.packing.gaps import Gaps
from tsvdcli.packing.goal import Goal
from tsvdcli.packing.restoring import Restoration, rounding_slack
from tsvdcli.packing.scaling import Scaling
from tsvdcli.packing.tile_format import (
    Coding,
    LossyTile,
    decode_tile,
    exact_tile,
    part_type,
    working_shape,
)
from tsvdcli.packing.transform_coder import TransformEncoder

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
_ROOM_FOR_SINGLE = 2.0**-10
_STEP_PER_MAX_ERROR = 0.9
_NOISE_AT_FIXED_RANK = 0.02
"""At a fixed rank, quantisation may add this share to the truncation's squared error."""


@dataclass(frozen=True)
class PackedTile:
    data: bytes
    errors: Errors
    tubal_rank: int | None = None


class _LossyEncoder:
    """Tries codings of one tile against its goal. Amounts in here are in working units."""

    def __init__(
        self, values: Array, fills: Fills, data: Statistics, goal: Goal, options: Options
    ) -> None:
        self.values, self.fills, self.goal, self.options = values, fills, goal, options
        self.data = data
        # Taking the mean off would add one to the rank.
        origin = 0.0 if options.target.rank or values.dtype.kind == "c" else data.mean.real
        self.scaling = Scaling.fit(part_type(values.dtype), data, origin, fills)
        self.mask = find_gaps(values, fills) if data.count < values.size else None
        self.gap_data = b"" if self.mask is None else Gaps.encode(values, self.mask)
        self.gaps = (
            Gaps.decode(self.gap_data, values.shape, values.dtype) if self.gap_data else None
        )

        self.parts = 2 if values.dtype.kind == "c" else 1
        self.count = values.size * self.parts
        self.unit = self.scaling.to_working_units(1.0) if values.dtype.kind in "iu" else 0.0
        self.rmse = self._per_part(goal.rmse)
        self.reach = self._per_part(goal.max_error)
        if self.unit and goal.max_error is not None:
            self.reach = (math.floor(goal.max_error) + 0.5) * self.unit
        self.tubal_rank: int | None = None

    def _per_part(self, bound: float | None) -> float:
        if bound is None:
            return math.inf
        return self.scaling.to_working_units(bound) / math.sqrt(self.parts)

    def _tile(self, coding: Coding, body: bytes) -> LossyTile:
        return LossyTile(coding, self.scaling, self.gap_data, b"", body)

    def _restoration(self, working: Array) -> Restoration:
        return Restoration(working, self.scaling, self.values.dtype, self.gaps)

    def _check(self, tile: LossyTile) -> tuple[float, PackedTile]:
        """Decode the tile's bytes, correct outliers, and measure: the share of the bound used."""
        goal = self.goal
        correcting = tile.coding == Coding.TSVD and goal.max_error is not None
        # Coarse corrections are cheapest; finer ones leave room for a coarse type's rounding.
        for coarseness in (1.5, 0.9, 0.45) if correcting else (0,):
            restored = self._restoration(tile.working_values(self.values.shape, self.values.dtype))
            slack = rounding_slack(restored.working.dtype) if tile.coding == Coding.TSVD else 0.0
            if correcting:
                allowed = self.reach * min(coarseness / 1.5, 1) - self._spacing() - 2 * slack
                fixes = restored.corrections(self.values, max(allowed, 0), coarseness * self.reach)
                restored.apply_corrections(fixes)
                tile = replace(tile, corrections=fixes)
            errors, worst = restored.measure(self.values, self.fills, slack, correcting)
            del restored
            if worst.within(None, goal.max_error):
                share = worst.rmse / goal.rmse / (1 - 1e-6) if goal.rmse else 1.0
                return share, PackedTile(tile.to_bytes(), errors)
        return math.inf, PackedTile(b"", errors)

    def _spacing(self) -> float:
        """The widest gap between neighbouring floats in the data's range."""
        if self.unit:
            return 0.0
        peak = max(self.data.high, -self.data.low)
        return self.scaling.to_working_units(peak) * float(np.finfo(self.values.dtype).eps)

    def constant(self) -> PackedTile | None:
        """The tile as its origin alone, if that meets the goal."""
        data, goal, origin = self.data, self.goal, self.scaling.origin
        farthest = max(data.high - origin, origin - data.low)
        near = Errors(data.count, data.deviation, farthest).within(goal.rmse, goal.max_error)
        if farthest and not (near and (goal.rmse or goal.max_error)):
            return None
        share, packed = self._check(self._tile(Coding.CONSTANT, b""))
        return replace(packed, tubal_rank=1) if share <= 1 else None

    def _squared_error(self) -> float:
        """What the transform may lose, given that rounding to integers adds its own error."""
        mean_square = min(self.rmse, 2.0) ** 2
        if self.rmse > 0.45 * self.unit:
            return (mean_square - self.unit**2 / 12) * self.count
        return (0.15 * self.unit + 0.43 * self.rmse) ** 2 * self.count

    def _first_step(self, histogram: rates.Histogram, share: float) -> float:
        if self.goal.size is not None:
            return histogram.step_for_bytes(0.6 * self.goal.size * share)
        if self.options.target.rank:
            return 0.03 * self.scaling.to_working_units(self.data.deviation)
        by_error = histogram.step_for_error(self._squared_error() * share)
        return min(by_error, _STEP_PER_MAX_ERROR * self.reach)

    def _precision(self) -> float:
        """Roughly the error for each value that the transform has to resolve."""
        spread = self.scaling.to_working_units(self.data.deviation)
        if self.goal.size is not None:
            return float(spread * 2.0 ** max(-8 * self.goal.size / self.count - 4, -60))
        if self.options.target.rank:
            return 1e-9 if self.values.dtype.itemsize > 4 else max(1e-7, self.unit / 4)
        return min(math.sqrt(self._squared_error() / self.count), self.reach / 2.5)

    def transformed(self, layout: Layout | None, progress: Progress) -> PackedTile | None:
        precision = self._precision()
        dtype = _SINGLE if precision >= _ROOM_FOR_SINGLE else _DOUBLE
        finest = max(math.sqrt(self.count) * 4 / LARGEST_LEVEL, 8 * rounding_slack(dtype))
        if 4 * precision < finest and (self.goal.rmse or self.goal.max_error):
            return None

        def first_step(histogram: rates.Histogram, share: float) -> float:
            return max(self._first_step(histogram, share), finest)

        spread = self.scaling.to_working_units(self.data.deviation)
        field = make_field(self.values, self.mask, self.scaling, dtype)
        encoder = TransformEncoder(
            field, layout, self.options, first_step, 0.01 * (precision / (spread or 1)) ** 2
        )
        del field
        progress(0.4)
        step = first_step(encoder.histogram, 1.0)

        def attempt(step: float) -> tuple[float, PackedTile]:
            return self._check(self._tile(Coding.TSVD, encoder.encode(step)[0]))

        if self.options.target.rank:
            packed = attempt(max(self._step_at_fixed_rank(encoder, precision), finest))[1]
            self.tubal_rank = min(self.options.target.rank, len(encoder.tube_energies))
            return packed if packed.data else None
        if self.goal.size is not None:
            found = self._land_on_size(encoder, self.goal.size, step, finest)
        elif self.goal.rmse is not None:
            step, slope = self._probe(encoder, step)
            progress(0.65)
            coarsest = max(min(_STEP_PER_MAX_ERROR * self.reach, 4 * self.count**0.5), finest)
            found = search.land(attempt, step, slope, finest, coarsest)
        else:
            found = self._fewest_bytes(attempt, step)
        rmse = self.goal.rmse or (found.errors.rmse if found else 0.0)
        self.tubal_rank = least_rank(encoder.tube_energies, self._per_part(rmse) ** 2 * self.count)
        return found

    def _probe(self, encoder: TransformEncoder, step: float) -> tuple[float, float]:
        """A better step and the slope of the error there, from a try that skips the decoder."""
        assert self.goal.rmse
        histogram = encoder.histogram
        wanted = self._squared_error() / encoder.error_gain(step)
        step = max(
            min(histogram.step_for_error(wanted), _STEP_PER_MAX_ERROR * self.reach), step / 2
        )
        working = encoder.header.synthesise(encoder.encode(step)[1], step, encoder.shape)
        errors, _ = self._restoration(working).measure(self.values, self.fills, 0.0, False)
        rise = (histogram.squared_error(step * 1.1) + 1e-300) / (
            histogram.squared_error(step / 1.1) + 1e-300
        )
        slope = min(max(math.log(rise) / (4 * math.log(1.1)), 0.2), 1.0)
        return step * math.exp(search.correction(errors.rmse / self.goal.rmse, slope)), slope

    def _step_at_fixed_rank(self, encoder: TransformEncoder, precision: float) -> float:
        rank = self.options.target.rank or 0
        rows, columns, count = encoder.header.layout.tensor_shape
        truncated = float(encoder.tube_energies[rank:].sum())
        numbers = min(rank, rows, columns) * (rows + columns) * count
        return math.sqrt(max(_NOISE_AT_FIXED_RANK * truncated / numbers, precision**2 / 4) / 0.35)

    def _land_on_size(
        self, encoder: TransformEncoder, size: int, step: float, finest: float
    ) -> PackedTile | None:
        def attempt(step: float) -> tuple[float, LossyTile]:
            tile = self._tile(Coding.TSVD, encoder.encode(step)[0])
            return len(tile.to_bytes()) / max(size, 1), tile

        slope = -min(1.5, 0.25 * self.count / max(size, 1))
        tile = search.land(attempt, step, slope, finest, 4 * self.count**0.5)
        packed = self._check(tile or self._tile(Coding.CONSTANT, b""))[1]
        return packed if packed.data else None

    @staticmethod
    def _fewest_bytes(
        attempt: Callable[[float], tuple[float, PackedTile]], step: float
    ) -> PackedTile | None:
        """Under a maximum error alone, a coarser step pays while its corrections stay few."""
        best = None
        for _ in range(5):
            packed = attempt(step)[1]
            if not packed.data or (best and len(packed.data) >= len(best.data)):
                break
            best, step = packed, step * 1.4
        return best

    def on_lattice(self, rival: float) -> PackedTile | None:
        """The tile without a transform, if a sample says that it beats `rival` bytes."""
        encoder = lattice.LatticeEncoder(make_field(self.values, self.mask, self.scaling, _DOUBLE))
        coarsest = min(max(2 * (self.reach - self._spacing()), self.reach) * (1 - 1e-9), 4.0)
        step = min(encoder.step_for_error(min(self.rmse, 1.0)), coarsest)
        if step < lattice.FINEST_STEP or encoder.estimate(step) + len(self.gap_data) > rival:
            return None
        return search.land(
            lambda step: self._check(self._tile(Coding.LATTICE, encoder.encode(step))),
            step, 1.0, max(lattice.FINEST_STEP, step / 64), coarsest,
        )  # fmt: skip


def store_exactly(values: Array, count: int) -> PackedTile:
    data = exact_tile(values)
    error = 0.0 if same_bits(values, decode_tile(data, values.shape, values.dtype)) else math.inf
    return PackedTile(data, Errors(count, error, error))


def encode_tile(
    values: Array,
    fills: Fills,
    data: Statistics,
    goal: Goal,
    options: Options,
    layout: Layout | None = None,
    progress: Progress = ignore_progress,
) -> PackedTile:
    """Pack a tile with one axis or more, whose statistics are `data`.

    The errors returned are measured on what the bytes decode to.
    """
    lossy = (
        is_numeric(values.dtype) and data.count and math.isfinite(data.rms + data.half_range / 2)
    )
    if goal.is_exact or not lossy:
        return store_exactly(values, data.count)
    if layout and values.dtype.kind == "c":
        shape = working_shape(layout.shape, values.dtype)
        layout = replace(layout, shape=shape, columns=(len(layout.shape), *layout.columns))

    encoder = _LossyEncoder(values, fills, data, goal, options)
    if constant := encoder.constant():
        return (
            min(constant, store_exactly(values, data.count), key=_size)
            if values.size < 64
            else constant
        )
    best = encoder.transformed(layout, progress)
    if best and options.target.rank and _size(best) <= values.nbytes:
        return replace(best, tubal_rank=encoder.tubal_rank)

    rival = max(_size(best), goal.size or 0) if best else values.nbytes
    if rival >= values.nbytes or (rival > values.nbytes / 500 and exact.estimate(values) < rival):
        stored = store_exactly(values, data.count)
        best = best if best and rival < _size(stored) else stored
    assert best
    is_free = not (options.factored_only or layout or options.transform != "auto")
    if (goal.rmse or goal.max_error) and is_free and (rounded := encoder.on_lattice(_size(best))):
        best = min(best, rounded, key=_size)
    return replace(best, tubal_rank=encoder.tubal_rank)


def _size(tile: PackedTile) -> int:
    return len(tile.data)
