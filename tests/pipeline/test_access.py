"""Who can read an output."""

import os
import struct
from pathlib import Path

import numpy as np
import pytest
import zarr

from tests.helpers import smooth
from tsvdcli.pipeline.files.outputs import writable

FIELD = smooth((4, 20, 30))
ACCESS, DEFAULT = "system.posix_acl_access", "system.posix_acl_default"
FRIEND, STRANGER = 4242, 4343
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")


@pytest.fixture(autouse=True)
def usual_umask(tsvd):
    before = os.umask(0o022)
    np.save("a.npy", FIELD)
    yield
    os.umask(before)


def mode(name):
    return os.stat(name).st_mode & 0o777


def set_list(name, kind, users, group=0, others=0):
    """`users` has the bits of each named user."""
    entries = [(1, 7, -1), *((2, bits, user) for user, bits in users.items())]
    entries += [(4, group, -1), (16, 7, -1), (32, others, -1)]
    try:
        os.setxattr(name, kind, b"\2\0\0\0" + b"".join(struct.pack("<HHi", *e) for e in entries))
    except (OSError, AttributeError):
        pytest.skip("the disk has no access lists")


def named_readers(name):
    listed = os.getxattr(name, ACCESS)[4:] if ACCESS in os.listxattr(name) else b""
    entries = struct.iter_unpack("<HHi", listed)
    return {user for kind, bits, user in entries if kind == 2 and bits & mode(name) >> 3 & 4}


@pytest.mark.parametrize(("given", "wanted"), [(0o600,) * 2, (0o440, 0o640), (0o666, 0o644)])
def test_every_output_is_as_private_as_its_input(tsvd, given, wanted):
    os.chmod("a.npy", given)
    tsvd("compress", "a.npy", "--report", "r.html")
    tsvd("factors", "a.npy.tsvd", "-o", "f.npz", "--rank", 2)
    tsvd("decompress", "a.npy.tsvd", "-o", "b.zarr")
    for name in ("a.npy.tsvd", "r.html", "f.npz", "b.zarr/zarr.json"):
        assert mode(name) == wanted
    assert mode("b.zarr") == wanted | (wanted & 0o444) >> 2


def test_a_private_input_closes_a_public_file_that_it_replaces(tsvd):
    tsvd("compress", "a.npy")
    os.chmod("a.npy", 0o600)
    tsvd("compress", "a.npy", "-f")
    assert mode("a.npy.tsvd") == 0o600


@pytest.mark.parametrize("private", ["in", "in/deep", "in/deep/a.npy"])
@pytest.mark.parametrize("source", ["in", "in/deep/a.npy"])
def test_one_private_place_on_the_way_to_the_values_is_enough(tsvd, private, source):
    os.makedirs("in/deep")
    os.rename("a.npy", "in/deep/a.npy")
    os.chmod(private, 0o700)
    tsvd("compress", source, "-o", "a.tsvd")
    assert mode("a.tsvd") == 0o600


@as_root
def test_the_rights_of_a_group_do_not_pass_to_another(tsvd):
    os.chown("a.npy", -1, FRIEND)
    os.chmod("a.npy", 0o640)
    tsvd("compress", "a.npy")
    assert (mode("a.npy.tsvd"), os.stat("a.npy.tsvd").st_gid) == (0o640, FRIEND)
    os.chown("a.npy.tsvd", STRANGER, STRANGER)
    tsvd("compress", "a.npy", "-f")
    assert (mode("a.npy.tsvd"), os.stat("a.npy.tsvd").st_uid) == (0o600, 0)


def test_a_folders_default_list_admits_only_the_inputs_readers(tsvd):
    os.mkdir("out")
    set_list("out", DEFAULT, {FRIEND: 6, STRANGER: 6}, group=4)
    set_list("a.npy", ACCESS, {FRIEND: 4})
    tsvd("compress", "a.npy", "--output-dir", "out")
    assert named_readers("out/a.npy.tsvd") == {FRIEND}


def test_a_user_who_is_shut_out_of_a_public_input_stays_out(tsvd):
    set_list("a.npy", ACCESS, {STRANGER: 0}, group=4, others=4)
    tsvd("compress", "a.npy")
    assert mode("a.npy.tsvd") == 0o600


def test_a_replaced_file_keeps_its_own_list_and_not_the_folders(tsvd):
    set_list(".", DEFAULT, {STRANGER: 6})
    tsvd("compress", "a.npy")
    os.removexattr("a.npy.tsvd", ACCESS)
    tsvd("compress", "a.npy", "-f")
    assert named_readers("a.npy.tsvd") == set()
    set_list("a.npy.tsvd", ACCESS, {FRIEND: 4})
    tsvd("compress", "a.npy", "-f")
    assert named_readers("a.npy.tsvd") == {FRIEND}


def test_a_new_store_is_as_private_as_the_old_one(tsvd):
    zarr.create_array("b.zarr", data=FIELD)
    os.chmod("b.zarr/c", 0o700)
    tsvd("compress", "a.npy")
    tsvd("decompress", "a.npy.tsvd", "-fo", "b.zarr")
    assert mode("b.zarr/c") == 0o700


@pytest.fixture
def as_on_windows(monkeypatch):
    """There a folder of mode 0o700 gets a list of its owner alone, which it hands down.

    A file keeps the list that it was born with when it is moved, as it does here.
    """
    make_folder = os.mkdir

    def mkdir(path, mode=0o777, **named):
        make_folder(path, mode, **named)
        if mode == 0o700:
            set_list(path, DEFAULT, {})

    monkeypatch.setattr(os, "mkdir", mkdir)
    monkeypatch.setattr("tsvdcli.core.scratch._IS_WINDOWS", True)


@pytest.mark.parametrize(("source", "output"), [("a.npy", "b.zarr"), ("in", "out")])
def test_on_windows_outputs_get_the_list_of_their_folder(tsvd, as_on_windows, source, output):
    os.mkdir("in")
    np.save("in/a.npy", FIELD)
    set_list(".", DEFAULT, {FRIEND: 7}, group=5, others=5)
    tsvd("compress", source, "-o", "a.tsvd")
    tsvd("decompress", "a.tsvd", "-o", output)
    for path in (Path("a.tsvd"), Path(output), *Path(output).rglob("*")):
        assert named_readers(path) == {FRIEND}
    assert set(os.listdir()) == {"a.npy", "in", "a.tsvd", output}


def test_an_unfinished_output_is_private_whatever_the_folder_hands_down():
    set_list(".", DEFAULT, {STRANGER: 7}, group=7, others=7)
    with writable("b", False) as staged:
        staged.write_text("secret")
        assert (mode(staged.parent), named_readers(staged.parent)) == (0o700, set())
    assert Path("b").exists()
