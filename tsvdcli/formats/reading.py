# MOVED
from tsvdcli.formats.protocol import for_writer, guarded, read_region, reading_input

__all__ = ["for_writer", "guarded", "read_region", "reading_input"]
