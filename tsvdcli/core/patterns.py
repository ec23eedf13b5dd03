# MOVED
from tsvdcli.core.selection import alternatives, matches, matches_file

__all__ = ["alternatives", "matches", "matches_file"]
