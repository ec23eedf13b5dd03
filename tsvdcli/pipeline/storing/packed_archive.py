# MOVED
from tsvdcli.pipeline.packed_archive import write_archive as pack_source

__all__ = ["pack_source"]
