"""Damaged and hostile archives, and runs that are cut short."""

import json
import os
import resource
import signal
import subprocess
import sys
import time
import zlib
from pathlib import Path
from signal import signal as set_handler

import h5py
import numpy as np
import pytest
from click.utils import _expand_args

import tsvdcli
from tests.fuzzing import rezip
from tests.helpers import ROOT, smooth, tree_listing
from tsvdcli.cli import commands
from tsvdcli.pipeline import batch
from tsvdcli.pipeline.files import writable
from tsvdcli.pipeline.job import Job, Outcome

COMMAND = [sys.executable, "-m", "tsvdcli"]
GOLDEN = ROOT / "tests/golden/v1"


def with_manifest(name, edit, entries=None):
    """Writes a.tsvd: a golden archive with its manifest edited and some entries replaced."""

    def change(old):
        manifest = json.loads(old["manifest"])
        edit(manifest)
        old.update(entries or {}, manifest=json.dumps(manifest))

    Path("a.tsvd").write_bytes(rezip((GOLDEN / name).read_bytes(), change))


def test_two_thousand_damaged_archives():
    done = subprocess.run(
        [sys.executable, "-m", "tests.fuzzing", "2000"], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    tally = json.loads(done.stdout)
    assert sum(tally.values()) == 2000
    assert min(tally["raw refused"], tally["repaired refused"], tally["repaired decoded"]) > 100


def test_every_flipped_bit_gives_an_error_or_the_right_data():
    data = tsvdcli.compress(smooth((4, 9, 17)), 0.1)
    right, refused = tsvdcli.decompress(data), 0
    for bit in range(8 * len(data)):
        damaged = bytearray(data)
        damaged[bit // 8] ^= 1 << bit % 8
        try:
            np.testing.assert_array_equal(tsvdcli.decompress(damaged), right, strict=True)
        except tsvdcli.ArchiveError:
            refused += 1
    assert refused > 4 * len(data)


@pytest.mark.parametrize("command", ["verify", "info", "decompress"])
def test_a_damaged_archive_is_named(fails, command):
    Path("a.tsvd").write_bytes((GOLDEN / "wavelet.npy.tsvd").read_bytes()[:-30])
    assert "a.tsvd: the archive is damaged" in fails(command, "a.tsvd")


def test_a_newer_version_says_to_upgrade(fails):
    with_manifest("wavelet.npy.tsvd", lambda manifest: manifest.update(tsvd=99, arrays="new"))
    assert "upgrade tsvd" in fails("decompress", "a.tsvd")


@pytest.mark.parametrize(
    "fields",
    [
        {"shape": [2**20] * 3},
        {"shape": [2**20] * 3, "tile": [6, 20, 33]},
        {"dtype": "O"},
        {"dtype": "S999999999"},
    ],
)
def test_declared_sizes_and_types_are_checked(fails, fields):
    with_manifest("constant.npy.tsvd", lambda manifest: manifest["arrays"][0].update(fields))
    assert "damaged" in fails("decompress", "a.tsvd")


def test_side_data_cannot_inflate_beyond_its_declared_size(fails):
    with_manifest("tree.tsvd", lambda _: None, {"a0": zlib.compress(bytes(10**7))})
    assert "longer than declared" in fails("verify", "a.tsvd")


@pytest.mark.parametrize(
    "path", ["../escaped", "{here}/escaped", "a/../../escaped", "link/escaped", ""]
)
@pytest.mark.parametrize("kind", ["file", "image", "folder", "link"])
def test_an_archive_cannot_write_outside_its_folder(fails, tmp_path, path, kind):
    path = path.format(here=tmp_path)

    def edit(manifest):
        structure = manifest["structure"]
        structure["links"] = {"link": str(tmp_path)} | ({path: "x"} if kind == "link" else {})
        if kind == "file":
            structure["files"][0][0] = path
        structure["folders"] += [path] * (kind == "folder")
        if kind == "image":
            structure["images"][0]["paths"][0] = path

    with_manifest("tree.tsvd", edit)
    assert "damaged" in fails("decompress", "a.tsvd", "-o", "out")


def test_a_link_already_in_the_target_folder_is_not_followed(fails):
    with_manifest("tree.tsvd", lambda manifest: manifest["structure"]["folders"].append("sub/new"))
    os.mkdir("elsewhere")
    os.mkdir("out")
    os.symlink("../elsewhere", "out/sub")
    assert "in the way" in fails("decompress", "a.tsvd", "-o", "out", "--force")


@pytest.mark.parametrize("way", ["link", "storage"])
def test_an_hdf5_archive_cannot_write_into_another_file(fails, tmp_path, way):
    with h5py.File("victim.h5", "w") as file:
        file["w"] = np.zeros((4, 12, 18), "f4")
    with h5py.File("skeleton.h5", "w") as file:
        file.create_dataset("g/v", (4, 12, 18), "i2")
        if way == "link":
            file["w"] = h5py.ExternalLink(str(tmp_path / "victim.h5"), "w")
        else:
            file.create_dataset("w", (4, 12, 18), "f4", external=str(tmp_path / "victim.h5"))
    skeleton, victim = Path("skeleton.h5").read_bytes(), Path("victim.h5").read_bytes()
    sizes = {"attachments": [len(skeleton)], "structure": {"lengths": [len(skeleton)]}}
    with_manifest(
        "file.h5.tsvd", lambda manifest: manifest.update(sizes), {"a0": zlib.compress(skeleton)}
    )
    assert "damaged" in fails("decompress", "a.tsvd")
    assert Path("victim.h5").read_bytes() == victim


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_run_leaves_the_old_output(tsvd, number):
    np.save("a.npy", smooth((100, 150, 150)))
    Path("a.npy.tsvd").write_text("old")
    with subprocess.Popen(
        [*COMMAND, "compress", "a.npy", "-f", "--memory", "1M"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: set_handler(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not any(path.stat().st_size for path in Path().glob(".tsvd-*/output")):
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(number)
        assert b"Traceback" not in process.stderr.read()
    assert process.returncode != 0
    assert Path("a.npy.tsvd").read_text() == "old"
    assert number == signal.SIGKILL or tree_listing(".") == ["a.npy", "a.npy.tsvd"]


@pytest.mark.parametrize("output", ["b.tsvd", "b.npz", "b.h5", "back.npy", "back.h5"])
def test_a_full_disk_leaves_the_old_output(tsvd, output):
    np.save("a.npy", smooth((30, 40, 50), noise=0.3))
    tsvd("compress", "a.npy")
    Path(output).write_text("old")
    words = ["decompress", "a.npy.tsvd"] if output.startswith("back") else ["compress", "a.npy"]
    done = subprocess.run(
        [*COMMAND, *words, "-fo", output],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
    )
    (line,) = done.stderr.splitlines()
    assert (done.returncode, f"cannot write {output}" in line, "free some space" in line) == (
        1,
        True,
        True,
    )
    assert Path(output).read_text() == "old"
    assert tree_listing(".") == sorted(["a.npy", "a.npy.tsvd", output])


@pytest.mark.parametrize("words", [["decompress", "-o", "-"], ["info", "--json"], ["info"]])
def test_a_closed_pipe_is_no_traceback(words):
    reading, writing = os.pipe()
    os.close(reading)
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONUNBUFFERED"}
    done = subprocess.run(
        [*COMMAND, *words, GOLDEN / "raw.npy.tsvd"],
        stdout=writing,
        stderr=subprocess.PIPE,
        env=environment,
    )
    os.close(writing)
    assert done.returncode == 1
    assert len(done.stderr.splitlines()) <= 1


def test_on_windows_inputs_are_expanded_and_patterns_are_not(tsvd, monkeypatch):
    seen, click_main = {}, commands.tsvd.main

    def main_on_windows(windows_expand_args=True, **settings):
        words = sys.argv[1:]
        return click_main(_expand_args(words) if windows_expand_args else words, **settings)

    monkeypatch.setattr(commands.tsvd, "main", main_on_windows)
    monkeypatch.setattr(commands, "_SHELL_LEAVES_PATTERNS", True)
    monkeypatch.setattr("tsvdcli.cli.running.run_command", lambda _, given: seen.update(given))
    for name in ("a.npy", "b.npy", "c[1].h5", "c1.h5", "stray.png"):
        Path(name).touch()
    tsvd("compress", "*.npy", "c[1].h5", "--include", "*.png")
    assert (seen["inputs"], seen["include"]) == (["a.npy", "b.npy", "c[1].h5"], ("*.png",))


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
