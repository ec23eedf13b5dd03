"""Inputs that change while a command runs."""

import os
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import ROOT, smooth, tree_listing
from tsvdcli.pipeline import job

FIELD = smooth((6, 20, 30)).astype(np.float32)


@pytest.fixture
def meanwhile(monkeypatch):
    """Has a function called just after each job has looked at its inputs."""

    def arrange(change):
        made_from = job.made_from
        monkeypatch.setattr(job, "made_from", lambda inputs: (change(), made_from(inputs))[1])

    return arrange


def append(name):
    with open(name, "ab") as file:
        file.write(b" ")


def assert_fails(tsvd, name, *words):
    before = os.listdir()
    assert f"{name} changed during the run" in tsvd(*words, status=1).err
    assert os.listdir() == before


@pytest.mark.parametrize(
    "change",
    [append, lambda name: os.truncate(name, 200), lambda name: os.replace("in/b.npy", name)],
    ids=["longer", "shorter", "replaced"],
)
@pytest.mark.parametrize("words", ["compress a.npy -o b.npz", "verify a.npy.tsvd a.npy"])
def test_a_file_that_changes_fails_by_name(tsvd, meanwhile, change, words):
    os.mkdir("in")
    for name in ("a.npy", "in/b.npy"):
        np.save(name, FIELD)
    tsvd("compress", "a.npy")
    meanwhile(lambda: change("a.npy"))
    assert_fails(tsvd, "a.npy", *words.split())


def test_a_write_through_a_memory_map_is_noticed(tsvd, meanwhile):
    values = np.lib.format.open_memmap("a.npy", "w+", FIELD.dtype, FIELD.shape)
    values[:] = FIELD
    meanwhile(lambda: values[3].fill(7))
    assert_fails(tsvd, "a.npy", "compress", "a.npy")


def test_the_data_file_behind_a_header_counts(tsvd, meanwhile):
    for name in ("scene.hdr", "scene.img"):
        Path(name).write_bytes((ROOT / "sample_data" / name).read_bytes())
    meanwhile(lambda: append("scene.img"))
    assert_fails(tsvd, "scene.img", "compress", "scene.hdr", "--effort", "fast")


def test_in_a_folder_only_the_chosen_files_count(tsvd, meanwhile):
    os.makedirs("in/deep")
    np.save("in/deep/a.npy", FIELD)
    meanwhile(lambda: append("in/deep/run.log"))
    assert_fails(tsvd, "in/deep/run.log", "compress", "in")
    tsvd("compress", "in", "--exclude", "*.log")
    assert "in.tsvd" in tree_listing(".")


def test_a_change_of_rights_is_no_write_but_holds_for_the_output(tsvd, meanwhile):
    np.save("a.npy", FIELD)
    meanwhile(lambda: (os.chmod("a.npy", 0o600), os.link("a.npy", "b.npy")))
    tsvd("compress", "a.npy")
    assert not os.stat("a.npy.tsvd").st_mode & 0o077


def test_a_write_that_puts_the_time_back_is_noticed(tsvd, meanwhile):
    def save(values):
        np.save("a.npy", values)
        os.utime("a.npy", (1e9, 1e9))

    save(FIELD)
    meanwhile(lambda: save(FIELD + 1))
    assert_fails(tsvd, "a.npy", "compress", "a.npy")
