"""How many cores are used."""

import os
import subprocess
import sys
import warnings

import pytest

from tsvdcli.core import threads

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
from tsvdcli.core.threads import notice_new_blas, using_threads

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


@pytest.mark.parametrize(
    ("value", "count"), [("1", 1), (" 3,2", 3), ("99", 8), ("0", 8), ("", 8), ("many", 8)]
)
def test_omp_num_threads_is_the_count_where_none_is_given(monkeypatch, value, count):
    monkeypatch.setattr(threads, "available_cores", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", value)
    with threads.using_threads(None):
        assert threads._thread_count.get() == count
    with threads.using_threads(5):
        assert threads._thread_count.get() == 5


def in_a_host_program(code):
    start = """if True:
        import os, threading, numpy
        from threadpoolctl import threadpool_info, threadpool_limits

        def limits():
            return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

        def stay_inside():
            from tsvdcli.core.threads import using_threads

            def stay():
                with using_threads(2):
                    entered.set()
                    leave.wait()
                left.set()
                threading.Event().wait()

            entered, leave, left = (threading.Event() for _ in range(3))
            threading.Thread(target=stay, daemon=True).start()
            entered.wait()
            return lambda: (leave.set(), left.wait())
    """
    names = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    command = [sys.executable, "-c", start + code]
    done = subprocess.run(command, env=names, capture_output=True, text=True, timeout=120)
    assert done.stdout == "True\n", done.stderr


def test_the_host_finds_its_blas_limit_as_it_was_and_can_still_set_it():
    in_a_host_program("""
        before, first, second = limits(), stay_inside(), stay_inside()
        first()
        assert limits() == {1}
        second()
        assert limits() == before
        with threadpool_limits(1):
            print(limits() == {1})
    """)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_that_is_forked_during_other_work_starts_afresh():
    in_a_host_program("""
        from tsvdcli.core import threads
        before = limits()
        with threads.using_threads(2):
            threads.thread_map(abs, [1, 2])
        stay_inside()
        threads._single_threaded_blas._lock.__enter__()
        if not os.fork():
            with threads.using_threads(2):
                assert threads.thread_map(abs, [-1, -2]) == [1, 2]
            print(limits() == before, flush=True)
            os._exit(0)
        os.wait()
    """)


def test_work_goes_on_after_the_main_thread_has_ended():
    in_a_host_program("""
        def save():
            threading.main_thread().join()
            import tsvdcli
            values = numpy.random.default_rng(0).normal(size=(40, 128, 128)).cumsum(0)
            restored = tsvdcli.decompress(tsvdcli.compress(values, max_error=1, effort="fast"))
            print(abs(restored - values).max() <= 1)
        threading.Thread(target=save).start()
    """)


def test_overlapping_threads_leave_the_warning_filters_as_the_host_set_them():
    with warnings.catch_warnings(action="error"):
        before, first, second = list(warnings.filters), *(threads.ignoring_warnings() for _ in "ab")
        first.__enter__()
        second.__enter__()
        warnings.simplefilter("always", BytesWarning)
        first.__exit__(None, None, None)
        warnings.warn("not seen", stacklevel=1)
        second.__exit__(None, None, None)
        assert warnings.filters[0][2] is BytesWarning
        assert warnings.filters[1:] == before
