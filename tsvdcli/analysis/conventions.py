"""What attributes say about arrays, in any container: CF, WRF, NeXus and OME-Zarr.

A format describes every array of a file as a `Declaration`, and `interpret` gives each a `Meaning`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from tsvdcli.analysis import stored_numbers
from tsvdcli.analysis.axes import named_axes
from tsvdcli.analysis.declaration import Attributes, Declaration
from tsvdcli.analysis.exact_arrays import declared_reasons
from tsvdcli.analysis.reasons import reason_to_keep
from tsvdcli.core.arrays import Array, DType, Region
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import KeptArray, Variable


def _viewed(read: Callable[[Region], Array], dtype: DType, region: Region) -> Array:
    stored = read(region)
    return stored.view(dtype.newbyteorder(stored.dtype.byteorder))


@dataclass(frozen=True)
class Meaning:
    """`dtype` is that of the values, and has the stored type's bits. The rest is as in `Variable`.

    `declared_reason` says why no error in the array is small, if that is so.
    """

    declaration: Declaration
    dtype: DType
    fills: tuple[float, ...]
    valid: tuple[float, float]
    scaling: tuple[float, float]
    dims: tuple[str, ...]
    channel_axes: tuple[int, ...]
    declared_reason: str

    def reason(self, selection: Selection, default_reason: str = "") -> str:
        """Why it stays exact, or '' if it is compressed."""
        name, shape = self.declaration.name, self.declaration.shape
        return reason_to_keep(
            name, shape, self.dtype, selection, self.declared_reason or default_reason
        )

    def variable(self, read: Callable[[Region], Array], reason: str = "") -> Variable:
        """`read` returns values as they are stored. With a `reason`, the variable is exact."""
        declaration = self.declaration
        has_alpha = declaration.text("interpretation") == "rgba-image" and declaration.shape[
            -1:
        ] == (4,)
        return Variable(
            declaration.name,
            declaration.shape,
            self.dtype,
            read if self.dtype == declaration.dtype else partial(_viewed, read, self.dtype),
            self.fills,
            exact=bool(reason),
            valid=self.valid,
            reason=reason,
            dims=self.dims,
            channel_axis=next(iter(self.channel_axes), None),
            watched_axes=self.channel_axes[1:],
            alpha=(len(declaration.shape) - 1, (3,)) if has_alpha else None,
            scaling=self.scaling,
            units=declaration.text("units"),
        )

    def kept(self, reason: str) -> KeptArray:
        return KeptArray(
            self.declaration.name, self.declaration.shape, str(self.declaration.dtype), reason
        )


def interpret(
    declarations: Sequence[Declaration],
    groups: Mapping[str, Attributes] | None = None,
    links: Mapping[str, str] | None = None,
    netcdf: bool = False,
) -> dict[str, Meaning]:
    """The meaning of each array of a file, by name.

    `groups` has the attributes of each group by path, with the file's own under ''. `links` leads
    from other paths of an array to its name. In a `netcdf` file, default fill values are gaps.
    """
    groups, by_name = groups or {}, {declaration.name: declaration for declaration in declarations}
    reasons = declared_reasons(declarations, groups, links or {})
    return {
        name: Meaning(
            declaration,
            stored_numbers.value_type(declaration),
            stored_numbers.fills(declaration, netcdf),
            stored_numbers.valid_range(declaration),
            stored_numbers.scaling(declaration),
            *named_axes(declaration, by_name, groups),
            reasons[name],
        )
        for name, declaration in by_name.items()
    }
