"""Values as signs and logarithms, which gives each an error in proportion to its size."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tsvdcli.bitstream.exact import decode_exact
from tsvdcli.bitstream.wire import Reader, Writer
from tsvdcli.core.arrays import Array, DType, Region, Shape, pieces
from tsvdcli.core.errors import require
from tsvdcli.core.threads import thread_map


@dataclass(frozen=True)
class Logarithms:
    """A working value is ±2**logarithm − `offset`.

    `signs` are exact bytes, 1 for a negative value, or empty if there is none. `tile` holds the
    logarithms, in single precision unless it `is_double`.
    """

    offset: float
    is_double: bool
    signs: bytes
    tile: bytes

    def to_bytes(self) -> bytes:
        out = Writer().double(self.offset).count(int(self.is_double))
        return out.blob(self.signs).raw(self.tile).finish()

    @classmethod
    def read(cls, data: bytes) -> Logarithms:
        source = Reader(data)
        return cls(source.double(), bool(source.count(1)), source.blob(), source.rest())

    def decode(self, shape: Shape, decode_tile: Callable[[bytes, Shape, DType], Array]) -> Array:
        require(np.isfinite(self.offset), "the offset of logarithms is not a number")
        logarithms = decode_tile(self.tile, shape, np.dtype("f8" if self.is_double else "f4"))
        signs = decode_exact(self.signs, shape, np.dtype("u1")) if self.signs else None
        working = np.empty(shape)

        def restore(at: Region) -> None:
            with np.errstate(all="ignore"):
                sizes = np.exp2(logarithms[at], dtype=np.float64)
                working[at] = sizes if signs is None else np.where(signs[at], -sizes, sizes)
                working[at] -= self.offset

        thread_map(restore, pieces(shape))
        return working
