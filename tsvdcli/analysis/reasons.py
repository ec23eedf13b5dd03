# MOVED
from tsvdcli.analysis.exactness import RULED

__all__ = ["RULED"]
