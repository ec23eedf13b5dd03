"""Tiles that hold another tile, of mapped values, whose even errors become uneven on the way back.

Logarithms give each value an error in proportion to its size, and curves one in proportion to its
noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tsvdcli.bitstream.exact import decode_exact
from tsvdcli.bitstream.wire import Reader, Writer
from tsvdcli.core.arrays import Array, DType, Region, Shape, indices_of, pieces, whole
from tsvdcli.core.errors import require
from tsvdcli.core.threads import thread_map

MOST_KNOTS = 256


@dataclass(frozen=True)
class Mapped:
    """`tile` holds the mapped values, in single precision unless it `is_double`."""

    is_double: bool
    tile: bytes

    @property
    def dtype(self) -> DType:
        return np.dtype("f8" if self.is_double else "f4")

    def to_bytes(self) -> bytes:
        raise NotImplementedError

    def unmapped(self, mapped: Array, slack: float) -> tuple[Array, Array | float]:
        """The working values, and how far they may stray if the mapped ones do by `slack`."""
        raise NotImplementedError


@dataclass(frozen=True)
class Logarithms(Mapped):
    """A working value is ±2**logarithm − `offset`.

    `signs` are exact bytes, 1 for a negative value, or empty if there is none.
    """

    offset: float
    signs: bytes

    def to_bytes(self) -> bytes:
        out = Writer().double(self.offset).count(int(self.is_double))
        return out.blob(self.signs).raw(self.tile).finish()

    @classmethod
    def read(cls, data: bytes) -> Logarithms:
        source = Reader(data)
        offset, is_double, signs = source.double(), bool(source.count(1)), source.blob()
        return cls(is_double, source.rest(), offset, signs)

    def unmapped(self, mapped: Array, slack: float) -> tuple[Array, float]:
        """There is no slack, since the logarithms' own bound has the margin for it."""
        signs = decode_exact(self.signs, mapped.shape, np.dtype("u1")) if self.signs else None
        working = np.empty(mapped.shape)

        def restore(at: Region) -> None:
            with np.errstate(all="ignore"):
                sizes = np.exp2(mapped[at], dtype=np.float64)
                working[at] = sizes if signs is None else np.where(signs[at], -sizes, sizes)
                working[at] -= self.offset

        thread_map(restore, pieces(mapped.shape))
        return working, 0.0


def along_curve(points: Array, sources: Array, targets: Array) -> tuple[Array, Array]:
    """Points on the straight lines between knots, and the number of the line that each is on.

    The first and the last line have no end.
    """
    sources, targets = sources.astype(np.float64), targets.astype(np.float64)
    lines = np.searchsorted(sources[1:-1], points, "right")
    slopes = np.diff(targets) / np.diff(sources)
    return (points - sources[lines]) * slopes[lines] + targets[lines], lines


@dataclass(frozen=True)
class Curves(Mapped):
    """A working value lies on a curve of straight lines, of which each index of `axis` has one.

    With no axis there is one curve. The `knots` of each are two rows of single-precision floats:
    rising mapped values, and their working values.
    """

    axis: int | None
    knots: Sequence[Array]

    def to_bytes(self) -> bytes:
        out = Writer().count(int(self.is_double), 0 if self.axis is None else self.axis + 1)
        for knots in self.knots:
            out.count(knots.shape[1]).raw(knots.astype("<f4").tobytes())
        return out.raw(self.tile).finish()

    @classmethod
    def read(cls, data: bytes, shape: Shape) -> Curves:
        source, curves = Reader(data), []
        is_double, axis = bool(source.count(1)), source.count(len(shape)) - 1
        for _ in range(1 if axis < 0 else shape[axis]):
            knots = np.frombuffer(source.raw(8 * source.count(MOST_KNOTS, 2)), "<f4").reshape(2, -1)
            is_valid = np.isfinite(knots).all() and (knots[0, 1:] > knots[0, :-1]).all()
            require(bool(is_valid), "a curve is not valid")
            curves.append(knots)
        return cls(is_double, source.rest(), None if axis < 0 else axis, curves)

    def unmapped(self, mapped: Array, slack: float) -> tuple[Array, Array]:
        working, slacks = np.empty(mapped.shape), np.empty(mapped.shape, np.float32)
        shape = mapped.shape
        regions = [whole(shape)] if self.axis is None else indices_of(shape, self.axis)

        def restore(job: tuple[Array, Region, Region]) -> None:
            knots, channel, at = job
            with np.errstate(all="ignore"):
                working[channel][at], lines = along_curve(mapped[channel][at], *knots)
                # A value may stray onto the next line, which may be steeper.
                slopes = np.pad(np.abs(np.diff(knots[1]) / np.diff(knots[0])), 1)
                steepest = np.max([slopes[:-2], slopes[1:-1], slopes[2:]], 0)
                slacks[channel][at] = (slack * steepest)[lines]

        pairs = zip(self.knots, regions, strict=True)
        thread_map(restore, [(k, c, at) for k, c in pairs for at in pieces(mapped[c].shape)])
        return working, slacks
