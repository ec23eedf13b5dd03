"""The last steps of decoding: from working values to the user's, with the missing ones put back."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tsvdcli.bitstream.entropy.blocks import decode_block
from tsvdcli.bitstream.exact import decode_exact, decode_palette
from tsvdcli.bitstream.numbers import decode_missing_values
from tsvdcli.bitstream.scaling import Scaling
from tsvdcli.bitstream.wire import Reader
from tsvdcli.core.arrays import Array, DType, Region, Shape, channel_pieces
from tsvdcli.core.threads import thread_map

LISTED = b"\0"
"""No palette is empty, so this count says that the value of every missing value is listed."""


@dataclass(frozen=True)
class MissingValues:
    """`labels` is 0 at a valid value, and k where the value is `palette[k - 1]`."""

    palette: Array
    labels: Array

    @classmethod
    def read(cls, data: bytes, shape: Shape, dtype: DType) -> MissingValues | None:
        if not data.startswith(LISTED):
            return cls(*decode_palette(data, shape, dtype)) if data else None
        mask, values = decode_missing_values(data[1:], shape, dtype, decode_exact)
        labels = np.zeros(shape, np.min_scalar_type(len(values)))
        labels[mask] = np.arange(1, len(values) + 1)
        return cls(values, labels)

    def put_back(self, values: Array, at: Region) -> None:
        """Restore the missing values of region `at` in `values`, which holds that region."""
        labels = self.labels[at]
        mask = labels != 0
        values[mask] = self.palette[labels[mask] - 1]


def rounding_slack(dtype: DType) -> float:
    """How far another machine's working values may stray from this one's."""
    return 2.0**-18 if dtype.itemsize == 4 else 2.0**-45


@dataclass(frozen=True)
class Restoration:
    """Decoded working values on their way to the user. Complex ones have a last axis of 2.

    Another machine's working values may stray from these by `slack`.
    """

    working: Array
    scaling: Scaling
    dtype: DType
    missing: MissingValues | None
    slack: Array | float = 0.0

    @property
    def pieces(self) -> list[Region]:
        shape = self.working.shape[: -1 if self.dtype.kind == "c" else None]
        return channel_pieces(self.working, shape)

    def finish(self, working: Array, at: Region) -> Array:
        values = self.scaling.to_values(working)
        if self.dtype.kind == "c":
            values = np.ascontiguousarray(values).view(self.dtype)[..., 0]
        if self.missing:
            self.missing.put_back(values, at)
        return values

    def values(self) -> Array:
        """The working values are used up."""
        working = self.working
        in_place = (
            working.dtype == self.dtype and working.flags.c_contiguous and working.flags.writeable
        )
        shape = working.shape[: -1 if self.dtype.kind == "c" else None]
        restored = working if in_place else np.empty(shape, self.dtype)

        def fill(at: Region) -> None:
            restored[at] = self.finish(self.working[at], at)

        thread_map(fill, self.pieces)
        return restored

    def apply_corrections(self, data: bytes) -> None:
        if data:
            source = Reader(data)
            step = source.double()
            levels = decode_block(source.rest(), self.working.shape)

            def add(at: Region) -> None:
                with np.errstate(all="ignore"):
                    self.working[at] += levels[at] * step

            thread_map(add, self.pieces)
