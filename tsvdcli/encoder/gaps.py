# MOVED
from tsvdcli.encoder.missing import encode_missing as encode_gaps
from tsvdcli.encoder.missing import without_missing as without_gaps

__all__ = ["encode_gaps", "without_gaps"]
