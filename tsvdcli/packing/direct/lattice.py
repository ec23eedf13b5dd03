"""Values rounded to an even lattice, with no transform.

This wins on data with flat regions or few distinct values, such as labels and counts.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tsvdcli.arrays import Array, Region, energy, pieces
from tsvdcli.bitstream.tile import Coding
from tsvdcli.bitstream.wire import Writer
from tsvdcli.packing import landing
from tsvdcli.packing.checker import Checker, PackedTile
from tsvdcli.packing.entropy.differencing import (
    LARGEST_INTEGER,
    choose_axes,
    encode_differences,
    sample_boxes,
)
from tsvdcli.packing.field import Field
from tsvdcli.threads import thread_map

_FINEST_STEP = 2 / LARGEST_INTEGER


class _Lattice:
    def __init__(self, field: Field) -> None:
        self._field = field
        self._boxes = field.convert(sample_boxes(field.values))
        # The commonest value, often a flat background, should be a point of the lattice.
        distinct, counts = np.unique(self._boxes, return_counts=True)
        self._anchor = float(distinct[np.argmax(counts)])
        self._boxes -= self._anchor

    def step_for_error(self, rmse: float) -> float:
        """About the coarsest step that keeps the sample within `rmse`."""
        sample = self._boxes.reshape(-1)[::5]
        for step in rmse * 12**0.5 * 2 ** np.arange(4, 0, -0.25):
            if energy(sample - np.rint(sample / step) * step) <= rmse**2 * sample.size:
                return float(step)
        return float(rmse * 12**0.5)

    def estimate(self, step: float) -> float:
        """About how many bytes `encode` would take."""
        bits = choose_axes(np.rint(self._boxes / step).astype(np.int64))[1]
        return bits * self._field.values.size / 8

    def _fill(self, out: Array, step: float, finish: Callable[[Array], Array]) -> Array:
        def quantise(at: Region) -> None:
            working = self._field.convert(self._field.values[at])
            out[at] = finish(np.rint((working - self._anchor) / step))

        thread_map(quantise, pieces(out.shape))
        return out

    def rounded(self, step: float) -> Array:
        """The working values that `encode` would decode to."""
        return self._fill(np.empty(self._field.shape), step, lambda n: n * step + self._anchor)

    def encode(self, step: float) -> bytes:
        levels = np.empty(self._field.shape, np.int32 if step > 2.0**-29 else np.int64)
        coded = encode_differences(self._fill(levels, step, lambda n: n))
        return Writer().double(step, self._anchor).raw(coded).finish()


def on_lattice(checker: Checker, rival: float) -> PackedTile | None:
    """The tile on a lattice, if a sample says that it beats `rival` bytes."""
    lattice, aim = _Lattice(checker.field(np.dtype(np.float64), smooth=False)), checker.aim
    widest = max(2 * (aim.reach - checker.spacing), aim.reach) * (1 - 1e-9)
    coarsest = min(widest, 4.0)
    first = min(lattice.step_for_error(min(aim.rmse, 1.0)), coarsest)
    if first < _FINEST_STEP or lattice.estimate(first) + len(checker.gap_data) > rival:
        return None

    def attempt(step: float) -> tuple[float, float]:
        return checker.glance(lattice.rounded(step), True)[0], step

    step = landing.land(attempt, first, 1.0, max(_FINEST_STEP, first / 64), coarsest)
    if step is None:
        return None
    share, packed = checker.check(checker.tile(Coding.LATTICE, lattice.encode(step)))
    return packed if share <= 1 else None
