"""Classic netCDF, kept as a skeleton. netCDF-4 is HDF5."""

from tsvdcli.formats.netcdf.reading import read
from tsvdcli.formats.netcdf.writing import outline, write

__all__ = ["outline", "read", "write"]
