"""Values rounded to an even lattice, with no transform.

This wins on data with flat regions or few distinct values, such as labels and counts.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from tsvdcli.arrays import Array, Region, Shape, energy, pieces
from tsvdcli.coding import differences
from tsvdcli.coding.wire import Reader, Writer
from tsvdcli.errors import require
from tsvdcli.packing.field import Field
from tsvdcli.threads import thread_map

FINEST_STEP = 2 / differences.LARGEST_INTEGER


class LatticeEncoder:
    def __init__(self, field: Field) -> None:
        self._field = field
        self._boxes = field.convert(differences.sample_boxes(field.values))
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
        bits = differences.choose_axes(np.rint(self._boxes / step).astype(np.int64))[1]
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
        coded = differences.encode(self._fill(levels, step, lambda n: n))
        return Writer().double(step, self._anchor).raw(coded).finish()


def decode(body: bytes, shape: Shape) -> Array:
    source = Reader(body)
    step, anchor = source.double(), source.double()
    require(0 < step < 2.0**32, "a quantiser step is out of range")
    levels = differences.decode(source.rest(), shape)
    working = levels.view(np.float64)
    for at in pieces(shape):
        working[at] = levels[at] * step + anchor
    return working
