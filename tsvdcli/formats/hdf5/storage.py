"""How a dataset's values lie in the file: its type, its filters and its chunks."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5d, h5t, h5z

from tsvdcli.core.arrays import Array, DType, Region, is_numeric
from tsvdcli.core.errors import InputError, require
from tsvdcli.core.variable import Variable
from tsvdcli.formats.hdf5.chunks import may_be_mislisted
from tsvdcli.formats.storage.chunk_grid import Runs, chunk_counts, written_parts
from tsvdcli.formats.storage.shared_file import SharedFile

ELSEWHERE = "its values are stored elsewhere"
PORTABLE_FILTERS = {h5z.FILTER_DEFLATE, h5z.FILTER_SHUFFLE, h5z.FILTER_FLETCHER32}
_BLOSC2 = 32026
# szip, bzip2, lzf, blosc, lz4, bitshuffle, zstd
_LOSSLESS_FILTERS = PORTABLE_FILTERS | {4, 307, 32000, 32001, 32004, 32008, 32015, _BLOSC2}
_BLOSC2_LAST_LOSSLESS = (3, 5)  # of its own filters and of its codecs; later ones may round


def filters_of(dataset: h5py.Dataset) -> dict[int, tuple[int, ...]]:
    settings = dataset.id.get_create_plist()
    found = (settings.get_filter(index) for index in range(settings.get_nfilters()))
    return {code: values for code, _, values, _ in found}


def load_filters(dataset: h5py.Dataset) -> None:
    missing = [code for code in filters_of(dataset) if not h5z.filter_avail(code)]
    if not missing:
        return
    problem = f"dataset {dataset.name} needs HDF5 filter {missing[0]}"
    try:
        import hdf5plugin  # noqa: F401  (importing it registers its filters)
    except ImportError:
        raise InputError(f"{problem}; pip install hdf5plugin (the 'plugins' extra)") from None
    if not all(map(h5z.filter_avail, missing)):
        raise InputError(f"{problem}, which hdf5plugin lacks; point HDF5_PLUGIN_PATH at it")


def stored_type(dataset: h5py.Dataset) -> DType:
    """The dataset's type, with MATLAB's pairs of floats seen as complex."""
    dtype: DType = dataset.dtype
    if dtype.names == ("real", "imag") and dtype[0].str[1:] in ("f4", "f8"):
        is_packed = dtype == np.dtype([("real", dtype[0]), ("imag", dtype[0])])
        return np.dtype(f"{dtype[0].str[0]}c{dtype.itemsize}") if is_packed else dtype
    return np.dtype(dtype.str) if is_numeric(dtype) else dtype


def is_stored_here(dataset: h5py.Dataset) -> bool:
    settings = dataset.id.get_create_plist()
    return settings.get_layout() != h5d.VIRTUAL and not settings.get_external_count()


def has_usual_type(dataset: h5py.Dataset) -> bool:
    """Whether the file holds every number that the NumPy type does."""
    kind = dataset.id.get_type()
    if isinstance(kind, h5t.TypeFloatID):
        return kind.get_fields() == h5t.py_create(dataset.dtype).get_fields()
    if isinstance(kind, h5t.TypeIntegerID):
        return kind.get_precision() == 8 * dataset.dtype.itemsize
    return kind.get_size() == dataset.dtype.itemsize


def _is_lossless(code: int, values: tuple[int, ...]) -> bool:
    if code == _BLOSC2:
        return all(a <= b for a, b in zip(values[5:], _BLOSC2_LAST_LOSSLESS, strict=False))
    read_only = h5z.filter_avail(code) and not (
        h5z.get_filter_info(code) & h5z.FILTER_CONFIG_ENCODE_ENABLED
    )
    return code in _LOSSLESS_FILTERS and not read_only


def storage_reason(dataset: h5py.Dataset) -> str:
    """Why its values cannot be cut out of the file and others put in their place, or ''."""
    if not is_stored_here(dataset):
        return ELSEWHERE
    if dataset.id.get_create_plist().get_layout() == h5d.COMPACT:
        return "stored inside its header"
    if not all(_is_lossless(*found) for found in filters_of(dataset).items()):
        return "behind a lossy or unknown filter"
    return "" if has_usual_type(dataset) else "an unusual number of bits"


def own_fill(dataset: h5py.Dataset) -> Any:
    """The fill value that its writer set, or None."""
    is_set = dataset.id.get_create_plist().fill_value_defined() == h5d.FILL_VALUE_USER_DEFINED
    return dataset.fillvalue if is_set else None


def _is_filled(dataset: h5py.Dataset) -> bool:
    """Whether HDF5 returns the fill value where nothing was written. If not, h5py returns 0."""
    settings = dataset.id.get_create_plist()
    is_defined = settings.fill_value_defined() != h5d.FILL_VALUE_UNDEFINED
    return is_defined and settings.get_fill_time() != h5d.FILL_TIME_NEVER


def blank_of(dataset: h5py.Dataset) -> Any:
    """What is read where nothing was written."""
    fill = own_fill(dataset)
    return fill if fill is not None and _is_filled(dataset) else np.zeros((), dataset.dtype)[()]


def container_fills(dataset: h5py.Dataset) -> list[Any]:
    """Its fill value. Zero counts only where it stands for chunks that were never written."""
    fill = own_fill(dataset)
    fills = [fill] if fill else []
    if dataset.chunks and not (fill and _is_filled(dataset)):
        total = math.prod(chunk_counts(dataset.shape, dataset.chunks))
        fills += [0] * (dataset.id.get_num_chunks() < total)
    return fills


@dataclass(frozen=True)
class DatasetReader:
    """Values of the `stored_type`, and text of any length as str. MATLAB reverses the axes."""

    file: SharedFile[h5py.File]
    path: bytes
    matlab: bool

    def __call__(self, region: Region) -> Array:
        dataset = h5py.Dataset(h5d.open(self.file().id, self.path), readonly=True)
        load_filters(dataset)
        key = region[::-1] if self.matlab else region
        if dataset.dtype.hasobject:
            values = np.asarray(dataset.asstr(errors="replace")[key], object)
        else:
            values = np.asarray(dataset[key])
            if is_numeric(dtype := stored_type(dataset)):  # a scalar arrives in native order
                values = values.astype(dataset.dtype, copy=False).view(dtype)
        return values.T if self.matlab else values


def write_dataset(dataset: h5py.Dataset, array: Variable, matlab: bool, runs: Runs | None) -> None:
    way, dtype = -1 if matlab else 1, stored_type(dataset)
    shape, chunk = array.shape[::way], dataset.chunks
    same_type = dtype.str.replace("u", "i") == array.dtype.str.replace("u", "i")  # as by _Unsigned
    require(same_type and dataset.shape == shape, "a dataset does not match its array")
    if chunk and (filters_of(dataset) or dataset.maxshape != shape):
        load_filters(dataset)
        # The old chunks are cutouts, which no filter can decode, and which lack the fill value
        # where the dataset may grow. Shrinking discards them unread.
        dataset.id.set_extent((0,) * len(shape))
        dataset.id.set_extent(shape)
    blocks = ((region[::way], block.T if matlab else block) for region, block in array.blocks())
    # Format 2 recorded wrong runs for such a dataset, so there the values have the last word.
    blank = blank_of(dataset) if chunk and may_be_mislisted(dataset) else None
    blocks = (
        (region, np.asarray(block, order="C").view(dataset.dtype)) for region, block in blocks
    )
    for region, block in written_parts(blocks, shape, chunk, runs, blank):
        dataset[region] = block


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
