"""Batches, tiles, partial reads, clusters and Zarr."""

import os
import socket
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr
from PIL import Image

import tsvdcli
from tests.helpers import picture, relative_error, smooth, tree_listing
from tsvdcli.pipeline import batch

FIELD = smooth((50, 60, 70)).astype(np.float32)


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_bad_file_does_not_stop_a_batch(tsvd, jobs):
    for name in "ac":
        np.save(f"{name}.npy", FIELD[:5])
    Path("b.npy").write_text("not an array")
    names = ["a.npy", "b.npy", "c.npy"]
    reports = tsvd("compress", *names, "-o", "out", "--jobs", jobs, "--json", status=1).reports
    assert [(r["input"], "error" in r) for r in reports] == list(
        zip(names, [False, True, False], strict=True)
    )
    assert tree_listing("out") == ["a.npy.tsvd", "c.npy.tsvd"]

    np.save("b.npy", FIELD[:5])
    resumed = tsvd("compress", *names, "-o", "out/", "--skip-existing", "--json").reports
    assert [r.get("skipped", False) for r in resumed] == [True, False, True]
    tsvd("decompress", *sorted(Path("out").iterdir()), "-o", "back", "--jobs", jobs)
    assert tree_listing("back") == names
    assert relative_error(FIELD[:5], np.load("back/b.npy")) <= 0.01


def test_two_inputs_for_one_output_stop_the_batch_before_any_work(fails):
    for folder in "xy":
        os.mkdir(folder)
        np.save(f"{folder}/a.npy", FIELD[:2])
    assert "would both go to" in fails("compress", "x/a.npy", "y/a.npy", "-o", "out/", status=2)
    assert "cannot all go to" in fails("compress", "x/a.npy", "y/a.npy", "-o", "a.tsvd", status=2)


@pytest.mark.parametrize(
    ("jobs", "threads", "inputs", "expected"),
    [
        (1, None, 9, (1, 8)),
        (3, None, 9, (3, 2)),
        (4, 8, 9, (4, 2)),
        (20, 1, 99, (8, 1)),
        (4, None, 1, (1, 8)),
    ],
)
def test_jobs_and_threads_share_the_cores_of_the_affinity_mask(
    monkeypatch, jobs, threads, inputs, expected
):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr("tsvdcli.threads._quota", lambda: 8)
    assert batch.share_cores(jobs, threads, inputs) == expected


def test_an_empty_tile_leaves_its_share_of_the_bound_to_the_others():
    values = np.concatenate([FIELD, np.zeros((150, 60, 70), np.float32)])
    tiled = tsvdcli.compress(values, 0.02, memory="8M")
    assert 0.97 * 0.02 <= relative_error(values, tsvdcli.decompress(tiled)) <= 0.02
    assert len(tiled) < 1.5 * len(tsvdcli.compress(FIELD, 0.02, memory="8M")) + 1500


def test_plain_factors_refuse_what_will_not_fit(fails):
    np.save("a.npy", FIELD)
    assert "cannot be tiled" in fails("compress", "a.npy", "-o", "a.npz", "--memory", "2M")


def test_lazy_indexing_matches_numpy(tmp_path):
    (tmp_path / "a.tsvd").write_bytes(tsvdcli.compress(FIELD[:23, :31], memory="1M"))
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
    np.save("a.npy", FIELD)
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


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture
def cluster(tmp_path_factory):
    """A scheduler's address, and a function that starts a worker, all on loopback."""
    port, folder, processes = free_port(), tmp_path_factory.mktemp("dask"), []
    address = f"tcp://127.0.0.1:{port}"

    def start(*words, **names):
        command = [sys.executable, "-m", "dask", *words, "--host", "127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0"]
        env = os.environ | names
        processes.append(subprocess.Popen(command, cwd=folder, env=env, stderr=subprocess.DEVNULL))
        return processes[-1]

    start("scheduler", "--port", str(port))
    yield address, partial(start, "worker", address, "--nthreads", "1", "--no-nanny")
    for process in processes:
        process.kill()
        process.wait()


def test_a_worker_with_too_little_memory_is_named_before_any_work(tsvd, fails, cluster):
    address, start_worker = cluster
    start_worker("--memory-limit", "400MiB")
    np.lib.format.open_memmap("big.npy", "w+", np.uint8, (300, 300, 300))
    line = fails("compress", "big.npy", "--scheduler", address)
    assert "has 380 MB for each tile" in line
    assert "--memory-limit" in line
    tsvd("compress", "big.npy")
    assert "--memory-limit" in fails(
        "decompress", "big.npy.tsvd", "-o", "b.npy", "--scheduler", address
    )
    tsvd("compress", "big.npy", "-f", "--scheduler", address, "--memory", "380M")


@pytest.mark.parametrize(
    ("source", "said"),
    [("__version__ = '0.1'", "another version"), ("raise ImportError", "no tsvd")],
)
def test_a_worker_with_another_tsvd_is_named(fails, cluster, tmp_path_factory, source, said):
    address, start_worker = cluster
    other = tmp_path_factory.mktemp("other")
    (other / "tsvdcli.py").write_text(source)
    start_worker(PYTHONPATH=str(other))
    np.save("a.npy", FIELD[:2])
    assert said in fails("compress", "a.npy", "--scheduler", address)


