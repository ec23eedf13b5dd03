"""NIfTI-1 and NIfTI-2, as .nii, .nii.gz or a .hdr with its .img, and their forerunner Analyze."""

from __future__ import annotations

import math
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.core.errors import InputError
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable, scaling_attributes
from tsvdcli.formats import one_array, sidecars
from tsvdcli.formats.one_array import Declared
from tsvdcli.formats.protocol import UNNAMED, Contents, Source, Structure
from tsvdcli.formats.storage import deflated
from tsvdcli.formats.storage.placement import Placement, check_length

# For each length of header: the offset and the struct code of the fields that matter here.
_FIELDS = {
    348: {
        "magic": (344, "3s"), "dim": (40, "8h"), "intent_code": (68, "h"), "datatype": (70, "h"),
        "pixdim": (76, "8f"), "vox_offset": (108, "f"), "scl_slope": (112, "f"),
        "scl_inter": (116, "f"), "descrip": (148, "80s"), "glmin": (144, "i"),
    },
    540: {
        "magic": (4, "3s"), "dim": (16, "8q"), "intent_code": (504, "i"), "datatype": (12, "h"),
        "pixdim": (104, "8d"), "vox_offset": (168, "q"), "scl_slope": (176, "d"),
        "scl_inter": (184, "d"), "descrip": (240, "80s"),
    },
}  # fmt: skip
_LONGEST_HEADER = max(_FIELDS)
_EXTENSION_FLAGS = 4
_SINGLE_FILE, _PAIRED = (b"n+1", b"n+2"), (b"ni1", b"ni2")
_TYPES = {
    2: "u1", 4: "i2", 8: "i4", 16: "f4", 32: "c8", 64: "f8", 128: "u1", 256: "i1", 512: "u2",
    768: "u4", 1024: "i8", 1280: "u8", 1792: "c16", 2304: "u1",
}  # fmt: skip
_COLOURS = {128: 3, 2304: 4}
_EXACT_INTENTS = {
    **dict.fromkeys((1002, 1003, 3007), "its intent code declares labels"),
    **dict.fromkeys((1008, 1009, 2002), "its intent code declares geometry"),
}
_DIMS = ("x", "y", "z", "t", "u", "v", "w")
_VECTOR_AXIS = 4


def _fields(head: bytes) -> dict[str, Any]:
    for length, fields in _FIELDS.items():
        for order in "<>":
            if head[:4] == struct.pack(order + "i", length):
                check_length(len(head), length)
                found = {
                    name: struct.unpack_from(order + code, head, offset)
                    for name, (offset, code) in fields.items()
                }
                single = {name: values[0] for name, values in found.items() if len(values) == 1}
                return found | single | {"order": order, "length": length}
    raise InputError("its NIfTI header does not begin with its length; copy it again")


def _shape(fields: dict[str, Any]) -> tuple[int, ...]:
    count, *sizes = fields["dim"]
    if sizes[:3] == [-1, 1, 1] and fields.get("glmin"):  # FreeSurfer's way to a long vector
        sizes[0] = fields["glmin"]
    if not 1 <= count <= len(_DIMS) or min(sizes[:count]) < 0:
        raise InputError(f"its NIfTI header has the sizes {fields['dim']}; copy it again")
    return tuple(sizes[:count])


def _declared(fields: dict[str, Any]) -> Declared | str:
    shape, code = _shape(fields), fields["datatype"]
    if code not in _TYPES:
        return f"NIfTI data type {code} has no portable NumPy type"
    offset = int(fields["vox_offset"])
    if fields["magic"] in _SINGLE_FILE:
        offset = max(offset, fields["length"] + _EXTENSION_FLAGS)
    elif offset < 0:
        return "its header gives each image an offset of its own"
    slope, intercept, axes = fields["scl_slope"], fields["scl_inter"], len(shape)
    is_scaled = slope and math.isfinite(slope) and code not in _COLOURS
    scaling = (slope, intercept if math.isfinite(intercept) else 0.0) if is_scaled else (1.0, 0.0)
    order, dims, channel_axis = tuple(reversed(range(axes))), _DIMS[:axes], None
    if code in _COLOURS:
        shape, order = (*shape, _COLOURS[code]), (*order, axes)
        dims, channel_axis = (*dims, "channel"), axes
    elif axes == _VECTOR_AXIS + 1 and shape[_VECTOR_AXIS] > 1:
        channel_axis = _VECTOR_AXIS
    intent = fields["intent_code"] if fields["magic"] in _SINGLE_FILE + _PAIRED else 0
    attributes = {
        "descrip": fields["descrip"].partition(b"\0")[0].decode(errors="replace"),
        "intent_code": intent,
        "pixdim": np.array(fields["pixdim"][1 : axes + 1]),
    } | scaling_attributes(scaling)
    placement = Placement(offset, shape, np.dtype(fields["order"] + _TYPES[code]), order)
    variable = Variable(
        UNNAMED, shape, placement.dtype, dims=dims, channel_axis=channel_axis,
        alpha=(axes, (3,)) if _COLOURS.get(code) == 4 else None, scaling=scaling,
        attributes=attributes,
    )  # fmt: skip
    return Declared(placement, variable.with_reason(_EXACT_INTENTS.get(intent, "")))


def _read_fields(header: Path) -> dict[str, Any]:
    return _fields(deflated.plain_head(header, _LONGEST_HEADER))


def declared_in(header: Path) -> Declared | str:
    return _declared(_read_fields(header))


def data_size(header: Path) -> int | None:
    declared = declared_in(header)
    return None if isinstance(declared, str) else declared.placement.end


def _is_whole(path: Path) -> bool:
    """Whether the file has both the header and the values."""
    with suppress(InputError):
        return _read_fields(path)["magic"] in _SINGLE_FILE
    return False


def read(path: Path, selection: Selection) -> Source:
    if not _is_whole(path):
        pair = sidecars.pair_of(path, data_size)
        declared = declared_in(pair.header)
        return one_array.take_apart("nifti", pair, False, declared, selection)
    is_gzip = deflated.is_gzip(path)
    source = one_array.take_apart("nifti", path, is_gzip, declared_in(path), selection)
    if path.name.lower().endswith(".nii.gz"):
        source.suffix = path.name[-len(".nii.gz") :]
    else:
        source.suffix = path.suffix or ".nii" + ".gz" * is_gzip
    return source


write = one_array.write


def renamed(structure: Structure, name: str) -> Structure:
    """An output is wrapped in gzip if its name says so."""
    plain = {key: value for key, value in structure.items() if key != "gzip"}
    return plain | {"gzip": structure.get("gzip", {})} if name.endswith(".gz") else plain


def outline(path: Path, contents: Contents) -> list[Variable]:
    head = b""
    for piece in contents.attachments[-1]():
        head += piece
        if len(head) >= _LONGEST_HEADER:
            break
    return one_array.members(_declared(_fields(head)), contents)
