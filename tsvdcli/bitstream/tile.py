"""The bytes of a tile, and the way from them back to values."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np

from tsvdcli.bitstream import version1
from tsvdcli.bitstream.body import TransformBody
from tsvdcli.bitstream.entropy.blocks import decode_differences
from tsvdcli.bitstream.exact import decode_exact
from tsvdcli.bitstream.header import read_step
from tsvdcli.bitstream.mappings import Curves, Logarithms, Mapped
from tsvdcli.bitstream.restoring import MissingValues, Restoration
from tsvdcli.bitstream.scaling import Scaling, part_type
from tsvdcli.bitstream.wire import Reader, Writer
from tsvdcli.core.arrays import CHUNK, Array, DType, Region, Shape, is_numeric, pieces
from tsvdcli.core.errors import require
from tsvdcli.core.threads import thread_map

_MOST_PARTINGS = 2


class Coding(enum.IntEnum):
    EXACT = 0
    CONSTANT = 1
    LATTICE = 2
    TSVD_VERSION_1 = 3
    TSVD = 4
    PARTED = 5
    LOGARITHMS = 6
    CURVES = 7


_MAPPED = (Coding.LOGARITHMS, Coding.CURVES)


def coding_of(data: bytes) -> Coding:
    return Coding(Reader(data).count(max(Coding)))


def working_shape(shape: Shape, dtype: DType) -> Shape:
    return (*shape, 2) if dtype.kind == "c" else shape


def uniform_values(levels: Array, step: float, anchor: float, out: Array) -> Array:
    """The working values of a uniform quantiser's levels. `out` may share their memory."""

    def scale(at: Region) -> None:
        np.add(levels[at] * step, anchor, out=out[at])

    thread_map(scale, pieces(levels.shape, CHUNK))
    return out


def _decode_uniform(body: bytes, shape: Shape) -> Array:
    source = Reader(body)
    step, anchor = read_step(source), source.double()
    levels = decode_differences(source.rest(), shape)
    return uniform_values(levels, step, anchor, levels.view(np.float64))


@dataclass(frozen=True)
class LossyTile:
    coding: Coding
    scaling: Scaling
    missing: bytes
    corrections: bytes
    body: bytes

    def to_bytes(self) -> bytes:
        out = Writer().count(self.coding)
        self.scaling.write(out)
        return out.blob(self.missing).blob(self.corrections).raw(self.body).finish()

    @classmethod
    def read(cls, data: bytes, dtype: DType) -> LossyTile:
        require(is_numeric(dtype), "a tile's coding does not suit its type")
        source = Reader(data)
        coding = Coding(source.count(max(Coding), Coding.CONSTANT))
        require(coding != Coding.PARTED, "a tile is parted too often")
        scaling = Scaling.read(source, part_type(dtype))
        return cls(coding, scaling, source.blob(), source.blob(), source.rest())

    def transformed(self, shape: Shape, dtype: DType) -> TransformBody | version1.Body | None:
        """The body, if it is one of transformed values."""
        if self.coding == Coding.TSVD_VERSION_1:
            return version1.Body.read(self.body, working_shape(shape, dtype))
        return (
            TransformBody.read(self.body, working_shape(shape, dtype))
            if self.coding == Coding.TSVD
            else None
        )

    def restoration(self, shape: Shape, dtype: DType) -> Restoration:
        """All that the tile decodes to, short of its corrections."""
        slack: Array | float = 0.0
        with np.errstate(all="ignore"):
            if body := self.transformed(shape, dtype):
                working, slack = body.decode()
            elif self.coding in _MAPPED:
                inner = working_shape(shape, dtype)
                is_curves = self.coding == Coding.CURVES
                stored = Curves.read(self.body, inner) if is_curves else Logarithms.read(self.body)
                require(is_curves or not self.corrections, "a tile of logarithms is not valid")
                working, slack = stored.unmapped(*decode_mapped(stored, inner))
            elif self.coding == Coding.LATTICE:
                working = _decode_uniform(self.body, working_shape(shape, dtype))
            else:
                require(not self.corrections and not self.body, "a constant tile has a body")
                working = np.broadcast_to(0.0, working_shape(shape, dtype))
        return Restoration(
            working, self.scaling, dtype, MissingValues.read(self.missing, shape, dtype), slack
        )


