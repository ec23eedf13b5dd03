"""`tsvd list`, files by their own paths, and outputs that keep their inputs' folders."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

import tsvdcli
from tests.helpers import assert_bound, picture, smooth, tree_listing

FRAMES = picture((6, 24, 32))


@pytest.fixture
def album(tsvd):
    for number, frame in enumerate(FRAMES):
        os.makedirs(f"p/day{number // 3}", exist_ok=True)
        Image.fromarray(frame).save(f"p/day{number // 3}/f{number % 3}.png")
    Image.fromarray(FRAMES[0, :9]).save("p/f0.png")
    Path("p/[red]notes\x1b.txt").write_text("hello")
    os.symlink("f0.png", "p/link")
    os.mkdir("p/empty")
    tsvd("compress", "p", "--max-error", 4, "--exact", "f0.png", "--rule", "day*:max-error=4")


def test_a_row_for_each_file(tsvd, album, decoded):
    rows = {row["name"]: row for row in tsvd("list", "p.tsvd", "--json").reports}
    assert sorted(rows) == [name for name in tree_listing("p") if name not in ("day0", "day1")]
    frame, notes = rows["day1/f2.png"], rows["[red]notes\x1b.txt"]
    assert (frame["index"], frame["size"], frame["exact"]) == ([1, 2], 24 * 32, False)
    assert (notes["size"], notes["exact"], rows["link"]["kind"]) == (5, True, "link")
    text = tsvd("list", "p.tsvd").out
    assert "[red]notes" in text and "\x1b" not in text and len(text.splitlines()) == 1 + len(rows)
    assert len(tsvd("list", "p.tsvd", "--json", "--include", "day1").reports) == 3
    assert not decoded
    with tsvdcli.open("p.tsvd", frame["array"]) as stack:
        assert_bound(FRAMES[5], stack[tuple(frame["index"])], max_error=4)


def test_a_row_for_each_array(tsvd):
    with h5py.File("a.h5", "w") as file:
        file.update(v=smooth((9, 12, 18)), x=np.arange(18, dtype="i2"))
    tsvd("compress", "a.h5")
    rows = [(r["name"], r["size"], r["exact"]) for r in tsvd("list", "a.h5.tsvd", "--json").reports]
    assert rows == [("v", 9 * 12 * 18 * 8, False), ("x", 36, True)]


def test_a_file_is_opened_and_restored_by_its_path(tsvd, album):
    with tsvdcli.open("p.tsvd", "day1/f0.png") as frame:
        assert_bound(FRAMES[3], frame[...], max_error=4)
        assert frame.attrs == {}
    with tsvdcli.open("p.tsvd", "f0.png") as kept:
        np.testing.assert_array_equal(kept[2:], FRAMES[0, 2:9])
    with pytest.raises(tsvdcli.InputError, match="kept as it is"):
        tsvdcli.open("p.tsvd", "[red]notes\x1b.txt")
    tsvd("decompress", "p.tsvd", "--dataset", "day1/f0.png", "-o", "frame.npy")
    assert_bound(FRAMES[3], np.load("frame.npy"), max_error=4)
    tsvd("decompress", "p.tsvd", "--dataset", "f0.png", "--dataset", "day0/f1.png", "-o", "some")
    assert tree_listing("some") == ["day0", "day0/f1.png", "f0.png"]


def test_mirrored_outputs_and_their_originals(tsvd, fails):
    inputs = [f"runs/{run}/data.npy" for run in ("a", "b/deep")]
    for seed, name in enumerate(inputs):
        os.makedirs(os.path.dirname(name))
        np.save(name, smooth((4, 9, 17), seed))
    np.save("runs/data.npy", smooth((4, 9, 17), 5))
    assert "--output-dir-mirror" in fails("compress", *inputs, "--output-dir", "out", status=2)
    assert ".." in fails("compress", "../a.npy", "--output-dir-mirror", "out", status=2)
    tsvd("compress", *inputs, "--output-dir-mirror", "out")
    archives = [f"out/{name}.tsvd" for name in inputs]
    again = tsvd("compress", *inputs, "--output-dir-mirror", "out", "--skip-existing", "--json")
    assert [(row["output"], row["skipped"]) for row in again.reports] == [
        (a, True) for a in archives
    ]
    for folder in (".", "runs"):
        checks = tsvd("verify", *archives, "--against", folder, "--json").reports
        assert [check["verified"] for check in checks] == ["bound"] * 2
    tsvd("decompress", *archives, "--output-dir-mirror", "back")
    assert all(Path("back/out", name).is_file() for name in inputs)
