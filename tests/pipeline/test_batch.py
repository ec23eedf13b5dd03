"""Batches of inputs, in one process and in several."""

import csv
import os
import re
import signal
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.helpers import picture, relative_error, smooth, tree_listing
from tsvdcli.pipeline import batch
from tsvdcli.pipeline.files.outputs import MARK, writable
from tsvdcli.pipeline.job import Job
from tsvdcli.reports.report import BareReport, Outcome


def write_or_die(job, progress):
    with writable(job.other, False) as staged:
        staged.write_text(job.input)
        if job.input.startswith("fatal"):
            os.kill(os.getpid(), signal.SIGKILL)
    return Outcome(BareReport())


def test_a_killed_process_fails_its_own_input_alone_and_leaves_nothing(tmp_path):
    names = ["a", "fatal1", "b", "c", "fatal2", "d"]
    jobs = [Job(name, str(tmp_path / name), None) for name in names]
    reports = [o.report.as_dict() for o in batch.run_in_processes(write_or_die, jobs, 2, 1)]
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
    monkeypatch.setattr("tsvdcli.core.threads._quota", lambda: 8)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert batch.share_cores(jobs, threads, inputs) == expected


def save(*names):
    for seed, name in enumerate(names):
        Path(name).parent.mkdir(exist_ok=True)
        np.save(name, smooth((6, 20, 30), seed).astype(np.float32))


def rows(name):
    with open(name, newline="") as file:
        return list(csv.DictReader(file))


def test_one_input_goes_into_the_output_folder_as_many_do(tsvd):
    for day in ("day1", "day2"):
        os.mkdir(day)
        for number, frame in enumerate(picture((3, 20, 30))):
            Image.fromarray(frame).save(f"{day}/{number}.png")
        tsvd("compress", day + "/", "--output-dir", "out")
        tsvd("decompress", f"out/{day}.tsvd", "--skip-existing", "--output-dir", "back")
        assert tree_listing(f"back/{day}") == tree_listing(day)
    tsvd("decompress", "out/day1.tsvd", "--output-dir", "arrays", "--to", ".NPY")
    assert np.load("arrays/day1.npy").shape == (3, 20, 30)


def test_a_batch_writes_factors_and_restores_them_as_another_kind(tsvd):
    save("in/a.npy", "in/b.npy")
    tsvd("compress", "in/a.npy", "in/b.npy", "--output-dir", "plain", "--to", "npz", "--rank", 2)
    assert np.load("plain/b.npy.npz")["Q"].shape[1] == 2
    reports = tsvd("verify", *Path("plain").iterdir(), "--against", "in", "--json").reports
    assert [report["verified"] for report in reports] == ["bound"] * 2
    assert len(tsvd("verify", *Path("plain").iterdir(), "--json").reports) == 2
    tsvd("compress", "in/a.npy", "in/b.npy", "--output-dir", "out")
    archives = sorted(Path("out").iterdir())
    for _ in range(2):
        words = "--output-dir", "f", "--to", "h5", "--rank", 3, "--skip-existing", "--json"
        assert [r["tubal_rank"] for r in tsvd("factors", *archives, *words).reports] == [3, 3]
    tsvd("decompress", *archives, "--to", "mat")
    assert tree_listing("f") == ["a.npy.h5", "b.npy.h5"]
    assert tree_listing("out") == ["a.mat", "a.npy.tsvd", "b.mat", "b.npy.tsvd"]


@pytest.mark.parametrize(
    "words",
    [
        "compress a.npy --to npy",
        "compress a.npy -o b.tsvd --to npz",
        "compress a.npy -o b.tsvd --output-dir out",
        "decompress a.npy --to doc",
        "factors a.npy",
    ],
)
def test_outputs_that_make_no_sense_are_wrong_usage(fails, words):
    save("a.npy")
    assert fails(*words.split(), status=2).startswith("tsvd: ")


def test_verify_takes_archives_as_archives_and_finds_their_originals(tsvd):
    save("in/a.npy", "in/b.npy", "in/c.npy")
    for name in "abc":
        tsvd("compress", f"in/{name}.npy", "-o", f"{name}.tsvd")
    archives = "a.tsvd", "b.tsvd", "c.tsvd"
    assert [r["verified"] for r in tsvd("verify", *archives, "--json").reports] == ["archive"] * 3
    os.replace("in/c.npy", "in/b.npy")
    run = tsvd("verify", *archives, "--against", "in", "--json", status=1)
    assert [report.get("verified") for report in run.reports] == ["bound", None, None]
    assert "c.npy" in run.reports[2]["error"]
    assert run.err.endswith("Failed: b.tsvd, c.tsvd\n")


