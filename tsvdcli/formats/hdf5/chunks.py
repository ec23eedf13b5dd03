"""Which chunks of a dataset were written, and where its bytes lie in the file."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from tsvdcli.core.arrays import Region, Shape
from tsvdcli.core.errors import InputError
from tsvdcli.formats.storage.chunk_grid import Runs, chunk_counts, runs_of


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
    """Their indices. The library's list is believed only if each of its chunks can be read."""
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