@dataclass(frozen=True)
class PartedTile:
    """Some indices of an axis as an exact tile, and the others as any tile."""

    axis: int
    is_exact: Array
    exact: bytes
    others: bytes

    def to_bytes(self) -> bytes:
        out = Writer().count(Coding.PARTED, self.axis).raw(np.packbits(self.is_exact).tobytes())
        return out.blob(self.exact).raw(self.others).finish()

    @classmethod
    def read(cls, data: bytes, shape: Shape) -> PartedTile:
        source = Reader(data[1:])
        axis = source.count(len(shape) - 1)
        bits = np.frombuffer(source.raw(-(-shape[axis] // 8)), np.uint8)
        is_exact = np.unpackbits(bits, count=shape[axis]).astype(bool)
        require(is_exact.any() and not is_exact.all(), "a part of a tile is empty")
        return cls(axis, is_exact, source.blob(), source.rest())

    def shape_of(self, shape: Shape, chosen: Array) -> Shape:
        return (*shape[: self.axis], int(chosen.sum()), *shape[self.axis + 1 :])


def decode_tile(data: bytes, shape: Shape, dtype: DType, partings: int = 0) -> Array:
    """The values of a tile. A numeric `dtype` is in this machine's byte order."""
    coding = coding_of(data)
    if coding == Coding.EXACT:
        return decode_exact(data[1:], shape, dtype)
    if coding == Coding.PARTED:
        require(partings < _MOST_PARTINGS, "a tile is parted too often")
        parted, values = PartedTile.read(data, shape), np.empty(shape, dtype)
        for chosen, part in ((parted.is_exact, parted.exact), (~parted.is_exact, parted.others)):
            at: tuple[Any, ...] = (*[slice(None)] * parted.axis, chosen)
            values[at] = decode_tile(part, parted.shape_of(shape, chosen), dtype, partings + 1)
        return values
    tile = LossyTile.read(data, dtype)
    restoration = tile.restoration(shape, dtype)
    restoration.apply_corrections(tile.corrections)
    return restoration.values()


def decode_mapped(stored: Mapped, shape: Shape) -> tuple[Array, float]:
    """The mapped values within a tile, and how far another machine's may stray from them."""
    coding = coding_of(stored.tile)
    require(coding not in (Coding.PARTED, *_MAPPED), "a tile of mapped values is not valid")
    if coding == Coding.EXACT:
        return decode_tile(stored.tile, shape, stored.dtype), 0.0
    tile = LossyTile.read(stored.tile, stored.dtype)
    restoration, scaling = tile.restoration(shape, stored.dtype), tile.scaling
    restoration.apply_corrections(tile.corrections)
    with np.errstate(all="ignore"):
        slack = float(np.ldexp(np.max(restoration.slack), scaling.exponent))
    # Values that stray at all may be rounded to different floats.
    spacing = max(scaling.high, -scaling.low) * float(np.finfo(stored.dtype).eps)
    return restoration.values(), slack and slack + spacing


def main_part(data: bytes, shape: Shape) -> tuple[bytes, Shape, tuple[Array, ...]]:
    """A tile less its exact parts: the bytes, the shape, and its indices along each axis."""
    indices = [np.arange(size) for size in shape]
    for _ in range(_MOST_PARTINGS):
        if coding_of(data) == Coding.PARTED:
            parted = PartedTile.read(data, shape)
            data, shape = parted.others, parted.shape_of(shape, ~parted.is_exact)
            indices[parted.axis] = indices[parted.axis][~parted.is_exact]
    return data, shape, tuple(indices)


def describe_tile(data: bytes, shape: Shape, dtype: DType) -> dict[str, Any]:
    """What the encoder chose, under the names of the report."""
    data, shape, _ = main_part(data, shape)
    coding = coding_of(data)
    if coding == Coding.EXACT or not (
        body := LossyTile.read(data, dtype).transformed(shape, dtype)
    ):
        return {"coding": coding.name.lower()}
    header, layout, (ranks, multiplied_out) = body.header, body.header.layout, body.ranks()
    return {
        "coding": "tsvd",
        "tensor_shape": list(layout.tensor_shape),
        "layout": layout.describe(shape),
        "transform": " × ".join(map(str, header.bases_of(layout.tubes))) or "identity",
        "bases": list(map(str, header.bases)),
        "stored_ranks": ranks.tolist(),
        "slices_multiplied_out": multiplied_out,
    }
