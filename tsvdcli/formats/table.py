# MOVED
from tsvdcli.formats.registry import BY_SUFFIX, FORMATS, PLAIN_ARRAY, Format, Part

__all__ = ["BY_SUFFIX", "FORMATS", "PLAIN_ARRAY", "Format", "Part"]
