"""The bytes of a tile, and the way from them back to values."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np

from tsvdcli.arrays import Array, DType, Shape, is_numeric
from tsvdcli.coding.wire import Reader, Writer
from tsvdcli.errors import require
from tsvdcli.packing import exact, lattice, transform_body
from tsvdcli.packing.gaps import Gaps
from tsvdcli.packing.restoring import Restoration
from tsvdcli.packing.scaling import Scaling
from tsvdcli.packing.slices import MULTIPLIED_OUT


class Coding(enum.IntEnum):
    EXACT = 0
    CONSTANT = 1
    LATTICE = 2
    TSVD = 3


def part_type(dtype: DType) -> DType:
    """The type of a value's real part."""
    return np.zeros(0, dtype).real.dtype


def working_shape(shape: Shape, dtype: DType) -> Shape:
    return (*shape, 2) if dtype.kind == "c" else shape


def exact_tile(values: Array) -> bytes:
    return bytes([Coding.EXACT]) + exact.encode(values)


@dataclass(frozen=True)
class LossyTile:
    coding: Coding
    scaling: Scaling
    gaps: bytes
    corrections: bytes
    body: bytes

    def to_bytes(self) -> bytes:
        out = Writer().count(self.coding)
        self.scaling.write(out)
        return out.blob(self.gaps).blob(self.corrections).raw(self.body).finish()

    @classmethod
    def read(cls, data: bytes, dtype: DType) -> LossyTile:
        require(is_numeric(dtype), "a tile's coding does not suit its type")
        source = Reader(data)
        coding = Coding(source.count(max(Coding), Coding.CONSTANT))
        scaling = Scaling.read(source, part_type(dtype))
        return cls(coding, scaling, source.blob(), source.blob(), source.rest())

    def working_values(self, shape: Shape, dtype: DType) -> Array:
        """What the body decodes to, before any corrections."""
        shape = working_shape(shape, dtype)
        if self.coding == Coding.CONSTANT:
            require(not self.corrections and not self.body, "a constant tile has a body")
            return np.broadcast_to(0.0, shape)
        decoder = lattice if self.coding == Coding.LATTICE else transform_body
        with np.errstate(all="ignore"):
            return np.asarray(decoder.decode(self.body, shape))


def decode_tile(data: bytes, shape: Shape, dtype: DType) -> Array:
    """The values of a tile. A numeric `dtype` is in this machine's byte order."""
    if Reader(data).count(max(Coding)) == Coding.EXACT:
        return exact.decode(data[1:], shape, dtype)
    tile = LossyTile.read(data, dtype)
    gaps = Gaps.decode(tile.gaps, shape, dtype) if tile.gaps else None
    restoration = Restoration(tile.working_values(shape, dtype), tile.scaling, dtype, gaps)
    restoration.apply_corrections(tile.corrections)
    return restoration.values()


def read_header(
    data: bytes, shape: Shape, dtype: DType
) -> tuple[transform_body.Header, Array] | None:
    """The header and slice ranks of a t-SVD tile; None for any other."""
    if Reader(data).count(max(Coding)) != Coding.TSVD:
        return None
    return transform_body.describe(LossyTile.read(data, dtype).body, working_shape(shape, dtype))


def describe_tile(data: bytes, shape: Shape, dtype: DType) -> dict[str, Any]:
    """What the encoder chose, under the names of the report."""
    described: dict[str, Any] = {"coding": Coding(Reader(data).count(max(Coding))).name.lower()}
    if found := read_header(data, shape, dtype):
        header, ranks = found
        layout, dense = header.layout, ranks == MULTIPLIED_OUT
        by_axis = sorted(zip(layout.slice_order, map(str, header.bases), strict=True))
        described |= {
            "tensor_shape": list(layout.tensor_shape),
            "layout": layout.describe(shape),
            "transform": " × ".join(map(str, header.tube_bases)) or "identity",
            "bases": [name for _, name in by_axis],
            "stored_ranks": np.where(dense, min(layout.tensor_shape[:2]), ranks).tolist(),
            "slices_multiplied_out": int(dense.sum()),
        }
    return described
