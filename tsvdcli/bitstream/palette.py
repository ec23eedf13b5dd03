# MOVED
from tsvdcli.bitstream.restoring import MissingValues as Gaps

__all__ = ["Gaps"]
