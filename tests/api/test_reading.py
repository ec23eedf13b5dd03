"""`tsvdcli.open`: indexing, the cache of tiles, pickling, and arrays that were kept exactly."""

import multiprocessing
import os
import pickle
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array
import distributed
import h5py
import numpy as np
import pytest
import scipy.io
import zarr
from PIL import Image

import tsvdcli
from tests.helpers import picture, smooth, tree_listing

FIELD = smooth((24, 40, 50)).astype(np.float32)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("lazy") / "a.tsvd"
    path.write_bytes(tsvdcli.compress(FIELD, 0.02, memory="1M"))
    return path


@pytest.fixture(scope="module")
def full(path):
    return tsvdcli.decompress(path.read_bytes())


def test_it_describes_itself_like_an_array(path):
    lazy = tsvdcli.open(path)
    assert (lazy.size, lazy.nbytes, lazy.attrs) == (FIELD.size, FIELD.nbytes, {})
    assert len(lazy.chunks) == 3
    assert np.prod(lazy.chunks) < lazy.size


def test_lists_index_as_in_numpy(path, full):
    lazy, rng = tsvdcli.open(path), np.random.default_rng(0)

    def part(size):
        listed = rng.integers(-size, size, 4)
        choices = [
            listed.tolist(),
            listed.reshape(4, 1),
            listed[0],
            slice(None, None, -3),
            slice(2, 9),
        ]
        return choices[rng.integers(len(choices))]

    keys = [[], [3], [1, 1, 0], (..., [49, 0]), (None, 2, ..., None), (0, ..., range(3), 4)]
    keys += [(slice(None), np.arange(40) % 7 == 0), (slice(3, 3), [1]), np.array([2, 1], "u1")]
    for key in keys + [tuple(map(part, lazy.shape)) for _ in range(100)]:
        np.testing.assert_array_equal(lazy[key], full[key], strict=True)


@pytest.mark.parametrize(
    "key", [[24], [-25], [0.5], [True], ([0, 1], [0, 1, 2]), ([0], 0, 0, 0), [[0], [0, 1]], "a"]
)
def test_a_bad_index_is_an_index_error(path, key):
    with pytest.raises(IndexError) as caught:
        tsvdcli.open(path)[key]
    assert isinstance(caught.value, tsvdcli.TsvdError)


def test_a_list_decodes_only_its_tiles(path, decoded):
    tsvdcli.open(path)[0, [0, 1], 0]
    assert decoded == [0]


@pytest.mark.parametrize("threads", [1, 4])
def test_frame_by_frame_decodes_each_tile_once(path, full, decoded, threads):
    lazy = tsvdcli.open(path)
    with ThreadPoolExecutor(threads) as pool:
        np.testing.assert_array_equal(list(pool.map(lazy.__getitem__, range(24))), full)
    assert len(decoded) == len(set(decoded)) > 1


def test_without_a_cache_every_read_decodes(path, decoded):
    lazy = tsvdcli.open(path, cache=0)
    assert lazy[0, 0, 0] == lazy[0, 0, 0]
    assert decoded == [0, 0]


def test_the_cache_keeps_the_latest_tiles_that_fit(tmp_path, decoded):
    rows = np.zeros((8, 400_000), np.uint8)
    (tmp_path / "a.tsvd").write_bytes(tsvdcli.compress(rows, 0, chunks=(1, -1)))
    lazy = tsvdcli.open(tmp_path / "a.tsvd", cache="1M")  # room for two tiles

    def misses(*numbers):
        decoded.clear()
        lazy[list(numbers), 0]
        return decoded

    assert [list(misses(k)) for k in (0, 1, 0, 2, 0, 1)] == [[0], [1], [], [2], [], [1]]
    assert misses(5, 6, 7) == [5, 6, 7]
    assert misses(5, 6, 7) == [7]  # a read beyond the limit does not push out its own tiles


@pytest.mark.parametrize("key", [..., 0, slice(None, None, -1), [0, 1]])
def test_what_it_returns_is_the_callers_own(tmp_path, key):
    (tmp_path / "a.tsvd").write_bytes(tsvdcli.compress(FIELD[:4], 0))
    lazy = tsvdcli.open(tmp_path / "a.tsvd")
    lazy[0]
    lazy[key][...] = 7
    np.asarray(lazy)[...] = 7
    np.testing.assert_array_equal(lazy[...], FIELD[:4])


def test_a_pickle_is_small_and_outlives_the_original(path, full, monkeypatch):
    monkeypatch.chdir(path.parent)
    with tsvdcli.open(path.name) as lazy:
        lazy[0]
        sent = pickle.dumps(lazy)
    monkeypatch.chdir(path.anchor)
    assert len(sent) < 1000
    np.testing.assert_array_equal(pickle.loads(sent)[5], full[5])


def test_a_pickle_does_not_read_another_archive(tmp_path):
    path = tmp_path / "a.tsvd"
    path.write_bytes(tsvdcli.compress(FIELD[0]))
    with tsvdcli.open(path) as lazy:
        sent = pickle.dumps(lazy)
    path.write_bytes(tsvdcli.compress(FIELD[1]))
    with pytest.raises(tsvdcli.ArchiveError, match="replaced"):
        pickle.loads(sent)[0]


def test_a_dask_worker_in_another_process_reads_it(path, full):
    lazy = tsvdcli.open(path)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **settings) as cluster,
        distributed.Client(cluster),
    ):
        np.testing.assert_array_equal(dask.array.from_array(lazy, lazy.chunks).compute(), full)


