# MOVED
from tsvdcli.encoder.exact.strings import (
    encode_string,
    estimate_string,
    landmarks,
    lzma_stream,
    new_share,
    zstd_string,
)

__all__ = [
    "encode_string",
    "estimate_string",
    "landmarks",
    "lzma_stream",
    "new_share",
    "zstd_string",
]
