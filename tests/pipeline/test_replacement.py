"""What becomes of the file, folder or stream that an output replaces."""

import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path
from signal import signal as set_handler

import numpy as np
import pytest
import zarr

import tsvdcli
from tests.helpers import smooth, tree_listing
from tsvdcli.core.errors import OutputError
from tsvdcli.pipeline.files.outputs import writable

FIELD = smooth((4, 20, 30))


def contents(root):
    files = (path for path in Path(root).rglob("*") if path.is_file())
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in files}


def make_store(path, version, value, names=("v",)):
    """Arrays whose first chunk is on disk unless `value` is the fill value, 0."""
    group = zarr.open_group(path, mode="w", zarr_format=version)
    for name in names:
        group.create_array(name, data=np.array([value, 7]), chunks=(1,), fill_value=0)


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440], ids=oct)
def test_force_keeps_the_old_permissions(tsvd, mode):
    np.save("a.npy", FIELD)
    Path("old.tsvd").write_text("old")
    os.chmod("old.tsvd", mode)
    if os.geteuid() == 0:
        os.chown("old.tsvd", 1234, 5678)
    before = os.stat("old.tsvd")
    tsvd("compress", "a.npy", "-fo", "old.tsvd")
    after = os.stat("old.tsvd")
    assert (after.st_mode & 0o777, after.st_uid, after.st_gid) == (mode, *before[4:6])
    assert after.st_size > 3


def test_a_file_in_a_folder_keeps_its_permissions(tmp_path):
    (tmp_path / "secret").write_text("old")
    (tmp_path / "secret").chmod(0o600)
    with writable(str(tmp_path), True) as staged:
        staged.mkdir()
        (staged / "secret").write_text("new")
    assert contents(tmp_path) == {"secret": b"new"}
    assert (tmp_path / "secret").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1", "/dev/fd/{}"])
def test_an_open_file_is_appended_to_and_not_replaced(tmp_path, name):
    (tmp_path / "a.tsvd").write_bytes(tsvdcli.compress(FIELD, 0))
    with (tmp_path / "out").open("a+b") as out:
        out.write(b"before")
        out.flush()
        words = ["decompress", tmp_path / "a.tsvd", "-o", name.format(out.fileno())]
        subprocess.run(
            [sys.executable, "-m", "tsvdcli", *words],
            stdout=None if "{" in name else out,
            pass_fds=[out.fileno()],
            check=True,
        )
        out.seek(0)
        assert out.read(6) == b"before"
        np.testing.assert_array_equal(np.load(out), FIELD)


def test_json_cannot_share_dev_stdout_with_the_data(fails):
    np.save("a.npy", FIELD)
    assert "share stdout" in fails("compress", "a.npy", "-o", "/dev/stdout", "--json", status=2)


@pytest.mark.parametrize(("old", "new"), [(2, 2), (3, 3), (2, 3), (3, 2)])
def test_nothing_of_an_old_store_shows_through(tsvd, old, new):
    make_store("a.zarr", new, 0)
    make_store("b.zarr", old, 100, ["v", "gone", "deep/er"])
    tsvd("compress", "a.zarr")
    tsvd("decompress", "a.zarr.tsvd", "-fo", "b.zarr")
    assert list(zarr.open_array("b.zarr/v")[:]) == [0, 7]
    assert tree_listing("b.zarr") == tree_listing("a.zarr")


def test_what_is_not_part_of_the_old_store_stays(tsvd):
    make_store("a.zarr", 3, 0)
    make_store("out", 3, 100)
    make_store("out/other.zarr", 3, 5)
    os.mkdir("out/2024")
    for name in ("notes.txt", "v/notes.txt", "2024/1"):
        Path("out", name).write_text("mine")
    mine = {k: v for k, v in contents("out").items() if v == b"mine" or "other" in k}
    tsvd("compress", "a.zarr")
    tsvd("decompress", "a.zarr.tsvd", "-fo", "out/")
    assert list(zarr.open_array("out/v")[:]) == [0, 7]
    assert mine.items() <= contents("out").items()


def test_a_folder_that_is_no_store_loses_nothing(tsvd, fails):
    Path("a.tsvd").write_bytes(tsvdcli.compress(FIELD))
    os.makedirs("b.zarr/c")
    Path("b.zarr/c/main.c").write_text("mine")
    assert "in the way" in fails("decompress", "a.tsvd", "-fo", "b.zarr")
    os.rename("b.zarr/c", "b.zarr/code")
    tsvd("decompress", "a.tsvd", "-fo", "b.zarr")
    assert Path("b.zarr/code/main.c").read_text() == "mine"


def test_an_archive_inside_the_store_that_it_would_replace_is_refused(fails):
    zarr.create_array("b.zarr", data=FIELD)
    Path("b.zarr/c/a.tsvd").write_bytes(tsvdcli.compress(FIELD))
    assert "inside the store" in fails("decompress", "b.zarr/c/a.tsvd", "-fo", "b.zarr")


@pytest.mark.parametrize("is_part", [False, True])
def test_a_store_within_a_folder_is_replaced_unless_only_a_part_is_written(tmp_path, is_part):
    make_store(tmp_path / "inner.zarr", 3, 100)
    with writable(str(tmp_path), True, is_part) as staged:
        make_store(staged / "inner.zarr", 3, 0)
    assert zarr.open_array(tmp_path / "inner.zarr/v")[0] == (100 if is_part else 0)


@pytest.mark.parametrize("failing", range(4))
def test_a_failed_replacement_brings_the_old_store_back(tmp_path, monkeypatch, failing):
    make_store(tmp_path, 3, 100)
    before, calls, replace = contents(tmp_path), iter(range(99)), Path.replace

    def unreliable(self, place):
        if next(calls) == failing:
            raise OSError(5, "Input/output error")
        return replace(self, place)

    with pytest.raises(OutputError), writable(str(tmp_path), True) as staged:
        make_store(staged, 3, 0)
        monkeypatch.setattr(Path, "replace", unreliable)
    assert contents(tmp_path) == before


COMMAND = [sys.executable, "-m", "tsvdcli"]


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


def test_a_new_store_is_on_the_disk_before_the_old_one_moves(tmp_path, monkeypatch):
    make_store(tmp_path, 3, 100)
    flushed, replace = set(), Path.replace

    def move(self, place):
        assert new <= flushed
        return replace(self, place)

    with writable(str(tmp_path), True) as staged:
        make_store(staged, 3, 5)
        new = {path.stat().st_ino for path in staged.rglob("*")}
        monkeypatch.setattr(os, "fsync", lambda number: flushed.add(os.fstat(number).st_ino))
        monkeypatch.setattr(Path, "replace", move)
    assert tmp_path.stat().st_ino in flushed
    assert zarr.open_array(tmp_path / "v")[0] == 5
