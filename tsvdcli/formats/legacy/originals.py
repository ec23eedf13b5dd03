"""The original of a format 1 archive, cut into the arrays that the archive has. Frozen.

Today's readers may group or keep its parts otherwise, so `verify` cannot use them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tsvdcli.arrays import Array, DType, Region, Shape, region_shape
from tsvdcli.errors import InputError
from tsvdcli.formats.legacy import containers
from tsvdcli.formats.protocol import Source
from tsvdcli.formats.storage import skeleton
from tsvdcli.formats.storage.placement import RawReader
from tsvdcli.formats.storage.tree import Tree
from tsvdcli.meaning.variable import Variable
from tsvdcli.selection import Selection

Structure = dict[str, Any]
_OTHER = "it does not hold the archive's images; give the file that the archive was made from"


@dataclass(frozen=True)
class _Frames:
    loaders: Sequence[Callable[[], Array]]
    shape: Shape
    dtype: DType
    frame_axes: int

    def __call__(self, region: Region) -> Array:
        front = len(self.shape) - self.frame_axes
        numbers = np.arange(len(self.loaders)).reshape(self.shape[:front])[region[:front]]
        values = np.empty(region_shape(region), self.dtype)
        for place, number in np.ndenumerate(numbers):
            frame = self.loaders[int(number)]()
            if (frame.shape, frame.dtype.name) != (self.shape[front:], self.dtype.name):
                raise InputError(_OTHER)
            values[place] = frame[region[front:]]
        return values


def _variable(array: Any, loaders: Sequence[Callable[[], Array]], frame_axes: int) -> Variable:
    read = _Frames(loaders, array.shape, array.dtype, frame_axes)
    return Variable(array.name, array.shape, array.dtype, read, frame_axes=frame_axes)


def _page(path: Path, number: int) -> Array:
    import tifffile

    with tifffile.TiffFile(path, _multifile=False) as file:
        return np.asarray(file.pages[number].asarray(maxworkers=1))


def _image(path: Path) -> Array:
    from PIL import Image

    from tsvdcli.formats.image import png, pnm

    data = path.read_bytes()
    if data.startswith((b"II", b"MM")):
        return _page(path, 0)
    if data.startswith(png.SIGNATURE):
        return png.pixels(data)
    if data.startswith(b"P"):
        return pnm.pixels(data)[1]
    with Image.open(path) as image:
        return np.asarray(
            image.convert(image.palette.mode) if image.palette and image.mode == "P" else image
        )


def _read_image(path: Path, _: Selection, structure: Structure, arrays: Sequence[Any]) -> Source:
    return Source("image", [_variable(arrays[0], [partial(_image, path)], len(arrays[0].shape))])


def _read_tiff(path: Path, _: Selection, structure: Structure, arrays: Sequence[Any]) -> Source:
    if "pages" not in structure:
        (array,), cutout = arrays, structure["lengths"][:2]
        if path.stat().st_size < sum(cutout):
            raise InputError(_OTHER)
        read = RawReader(path, cutout[0], array.shape, array.dtype)
        variable = Variable(array.name, array.shape, array.dtype, read)
        return Source("tiff", [variable], attachments=[skeleton.cut(path, [cutout])[1]])
    import tifffile

    with tifffile.TiffFile(path, _multifile=False) as file:
        if len(file.pages) != len(structure["pages"]):
            raise InputError(_OTHER)
    loaders: list[list[Callable[[], Array]]] = [[] for _ in arrays]
    for number, (owner, _style) in enumerate(structure["pages"]):
        loaders[owner].append(partial(_page, path, number))
    return Source("tiff", list(map(_variable, arrays, loaders, structure["frame_axes"])))


def _read_folder(
    path: Path, selection: Selection, structure: Structure, arrays: Sequence[Any]
) -> Source:
    tree, groups = Tree.scan(path, selection), structure["images"]
    paths = [[structure["renamed"].get(name, name) for name in group["paths"]] for group in groups]
    frames = {name for names in paths for name in names}
    if missing := frames - set(tree.files):
        raise InputError(f"it lacks {min(missing)}; give the folder that the archive was made from")
    found, kept = tree.keep([name for name in tree.files if name not in frames])
    variables = [
        _variable(array, [partial(_image, path / name) for name in names], group["frame_axes"])
        for array, names, group in zip(arrays, paths, groups, strict=True)
    ]
    return Source("folder", variables, {**structure, **found}, [kept], size=tree.size)


READERS: dict[str, Callable[[Path, Selection, Structure, Sequence[Any]], Source]] = {
    "image": _read_image,
    "tiff": _read_tiff,
    "folder": _read_folder,
    "hdf5": containers.read_hdf5,
    "mat73": containers.read_hdf5,
    "mat": containers.read_mat,
    "npz": containers.read_npz,
    "zarr": containers.read_zarr,
}
"""By format. Each takes the archive's structure, and its arrays' names, shapes and types."""
