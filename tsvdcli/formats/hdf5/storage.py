"""How a dataset's values lie in an HDF5 file, and how they are read and written there.

That covers its type, its filters, its fill value, and which of its chunks were ever written.
"""

from __future__ import annotations

import itertools
import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5d, h5f, h5p, h5t, h5z

from tsvdcli.core.arrays import Array, DType, Region, Shape, is_numeric
from tsvdcli.core.errors import InputError, TsvdError, require
from tsvdcli.core.variable import Variable
from tsvdcli.formats.storage.chunk_grid import Runs, chunk_counts, runs_of, written_parts

ELSEWHERE = "its values are stored elsewhere"
PORTABLE_FILTERS = {h5z.FILTER_DEFLATE, h5z.FILTER_SHUFFLE, h5z.FILTER_FLETCHER32}
_BLOSC2 = 32026
# szip, bzip2, lzf, blosc, lz4, bitshuffle, zstd
_LOSSLESS_FILTERS = PORTABLE_FILTERS | {4, 307, 32000, 32001, 32004, 32008, 32015, _BLOSC2}
_BLOSC2_LAST_LOSSLESS = (3, 5)  # of its own filters and of its codecs; later ones may round


class SharedFile:
    """One open file for the readers of all its datasets.

    It opens on first use, and closes with its last reader. A pickled copy opens its own.
    """

    def __init__(self, opener: Callable[[], h5py.File]) -> None:
        self._opener = opener
        self._file: h5py.File | None = None

    def __call__(self) -> h5py.File:
        if self._file is None:
            self._file = self._opener()
        return self._file

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._opener,)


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

    file: SharedFile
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


def _open_unbuffered(path: Path, mode: str, is_checksummed: bool) -> h5f.FileID:
    """HDF5 crashes if values that it has held back cannot be written when a dataset closes."""
    access, settings = h5p.create(h5p.FILE_ACCESS), h5p.create(h5p.FILE_CREATE)
    access.set_sieve_buf_size(0)
    access.set_cache(0, 0, 0, 0.0)
    layouts = (h5f.LIBVER_V18,) * 2 if is_checksummed else (h5f.LIBVER_EARLIEST, h5f.LIBVER_LATEST)
    access.set_libver_bounds(*layouts)
    settings.set_obj_track_times(False)
    if mode == "w":
        return h5f.create(os.fsencode(path), h5f.ACC_TRUNC, fcpl=settings, fapl=access)
    return h5f.open(os.fsencode(path), h5f.ACC_RDWR, fapl=access)


@contextmanager
def open_for_writing(path: Path, mode: str, is_checksummed: bool = False) -> Iterator[h5py.File]:
    """An HDF5 file whose trouble with the disk is an OSError, also when it shows on closing.

    If it `is_checksummed`, it has the oldest layout with checksums on its metadata, which MATLAB
    reads.
    """
    try:
        with h5py.File(_open_unbuffered(path, mode, is_checksummed)) as file:
            yield file
    except TsvdError:
        raise
    except Exception as error:
        # After a failed write, closing fails too, and may not name the cause.
        if found := re.search(r"errno = (\d+)", f"{error.__context__} {error}"):
            raise OSError(int(found[1]), os.strerror(int(found[1]))) from error
        raise


def _listing(dataset: h5py.Dataset) -> list[Any]:
    chunks: list[Any] = []
    dataset.id.chunk_iter(chunks.append)
    return chunks


def _corner(dataset: h5py.Dataset, index: Shape) -> Shape:
    return tuple(k * side for k, side in zip(index, dataset.chunks, strict=True))


def region_of(dataset: h5py.Dataset, index: Shape) -> Region:
    sides = zip(_corner(dataset, index), dataset.chunks, dataset.shape, strict=True)
    return tuple(slice(start, min(start + side, size)) for start, side, size in sides)


