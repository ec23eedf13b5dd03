"""A folder. Its files of one size and type make an array; all else is kept byte for byte."""

from tsvdcli.formats.folder.reading import read
from tsvdcli.formats.folder.writing import write

__all__ = ["read", "write"]
