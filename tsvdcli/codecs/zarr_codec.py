"""The `tsvd` codec for Zarr format 3, where it is an array's serializer."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass
from typing import Any, Self

from zarr.abc.codec import ArrayBytesCodec

from tsvdcli.codecs.chunks import checked, decode_chunk, encode_chunk


@dataclass(frozen=True)
class TsvdCodec(ArrayBytesCodec):
    """Takes the options of `tsvdcli.compress`. The bound holds for each chunk."""

    options: tuple[tuple[str, Any], ...]
    is_fixed_size = False

    def __init__(self, **options: Any) -> None:
        object.__setattr__(self, "options", tuple(sorted(checked(options).items())))

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(**data.get("configuration", {}))

    def to_dict(self) -> dict[str, Any]:
        return {"name": "tsvd", "configuration": dict(self.options)}

    async def _encode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        data = await asyncio.to_thread(
            encode_chunk, chunk_data.as_numpy_array(), dict(self.options)
        )
        return chunk_spec.prototype.buffer.from_bytes(data)

    async def _decode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        values = await asyncio.to_thread(decode_chunk, chunk_data.to_bytes())
        return chunk_spec.prototype.nd_buffer.from_numpy_array(values.reshape(chunk_spec.shape))

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        raise NotImplementedError("the size of a compressed chunk depends on its values")
