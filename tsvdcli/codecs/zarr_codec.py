"""The `tsvd` codec for Zarr format 3, where it is an array's serializer."""

from __future__ import annotations

import asyncio
import inspect
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, Self

from zarr.abc.codec import ArrayBytesCodec, BaseCodec
from zarr.codecs import ShardingCodec

from tsvdcli.codecs.chunks import after_filter, checked, decode_chunk, encode_chunk, is_exact


def _filters_before(codec: ArrayBytesCodec) -> tuple[str, ...]:
    """The names of the codecs before this one. Zarr does not pass them, so we search the stack."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__", "").startswith("zarr."):
            for value in frame.f_locals.values():
                chain = value.codecs if isinstance(value, ShardingCodec) else value
                is_chain = isinstance(chain, tuple) and all(isinstance(c, BaseCodec) for c in chain)
                if is_chain and any(item is codec for item in chain):
                    before = takewhile(lambda item: item is not codec, chain)
                    return tuple(str(item.to_dict()["name"]) for item in before)
    return ()


@dataclass(frozen=True)
class TsvdCodec(ArrayBytesCodec):
    """The serializer of an array in Zarr format 3. The bound holds for each chunk.

    Writing is refused if a filter comes before it, as the bound would hold on that one's output.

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
    >>> codec = {"name": "tsvd", "configuration": {"max_error": 20}}
    >>> zarr.create_array("a.zarr", data=X, serializer=codec, compressors=None)
    """

    options: tuple[tuple[str, Any], ...]
    filters: tuple[str, ...] = ()
    is_fixed_size = False

    def __init__(self, **options: Any) -> None:
        object.__setattr__(self, "options", tuple(sorted(checked(options).items())))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(**data.get("configuration", {}))

    def to_dict(self) -> dict[str, Any]:
        return {"name": "tsvd", "configuration": dict(self.options)}

    def evolve_from_array_spec(self, array_spec: Any) -> Self:
        evolved = type(self)(**dict(self.options))
        object.__setattr__(evolved, "filters", _filters_before(self) or self.filters)
        return evolved

    async def _encode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        options = dict(self.options)
        for name in self.filters:  # refused only here, so that old stores still open
            if (name != "transpose" or "per" in options) and not is_exact(options):
                raise after_filter(name)
        data = await asyncio.to_thread(encode_chunk, chunk_data.as_numpy_array(), options)
        return chunk_spec.prototype.buffer.from_bytes(data)

    async def _decode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        values = await asyncio.to_thread(decode_chunk, chunk_data.to_bytes())
        return chunk_spec.prototype.nd_buffer.from_numpy_array(values.reshape(chunk_spec.shape))

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        raise NotImplementedError("the size of a compressed chunk depends on its values")
