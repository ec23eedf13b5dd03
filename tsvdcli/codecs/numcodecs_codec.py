"""The `tsvd` codec for numcodecs, and so for Zarr format 2."""

from __future__ import annotations

from typing import Any

import numpy as np
from numcodecs.abc import Codec
from numcodecs.compat import ensure_bytes, ensure_ndarray, ndarray_copy

from tsvdcli.codecs import chunks

_FLAT = (
    "it has one axis, as any has after a filter such as Delta or Shuffle, so it is stored "
    "exactly; use filters=None, or Zarr format 3 for an array of one axis"
)


class TsvdCodec(Codec):  # type: ignore[misc]
    """The compressor of an array in Zarr format 2. The bound holds for each chunk.

    A chunk of one axis is stored exactly, since it may be the output of a filter such as Delta.

    Parameters
    ----------
    **options
        Those of `tsvdcli.compress`, such as `tol` or `max_error`. `per` is an axis's number.

    Raises
    ------
    OptionError
        If an option is unknown or invalid.

    Examples
    --------
    >>> codec = numcodecs.get_codec({"id": "tsvd", "max_error": 20})
    >>> zarr.create_array("a.zarr", data=X, compressors=codec, zarr_format=2)
    """

    codec_id = "tsvd"

    def __init__(self, **options: Any) -> None:
        self.options = chunks.checked(options)

    def get_config(self) -> dict[str, Any]:
        return {"id": self.codec_id, **self.options}

    def encode(self, buf: Any) -> bytes:
        chunk, options = ensure_ndarray(buf), self.options
        if chunk.ndim == 1 and not chunks.is_exact(options):
            if not isinstance(buf, np.ndarray):
                raise chunks.after_filter("a filter that gives bytes")
            chunks.warn_once(options, _FLAT)
            options = {"tol": 0}
        # Readers take the result as bytes in memory order, so that order has to come back.
        if chunk.flags.f_contiguous and not chunk.flags.c_contiguous:
            chunk = chunk.T
            if "per" in options:
                options = options | {"per": -1 - options["per"]}
        return chunks.encode_chunk(chunk, options)

    def decode(self, buf: Any, out: Any = None) -> Any:
        return ndarray_copy(np.ascontiguousarray(chunks.decode_chunk(ensure_bytes(buf))), out)
