# MOVED
from tsvdcli.pipeline.entries import over_all_values

__all__ = ["over_all_values"]
