"""The restoring filter: it pulls each value towards its neighbours, or pushes it from them.

Differences are clipped, so ripples from quantisation are smoothed while edges stay.
"""

from __future__ import annotations

import collections
import itertools
from dataclasses import dataclass

import numpy as np

from tsvdcli.bitstream.value_kernels import filter_into
from tsvdcli.bitstream.wire import Reader, Writer
from tsvdcli.core.arrays import CHUNK, Array, spans
from tsvdcli.core.threads import thread_map

MOST_TAPS = 64
WEIGHT_UNIT = 1024
CLIP_UNIT = 4096
OUTER_CLIP = 4
"""The second weight of a tap is for differences clipped at this many times the first limit."""

_PIECE = CHUNK // 2
_REACHES_IN_A_SPAN = 32


@dataclass(frozen=True)
class Filter:
    """Each tap has a distance in the flat array, and two weights in 1/`WEIGHT_UNIT`.

    `clip` is in 1/`CLIP_UNIT` of the quantiser's step.
    """

    clip: int
    distances: Array
    weights: Array

    def to_bytes(self) -> bytes:
        folded = 2 * np.abs(self.weights) - (self.weights < 0)
        taps = np.column_stack([self.distances, folded])
        return Writer().count(self.clip, len(taps), *taps.ravel()).finish()

    @classmethod
    def read(cls, data: bytes, size: int) -> Filter:
        source = Reader(data)
        clip, count = source.count(1 << 32, 1), source.count(MOST_TAPS, 1)
        limits = (size - 1, 1), (2 * WEIGHT_UNIT, 0), (2 * WEIGHT_UNIT, 0)
        taps = np.array([[source.count(*ends) for ends in limits] for _ in range(count)])
        folded = taps[:, 1:]
        return cls(clip, taps[:, 0], np.where(folded & 1, -(folded + 1) // 2, folded // 2))

    @property
    def amplification(self) -> float:
        """The most that it can multiply a rounding error by."""
        return 1 + 4 * float(np.abs(self.weights).sum()) / WEIGHT_UNIT

    def limit(self, step: float) -> float:
        return self.clip * step / CLIP_UNIT

    def apply(self, flat: Array, step: float) -> None:
        """Filter in place. A result is held back until no other needs the values under it."""
        distances = np.ascontiguousarray(self.distances, np.int64)
        weights = np.ascontiguousarray(self.weights / WEIGHT_UNIT, flat.dtype)
        limit, reach = self.limit(step), int(distances.max())

        def sweep(span: slice) -> list[tuple[int, Array]]:
            """Returns the results at either end, whose places the next spans still read."""
            head: list[tuple[int, Array]] = []
            tail: collections.deque[tuple[int, Array]] = collections.deque()
            for start in range(span.start, span.stop, _PIECE):
                out = np.empty(min(_PIECE, span.stop - start), flat.dtype)
                filter_into(flat, start, distances, weights, limit, OUTER_CLIP * limit, out)
                (head if start < span.start + reach else tail).append((start, out))
                while tail and tail[0][0] + _PIECE + reach <= start + out.size:
                    put(tail.popleft())
            return [*head, *tail]

        def put(result: tuple[int, Array]) -> None:
            start, out = result
            flat[start : start + out.size] = out

        pairs = flat.size // (2 * _REACHES_IN_A_SPAN * (reach + _PIECE)) + 1
        ends = thread_map(sweep, spans(flat.size, -(-flat.size // (2 * pairs))))
        thread_map(put, itertools.chain(*ends))
