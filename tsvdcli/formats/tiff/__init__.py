"""TIFF files. Every directory and tag stays where it is, and only the pixels are taken out."""

from tsvdcli.formats.tiff.reading import read
from tsvdcli.formats.tiff.writing import outline, write

__all__ = ["outline", "read", "write"]