def test_a_cluster_writes_the_same_archive_even_if_a_worker_dies(tsvd, cluster):
    from distributed import Client

    address, start_worker = cluster
    workers = [start_worker("--memory-limit", "1GiB") for _ in range(2)]
    np.save("a.npy", smooth((120, 100, 70)).astype(np.float32))
    tsvd("compress", "a.npy", "--memory", "1M", "-o", "local.tsvd")
    command = [sys.executable, "-m", "tsvdcli", "compress", "a.npy", "-q", "--memory", "1M"]
    with Client(address, timeout=60) as client:
        client.wait_for_workers(2, timeout=60)
        with subprocess.Popen([*command, "--scheduler", address]) as process:
            while process.poll() is None and not all(client.processing().values()):
                time.sleep(0.005)
            assert process.poll() is None
            workers[0].kill()
    assert process.returncode == 0
    assert Path("a.npy.tsvd").read_bytes() == Path("local.tsvd").read_bytes()
    tsvd("decompress", "local.tsvd", "-o", "back.npy", "--scheduler", address)
    np.testing.assert_array_equal(np.load("back.npy"), tsvdcli.open("local.tsvd")[...])


def test_an_unreachable_scheduler_is_a_clear_error(fails, monkeypatch):
    monkeypatch.setattr("tsvdcli.pipeline.runners._CONNECT_SECONDS", 1)
    np.save("a.npy", FIELD[:2])
    assert "no Dask scheduler answers" in fails(
        "compress", "a.npy", "--scheduler", f"127.0.0.1:{free_port()}"
    )


@pytest.mark.parametrize(("module", "extra"), [("distributed", "dask"), ("zarr", "zarr")])
def test_a_missing_extra_is_named(tsvd, fails, monkeypatch, module, extra):
    Path("a.tsvd").write_bytes(tsvdcli.compress(FIELD[:2]))
    monkeypatch.setitem(sys.modules, module, None)
    options = ["--scheduler", "127.0.0.1:1"] if extra == "dask" else []
    assert f"[{extra}]" in fails("decompress", "a.tsvd", "-o", "a.zarr", *options)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_store_comes_back_whole(tsvd, version):
    values = FIELD.copy()
    values[:, :9] = np.nan
    dims = ("t", "y", "x")
    data = xarray.Dataset(
        {"v": (dims, values), "w": (dims, FIELD)}, {"x": np.arange(70.0)}, {"title": "x"}
    )
    data.to_zarr(
        "a.zarr", zarr_format=version, encoding={"v": {"_FillValue": -999.0, "chunks": (9, 30, 30)}}
    )
    assert tsvd("compress", "a.zarr", "--json").report["output_bytes"] < FIELD.nbytes / 4
    tsvd("decompress", "a.zarr.tsvd", "-o", "b.zarr")
    after = xarray.open_zarr("b.zarr", chunks=None)
    xarray.testing.assert_identical(after.drop_vars(after), data.drop_vars(data))
    assert np.isnan(after["v"][:, :9]).all()
    assert 0 < relative_error(values[:, 9:], after["v"][:, 9:]) <= 0.01

    tsvd("compress", "a.zarr", "--dataset", "w", "-o", "w.tsvd")
    tsvd("decompress", "w.tsvd")
    assert list(xarray.open_zarr("w.zarr", chunks=None).variables) == ["w"]


def test_an_array_goes_to_zarr_and_back(tsvd):
    Path("a.tsvd").write_bytes(tsvdcli.compress(FIELD))
    tsvd("decompress", "a.tsvd", "-o", "b.zarr")
    assert relative_error(FIELD, zarr.open_array("b.zarr")[...]) <= 0.01
    tsvd("compress", "b.zarr", "--tol", 0)
    tsvd("decompress", "b.zarr.tsvd", "-o", "c.zarr")
    np.testing.assert_array_equal(zarr.open_array("c.zarr")[...], zarr.open_array("b.zarr")[...])


CODEC_SCRIPT = """
import numcodecs, numpy, sys, xarray
data = xarray.Dataset({"v": (("t", "y", "x"), numpy.load("a.npy"))})
if sys.argv[1] == "3":
    serializer = {"name": "tsvd", "configuration": {"max_error": 0.05}}
    codec = {"serializer": serializer, "compressors": None}
else:
    codec = {"compressors": [numcodecs.get_codec({"id": "tsvd", "max_error": 0.05})]}
encoding = {"v": {"chunks": (30, 60, 40), **codec}}
data.to_zarr("a.zarr", zarr_format=int(sys.argv[1]), encoding=encoding, consolidated=False)
"""


@pytest.mark.parametrize("version", ["2", "3"])
def test_xarray_reads_the_codec_with_no_import_of_ours(tsvd, version):
    np.save("a.npy", FIELD)
    subprocess.run([sys.executable, "-c", CODEC_SCRIPT, version], check=True)
    reading = (
        "import numpy, xarray; numpy.save('b', xarray.open_zarr('a.zarr', consolidated=False).v)"
    )
    subprocess.run([sys.executable, "-c", reading], check=True)
    assert 0 < np.abs(np.load("b.npy") - FIELD).max() <= 0.05
    assert (
        sum(file.stat().st_size for file in Path("a.zarr").rglob("*") if file.is_file())
        < FIELD.nbytes / 20
    )


def test_numcodecs_keeps_the_memory_order_of_a_fortran_chunk():
    array = zarr.create_array(
        {}, shape=FIELD.shape, chunks=FIELD.shape, dtype="f4", order="F", zarr_format=2,
        compressors={"id": "tsvd", "tol": 0.02},
    )  # fmt: skip
    array[...] = FIELD
    assert relative_error(FIELD, array[...]) <= 0.02
