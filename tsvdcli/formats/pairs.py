# MOVED
from tsvdcli.formats.sidecars import (
    DATA_SUFFIXES,
    HEADER_SUFFIX,
    Pair,
    header_beside,
    is_header,
    pair_of,
)

__all__ = ["DATA_SUFFIXES", "HEADER_SUFFIX", "Pair", "header_beside", "is_header", "pair_of"]