def stored_chunk(dataset: h5py.Dataset, index: Shape) -> bytes | None:
    """Its bytes as they are in the file, or None if it was never written."""
    counts = chunk_counts(dataset.shape, dataset.chunks)
    if not all(k < count for k, count in zip(index, counts, strict=True)):
        return None
    try:
        return bytes(dataset.id.read_direct_chunk(_corner(dataset, index))[1])
    except (RuntimeError, OSError) as error:
        if getattr(error, "errno", None):
            raise
        return None


def may_be_mislisted(dataset: h5py.Dataset) -> bool:
    """Whether it has one unlimited axis, and that is not the first.

    The format of HDF5 1.10 then numbers the chunks with that axis first, and the library lists
    their places as if it did not.
    """
    return dataset.maxshape.count(None) == 1 and dataset.maxshape[0] is not None


def _renumbered(dataset: h5py.Dataset, listed: Shape) -> Shape:
    """The index of a chunk that was mislisted."""
    axis = dataset.maxshape.index(None)
    most = chunk_counts(tuple(size or 1 for size in dataset.maxshape), dataset.chunks)
    number = listed[axis]
    for index, count in zip(listed[axis + 1 :], most[axis + 1 :], strict=True):
        number = number * count + index
    found = [0] * len(listed)
    for other in reversed([k for k in range(len(listed)) if k != axis]):
        number, found[other] = divmod(number, most[other])
    found[axis] = number
    return tuple(found)


def written_chunks(dataset: h5py.Dataset) -> list[Shape]:
    """The index of each. HDF5's own list is believed only if each of its chunks can be read."""
    counts, number = chunk_counts(dataset.shape, dataset.chunks), dataset.id.get_num_chunks()
    everywhere = itertools.product(*map(range, counts))
    listed = [
        tuple(start // side for start, side in zip(chunk.chunk_offset, dataset.chunks, strict=True))
        for chunk in _listing(dataset)
    ]
    guesses = [listed]
    if may_be_mislisted(dataset):
        guesses.append([_renumbered(dataset, index) for index in listed])
    for guess in guesses:
        if len(set(guess)) == number and all(stored_chunk(dataset, k) is not None for k in guess):
            return guess
    return [index for index in everywhere if stored_chunk(dataset, index) is not None]


def written_runs(dataset: h5py.Dataset) -> Runs | None:
    """None if it has all its chunks, or none, as in an extract that waits for its values."""
    if not dataset.chunks:
        return None
    counts = chunk_counts(dataset.shape, dataset.chunks)
    if dataset.id.get_num_chunks() in (0, math.prod(counts)):
        return None
    return runs_of(written_chunks(dataset), counts)


def _holds(path: Path, offset: int, data: bytes) -> bool:
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(len(data)) == data


def _chunk_base(path: Path, dataset: h5py.Dataset, chunks: list[Any], user_block: int) -> int:
    """Libraries differ on whether a chunk's address counts the user block, so both are tried."""
    first = chunks[0]
    index = tuple(at // side for at, side in zip(first.chunk_offset, dataset.chunks, strict=True))
    places = [index, *([_renumbered(dataset, index)] if may_be_mislisted(dataset) else ())]
    for data in (stored_chunk(dataset, place) for place in places):
        for base in (0, user_block):
            if data and len(data) == first.size and _holds(path, base + first.byte_offset, data):
                return base
    raise InputError(
        f"the chunks of {dataset.name} are not where HDF5 says; copy the file with `h5repack`"
    )


def data_extents(path: Path, dataset: h5py.Dataset, user_block: int) -> Iterator[tuple[int, int]]:
    """The offset and the length of each stretch of the file that holds its values."""
    if dataset.chunks is None:
        if dataset.id.get_storage_size():
            yield dataset.id.get_offset(), dataset.id.get_storage_size()
    elif chunks := _listing(dataset):
        base = _chunk_base(path, dataset, chunks, user_block)
        yield from ((base + chunk.byte_offset, chunk.size) for chunk in chunks)
