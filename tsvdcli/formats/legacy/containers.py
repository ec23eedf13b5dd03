"""The HDF5, MATLAB, npz or Zarr original of a format 1 archive, cut as it was then. Frozen."""

from __future__ import annotations

import itertools
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from tsvdcli.arrays import Array, DType, Region
from tsvdcli.formats import npz
from tsvdcli.formats.protocol import Source
from tsvdcli.formats.storage import skeleton
from tsvdcli.formats.storage.shared_file import SharedFile
from tsvdcli.formats.storage.tree import Tree
from tsvdcli.meaning.variable import Variable
from tsvdcli.selection import Selection

Structure = dict[str, Any]


def _cast(read: Callable[[Region], Array], dtype: DType, region: Region) -> Array:
    return read(region).astype(dtype, copy=False)


def read_hdf5(path: Path, selection: Selection, structure: Structure, arrays: Any) -> Source:
    import h5py

    from tsvdcli.formats.hdf5.storage import DatasetReader, stored_type
    from tsvdcli.formats.legacy.hdf5_outline import outline_of

    matlab, shared = bool(structure.get("matlab")), SharedFile(partial(h5py.File, path, "r"))
    source, file = Source("mat73" if matlab else "hdf5", []), shared()
    for array in arrays:
        if isinstance(dataset := file.get(array.name), h5py.Dataset):
            dtype, shape = stored_type(dataset), dataset.shape[:: -1 if matlab else 1]
            if array.dtype.kind == "u" and "_Unsigned" in dataset.attrs:
                dtype = np.dtype(dtype.str.replace("i", "u"))
            read = partial(_cast, DatasetReader(shared, array.name.encode(), matlab), dtype)
            source.variables.append(Variable(array.name, shape, dtype, read))
    lengths = structure["lengths"]
    if selection.is_partial:
        names = [variable.name for variable in source.variables]
        source.attachments = [lambda: [outline_of(path, shared(), names)]]
    elif sum(lengths) == path.stat().st_size:
        cutouts = list(zip(itertools.accumulate(lengths, initial=0), lengths, strict=False))[1::2]
        source.attachments = [skeleton.cut(path, cutouts)[1]]
    return source


def read_mat(path: Path, selection: Selection, _: Structure, arrays: Sequence[Any]) -> Source:
    from tsvdcli.formats.mat.elements import HEADER, SUBSYSTEM, byte_order, elements_of
    from tsvdcli.formats.mat.walking import matrices_in

    header = b"".join(skeleton.file_pieces(path, 0, HEADER))
    source, names, kept = Source("mat", []), {array.name for array in arrays}, []
    for element in elements_of(path, byte_order(header)):
        matrix = next(iter(matrices_in(element, element.body.measure())), None)
        if matrix and matrix.class_type and matrix.name in names:
            dtype = np.result_type(matrix.class_type, *["c8"] * (len(matrix.parts) == 2))
            read = partial(_cast, partial(element.read, matrix), dtype)
            source.variables.append(Variable(matrix.name, matrix.shape, dtype, read))
        elif element.stop - element.start >= 8 and not selection.is_partial:
            kept.append(element)
    if selection.is_partial:
        header = header[: SUBSYSTEM.start] + bytes(8) + header[SUBSYSTEM.stop :]

    def kept_bytes() -> Iterator[bytes]:
        yield header
        for element in kept:
            yield from skeleton.file_pieces(path, element.start, element.stop)

    return replace(source, attachments=[kept_bytes])


def read_npz(path: Path, selection: Selection, _: Structure, arrays: Sequence[Any]) -> Source:
    def member(name: str) -> list[bytes]:
        with zipfile.ZipFile(path) as archive:
            return [archive.read(name)]

    with zipfile.ZipFile(path) as archive:
        others = [name for name in archive.namelist() if not name.endswith(".npy")]
    attachments = [] if selection.is_partial else [partial(member, name) for name in others]
    return Source("npz", npz.read(path, selection).variables, attachments=[*attachments])


def read_zarr(path: Path, selection: Selection, structure: Structure, arrays: Any) -> Source:
    from tsvdcli.formats.zarr_store.metadata import METADATA, Node
    from tsvdcli.formats.zarr_store.reading import read_values

    tree, folders = Tree.scan(path, Selection()), set(structure["arrays"])
    variables = [
        Variable(array.name, found.shape, found.dtype, partial(read_values, found))
        for array, folder in zip(arrays, structure["arrays"], strict=True)
        if (found := Node.load(path / folder).array) is not None
    ]
    around = {parent for folder in folders for parent in PurePosixPath(folder).parents}

    def is_kept(file: PurePosixPath) -> bool:
        owner = next((str(parent) for parent in file.parents if str(parent) in folders), None)
        if owner is not None:
            return bool(str(file.relative_to(owner)).removeprefix("c").strip("0123456789./"))
        return not selection.is_partial or (file.parent in around and file.name in METADATA)

    found, kept = tree.keep([name for name in tree.files if is_kept(PurePosixPath(name))])
    return Source("zarr", variables, found, [kept], size=tree.size)
