"""Batches of inputs, in one process and in several."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import relative_error, smooth, tree_listing
from tsvdcli.pipeline import batch
from tsvdcli.pipeline.files import writable
from tsvdcli.pipeline.job import Job, Outcome


def write_or_die(job, progress):
    with writable(job.other, False) as staged:
        staged.write_text(job.input)
        if job.input.startswith("fatal"):
            os.kill(os.getpid(), signal.SIGKILL)
    return Outcome({"process": os.getpid()})


def test_a_killed_process_fails_its_own_input_alone_and_leaves_nothing(tmp_path):
    names = ["a", "fatal1", "b", "c", "fatal2", "d"]
    jobs = [Job(name, str(tmp_path / name), None) for name in names]
    reports = [outcome.report for outcome in batch.run_in_processes(write_or_die, jobs, 2, 1)]
    killed = ["killed by signal 9" in report.get("error", "") for report in reports]
    assert killed == [name.startswith("fatal") for name in names]
    assert tree_listing(tmp_path) == ["a", "b", "c", "d"]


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
