"""From stored numbers to those that netCDF4 and xarray return: sign, gaps, scale and offset.

Where the two differ, a value is a gap if either hides it, since a gap comes back exactly.
"""

from __future__ import annotations

import math

import numpy as np

from tsvdcli.analysis.declaration import Declaration, numbers_in
from tsvdcli.core.arrays import DType
from tsvdcli.core.variable import EVERYTHING, fill_values

# What netCDF4 hides in a variable that has no _FillValue.
_NETCDF_FILLS = {
    "i1": -127, "u1": 255, "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295,
    "i8": -9223372036854775806, "u8": 18446744073709551614,
    "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip


def value_type(declaration: Declaration) -> DType:
    """The stored type, with the sign that `_Unsigned` gives it."""
    stored = declaration.dtype
    kind = {("i", "true"): "u", ("u", "false"): "i"}.get(
        (stored.kind, declaration.text("_Unsigned").lower())
    )
    return np.dtype(stored.str.replace(stored.kind, kind)) if kind else stored


def _as_values(declaration: Declaration, numbers: list[float]) -> list[float]:
    """Numbers that fit the stored type change their sign with it. Others stand as they are."""
    stored, dtype = declaration.dtype, value_type(declaration)
    if stored == dtype:
        return numbers
    return [
        np.array(held[0], stored).view(dtype).item()
        if (held := fill_values(stored, [number]))
        else number
        for number in numbers
    ]


def fills(declaration: Declaration, netcdf: bool) -> tuple[float, ...]:
    attributes = declaration.attributes
    found = [attributes.get("_FillValue"), attributes.get("missing_value"), declaration.fill]
    if netcdf and "_FillValue" not in attributes:
        found.append(_NETCDF_FILLS.get(declaration.dtype.str[1:]))
    numbers = [number for value in found for number in numbers_in(value)]
    return fill_values(value_type(declaration), _as_values(declaration, numbers))


def scaling(declaration: Declaration) -> tuple[float, float]:
    scale = [*numbers_in(declaration.attributes.get("scale_factor")), 1][0]
    offset = [*numbers_in(declaration.attributes.get("add_offset")), 0][0]
    usable = scale and math.isfinite(scale) and math.isfinite(offset)
    return (float(scale), float(offset)) if usable else (1.0, 0.0)


def _stored_limits(
    declaration: Declaration, low: list[float], high: list[float]
) -> tuple[float, float]:
    """Limits are in stored units, but fractions on packed integers can only be unpacked ones."""
    scale, offset = scaling(declaration)
    fit = all(fill_values(declaration.dtype, [limit]) for limit in low + high)
    as_floats = all(isinstance(limit, float) for limit in low + high)
    if declaration.dtype.kind in "iu" and (scale, offset) != (1, 0) and as_floats and not fit:
        low, high = ([(limit - offset) / scale for limit in side] for side in (low, high))
        low, high = (low, high) if scale > 0 else (high, low)
    else:
        low, high = _as_values(declaration, low), _as_values(declaration, high)
    return max([-math.inf, *low]), min([math.inf, *high])


def valid_range(declaration: Declaration) -> tuple[float, float]:
    """Values outside it are gaps."""
    both, least, most = (
        numbers_in(declaration.attributes.get(key))
        for key in ("valid_range", "valid_min", "valid_max")
    )
    if not (both or least or most):
        return EVERYTHING
    ranges = [
        _stored_limits(declaration, *sides)
        for sides in ((both[:1], both[1:2]), (least[:1], []), ([], most[:1]))
    ]
    lows, highs = zip(*ranges, strict=True)
    low, high = max(lows), min(highs)
    return (low, high) if low <= high else EVERYTHING
