"""Scales the indices of an axis, so that one quantiser step meets a different bound on each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.bitstream.body import GAINS_PER_OCTAVE, MOST_OCTAVES, decode_gains
from tsvdcli.bitstream.wire import Writer
from tsvdcli.core.arrays import Array, Shape
from tsvdcli.core.measures import Errors, Statistics
from tsvdcli.encoder.checker import Aim, Checker
from tsvdcli.encoder.entropy.differencing import encode_differences

_ALIKE = 1.05
"""Bounds within this factor of each other need no gains."""
_EVEN_ENOUGH = 0.96
"""The typical share of its bound that an index uses, over the largest share."""
_MOST_CORRECTION = 1.6


@dataclass(frozen=True)
class Gains:
    """`wanted` is the error that the quantiser is to leave at each index, in working units.

    `limits` are what each may have, and `reaches` how far its values lie from the origin.
    """

    checker: Checker
    wanted: Array
    limits: Array
    reaches: Array
    spreads: Array

    @classmethod
    def first(cls, checker: Checker, parts: Sequence[Statistics]) -> Gains:
        given, origin, convert = checker.limits, checker.scaling.origin, checker.in_working_units
        assert given.each
        halves = [
            max(p.high / 2 - origin / 2, origin / 2 - p.low / 2) if p.count else 0.0 for p in parts
        ]
        reaches = np.array([2 * checker.scaling.to_working_units(half) for half in halves])
        reaches = np.maximum(reaches, 2.0**-MOST_OCTAVES)
        limits = np.minimum(list(map(convert, given.each)), convert(given.rmse))
        limits = np.clip(limits, 2.0 ** (-2 * MOST_OCTAVES), 1.0)
        spreads = np.array([convert(part.deviation) for part in parts])
        return cls(checker, limits, limits, reaches, spreads)

    def _octaves(self) -> Array:
        """Scaled values lie within ±1, as working values do."""
        if self.wanted.max() < _ALIKE * self.wanted.min():
            return np.zeros(len(self.wanted))
        octaves = np.log2(self.wanted * (self.reaches / self.wanted).max())
        return np.asarray(
            np.ceil(octaves.clip(-MOST_OCTAVES, MOST_OCTAVES) * GAINS_PER_OCTAVE) / GAINS_PER_OCTAVE
        )

    def to_bytes(self) -> bytes:
        whole, axis = (
            (self._octaves() * GAINS_PER_OCTAVE).astype(np.int64),
            self.checker.limits.axis,
        )
        return (
            Writer().count(axis or 0).raw(encode_differences(whole)).finish()
            if whole.any()
            else b""
        )

    def factors(self, shape: Shape) -> Array | None:
        data = self.to_bytes()
        return decode_gains(data, shape) if data else None

    @property
    def aim(self) -> Aim:
        """The checker's, for the scaled values."""
        gains, aim = np.exp2(self._octaves()), self.checker.aim
        spread = math.sqrt(np.mean(np.square(self.spreads / gains)))
        rmse = float((self.wanted / gains).min())
        return Aim(rmse, aim.reach / gains.max(), spread, aim.unit / float(np.median(gains)))

    def balanced(self, errors: Errors) -> Gains | None:
        """Gains under which each index should use the same share of its bound; None if they do."""
        axis = self.checker.limits.axis
        if axis is None or axis not in errors.along:
            return None
        rmse = errors.along[axis].rmse
        found = np.array(list(map(self.checker.in_working_units, rmse.tolist())))
        shares = found / self.limits
        # An index that has lost most of its variation has no more bytes to give up.
        is_live = (found < 0.9 * self.spreads) & (shares > 0)
        if (
            not is_live.any()
            or np.exp(np.log(shares[is_live]).mean()) > _EVEN_ENOUGH * shares.max()
        ):
            return None
        typical = np.exp(np.log(shares[is_live]).mean())
        change = np.clip(typical / np.maximum(shares, 1e-9), 1 / _MOST_CORRECTION, _MOST_CORRECTION)
        return replace(self, wanted=self.wanted * np.where(is_live, change, np.minimum(change, 1)))
