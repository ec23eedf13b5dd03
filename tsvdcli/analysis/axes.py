"""The axes that a file declares as channels or vertical levels."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Mapping

from tsvdcli.analysis.declaration import Attributes, Declaration
from tsvdcli.analysis.exact_arrays import enclosing_groups, ome_attributes

_CHANNEL_DIMS = re.compile(r"(n_?|num_)?(channel|chan|band)s?|rgba?", re.I)
_LEVEL_DIMS = re.compile(
    r"(\w+_|[inmp])?(lev|level|lvl|layer)s?(_stag)?|bottom_top(_stag)?|(isobaric|lv_)\w*"
    r"|(depth|height)[tuvw\d]|depth|altitude|pressure|pfull|phalf|s_rho|s_w",
    re.I,
)
_PRESSURE_UNITS = re.compile(r"[hk]?Pa|(m|milli|d|deci)?bars?|mb|atm")
_VERTICAL_STANDARD_NAMES = re.compile(
    r"air_pressure|altitude|(height|depth)\w*|model_level_number|(atmosphere|ocean)_\w+_coordinate"
)


def _names_channels(dim: str, dims: tuple[str, ...]) -> bool:
    as_in_microscopy = dim in ("c", "C") and {"x", "y"} <= {name.lower() for name in dims}
    return as_in_microscopy or bool(_CHANNEL_DIMS.fullmatch(dim))


def _is_vertical(coordinate: Declaration) -> bool:
    return bool(
        coordinate.text("axis").upper() == "Z"
        or coordinate.text("positive").lower() in ("up", "down")
        or coordinate.text("_CoordinateAxisType") in ("Pressure", "Height", "GeoZ")
        or _PRESSURE_UNITS.fullmatch(coordinate.text("units"))
        or _VERTICAL_STANDARD_NAMES.fullmatch(coordinate.text("standard_name"))
    )


def _ome_axes(declaration: Declaration, groups: Mapping[str, Attributes]) -> list[tuple[str, bool]]:
    """The name of each axis of an OME-Zarr image, and whether it is of channels."""
    for path in enclosing_groups(declaration.name):
        try:
            axes = ome_attributes(groups[path])["multiscales"][0].get("axes", "tczyx")
            return [
                (axis, axis == "c")
                if isinstance(axis, str)
                else (str(axis["name"]), axis.get("type") == "channel")
                for axis in axes
            ]
        except (LookupError, TypeError, AttributeError):  # absent, or not OME's
            continue
    return []


def _picture_axis(declaration: Declaration) -> int | None:
    """The colours of a NeXus or HDF5 image."""
    if declaration.text("INTERLACE_MODE") == "INTERLACE_PLANE":
        return 0
    is_colour = declaration.text("interpretation") in ("rgb-image", "rgba-image")
    if is_colour or declaration.text("IMAGE_SUBCLASS") == "IMAGE_TRUECOLOR":
        return len(declaration.shape) - 1
    return None


def named_axes(
    declaration: Declaration,
    declarations: Mapping[str, Declaration],
    groups: Mapping[str, Attributes],
) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """The names of the axes, if all have one, and the axes of channels or levels."""
    ome = _ome_axes(declaration, groups)
    ome = ome if len(ome) == len(declaration.shape) else []
    dims = declaration.dims or tuple(name for name, _ in ome)
    dims = dims if len(dims) == len(declaration.shape) and all(dims) else ()

    def has_vertical_coordinate(dim: str) -> bool:
        nearby = [posixpath.join(path, dim) for path in enclosing_groups(declaration.name)]
        nearby += [
            posixpath.join(posixpath.dirname(declaration.name), name).lstrip("/")
            for name in declaration.text("coordinates").split()
        ]
        found = [declarations[name] for name in nearby if name in declarations]
        return any(_is_vertical(one) for one in found if one.dims == (dim,))

    declared = [
        _picture_axis(declaration),
        *(axis for axis, (_, is_channel) in enumerate(ome) if is_channel),
        *(axis for axis, dim in enumerate(dims) if _names_channels(dim, dims) and not ome),
        *(axis for axis, dim in enumerate(dims) if has_vertical_coordinate(dim)),
        *(axis for axis, dim in enumerate(dims) if _LEVEL_DIMS.fullmatch(dim)),
    ]
    if len(declaration.shape) < 2:
        return dims, ()
    several = (axis for axis in declared if axis is not None and declaration.shape[axis] > 1)
    return dims, tuple(dict.fromkeys(several))
