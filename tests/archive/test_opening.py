"""Damaged and hostile archives."""

import itertools
import json
import os
import re
import subprocess
import sys
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest

import tsvdcli
from tests.fuzzing import rezip
from tests.helpers import ROOT, smooth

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


@pytest.mark.parametrize(
    ("archive", "place"),
    [
        *itertools.product(["a.tsvd", "a.npz"], ["before", "after", "twice"]),
        *itertools.product(["a.h5"], ["after", "twice"]),
    ],
)
def test_bytes_around_an_archive_are_an_error_that_says_so(tsvd, fails, archive, place):
    np.save("a.npy", np.arange(4000.0).reshape(10, 20, 20) % 7)
    tsvd("compress", "a.npy", "-o", archive)
    data, junk = Path(archive).read_bytes(), b"a line of a log\n" * 32
    Path(archive).write_bytes({"before": junk + data, "after": data + junk}.get(place, 2 * data))
    for line in (fails("verify", archive), fails("decompress", archive, "-o", "b.npy")):
        assert re.search("bytes (before|after)", line) and "damaged" not in line
