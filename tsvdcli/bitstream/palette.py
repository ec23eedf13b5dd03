"""The gaps of a lossy tile: where they are, and the values that come back there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tsvdcli.bitstream.exact import decode_exact, decode_palette
from tsvdcli.bitstream.numbers import decode_gap_values
from tsvdcli.core.arrays import Array, DType, Region, Shape

LISTED = b"\0"
"""No palette is empty, so this count says that the value of every gap is listed."""


@dataclass(frozen=True)
class Gaps:
    """`labels` is 0 at a valid value, and k where the value is `palette[k - 1]`."""

    palette: Array
    labels: Array

    @classmethod
    def read(cls, data: bytes, shape: Shape, dtype: DType) -> Gaps | None:
        if not data.startswith(LISTED):
            return cls(*decode_palette(data, shape, dtype)) if data else None
        mask, values = decode_gap_values(data[1:], shape, dtype, decode_exact)
        labels = np.zeros(shape, np.min_scalar_type(len(values)))
        labels[mask] = np.arange(1, len(values) + 1)
        return cls(values, labels)

    def put_back(self, values: Array, at: Region) -> None:
        """Restore the gaps of region `at` in `values`, which holds that region."""
        labels = self.labels[at]
        mask = labels != 0
        values[mask] = self.palette[labels[mask] - 1]
