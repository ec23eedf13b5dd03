"""Tiles on a Dask cluster."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import tsvdcli
from tests.helpers import smooth
from tsvdcli.core.cluster import open_executor

FIELD = smooth((50, 60, 70)).astype(np.float32)


@pytest.fixture
def scheduler():
    """A cluster on loopback that has no workers yet."""
    from distributed import LocalCluster

    here = "127.0.0.1"
    with LocalCluster(
        n_workers=0, threads_per_worker=1, processes=False, host=here, protocol="tcp",
        dashboard_address=f"{here}:0", worker_dashboard_address=f"{here}:0",
    ) as local:  # fmt: skip
        yield local


@pytest.fixture
def cluster(scheduler, tmp_path_factory):
    """That cluster's address, and a function that starts a worker for it in a new process."""
    folder, processes = tmp_path_factory.mktemp("dask"), []

    def start(*words, **names):
        command = [sys.executable, "-m", "dask", "worker", scheduler.scheduler_address, *words]
        command += ["--nthreads", "1", "--no-nanny", "--host", "127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0"]
        env = os.environ | names
        processes.append(subprocess.Popen(command, cwd=folder, env=env, stderr=subprocess.DEVNULL))
        return processes[-1]

    yield scheduler.scheduler_address, start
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


def test_a_cluster_finds_the_same_noise(tsvd, cluster):
    address, start_worker = cluster
    start_worker("--memory-limit", "1GiB")
    np.save("a.npy", np.random.default_rng(0).poisson(20 * np.exp(2 * FIELD[:24])).astype("u2"))
    words = "compress", "a.npy", "--noise", 0.5, "--chunks", "8,-1,-1", "--json"
    assert tsvd(*words, "-o", "local.tsvd").report["coding"] == "curves"
    tsvd(*words, "--scheduler", address)
    assert Path("a.npy.tsvd").read_bytes() == Path("local.tsvd").read_bytes()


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


def test_an_adaptive_cluster_is_made_to_start_a_worker(scheduler):
    scheduler.adapt(minimum=0, maximum=1, interval="100ms")
    with open_executor(scheduler.scheduler_address, 1) as executor:
        assert list(executor.map(abs, range(-9, 0))) == list(range(9, 0, -1))


@pytest.mark.parametrize("said", ["another version", "too little"])
def test_a_late_worker_is_checked_like_the_first(scheduler, cluster, tmp_path, said):
    address, start_worker = cluster
    (tmp_path / "tsvdcli.py").write_text("__version__ = '0.1'")
    names = {"PYTHONPATH": str(tmp_path)} if said == "another version" else {}

    def jobs():
        yield -1
        start_worker("--memory-limit", "320MiB", **names)
        scheduler.wait_for_workers(2, timeout=60)
        yield -2

    scheduler.scale(1)
    with open_executor(address, 1) as executor:
        executor.require_room([(300 << 20, 1)])
        with pytest.raises(tsvdcli.ClusterError, match=said):
            list(executor.map(abs, jobs()))


def test_a_task_whose_only_worker_is_lost_goes_to_a_new_one(scheduler, cluster):
    address, start_worker = cluster
    first = start_worker()

    def jobs():
        yield 1
        first.kill()
        scheduler.scale(1)

    with open_executor(address, 1) as executor:
        assert list(executor.map(time.sleep, jobs())) == [None]


def test_an_unreachable_scheduler_is_a_clear_error(fails, monkeypatch):
    monkeypatch.setattr("tsvdcli.core.cluster._CONNECT_SECONDS", 1)
    np.save("a.npy", FIELD[:2])
    with socket.socket() as deaf:  # it holds the port, and does not listen
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        assert "no Dask scheduler answers" in fails("compress", "a.npy", "--scheduler", address)


@pytest.mark.parametrize(("module", "extra"), [("distributed", "dask"), ("zarr", "zarr")])
def test_a_missing_extra_is_named(tsvd, fails, monkeypatch, module, extra):
    Path("a.tsvd").write_bytes(tsvdcli.compress(FIELD[:2]))
    monkeypatch.setitem(sys.modules, module, None)
    options = ["--scheduler", "127.0.0.1:1"] if extra == "dask" else []
    assert f"[{extra}]" in fails("decompress", "a.tsvd", "-o", "a.zarr", *options)
