"""ENVI: a text header beside a file of raw values.

Whatever the interleave, the array is lines × samples × bands.
"""

from __future__ import annotations

import codecs
import math
import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.analysis.exactness import MIXED_SCALES
from tsvdcli.core.arrays import part_of
from tsvdcli.core.errors import InputError
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable, fill_values, scaling_attributes
from tsvdcli.formats import one_array, sidecars
from tsvdcli.formats.one_array import Declared
from tsvdcli.formats.protocol import UNNAMED, Contents, Source
from tsvdcli.formats.storage.placement import Placement

_WIDE_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16", b"E\0": "utf-16-le", b"\0E": "utf-16-be",
}  # fmt: skip
_FIELD = re.compile(r"^([^=\n]+)=(?:\s*(\{[^}]*\})|(.*))", re.MULTILINE)
_COMMENT = re.compile(r"^[^\S\n]*;.*", re.MULTILINE)
_UNSEEN = re.compile("[\ufeff\u200b\0\x1a]")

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


def _text(data: bytes) -> str:
    """Only free text can hold letters beyond ASCII, so a wrong code page does no harm."""
    wide = next((name for mark, name in _WIDE_MARKS.items() if data.startswith(mark)), None)
    try:
        text = data.decode(wide or "utf-8", "replace" if wide else "strict")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    return re.sub(r"\r\n?", "\n", _UNSEEN.sub("", text))


def is_envi(head: bytes) -> bool:
    return bool(re.match(r"\s*ENVI\b", _COMMENT.sub("", _text(head)), re.IGNORECASE))


class EnviHeader:
    """`fields` has keys in lower case, and each value as written, with any braces.

    As for GDAL, an underscore in a key is the same as a space.
    """

    def __init__(self, data: bytes) -> None:
        self._as_written = {
            " ".join(key.lower().split()): (braced or plain).strip()
            for key, braced, plain in _FIELD.findall(_COMMENT.sub("", _text(data)))
        }
        self.fields = {key.replace("_", " "): value for key, value in self._as_written.items()}

    def word(self, key: str) -> str:
        """A short value in lower case, without braces, quotes or a comment."""
        value = re.split(r"[;#]", self.fields.get(key, ""))[0]
        return " ".join(value.strip().strip("{}\"'").lower().replace("−", "-").split())

    def fault(self, key: str, wanted: str) -> InputError:
        value = " ".join(self.fields.get(key, "").split())[:40]
        found = f"has '{key} = {value}'" if value else f"lacks '{key}'"
        return InputError(f"its ENVI header {found}; set that to {wanted}")

    def numbers(self, key: str, count: int | None = None) -> list[float]:
        """A list of numbers, which is empty if the field is. Whole ones stay exact."""
        words = re.findall(r"[^,\s]+", self.word(key))
        try:
            found = [int(w) if re.fullmatch(r"[-+]?\d{1,20}", w) else float(w) for w in words]
            if not found or count in (None, len(found)):
                return found
        except ValueError:
            pass
        many = "numbers between commas" if count is None else f"{count} numbers between commas"
        raise self.fault(key, "one number, such as -9999.0" if count == 1 else many)

    def stated(self, key: str) -> list[float]:
        """The numbers of a field that writers also fill with words for "none"."""
        is_blank = self.word(key) in ("none", "null", "unknown", "n/a", "na", "undefined")
        return [] if is_blank else self.numbers(key)

    def whole(self, key: str, default: int | None = None) -> int:
        word = self.word(key)
        if not word and default is not None:
            return default
        if not (found := re.fullmatch(r"\+?(\d{1,18})(\.0{0,2})?", word)):
            raise self.fault(key, "a whole number, in digits alone")
        return int(found[1])

    def attributes(self) -> dict[str, str | list[str]]:
        """Every field as text. One in braces is a list, unless it is free text."""
        found: dict[str, str | list[str]] = {}
        for key, value in self._as_written.items():
            inner = value.removeprefix("{").removesuffix("}").strip()
            is_list = value.startswith("{") and not key.endswith(("description", "string"))
            found[key] = [item.strip() for item in inner.split(",")] if is_list else inner
        return found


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
        scaling, default_reason = (scaling[0], 0.0), default_reason or MIXED_SCALES
        warnings.append(_OWN_OFFSETS)
    if place.dtype.itemsize > 1 and not header.word("byte order"):
        warnings.append("its header has no 'byte order', so it is read as little-endian")
    bands = place.shape[2]
    variable = Variable(
        UNNAMED, place.shape, place.dtype, fills=fills, dims=_DIMS, scaling=scaling,
        channel_axis=2 if 1 < bands <= _MOST_CHANNELS else None,
        watched_axes=(2,) * (bands > _MOST_CHANNELS),
        gain_axis=2 if len(scalings) > 1 else None, attributes=attributes,
    )  # fmt: skip
    return Declared(place, variable.with_reason(default_reason), warnings)


def declared_in(header: Path) -> Declared | str:
    return _declared(EnviHeader(header.read_bytes()))


def data_size(header: Path) -> int | None:
    declared = declared_in(header)
    return None if isinstance(declared, str) else declared.placement.end


def read(path: Path, selection: Selection) -> Source:
    pair = sidecars.pair_of(path, data_size)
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
