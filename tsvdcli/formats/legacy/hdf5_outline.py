"""The outline that format 1 made of an HDF5 file under --dataset, for `verify`. Frozen."""

from __future__ import annotations

import io
from pathlib import Path, PurePosixPath

import h5py

from tsvdcli.formats.storage.skeleton import file_pieces


def is_stored_here(dataset: h5py.Dataset) -> bool:
    return not dataset.is_virtual and not dataset.external


def _copy_attributes(original: h5py.HLObject, copy: h5py.HLObject) -> None:
    for key in original.attrs:
        dtype = original.attrs.get_id(key).dtype
        # Only references and ragged lists hold objects other than text; they lead elsewhere.
        if key not in copy.attrs and (not dtype.hasobject or h5py.check_string_dtype(dtype)):
            copy.attrs.create(key, original.attrs[key], dtype=dtype)


def _empty_copy(dataset: h5py.Dataset, name: str, outline: h5py.File) -> h5py.Dataset:
    growing = {"maxshape": dataset.maxshape, "chunks": True} if None in dataset.maxshape else {}
    copy = outline.create_dataset(name, dataset.shape, dataset.dtype, **growing)
    _copy_attributes(dataset, copy)
    for group in map(str, PurePosixPath("/", name).parents):
        _copy_attributes(dataset.file[group], outline[group])
    return copy


def outline_of(path: Path, file: h5py.File, names: list[str]) -> bytes:
    """These datasets with their attributes and dimension scales, but without their values."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=file.userblock_size or None) as outline:
        copies = {name: _empty_copy(file[name], name, outline) for name in names}
        for name, copy in copies.items():
            for axis, dimension in enumerate(file[name].dims):
                for scale in filter(is_stored_here, dimension.values()):
                    if scale.name not in outline:
                        added = _empty_copy(scale, scale.name, outline)
                        if scale.id.get_storage_size():
                            added[...] = scale[...]
                    copy.dims[axis].attach_scale(outline[scale.name])
    buffer.seek(0)
    buffer.writelines(file_pieces(path, 0, file.userblock_size))
    return buffer.getvalue()
