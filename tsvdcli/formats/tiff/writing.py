"""A TIFF file from an archive: the original, or a new one."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from tsvdcli.core.arrays import Array, Region, Shape
from tsvdcli.core.errors import OutputError
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import Contents
from tsvdcli.formats.storage import skeleton
from tsvdcli.formats.storage.placement import write_values
from tsvdcli.formats.tiff.rewriting import PLAIN_TAGS, fill_skeleton, page_at


def _read_kept(path: Path, directories: list[int], shape: Shape, region: Region) -> Array:
    with tifffile.TiffFile(path, **PLAIN_TAGS) as file:
        frames = [page_at(file, at).asarray(maxworkers=1) for at in directories]
    return np.reshape(frames, shape)[region]


def outline(path: Path, contents: Contents) -> list[Variable]:
    """The pages that stayed in the skeleton."""
    structure, members = contents.structure or {}, []
    if "kept" not in structure:
        return []
    skeleton.write(path, contents)
    with tifffile.TiffFile(path, **PLAIN_TAGS) as tiff:
        for name, directories in structure["kept"].items():
            page = page_at(tiff, directories[0])
            shape = (len(directories),) * (len(directories) > 1) + page.shape
            if page.dtype:
                read = partial(_read_kept, path, directories, shape)
                members.append(Variable(name, shape, page.dtype, read))
    return members


def _write_new(path: Path, array: Variable) -> None:
    if len(array.shape) < 2 or array.dtype.kind not in "iufc" or not math.prod(array.shape):
        raise OutputError("TIFF takes numbers in two axes or more; write .npy instead")
    colour = len(array.shape) > 2 and array.shape[-1] in (3, 4)
    place: Any = tifffile.imwrite(
        path,
        shape=array.shape,
        dtype=array.dtype,
        byteorder=">" if array.dtype.str[0] == ">" else "<",
        photometric="rgb" if colour else "minisblack",
        returnoffset=True,
    )
    with path.open("r+b") as file:
        write_values(file, place[0], array)


def write(path: Path, contents: Contents) -> None:
    structure = contents.structure
    if not structure:
        _write_new(path, contents.only_array())
    elif "arrays" not in structure:
        from tsvdcli.formats.legacy.pictures import write_tiff

        write_tiff(path, contents)
    else:
        skeleton.write(path, contents)
        if contents.arrays:
            fill_skeleton(path, structure, contents.arrays)