KEPT = {"row": np.arange(5.5), "table": np.eye(4, dtype="i2"), "mask": FIELD > 0}


def save_hdf5(name):
    with h5py.File(name, "w") as file:
        file.update(KEPT | {"cube": FIELD})


def save_zarr(name):
    group = zarr.open_group(name)
    for key, values in (KEPT | {"cube": FIELD}).items():
        group.create_array(key, data=values)


SAVERS = {
    "a.h5": save_hdf5,
    "a.zarr": save_zarr,
    "a.npz": lambda name: np.savez(name, cube=FIELD, **KEPT),
    "a.mat": lambda name: scipy.io.savemat(name, KEPT | {"cube": FIELD}),
}


@pytest.mark.parametrize("name", SAVERS)
def test_arrays_that_were_kept_exactly_are_read_by_name(tsvd, name):
    SAVERS[name](name)
    tsvd("compress", name, "--tol", 0.02, "-o", "a.tsvd")
    for key, values in KEPT.items():
        tsvd("decompress", "a.tsvd", "--dataset", key, "-o", f"{key}.npy")
        whole = tsvdcli.decompress(Path("a.tsvd").read_bytes(), dataset=key)
        for found in (np.load(f"{key}.npy"), tsvdcli.open("a.tsvd", key)[...], whole):
            np.testing.assert_array_equal(found.squeeze(), values)
    assert tsvdcli.open("a.tsvd").shape == FIELD.shape


def test_attributes_text_and_a_kept_dataset_in_its_own_format(tsvd):
    save_hdf5("a.h5")
    with h5py.File("a.h5", "a") as file:
        file["g/names"] = np.array(["Ål", "Bergen"], h5py.string_dtype())
        file["cube"].attrs.update({"units": "K", "range": [1, 2]})
        file["table"].attrs["units"] = "m"
    tsvd("compress", "a.h5", "--tol", 0.02)
    attrs = tsvdcli.open("a.h5.tsvd").attrs
    assert (attrs["units"], attrs["range"].tolist()) == ("K", [1, 2])
    assert tsvdcli.open("a.h5.tsvd", "/g/names")[[1, 0]].tolist() == ["Bergen", "Ål"]
    tsvd("decompress", "a.h5.tsvd", "--dataset", "table", "-o", "b.h5")
    with h5py.File("b.h5") as file:
        assert (list(file), file["table"].attrs["units"]) == (["table"], "m")
        np.testing.assert_array_equal(file["table"], KEPT["table"])


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_unpacked_side_data_outlives_a_forked_child_and_goes_on_closing(
    tsvd, tmp_path, monkeypatch
):
    save_zarr("a.zarr")
    tsvd("compress", "a.zarr", "--tol", 0.02)
    Path("temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    with tsvdcli.open("a.zarr.tsvd", "row") as lazy:
        child = multiprocessing.get_context("fork").Process(target=lazy.close)
        child.start()
        child.join()
        np.testing.assert_array_equal(lazy[...], KEPT["row"])
    assert not list(Path("temporary").iterdir())


TILED_FIELD = smooth((50, 60, 70)).astype(np.float32)


def test_lazy_indexing_matches_numpy(tmp_path):
    (tmp_path / "a.tsvd").write_bytes(tsvdcli.compress(TILED_FIELD[:23, :31], memory="1M"))
    rng = np.random.default_rng(0)

    def index(size):
        ends = [None, *rng.integers(-size - 3, size + 3, 3).tolist()]
        sliced = slice(
            ends[rng.integers(4)], ends[rng.integers(4)], [None, 2, 19, -1, -7][rng.integers(5)]
        )
        return sliced if rng.random() < 0.75 else int(rng.integers(-size, size))

    with tsvdcli.open(tmp_path / "a.tsvd") as lazy:
        full = np.asarray(lazy)
        assert (lazy.shape, lazy.dtype, len(lazy)) == ((23, 31, 70), np.float32, 23)
        for key in [(..., 3), 5, *(tuple(map(index, lazy.shape)) for _ in range(100))]:
            np.testing.assert_array_equal(lazy[key], full[key], strict=True)
        with pytest.raises(IndexError):
            lazy[23]


def test_a_slice_decodes_only_its_tiles(tsvd, fails, decoded):
    np.save("a.npy", TILED_FIELD)
    assert tsvd("compress", "a.npy", "--memory", "1M", "--json").report["tiles"] > 10
    tsvd("decompress", "a.npy.tsvd", "--slice", "0:3,-2:,5", "-o", "part.npy")
    assert len(decoded) == 1
    np.testing.assert_array_equal(np.load("part.npy"), tsvdcli.open("a.npy.tsvd")[...][0:3, -2:, 5])
    assert "does not fit" in fails("decompress", "a.npy.tsvd", "--slice", "99", status=2)


def test_one_image_decodes_only_its_tiles(tsvd, decoded):
    os.mkdir("in")
    for number, frame in enumerate(picture((40, 30, 40))):
        Image.fromarray(frame).save(f"in/{number}.png")
    assert tsvd("compress", "in", "--memory", "1M", "--json").report["tiles"] > 2
    tsvd("decompress", "in.tsvd", "--include", "39.png", "-o", "out")
    assert (len(decoded), tree_listing("out")) == (1, ["39.png"])
