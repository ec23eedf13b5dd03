"""What attributes say about arrays, in any container: CF, WRF, NeXus and OME-Zarr.

A format describes each array of a file as it is stored. `interpret` then adds what the user's own
reader makes of it: its sign, its missing values, its scale and offset, and its channels or levels.
"""

from __future__ import annotations

import math
import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from tsvdcli.analysis.attributes import enclosing_groups, numbers_in, ome_attributes, text_of
from tsvdcli.analysis.exactness import declared_reasons
from tsvdcli.core.arrays import Array, DType, Region
from tsvdcli.core.variable import EVERYTHING, Attributes, Reader, Variable, fill_values

# What netCDF4 hides in a variable that has no _FillValue.
_NETCDF_FILLS = {
    "i1": -127, "u1": 255, "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295,
    "i8": -9223372036854775806, "u8": 18446744073709551614,
    "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip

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


def interpret(
    stored: Sequence[Variable],
    groups: Mapping[str, Attributes] | None = None,
    links: Mapping[str, str] | None = None,
    netcdf: bool = False,
) -> dict[str, Variable]:
    """Each array of a file by name, as its attributes declare it. Coordinates and labels are exact.

    A `stored` array is named by its path, without a leading slash. Its `fills` are what the
    container itself returns where nothing was written, if that marks a missing value.

    `groups` has the attributes of each group by path, with the file's own under ''. `links` leads
    from other paths of an array to its name. In a `netcdf` file, default fill values are missing.
    """
    groups, by_name = groups or {}, {variable.name: variable for variable in stored}
    reasons = declared_reasons(stored, groups, links or {})
    return {
        name: _decoded(with_named_axes(variable, by_name, groups), netcdf).with_reason(
            reasons[name]
        )
        for name, variable in by_name.items()
    }


def _decoded(stored: Variable, netcdf: bool) -> Variable:
    dtype, read = _value_type(stored), stored.reader
    is_rgba = text_of(stored.attributes, "interpretation") == "rgba-image"
    return replace(
        stored,
        dtype=dtype,
        reader=read if dtype == stored.dtype else partial(_read_with_sign, read, dtype),
        fills=_fills(stored, netcdf),
        valid=_valid_range(stored),
        scaling=_scaling(stored),
        alpha=(len(stored.shape) - 1, (3,)) if is_rgba and stored.shape[-1:] == (4,) else None,
        units=text_of(stored.attributes, "units"),
    )


def _read_with_sign(read: Reader, dtype: DType, region: Region) -> Array:
    stored = read(region)
    return stored.view(dtype.newbyteorder(stored.dtype.byteorder))


def _value_type(variable: Variable) -> DType:
    """The stored type, with the sign that `_Unsigned` gives it."""
    stored = variable.dtype
    kind = {("i", "true"): "u", ("u", "false"): "i"}.get(
        (stored.kind, text_of(variable.attributes, "_Unsigned").lower())
    )
    return np.dtype(stored.str.replace(stored.kind, kind)) if kind else stored


def _as_values(variable: Variable, numbers: list[float]) -> list[float]:
    """Numbers that fit the stored type change their sign with it. Others stand as they are."""
    stored, dtype = variable.dtype, _value_type(variable)
    if stored == dtype:
        return numbers
    return [
        np.array(held[0], stored).view(dtype).item()
        if (held := fill_values(stored, [number]))
        else number
        for number in numbers
    ]


def _fills(variable: Variable, netcdf: bool) -> tuple[float, ...]:
    """A value is missing if either netCDF4 or xarray hides it, so that it comes back exactly."""
    attributes = variable.attributes
    found = [attributes.get("_FillValue"), attributes.get("missing_value"), variable.fills]
    if netcdf and "_FillValue" not in attributes:
        found.append(_NETCDF_FILLS.get(variable.dtype.str[1:]))
    numbers = [number for value in found for number in numbers_in(value)]
    return fill_values(_value_type(variable), _as_values(variable, numbers))


def _scaling(variable: Variable) -> tuple[float, float]:
    scale = [*numbers_in(variable.attributes.get("scale_factor")), 1][0]
    offset = [*numbers_in(variable.attributes.get("add_offset")), 0][0]
    usable = scale and math.isfinite(scale) and math.isfinite(offset)
    return (float(scale), float(offset)) if usable else (1.0, 0.0)


def _stored_limits(variable: Variable, low: list[float], high: list[float]) -> tuple[float, float]:
    """Limits are in stored units, unless they are floats that the packed integers cannot hold."""
    scale, offset = _scaling(variable)
    fit = all(fill_values(variable.dtype, [limit]) for limit in low + high)
    as_floats = all(isinstance(limit, float) for limit in low + high)
    if variable.dtype.kind in "iu" and (scale, offset) != (1, 0) and as_floats and not fit:
        low, high = ([(limit - offset) / scale for limit in side] for side in (low, high))
        low, high = (low, high) if scale > 0 else (high, low)
    else:
        low, high = _as_values(variable, low), _as_values(variable, high)
    return max([-math.inf, *low]), min([math.inf, *high])


def _valid_range(variable: Variable) -> tuple[float, float]:
    """Values outside this range are missing."""
    both, least, most = (
        numbers_in(variable.attributes.get(key))
        for key in ("valid_range", "valid_min", "valid_max")
    )
    if not (both or least or most):
        return EVERYTHING
    ranges = [
        _stored_limits(variable, *sides)
        for sides in ((both[:1], both[1:2]), (least[:1], []), ([], most[:1]))
    ]
    lows, highs = zip(*ranges, strict=True)
    low, high = max(lows), min(highs)
    return (low, high) if low <= high else EVERYTHING


def _names_channels(dim: str, dims: tuple[str, ...]) -> bool:
    as_in_microscopy = dim in ("c", "C") and {"x", "y"} <= {name.lower() for name in dims}
    return as_in_microscopy or bool(_CHANNEL_DIMS.fullmatch(dim))


def _is_vertical(coordinate: Variable) -> bool:
    return bool(
        text_of(coordinate.attributes, "axis").upper() == "Z"
        or text_of(coordinate.attributes, "positive").lower() in ("up", "down")
        or text_of(coordinate.attributes, "_CoordinateAxisType") in ("Pressure", "Height", "GeoZ")
        or _PRESSURE_UNITS.fullmatch(text_of(coordinate.attributes, "units"))
        or _VERTICAL_STANDARD_NAMES.fullmatch(text_of(coordinate.attributes, "standard_name"))
    )


def _ome_axes(variable: Variable, groups: Mapping[str, Attributes]) -> list[tuple[str, bool]]:
    """The name of each axis of an OME-Zarr image, and whether it is of channels."""
    for path in enclosing_groups(variable.name):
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


def _picture_axis(variable: Variable) -> int | None:
    """The colours of a NeXus or HDF5 image."""
    if text_of(variable.attributes, "INTERLACE_MODE") == "INTERLACE_PLANE":
        return 0
    is_colour = text_of(variable.attributes, "interpretation") in ("rgb-image", "rgba-image")
    if is_colour or text_of(variable.attributes, "IMAGE_SUBCLASS") == "IMAGE_TRUECOLOR":
        return len(variable.shape) - 1
    return None


def with_named_axes(
    variable: Variable, variables: Mapping[str, Variable], groups: Mapping[str, Attributes]
) -> Variable:
    """The variable with the names of its axes, if all have one, and its channels or levels."""
    ome = _ome_axes(variable, groups)
    ome = ome if len(ome) == len(variable.shape) else []
    dims = variable.dims or tuple(name for name, _ in ome)
    dims = dims if len(dims) == len(variable.shape) and all(dims) else ()

    def has_vertical_coordinate(dim: str) -> bool:
        nearby = [posixpath.join(path, dim) for path in enclosing_groups(variable.name)]
        nearby += [
            posixpath.join(posixpath.dirname(variable.name), name).lstrip("/")
            for name in text_of(variable.attributes, "coordinates").split()
        ]
        found = [variables[name] for name in nearby if name in variables]
        return any(_is_vertical(one) for one in found if one.dims == (dim,))

    declared = [
        _picture_axis(variable),
        *(axis for axis, (_, is_channel) in enumerate(ome) if is_channel),
        *(axis for axis, dim in enumerate(dims) if _names_channels(dim, dims) and not ome),
        *(axis for axis, dim in enumerate(dims) if has_vertical_coordinate(dim)),
        *(axis for axis, dim in enumerate(dims) if _LEVEL_DIMS.fullmatch(dim)),
    ]
    several = (axis for axis in declared if axis is not None and variable.shape[axis] > 1)
    axes = tuple(dict.fromkeys(several)) if len(variable.shape) >= 2 else ()
    return replace(variable, dims=dims, channel_axis=next(iter(axes), None), watched_axes=axes[1:])
