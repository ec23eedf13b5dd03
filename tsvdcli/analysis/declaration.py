# MOVED
from tsvdcli.core.arrays import DType, Shape
from tsvdcli.core.variable import Attributes, Variable


def Declaration(
    name: str, shape: Shape, dtype: DType, dims: tuple[str, ...], attributes: Attributes
) -> Variable:
    return Variable(name, shape, dtype, dims=dims, attributes=attributes)
