"""MATLAB files of versions 5 to 7. Version 7.3 is HDF5.

Every variable keeps the bytes that were written for it, but for the values that are cut out. So
names, flags, cells, structs and objects survive whether or not they are understood.
"""

from tsvdcli.formats.mat.reading import read
from tsvdcli.formats.mat.writing import outline, write

__all__ = ["outline", "read", "write"]
