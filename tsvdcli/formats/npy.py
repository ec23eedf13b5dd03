"""NumPy's .npy files."""

from __future__ import annotations

import ast
from pathlib import Path
from typing import IO

import numpy as np

from tsvdcli.core.arrays import DType, Shape
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable, check_not_pickled
from tsvdcli.formats.protocol import UNNAMED, Contents, Source
from tsvdcli.formats.storage.placement import Placement, check_length, write_values
from tsvdcli.formats.storage.skeleton import file_pieces

LONGEST_HEADER = 1 << 20


def read_header(file: IO[bytes]) -> tuple[Shape, bool, DType]:
    """The shape, whether it is in Fortran order, and the type."""
    major, _ = np.lib.format.read_magic(file)
    if major == 1:
        return np.lib.format.read_array_header_1_0(file, LONGEST_HEADER)
    if major == 2:
        return np.lib.format.read_array_header_2_0(file, LONGEST_HEADER)
    # NumPy has no public reader for version 3, which differs only in being UTF-8.
    length = min(int.from_bytes(file.read(4), "little"), LONGEST_HEADER)
    header = ast.literal_eval(file.read(length).decode())
    return header["shape"], header["fortran_order"], np.lib.format.descr_to_dtype(header["descr"])


def write_header(file: IO[bytes], shape: Shape, fortran: bool, dtype: DType) -> None:
    header = {
        "descr": np.lib.format.dtype_to_descr(dtype),
        "fortran_order": fortran,
        "shape": shape,
    }
    text = repr(header).encode()
    if text.isascii() and len(text) < 60_000:
        np.lib.format.write_array_header_1_0(file, header)
    else:
        text += b" " * (-(len(text) + 13) % 64) + b"\n"
        file.write(np.lib.format.magic(3, 0) + len(text).to_bytes(4, "little") + text)


def read(path: Path, selection: Selection) -> Source:
    with path.open("rb") as file:
        shape, fortran, dtype = read_header(file)
        offset = file.tell()
    check_not_pickled(UNNAMED, dtype)
    place = Placement.dense(offset, shape, dtype, fortran)
    variable = Variable(UNNAMED, shape, dtype, place.reader(path))
    end, size = place.end, path.stat().st_size
    check_length(size, end)
    source = Source("npy", [variable], {"fortran": True} if fortran else {})
    if size > end:  # np.save onto an open file appends further arrays
        source.attachments.append(lambda: file_pieces(path, end, size))
        source.warnings.append(f"{size - end:,} bytes follow the array; they are kept exactly")
    return source


def write(path: Path, contents: Contents) -> None:
    array = contents.only_array()
    fortran = bool((contents.structure or {}).get("fortran"))
    with path.open("wb") as file:
        write_header(file, array.shape, fortran, array.dtype)
        write_values(file, file.tell(), array, fortran)
        file.seek(0, 2)
        for attachment in contents.attachments:
            file.writelines(attachment())