def test_a_batch_ends_with_a_summary_that_also_leads_the_page(tsvd):
    save("a.npy", "b.npy", "c.npy")
    tsvd("compress", "a.npy", "--rank", 1)
    words = "a.npy", "b.npy", "<i>.npy", "c.npy", "--skip-existing", "--report", "r.html"
    run = tsvd("compress", *words, "--json", status=1)
    before, after = (sum(os.path.getsize(f"{n}.npy{end}") for n in "abc") for end in ("", ".tsvd"))
    top = Path("r.html").read_text().split("</section>")[0]
    for text in (run.err, top):
        assert "4 inputs: 2 done, 1 skipped, 1 failed; 1 with warnings" in text
        assert f"{before:,} bytes of data in {after:,} bytes of archives" in text
        assert f"relative error {run.reports[0]['relative_error']:.4g}, in a.npy" in text
    assert "Failed: &lt;i&gt;.npy" in top
    assert "<i>" not in top


def test_a_resumed_batch_ends_with_the_report_of_an_unbroken_one(tsvd):
    save("a.npy", "b.npy", "c.npy")
    words = "--output-dir", "out", "--skip-existing", "--strict", "--tol", 0.05, "--report", "r.csv"
    tsvd("compress", "a.npy", "b.npy", *words)
    first = rows("r.csv")
    os.remove("a.npy")
    tsvd("compress", "b.npy", "c.npy", *words)
    second = rows("r.csv")
    assert [row["input"] for row in second] == ["a.npy", "b.npy", "c.npy"]
    assert second[:2] == [first[0], first[1] | {"skipped": "True", "seconds": second[1]["seconds"]}]
    tsvd("compress", "a.npy", *words)
    assert rows("r.csv")[-1]["relative_error"] == first[0]["relative_error"]


@pytest.mark.parametrize("name", ["notes.csv", "notes.json", "notes.html"])
def test_resuming_replaces_no_file_but_its_own_report(tsvd, fails, name):
    save("a.npy")
    Path(name).write_text("[1]")
    assert "--force" in fails("compress", "a.npy", "--skip-existing", "--report", name)
    os.remove(name)
    for _ in range(2):
        tsvd("compress", "a.npy", "--skip-existing", "--report", name)
    assert re.search("(?i)skipped.*(true|since)|True", Path(name).read_text())


@pytest.mark.parametrize(
    ("then", "now"),
    [
        ("--tol 0.1", "--tol 1e-4"),
        ("", "--tol 0.01"),
        ("--tol 0.1", "--tol 0.1 --per 0"),
        ("--tol 0.1", "--tol 0.1 --keep 0"),
        ("--rule x:tol=0.1", "--rule x:tol=0.01"),
        ("--rule x:tol=0.1", "--exact x"),
        ("--dataset x", ""),
    ],
)
def test_resuming_warns_of_another_request(tsvd, fails, then, now):
    np.savez("a.npz", x=FIELD[:6, :20], y=FIELD[6:12, :20])
    tsvd("compress", "a.npz", *then.split())
    resume = "compress", "a.npz", "--skip-existing"
    assert not tsvd(*resume, *then.split(), "--effort", "fast", "--json").report["warnings"]
    assert "a.npz.tsvd was made" in fails(*resume, *now.split(), "--strict")


@pytest.mark.parametrize("target", [0, 0.05])
@pytest.mark.parametrize("other", [FIELD[:5][::-1], FIELD[:6]], ids=["reordered", "longer"])
def test_resuming_warns_of_another_input_even_if_it_is_older(tsvd, target, other):
    for folder, values in (("x", FIELD[:5]), ("y", other)):
        os.mkdir(folder)
        np.save(f"{folder}/a.npy", values)
    words = "--output-dir", "out", "--skip-existing", "--tol", target, "--json"
    tsvd("compress", "x/a.npy", *words)
    (warning,) = tsvd("compress", "y/a.npy", *words).report["warnings"]
    assert "made from something else" in warning


def test_a_broken_output_does_not_count_as_done(tsvd, fails):
    save("a.npy")
    tsvd("compress", "a.npy")
    os.truncate("a.npy.tsvd", 200)
    assert "a.npy.tsvd exists, but" in fails("compress", "a.npy", "--skip-existing")


def test_resuming_removes_what_a_killed_run_left_but_not_what_is_being_written(tsvd):
    save("a.npy")
    abandoned = Path(f".tsvd-{MARK}old.partial")
    abandoned.mkdir()
    (abandoned / "output").write_text("half")
    with writable("other", False) as staged:
        staged.write_text("in progress")
        tsvd("compress", "a.npy", "--skip-existing")
    assert tree_listing(".") == ["a.npy", "a.npy.tsvd", "other"]
