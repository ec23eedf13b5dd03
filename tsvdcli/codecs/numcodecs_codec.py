"""The `tsvd` codec for numcodecs, and so for Zarr format 2."""

from __future__ import annotations

from typing import Any

import numpy as np
from numcodecs.abc import Codec
from numcodecs.compat import ensure_bytes, ensure_ndarray, ndarray_copy

from tsvdcli.codecs.chunks import checked, decode_chunk, encode_chunk


class TsvdCodec(Codec):  # type: ignore[misc]
    """Takes the options of `tsvdcli.compress`. The bound holds for each chunk."""

    codec_id = "tsvd"

    def __init__(self, **options: Any) -> None:
        self.options = checked(options)

    def get_config(self) -> dict[str, Any]:
        return {"id": self.codec_id, **self.options}

    def encode(self, buf: Any) -> bytes:
        chunk = ensure_ndarray(buf)
        # Readers take the result as bytes in memory order, so that order has to come back.
        in_fortran_order = chunk.flags.f_contiguous and not chunk.flags.c_contiguous
        return encode_chunk(chunk.T if in_fortran_order else chunk, self.options)

    def decode(self, buf: Any, out: Any = None) -> Any:
        return ndarray_copy(np.ascontiguousarray(decode_chunk(ensure_bytes(buf))), out)
