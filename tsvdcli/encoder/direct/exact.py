# MOVED
from tsvdcli.encoder.exact.tiles import encode_exact, encode_modelled

__all__ = ["encode_exact", "encode_modelled"]
