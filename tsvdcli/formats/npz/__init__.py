"""NumPy's .npz files. Each member keeps its place, its ZIP entry and all bytes but its values."""

from tsvdcli.formats.npz.reading import read
from tsvdcli.formats.npz.writing import write

__all__ = ["read", "write"]
