"""What attributes say about arrays, in any container: CF, WRF, NeXus and OME-Zarr.

A format describes every array of a file as a `Header`, and `interpret` gives each a `Meaning`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from tsvdcli.arrays import Array, DType, Region
from tsvdcli.formats.choice import reason_to_keep
from tsvdcli.formats.conventions import values
from tsvdcli.formats.conventions.channels import named_axes
from tsvdcli.formats.conventions.header import Attributes, Header, text_of
from tsvdcli.formats.conventions.roles import find_roles
from tsvdcli.formats.protocol import KeptArray, Selection, Variable

__all__ = ["Attributes", "Header", "Meaning", "interpret", "text_of"]


def _viewed(read: Callable[[Region], Array], dtype: DType, region: Region) -> Array:
    stored = read(region)
    return stored.view(dtype.newbyteorder(stored.dtype.byteorder))


@dataclass(frozen=True)
class Meaning:
    """`dtype` is that of the values, and has the stored type's bits. The rest is as in `Variable`.

    `role` says why no error in the array is small, if that is so.
    """

    header: Header
    dtype: DType
    fills: tuple[float, ...]
    valid: tuple[float, float]
    scaling: tuple[float, float]
    dims: tuple[str, ...]
    channel_axes: tuple[int, ...]
    role: str

    def reason(self, selection: Selection, habit: str = "") -> str:
        """Why it stays exact, or '' if it is compressed."""
        name, shape = self.header.name, self.header.shape
        return reason_to_keep(name, shape, self.dtype, selection, self.role or habit)

    def variable(self, read: Callable[[Region], Array], reason: str = "") -> Variable:
        """`read` returns values as they are stored. With a `reason`, the variable is exact."""
        header = self.header
        has_alpha = header.text("interpretation") == "rgba-image" and header.shape[-1:] == (4,)
        return Variable(
            header.name,
            header.shape,
            self.dtype,
            read if self.dtype == header.dtype else partial(_viewed, read, self.dtype),
            self.fills,
            exact=bool(reason),
            valid=self.valid,
            reason=reason,
            dims=self.dims,
            channel_axis=next(iter(self.channel_axes), None),
            watched_axes=self.channel_axes[1:],
            alpha=(len(header.shape) - 1, (3,)) if has_alpha else None,
            scaling=self.scaling,
        )

    def kept(self, reason: str) -> KeptArray:
        return KeptArray(self.header.name, self.header.shape, str(self.header.dtype), reason)


def interpret(
    headers: Sequence[Header],
    groups: Mapping[str, Attributes] | None = None,
    links: Mapping[str, str] | None = None,
    netcdf: bool = False,
) -> dict[str, Meaning]:
    """The meaning of each array of a file, by name.

    `groups` has the attributes of each group by path, with the file's own under ''. `links` leads
    from other paths of an array to its name. In a `netcdf` file, default fill values are gaps.
    """
    groups, by_name = groups or {}, {header.name: header for header in headers}
    roles = find_roles(headers, groups, links or {})
    return {
        name: Meaning(
            header,
            values.value_type(header),
            values.fills(header, netcdf),
            values.valid_range(header),
            values.scaling(header),
            *named_axes(header, by_name, groups),
            roles[name],
        )
        for name, header in by_name.items()
    }
