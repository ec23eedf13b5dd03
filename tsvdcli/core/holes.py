# MOVED
from tsvdcli.core.mask import hole_mask, values_in_holes
from tsvdcli.core.variable import Holes

__all__ = ["Holes", "hole_mask", "values_in_holes"]
