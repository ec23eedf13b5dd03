"""What the codecs share. The bound holds for each chunk by itself."""

from __future__ import annotations

from typing import Any

import tsvdcli
from tsvdcli.arrays import Array
from tsvdcli.options import Options


def checked(configuration: dict[str, Any]) -> dict[str, Any]:
    """The options that are set, once they are known to be valid."""
    Options.from_names(**configuration)
    return {name: value for name, value in configuration.items() if value is not None}


def encode_chunk(chunk: Array, configuration: dict[str, Any]) -> bytes:
    # The caller runs chunks side by side, so more threads would only oversubscribe the cores.
    return tsvdcli.compress(chunk, **{"threads": 1, **configuration})


def decode_chunk(data: bytes) -> Array:
    return tsvdcli.decompress(data, threads=1)
