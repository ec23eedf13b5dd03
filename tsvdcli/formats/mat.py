"""MATLAB files of versions 5 to 7. Version 7.3 is HDF5.

Variables that are not compressed are kept as the very bytes that MATLAB wrote, so cells,
structs and objects survive whether or not SciPy understands them.
"""

from __future__ import annotations

import io
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io

from tsvdcli.arrays import Array, DType, Region, Shape
from tsvdcli.errors import OutputError
from tsvdcli.formats.protocol import (
    NO_TENSOR,
    ONLY_CHOSEN,
    Contents,
    Selection,
    Source,
    StoredArray,
    Variable,
    is_tensor,
)
from tsvdcli.formats.skeleton import PieceReader, file_pieces

_HEADER = 128
_SUBSYSTEM = slice(116, 124)
_MATRIX, _COMPRESSED = 14, 15
_COMPLEX, _GLOBAL, _LOGICAL = 0x800, 0x400, 0x200
# For each NumPy type: MATLAB's array class, and the element type of its values.
_CLASSES = {
    "f8": (6, 9), "f4": (7, 7), "i1": (8, 1), "u1": (9, 2), "i2": (10, 3),
    "u2": (11, 4), "i4": (12, 5), "u4": (13, 6), "i8": (14, 12), "u8": (15, 13),
}  # fmt: skip


@dataclass(frozen=True)
class _Element:
    """A top-level element. Only a plain numeric array has a `dtype`."""

    start: int
    stop: int
    deflated: bool
    name: str = ""
    shape: Shape = ()
    dtype: DType | None = None


def _fields(data: bytes, order: str) -> Iterator[bytes]:
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        small = kind >> 16
        yield data[at + 4 : at + 4 + small] if small else data[at + 8 : at + 8 + size]
        at += 8 if small else 8 + size + -size % 8


def _elements(path: Path, order: str) -> Iterator[_Element]:
    start, size = _HEADER, path.stat().st_size
    with path.open("rb") as file:
        while start + 8 <= size:
            file.seek(start)
            kind, length = struct.unpack(order + "II", file.read(8))
            stop = start + 8 + length
            if stop > size:
                raise EOFError("it is cut short")
            head = file.read(min(length, 4096))
            if kind == _COMPRESSED:
                head = zlib.decompressobj().decompress(head, 4096)[8:]
            fields = [field for field, _ in zip(_fields(head, order), range(3), strict=False)]
            element = _Element(start, stop, kind == _COMPRESSED)
            flags = struct.unpack_from(order + "I", fields[0])[0] if len(fields) == 3 else 0
            code = next((c for c, (number, _) in _CLASSES.items() if number == flags & 255), None)
            if (
                code
                and not flags & (_LOGICAL | _GLOBAL)
                and (code[0] == "f" or not flags & _COMPLEX)
            ):
                dtype = np.result_type(code, "c8") if flags & _COMPLEX else np.dtype(code)
                shape = tuple(np.frombuffer(fields[1], order + "i4").tolist())
                element = _Element(start, stop, element.deflated, fields[2].decode(), shape, dtype)
            yield element
            start = stop


def _load(path: Path, element: _Element, region: Region) -> Array:
    data = b"".join(
        [*file_pieces(path, 0, _HEADER), *file_pieces(path, element.start, element.stop)]
    )
    # MATLAB stores whole-numbered doubles in the smallest type that holds them.
    return np.array(scipy.io.loadmat(io.BytesIO(data))[element.name][region], element.dtype)


def _byte_order(header: bytes) -> str:
    return "<" if header[126:128] == b"IM" else ">"


def read(path: Path, selection: Selection) -> Source:
    header = b"".join(file_pieces(path, 0, _HEADER))
    order = _byte_order(header)
    elements = list(_elements(path, order))
    numeric = {element.name: element for element in elements if element.name}
    picked = selection.pick(list(numeric))
    source = Source("mat", [], {"parts": []})
    if selection.is_partial:
        source.warnings += [ONLY_CHOSEN] * (len(picked) < len(elements))
        elements = [numeric[name] for name in picked]
        header = header[: _SUBSYSTEM.start] + bytes(8) + header[_SUBSYSTEM.stop :]
    kept = []
    for element in elements:
        if element.name and element.dtype is not None:
            exact = not (selection.dataset or is_tensor(element.shape, element.dtype))
            reader = partial(_load, path, element)
            source.variables.append(
                Variable(element.name, element.shape, element.dtype, reader, exact=exact)
            )
            source.structure["parts"].append({"deflated": element.deflated})
        else:
            kept.append(element)
            subsystem = element.start == struct.unpack(order + "Q", header[_SUBSYSTEM])[0]
            source.structure["parts"].append(
                {"size": element.stop - element.start, "subsystem": subsystem}
            )

    def kept_bytes() -> Iterator[bytes]:
        yield header
        for element in kept:
            yield from file_pieces(path, element.start, element.stop)

    source.attachments = [kept_bytes]
    source.warnings += [NO_TENSOR] * all(variable.exact for variable in source.variables)
    return source


def _encode(array: StoredArray, order: str, deflated: bool) -> bytes:
    """One variable. SciPy cannot write it, since it must match the file's byte order."""
    part_type = np.zeros(0, array.dtype).real.dtype
    code = "u1" if part_type.kind == "b" else part_type.str[1:]
    if (
        code not in _CLASSES
        or np.prod(array.shape, dtype=float) * array.dtype.itemsize >= 2**32 - 999
    ):
        raise OutputError(f"a .mat file cannot hold {array.name}; write .h5 or .npy instead")

    def field(kind: int, data: bytes) -> bytes:
        return struct.pack(order + "II", kind, len(data)) + data + bytes(-len(data) % 8)

    values = array.read()
    parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
    flags = _CLASSES[code][0] | _COMPLEX * (len(parts) == 2) | _LOGICAL * (part_type.kind == "b")
    name = re.sub(r"\W", "_", array.name, flags=re.ASCII)
    body = [
        field(6, struct.pack(order + "II", flags, 0)),
        field(5, np.array((1, 1, *array.shape)[-max(values.ndim, 2) :], order + "i4").tobytes()),
        field(1, (name if name[:1].isalpha() else "x" + name).encode()),
        *(field(_CLASSES[code][1], part.astype(order + code).tobytes("F")) for part in parts),
    ]
    element = field(_MATRIX, b"".join(body))
    if not deflated:
        return element
    element = zlib.compress(element, 3)
    return struct.pack(order + "II", _COMPRESSED, len(element)) + element


def write(path: Path, contents: Contents) -> None:
    fresh = b"MATLAB 5.0 MAT-file, written by tsvd".ljust(116) + bytes(8) + b"\0\1IM"
    structure = contents.structure or {"parts": [{"deflated": False}] * len(contents.arrays)}
    kept = PieceReader(contents.attachments[0] if contents.structure else lambda: [fresh])
    header = b"".join(kept.take(_HEADER))
    order, arrays = _byte_order(header), list(contents.arrays)
    with path.open("wb") as file:
        file.write(header)
        for part in structure["parts"]:
            if "size" not in part:
                file.write(_encode(arrays.pop(0), order, part["deflated"]))
                continue
            if part["subsystem"]:  # the header points at the element that defines objects
                here = file.tell()
                file.seek(_SUBSYSTEM.start)
                file.write(struct.pack(order + "Q", here))
                file.seek(here)
            file.writelines(kept.take(part["size"]))
    kept.finish()
