"""HDF5, and what is built on it: netCDF-4 and MATLAB 7.3.

The file is kept as a skeleton, so groups, attributes, links, references and dimension
scales need no copying and cannot be copied wrongly.
"""

from tsvdcli.formats.hdf5.reading import read
from tsvdcli.formats.hdf5.storage import open_for_writing
from tsvdcli.formats.hdf5.writing import outline, write

__all__ = ["open_for_writing", "outline", "read", "write"]
