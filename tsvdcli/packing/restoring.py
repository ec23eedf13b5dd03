"""The last steps of decoding, which the encoder walks too in order to measure its result."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tsvdcli.arrays import Array, DType, Region, real_parts
from tsvdcli.coding.blocks import decode_block, encode_integers
from tsvdcli.coding.wire import Reader, Writer
from tsvdcli.measures import Errors, Fills
from tsvdcli.packing.field import channel_pieces
from tsvdcli.packing.gaps import Gaps
from tsvdcli.packing.scaling import Scaling
from tsvdcli.threads import thread_map

_GUARD_EVERY = 7


def rounding_slack(dtype: DType) -> float:
    """How far another machine's working values may stray from this one's."""
    return 2.0**-18 if dtype.itemsize == 4 else 2.0**-45


@dataclass(frozen=True)
class Restoration:
    """Decoded working values on their way to the user. Complex ones have a last axis of 2."""

    working: Array
    scaling: Scaling
    dtype: DType
    gaps: Gaps | None

    @property
    def _pieces(self) -> list[Region]:
        return channel_pieces(self.working.shape[: -1 if self.dtype.kind == "c" else None])

    def _finish(self, working: Array, at: Region) -> Array:
        values = self.scaling.to_values(working)
        if self.dtype.kind == "c":
            values = np.ascontiguousarray(values).view(self.dtype)[..., 0]
        if self.gaps:
            self.gaps.put_back(values, at)
        return values

    def values(self) -> Array:
        restored = np.empty(
            self.working.shape[: -1 if self.dtype.kind == "c" else None], self.dtype
        )

        def finish(at: Region) -> None:
            restored[at] = self._finish(self.working[at], at)

        thread_map(finish, self._pieces)
        return restored

    def _excess(self, original: Array, at: Region) -> Array:
        """Working values less the original's, and zero in the gaps."""
        with np.errstate(all="ignore"):
            wanted = self.scaling.to_working(real_parts(original[at]), self.working.dtype)
            excess: Array = self.working[at] - wanted
        if self.gaps:
            excess[self.gaps.labels[at] != 0] = 0
        return excess

    def _at_worst(self, original: Array, at: Region, slack: float) -> Array:
        """The values if every rounding on another machine went the wrong way."""
        return self._finish(self.working[at] + np.copysign(slack, self._excess(original, at)), at)

    def measure(
        self, original: Array, fills: Fills, slack: float, everywhere: bool
    ) -> tuple[Errors, Errors]:
        """The errors here, and the most that they could be on another machine.

        Unless `everywhere`, the margin between the two is taken from a part of a large tile.
        """

        def as_decoded(at: Region) -> Errors:
            return Errors.of_piece(original[at], self._finish(self.working[at], at), fills)

        def at_worst(at: Region) -> Errors:
            return Errors.of_piece(original[at], self._at_worst(original, at, slack), fills)

        regions = self._pieces
        here = thread_map(as_decoded, regions)
        errors = Errors.merge(here)
        if not slack:
            return errors, errors
        every = 1 if everywhere else min(_GUARD_EVERY, len(regions) // 2 | 1)
        worst = Errors.merge(thread_map(at_worst, regions[::every]))
        part = Errors.merge(here[::every]).rmse
        margin = (
            math.sqrt(max(worst.rmse - part, 0)) * math.sqrt(worst.rmse / 2 + part / 2) * 2**0.5
        )
        rmse = math.hypot(errors.rmse, margin)
        return errors, Errors(errors.count, rmse, max(errors.max_error, worst.max_error))

    def corrections(self, original: Array, allowed: float, step: float) -> bytes:
        """Multiples of `step` for each value more than `allowed` off, both in working units."""
        levels = np.zeros(self.working.shape, np.int32 if step > 2.0**-28 else np.int64)

        def correct(at: Region) -> None:
            excess = self._excess(original, at)
            levels[at] = np.rint(excess / -step) * (np.abs(excess) > allowed)

        thread_map(correct, self._pieces)
        return Writer().double(step).raw(encode_integers(levels)).finish() if levels.any() else b""

    def apply_corrections(self, data: bytes) -> None:
        if data:
            source = Reader(data)
            step = source.double()
            levels = decode_block(source.rest(), self.working.shape)

            def add(at: Region) -> None:
                with np.errstate(all="ignore"):
                    self.working[at] += levels[at] * step

            thread_map(add, self._pieces)
