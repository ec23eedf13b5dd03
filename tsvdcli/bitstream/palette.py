"""Values as a list of distinct bit patterns and a label for each. Gaps are stored so too."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tsvdcli.arrays import Array, DType, Region, Shape, is_numeric
from tsvdcli.bitstream.entropy.differences import decode_differences
from tsvdcli.bitstream.entropy.labels import MOST_LABELS, decode_labels
from tsvdcli.bitstream.wire import Reader
from tsvdcli.errors import require


def stored_type(dtype: DType) -> DType:
    return dtype.newbyteorder("<") if is_numeric(dtype) else dtype


def decode_palette(data: bytes, shape: Shape, dtype: DType) -> tuple[Array, Array]:
    source = Reader(data)
    count = source.count(len(data), 1)
    palette = np.frombuffer(source.raw(count * dtype.itemsize), stored_type(dtype))
    labels = (decode_labels if count < MOST_LABELS else decode_differences)(source.rest(), shape)
    require(labels.min() >= 0 and labels.max() <= count, "a label has no value")
    return palette.astype(dtype, copy=False), labels


@dataclass(frozen=True)
class Gaps:
    """`labels` is 0 at a valid value, and k where the value is `palette[k - 1]`."""

    palette: Array
    labels: Array

    @classmethod
    def read(cls, data: bytes, shape: Shape, dtype: DType) -> Gaps | None:
        return cls(*decode_palette(data, shape, dtype)) if data else None

    def put_back(self, values: Array, at: Region) -> None:
        """Restore the gaps of region `at` in `values`, which holds that region."""
        labels = self.labels[at]
        mask = labels != 0
        values[mask] = self.palette[labels[mask] - 1]
