"""Zarr stores on disk, of format 2 or 3: one array, or a group of them.

Everything but the chunks of the compressed arrays is kept byte for byte.
"""

from tsvdcli.formats.zarr_store.reading import read
from tsvdcli.formats.zarr_store.writing import outline, write

__all__ = ["outline", "read", "write"]
