"""How many cores are used."""

import os
import subprocess
import sys

import pytest

from tsvdcli import threads

V2 = "30 20 0:26 {root} {at} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = "31 20 0:27 {root} {at} rw,nosuid - cgroup cgroup rw,cpu,cpuacct"
PERIOD = {"cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("mount", "root", "group", "files", "cores"),
    [
        (V2, "/", "0::/", {"cpu.max": "250000 100000"}, 3),
        (V2, "/", "0::/", {"cpu.max": "20000 100000"}, 1),
        (V2, "/", "0::/", {"cpu.max": "max 100000"}, 64),
        (V2, "/", "0::/", {"cpu.max": "9900000 100000"}, 64),
        (V2, "/", "0::/a/b", {"a/cpu.max": "400000 100000", "a/b/cpu.max": "max 100000"}, 4),
        (V2, "/", "0::/a", {"other/cpu.max": "100000 100000"}, 64),
        (V1, "/docker/x", "4:cpu,cpuacct:/docker/x", {"cpu.cfs_quota_us": "200000", **PERIOD}, 2),
        (V1, "/", "4:cpu,cpuacct:/", {"cpu.cfs_quota_us": "-1", **PERIOD}, 64),
        (V1, "/", "nonsense", {}, 64),
    ],
)
def test_a_cpu_quota_limits_the_cores(monkeypatch, tmp_path, mount, root, group, files, cores):
    (tmp_path / "mountinfo").write_text(mount.format(root=root, at=tmp_path / "groups") + "\n")
    (tmp_path / "cgroup").write_text(f"5:memory:/elsewhere\n{group}\n")
    for name, text in files.items():
        (tmp_path / "groups" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "groups" / name).write_text(text + "\n")
    quota = threads._quota(tmp_path)
    monkeypatch.setattr(threads, "_quota", lambda: quota)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert threads.available_cores() == cores


LATE_BLAS = """
from threadpoolctl import threadpool_info
from tsvdcli.threads import notice_new_blas, using_threads

with using_threads(2):
    import scipy.linalg
    before = [pool["num_threads"] for pool in threadpool_info()]
    notice_new_blas()
    assert all(pool["num_threads"] == 1 for pool in threadpool_info())
assert all(pool["num_threads"] == max(before) for pool in threadpool_info())
"""


def test_a_blas_that_loads_late_is_held_to_one_thread():
    names = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", LATE_BLAS], env=names, check=True)
