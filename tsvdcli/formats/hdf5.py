"""HDF5, and what is built on it: netCDF-4 and MATLAB 7.3.

The file is kept as a skeleton, so groups, attributes, links, references and dimension
scales need no copying and cannot be copied wrongly.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tsvdcli.arrays import Array, DType, Region, is_numeric
from tsvdcli.errors import InputError, OutputError, require
from tsvdcli.formats import skeleton
from tsvdcli.formats.hdf5_outline import is_stored_here, outline_of
from tsvdcli.formats.legacy.conventions import fill_marks, names_kept_exactly, text_of, valid_range
from tsvdcli.formats.protocol import (
    NO_TENSOR,
    ONLY_CHOSEN,
    Contents,
    Selection,
    Source,
    StoredArray,
    Variable,
    fill_values,
    is_tensor,
)

# deflate, shuffle, fletcher32, szip, bzip2, lzf, blosc, lz4, bitshuffle, zstd, blosc2
_LOSSLESS_FILTERS = {1, 2, 3, 4, 307, 32000, 32001, 32004, 32008, 32015, 32026}


def _filters(dataset: h5py.Dataset) -> list[int]:
    settings = dataset.id.get_create_plist()
    return [settings.get_filter(index)[0] for index in range(settings.get_nfilters())]


def _load_filters(dataset: h5py.Dataset) -> None:
    missing = [code for code in _filters(dataset) if not h5py.h5z.filter_avail(code)]
    if not missing:
        return
    problem = f"dataset {dataset.name} needs HDF5 filter {missing[0]}"
    try:
        import hdf5plugin  # noqa: F401  (importing it registers its filters)
    except ImportError:
        raise InputError(f"{problem}; pip install hdf5plugin (the 'plugins' extra)") from None
    if not all(map(h5py.h5z.filter_avail, missing)):
        raise InputError(f"{problem}, which hdf5plugin lacks; point HDF5_PLUGIN_PATH at it")


def _value_type(dataset: h5py.Dataset) -> DType:
    """The type of the values, with MATLAB's pairs of floats seen as complex."""
    dtype: DType = dataset.dtype
    if (
        dtype.names == ("real", "imag")
        and dtype[0] == dtype[1]
        and dtype[0].str[1:] in ("f4", "f8")
    ):
        return np.dtype(f"{dtype[0].str[0]}c{dtype.itemsize}")
    if dtype.kind == "i" and text_of(dataset.attrs, "_Unsigned").lower() == "true":
        return np.dtype(dtype.str.replace("i", "u"))
    return np.dtype(dtype.str) if is_numeric(dtype) else dtype


@dataclass(frozen=True)
class _DatasetReader:
    path: Path
    name: str
    matlab: bool

    def __call__(self, region: Region) -> Array:
        with h5py.File(self.path, "r") as file:
            dataset = file[self.name]
            _load_filters(dataset)
            values = np.asarray(dataset[region[::-1] if self.matlab else region])
            values = values.view(_value_type(dataset))
        return values.T if self.matlab else values


def _rewritable(dataset: h5py.Dataset) -> bool:
    """Whether values written to it come back from it unchanged, and its data can be cut out."""
    kind = dataset.id.get_type()
    narrowed = isinstance(kind, h5py.h5t.TypeIntegerID | h5py.h5t.TypeFloatID) and (
        kind.get_precision() < 8 * dataset.dtype.itemsize
    )
    compact = dataset.id.get_create_plist().get_layout() == h5py.h5d.COMPACT
    lossless = set(_filters(dataset)) <= _LOSSLESS_FILTERS
    return is_stored_here(dataset) and lossless and not narrowed and not compact


def _holds_numbers(dataset: h5py.Dataset) -> bool:
    try:
        numeric = is_numeric(_value_type(dataset)) and not h5py.check_enum_dtype(dataset.dtype)
    except (TypeError, ValueError):  # a type that NumPy has no match for
        return False
    is_text = text_of(dataset.attrs, "MATLAB_class") in ("char", "logical")
    return numeric and dataset.shape is not None and not is_text


def _data_extents(path: Path, dataset: h5py.Dataset) -> Iterator[tuple[int, int]]:
    if dataset.chunks is None:
        if dataset.id.get_storage_size():
            yield dataset.id.get_offset(), dataset.id.get_storage_size()
        return
    chunks: list[Any] = []
    dataset.id.chunk_iter(chunks.append)
    base = dataset.file.userblock_size if chunks else 0
    if base:  # libraries differ on whether a chunk's address counts the user block
        first = chunks[0]
        with path.open("rb") as file:
            file.seek(first.byte_offset)
            if file.read(first.size) == dataset.id.read_direct_chunk(first.chunk_offset)[1]:
                base = 0
    yield from ((base + chunk.byte_offset, chunk.size) for chunk in chunks)


def _variable(path: Path, name: str, dataset: h5py.Dataset, matlab: bool, exact: bool) -> Variable:
    _load_filters(dataset)
    dtype = _value_type(dataset)
    marks = fill_marks(dataset.attrs)
    if dtype.kind in "iuf" and dataset.fillvalue:
        marks.append(dataset.fillvalue)
    # Marks are in the stored type, which for `_Unsigned` is not the type of the values.
    stored = np.dtype(dataset.dtype.str) if dtype.kind in "iuf" else dtype
    fills = fill_values(dtype, np.array(fill_values(stored, marks), stored).view(dtype))
    shape = dataset.shape[::-1] if matlab else dataset.shape
    reader = _DatasetReader(path, name, matlab)
    return Variable(name, shape, dtype, reader, fills, exact, valid=valid_range(dataset.attrs))


