"""Partly written datasets, under each of the ways in which HDF5 indexes chunks."""

import itertools
import tarfile

import h5py
import numpy as np
import pytest

from tests.helpers import ROOT, smooth
from tsvdcli.formats.hdf5 import storage

SHAPE = (12, 10, 14)
NEWER = ("v110", "v110")
# The version of the format and the unlimited axes decide the index. With no such axis it is a
# fixed array, unless there is one chunk, or all are allocated at once and unfiltered.
INDEXES = {
    "old B-tree": ("earliest", (2,)),
    "single chunk": (NEWER, ()),
    "implicit": (NEWER, ()),
    "fixed array": (NEWER, ()),
    **{f"extensible array along {axis}": (NEWER, (axis,)) for axis in range(3)},
    "new B-tree": (NEWER, (0, 2)),
}


def write(index, seed, shape=SHAPE, chunk=None):
    """Writes some chunks of the dataset `v` in a.h5. Returns its values and those chunks."""
    rng, (version, unlimited) = np.random.default_rng(seed), INDEXES[index]
    chunk = shape if index == "single chunk" else chunk or tuple(rng.integers(2, 7, 3).tolist())
    room = [size + 7 * (seed % 2) * (index != "single chunk") for size in shape]
    most = tuple(None if axis in unlimited else size for axis, size in enumerate(room))
    settings, values = h5py.h5p.create(h5py.h5p.DATASET_CREATE), 10 + smooth(shape, seed)
    if index == "implicit":
        settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    cells = list(itertools.product(*(range(-(-n // k)) for n, k in zip(shape, chunk, strict=True))))
    written = [cell for cell in cells if rng.random() < 0.7] or cells[:1]
    with h5py.File("a.h5", "w", libver=version, userblock_size=512 * (seed % 3 == 2)) as file:
        dataset = file.create_dataset(
            "v", shape, "f4", chunks=chunk, maxshape=most, dcpl=settings,
            compression="gzip" if seed % 2 and index != "implicit" else None,
            fillvalue=(None, -5, np.nan)[seed % 3],
        )  # fmt: skip
        for cell in written:
            region = tuple(slice(k * n, k * n + n) for k, n in zip(cell, chunk, strict=True))
            dataset[region] = values[region]
        return dataset[...], cells if index == "implicit" else written


def load(path, name="v"):
    with h5py.File(path) as file:
        return file[name][...], file[name].id.get_num_chunks()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("index", INDEXES)
def test_the_written_chunks_come_back_and_no_others(tsvd, index, seed):
    values, written = write(index, seed)
    with h5py.File("a.h5") as file:
        assert sorted(storage.written_chunks(file["v"])) == written
    part = ("--dataset", "v")
    for packing, restoring in [((), ()), (part, ()), ((), part)]:
        tsvd("compress", "a.h5", "--tol", 0, "-f", *packing)
        tsvd("decompress", "a.h5.tsvd", "-o", "b.h5", "-f", *restoring)
        restored, count = load("b.h5")
        np.testing.assert_array_equal(restored, values)
        assert count == len(written)
        tsvd("verify", "a.h5.tsvd", "a.h5")


@pytest.mark.parametrize("index", INDEXES)
def test_so_they_do_in_a_file_too_large_to_be_rehearsed(tsvd, index):
    values, written = write(index, 0, (110, 100, 100), (55, 50, 10))
    tsvd("compress", "a.h5", "--max-error", 0.05, "--effort", "fast")
    tsvd("decompress", "a.h5.tsvd", "-o", "b.h5")
    restored, count = load("b.h5")
    assert np.abs(restored - values).max() <= 0.05
    assert count == len(written)


@pytest.mark.parametrize("axis", [1, 2])
def test_chunks_are_found_without_trying_every_place(tsvd, monkeypatch, axis):
    _, written = write(f"extensible array along {axis}", 1)
    tried, stored_chunk = set(), storage.stored_chunk
    monkeypatch.setattr(storage, "stored_chunk", lambda d, k: tried.add(k) or stored_chunk(d, k))
    with h5py.File("a.h5") as file:
        storage.written_chunks(file["v"])
    assert len(tried - set(written)) <= 1


def test_values_in_a_chunk_that_is_taken_for_unwritten_stop_the_compression(
    tsvd, fails, monkeypatch
):
    _, written = write("fixed array", 0)
    monkeypatch.setattr(storage, "written_chunks", lambda _: written[1:])
    assert "v has values in a chunk" in fails("compress", "a.h5")


def test_archives_that_format_2_made_of_mislisted_chunks(tsvd):
    """The tar file has a.h5, and what tsvd 2.0.0 made of it with `--tol 0`.

    Its dataset `v` and the coordinate `height` grow along their last axis, and are partly written.
    """
    with tarfile.open(ROOT / "tests/formats/mislisted_chunks.tar.xz") as files:
        files.extractall(filter="data")
    for name in ("whole", "part"):
        tsvd("decompress", f"{name}.tsvd", "-o", f"{name}.h5")
        np.testing.assert_array_equal(load(f"{name}.h5")[0], load("a.h5")[0])
    tsvd("verify", "whole.tsvd", "a.h5", "--strict")
    assert "the values of height" in tsvd("verify", "part.tsvd", "a.h5", status=1).err
    tsvd("compress", "a.h5", "--dataset", "v", "--tol", 0)
    tsvd("decompress", "a.h5.tsvd", "-o", "b.h5")
    np.testing.assert_array_equal(load("b.h5", "height")[0], load("a.h5", "height")[0])
