"""ENVI: a text header beside a file of raw values.

Whatever the interleave, the array is lines × samples × bands.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.core.arrays import part_of
from tsvdcli.core.errors import InputError
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable, fill_values, scaling_attributes
from tsvdcli.formats import one_array, pairs
from tsvdcli.formats.envi.header import EnviHeader
from tsvdcli.formats.one_array import Declared
from tsvdcli.formats.protocol import Contents, Source
from tsvdcli.formats.storage.placement import Placement

_TYPES = {
    1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16", 12: "u2", 13: "u4", 14: "i8",
    15: "u8",
}  # fmt: skip
_ORDERS = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_DIMS = ("line", "sample", "band")
_MOST_CHANNELS = 16
"""More bands than this sample one spectrum, where the faint ones hold little but noise."""
_OWN_OFFSETS = (
    "its bands differ in gain or offset, and --tol cannot be proven after offsets, so the cube is "
    "kept exactly unless named; --dataset data applies the bound to the stored numbers"
)


def _calibration(header: EnviHeader, prefix: str) -> set[tuple[float, float]]:
    """Each gain with each offset. It is empty where they change nothing."""
    gains = header.numbers(f"{prefix} gain values") or [1.0]
    offsets = header.numbers(f"{prefix} offset values") or [0.0]
    if prefix == "data" and set(gains) == {1}:  # readers then divide by the reflectance factor
        gains = [1 / factor for factor in header.stated("reflectance scale factor")[:1] if factor]
    found = {(float(gain), float(offset)) for gain in set(gains or [1]) for offset in set(offsets)}
    found = {pair for pair in found if pair[0] and math.isfinite(sum(pair))}
    return set() if found == {(1, 0)} else found


def _scalings(header: EnviHeader) -> set[tuple[float, float]]:
    """Every way in which a reader may see a band: as radiance, or as reflectance."""
    return _calibration(header, "data") | _calibration(header, "data reflectance") or {(1.0, 0.0)}


def _placement(header: EnviHeader) -> Placement:
    shape = header.whole("lines"), header.whole("samples"), header.whole("bands")
    order = _ORDERS.get(header.word("interleave") or ("bsq" if shape[2] == 1 else ""))
    if order is None:
        raise header.fault("interleave", "bsq, bil or bip")
    dtype = np.dtype(_TYPES[header.whole("data type")])
    byte_order = header.whole("byte order", 0)
    if byte_order > 1:
        raise header.fault("byte order", "0 for little-endian or 1 for big-endian")
    offset = header.whole("header offset", 0)
    return Placement(offset, shape, np.dtype("<>"[byte_order] + dtype.str[1:]), order)


def _declared(header: EnviHeader) -> Declared | str:
    if header.whole("data type") not in _TYPES:
        return f"ENVI data type {header.whole('data type')} holds no numbers"
    if any(header.numbers("major frame offsets") + header.numbers("minor frame offsets")):
        return "other bytes lie between its frames"
    place = _placement(header)
    is_list = header.fields.get("data ignore value", "").startswith("{")  # one for each band
    if marks := header.stated("data ignore value"):
        marks = marks if is_list else header.numbers("data ignore value", 1)
    fills = fill_values(place.dtype, marks)
    scalings = _scalings(header)
    scaling = max(scalings, key=lambda pair: abs(pair[0]))
    attributes: dict[str, Any] = header.attributes()
    if fills:
        attributes["missing_value"] = place.dtype.type(fills[0])
    is_labels = "classification" in header.word("file type")
    warnings, default_reason = [], "its file type declares labels" * is_labels
    if len(scalings) == 1:
        attributes |= scaling_attributes(scaling)
    elif any(offset for _, offset in scalings):
        scaling, default_reason = (scaling[0], 0.0), default_reason or "bands of different scales"
        warnings.append(_OWN_OFFSETS)
    if place.dtype.itemsize > 1 and not header.word("byte order"):
        warnings.append("its header has no 'byte order', so it is read as little-endian")
    bands = place.shape[2]
    variable = Variable(
        one_array.NAME, place.shape, place.dtype, fills=fills, dims=_DIMS, scaling=scaling,
        channel_axis=2 if 1 < bands <= _MOST_CHANNELS else None,
        watched_axes=(2,) * (bands > _MOST_CHANNELS),
        gain_axis=2 if len(scalings) > 1 else None, attributes=attributes,
    )  # fmt: skip
    return Declared(place, variable.with_reason(default_reason), warnings)


def declared_in(header: Path) -> Declared | str:
    return _declared(EnviHeader(header.read_bytes()))


def data_size(header: Path) -> int | None:
    declared = declared_in(header)
    return None if isinstance(declared, str) else declared.end


def read(path: Path, selection: Selection) -> Source:
    pair = pairs.pair_of(path, data_size)
    header = EnviHeader(pair.header.read_bytes())
    kind = header.word("file type")
    if kind in ("tiff", "geotiff") or kind.startswith(("hdf", "jpeg", "png", "bmp", "nitf")):
        raise InputError(
            f"its header describes a {kind.upper()} file, not raw values; name that file instead"
        )
    is_gzip = bool(header.whole("file compression", 0))
    return one_array.take_apart("envi", pair, is_gzip, _declared(header), selection)


write = one_array.write


def outline(path: Path, contents: Contents) -> list[Variable]:
    header = EnviHeader(b"".join(contents.attachments[-1]()))
    members = one_array.members(_declared(header), contents)
    with suppress(InputError):
        if members and (found := header.numbers("wavelength", members[0].shape[2])):
            values, cube = np.array(found, float), members[0]
            read = partial(part_of, values)
            return [
                replace(cube, attributes={**cube.attributes, "coordinates": "wavelength"}),
                Variable("wavelength", values.shape, values.dtype, read, dims=_DIMS[2:]),
            ]
    return members
