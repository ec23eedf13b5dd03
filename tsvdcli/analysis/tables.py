# MOVED
from tsvdcli.analysis.exactness import is_mixed_table

__all__ = ["is_mixed_table"]