def read(path: Path, selection: Selection) -> Source:
    with path.open("rb") as raw:
        matlab = raw.read(10) == b"MATLAB 7.3"
    source = Source("mat73" if matlab else "hdf5", [], {"matlab": True} if matlab else {})
    with h5py.File(path, "r") as file:
        datasets: dict[str, h5py.Dataset] = {}
        file.visititems(
            lambda name, item: datasets.update(
                {name: item} if isinstance(item, h5py.Dataset) else {}
            )
        )
        for name in selection.dataset:  # a name given outright may be a link
            if isinstance(linked := file.get(name), h5py.Dataset):
                datasets.setdefault(name.strip("/"), linked)
        numeric = [name for name, dataset in datasets.items() if _holds_numbers(dataset)]
        spared = names_kept_exactly({name: datasets[name].attrs for name in datasets})
        tensors = [
            name
            for name in numeric
            if is_tensor(datasets[name].shape, _value_type(datasets[name]))
            and name not in spared
            and not name.startswith("#subsystem#")
        ]

        if selection.is_partial:
            chosen = selection.pick(numeric)
            tensors = chosen if selection.dataset else tensors
            outline = outline_of(path, file, chosen)
            lengths, source.attachments = [len(outline)], [lambda: [outline]]
            source.warnings += [ONLY_CHOSEN] * (len(chosen) < len(datasets))
        else:
            chosen = [name for name in tensors if _rewritable(datasets[name])]
            source.warnings += [
                f"{name} is kept as it is, since its storage is lossy, compact or in another file; "
                "--dataset compresses it"
                for name in tensors
                if name not in chosen
            ]
            if not tensors:
                matrices = [name for name in numeric if datasets[name].ndim == 2]
                chosen = [name for name in matrices if _rewritable(datasets[name])]
                source.warnings.append(NO_TENSOR)
            holes = [hole for name in chosen for hole in _data_extents(path, datasets[name])]
            lengths, kept = skeleton.cut(path, holes)
            source.attachments = [kept]
        source.structure["lengths"] = lengths
        source.variables = [
            _variable(path, name, datasets[name], matlab, name not in tensors) for name in chosen
        ]
    return source


@contextmanager
def open_for_writing(path: Path, mode: str, **settings: Any) -> Iterator[h5py.File]:
    """An HDF5 file whose trouble with the disk is an OSError, also when it shows on closing."""
    try:
        with h5py.File(path, mode, **settings) as file:
            yield file
    except (OSError, RuntimeError) as error:
        if found := re.search(r"errno = (\d+)", str(error)):
            raise OSError(int(found[1]), os.strerror(int(found[1]))) from error
        raise


def _find_own_dataset(file: h5py.File, name: str) -> h5py.Dataset:
    """The dataset, provided that writing to it cannot reach another file."""
    item = file
    for part in name.split("/"):
        link = item.get(part, getlink=True) if isinstance(item, h5py.Group) else None
        require(isinstance(link, h5py.HardLink), "a dataset is missing, or behind a link")
        item = item[part]
    require(
        isinstance(item, h5py.Dataset) and is_stored_here(item), "a dataset is stored elsewhere"
    )
    return item


def _fill_dataset(dataset: h5py.Dataset, array: StoredArray, matlab: bool) -> None:
    way = -1 if matlab else 1
    same = dataset.shape == array.shape[::way] and _value_type(dataset) == array.dtype
    require(same, "a dataset does not match its array")
    if _filters(dataset):
        _load_filters(dataset)
        # The old chunks are holes that no filter can decode. Shrinking discards them unread.
        dataset.id.set_extent((0,) * dataset.ndim)
        dataset.id.set_extent(array.shape[::way])
    for region, block in array.blocks():
        values = np.asarray(block.T if matlab else block, order="C")
        dataset[region[::way]] = values.view(dataset.dtype)


def write(path: Path, contents: Contents) -> None:
    structure = contents.structure
    if structure is not None:
        with path.open("wb") as raw:
            skeleton.rebuild(raw, structure["lengths"], contents.attachments[0])
        if contents.selection.is_partial:
            with h5py.File(path, "r") as file:
                for array in contents.arrays:
                    _find_own_dataset(file, array.name)
                outline = outline_of(path, file, [array.name for array in contents.arrays])
            path.write_bytes(outline)
    with open_for_writing(path, "w" if structure is None else "r+") as file:
        for array in contents.arrays:
            if structure is not None:
                dataset = _find_own_dataset(file, array.name)
            elif array.dtype.kind in "UMm":
                raise OutputError(f"HDF5 has no type for {array.dtype}; write .npy or .npz instead")
            else:
                dataset = file.create_dataset(array.name, array.shape, array.dtype)
                for key, fills in (
                    ("_FillValue", array.fills[:1]),
                    ("missing_value", array.fills[1:]),
                ):
                    if fills:
                        dataset.attrs[key] = np.array(fills, array.dtype)
            _fill_dataset(dataset, array, bool(structure and structure.get("matlab")))
