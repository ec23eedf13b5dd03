"""The strips or tiles of a TIFF page, called segments: where they lie, and their coding."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from tsvdcli.core.arrays import Array, DType, Region, Shape, grid, region_shape, spans

UNCOMPRESSED, PACKBITS = 1, 32773
CODECS = {
    5: "lzw", 8: "zlib", 32946: "zlib", PACKBITS: "packbits", 34925: "lzma", 50000: "zstd",
}  # fmt: skip
"""The lossless codecs, by their number in the Compression tag."""

NO_PREDICTOR, DIFFERENCES, FLOATING_POINT = 1, 2, 3
_ROWS = 2
_MOST_TILE_VALUES = 1 << 28


@dataclass(frozen=True)
class Segments:
    """`solid` is the page as planes, depth, rows, columns and samples; `cell` is one segment.

    A segment whose count is 0 is sparse: it is not in the file, and readers fill it in.
    """

    solid: Shape
    cell: Shape
    is_tiled: bool
    dtype: DType
    compression: int
    predictor: int
    offsets: tuple[int, ...]
    counts: tuple[int, ...]

    @classmethod
    def of(cls, page: Any) -> Segments:
        solid = tuple(map(int, page.shaped))
        inner = (1, min(page.rowsperstrip or solid[_ROWS], solid[_ROWS]), page.imagewidth)
        if page.is_tiled:
            inner = (page.tiledepth, page.tilelength, page.tilewidth)
        return cls(
            solid, (1, *inner, solid[-1]), page.is_tiled,
            page.dtype.newbyteorder(page.parent.byteorder), int(page.compression),
            int(page.predictor), tuple(page.dataoffsets), tuple(page.databytecounts),
        )  # fmt: skip

    @property
    def _axes(self) -> list[int]:
        return [axis for axis, size in enumerate(self.solid) if size > 1 or axis in (2, 3)]

    @property
    def shape(self) -> Shape:
        """As readers give it: without planes, depth or samples where there is just one."""
        return tuple(self.solid[axis] for axis in self._axes)

    @property
    def row_axis(self) -> int:
        return self._axes.index(_ROWS)

    @property
    def number(self) -> int:
        return math.prod(-(-size // side) for size, side in zip(self.solid, self.cell, strict=True))

    @property
    def is_compressed(self) -> bool:
        return self.compression != UNCOMPRESSED

    @property
    def has_huge_tiles(self) -> bool:
        return self.is_tiled and math.prod(self.cell) > _MOST_TILE_VALUES

    def _stored_shape(self, place: Region) -> Shape:
        """Tiles are padded at the edges, and the last strip is not."""
        return self.cell if self.is_tiled else region_shape(place)

    def sizes(self) -> list[int]:
        """The bytes of each segment before compression."""
        shapes = map(self._stored_shape, grid(self.solid, self.cell))
        return [math.prod(shape) * self.dtype.itemsize for shape in shapes]

    def extents(self) -> list[tuple[int, int]]:
        """The offset and length of each segment that is in the file."""
        lengths = self.counts if self.is_compressed else self.sizes()
        found = zip(self.offsets, lengths, self.counts, strict=True)
        return [(offset, length) for offset, length, count in found if count]

    def _decode(self, data: bytes, shape: Shape) -> Array:
        if self.is_compressed:
            import imagecodecs

            data = getattr(imagecodecs, f"{CODECS[self.compression]}_decode")(data)
        values = np.frombuffer(data, self.dtype, math.prod(shape)).reshape(shape)
        if self.predictor == FLOATING_POINT:
            return np.asarray(imagecodecs.floatpred_decode(values[0].copy(), axis=-2))[None]
        if self.predictor == DIFFERENCES:  # of the bit patterns, in floats too
            native = values.astype(self.dtype.newbyteorder("="))
            bits = native.view(f"u{native.itemsize}")
            return np.cumsum(bits, -2, bits.dtype).view(native.dtype)
        return values

    def _encode(self, values: Array) -> bytes:
        if not self.is_compressed:
            return values.astype(self.dtype).tobytes()
        import imagecodecs

        if self.predictor == DIFFERENCES:
            bits = values.view(f"u{values.itemsize}")
            bits[..., 1:, :] -= bits[..., :-1, :].copy()
        values = values.astype(self.dtype)
        if self.predictor == FLOATING_POINT:
            values = np.asarray(imagecodecs.floatpred_encode(values[0], axis=-2))
        encode = getattr(imagecodecs, f"{CODECS[self.compression]}_encode")
        if self.compression == PACKBITS:  # a run must end with its row
            rows = values.reshape(-1, math.prod(values.shape[-2:]))
            return b"".join(encode(row.tobytes()) for row in rows)
        return bytes(encode(values.tobytes()))

    def _touched(self, region: Region) -> list[tuple[int, Region, Region, Region]]:
        """Each segment that meets a region: its number, its place, and their overlap in both."""
        wanted = [slice(0, 1)] * len(self.solid)
        for axis, part in zip(self._axes, region, strict=True):
            wanted[axis] = part
        found: list[tuple[int, Region, Region, Region]] = [(0, (), (), ())]
        for size, side, part in zip(self.solid, self.cell, wanted, strict=True):
            cells, shares = spans(size, side), []
            for k in range(part.start // side, -(-part.stop // side)):
                low, high = max(part.start, k * side), min(part.stop, k * side + side)
                inside, outside = (slice(low - at, high - at) for at in (k * side, part.start))
                shares.append((k, inside, outside))
            found = [
                (number * len(cells) + k, (*place, cells[k]), (*inner, a), (*outer, b))
                for number, place, inner, outer in found
                for k, a, b in shares
            ]
        return found

    def _as_solid(self, values: Array) -> Array:
        return np.expand_dims(values, tuple(set(range(len(self.solid))) - set(self._axes)))

    def read_into(self, values: Array, file: BinaryIO, region: Region) -> None:
        """Sparse segments leave `values` as they are."""
        solid = self._as_solid(values)
        for number, place, inner, outer in self._touched(region):
            if self.counts[number]:
                file.seek(self.offsets[number])
                data = file.read(self.counts[number])
                solid[outer] = self._decode(data, self._stored_shape(place))[inner]

    def encode(self, values: Array, region: Region) -> dict[int, bytes]:
        """The segments that make up a region, by their numbers."""
        solid, coded = self._as_solid(values), {}
        for number, place, inner, outer in self._touched(region):
            padded = np.zeros(self._stored_shape(place), self.dtype.newbyteorder("="))
            padded[inner] = solid[outer]
            coded[number] = self._encode(padded)
        return coded
