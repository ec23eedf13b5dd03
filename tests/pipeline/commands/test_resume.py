"""`--skip-existing` trusts no output that it has not looked into."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import smooth
from tests.pipeline.test_verifier import INPUTS

RESUME = "--skip-existing", "--strict"


def save(name, seed, with_gaps=False):
    values = smooth((8, 16, 18), seed).astype("f4")
    if with_gaps:
        values[np.random.default_rng(0).random(values.shape) < 0.1] = np.nan
    np.save(name, values)


def assert_only_the_right_output_passes(tsvd, words, output):
    """`words` take the input `a`. The same words with `b` make a foreign output."""
    path = Path(output)
    tsvd(*words.format("b").split(), "-o", output)
    foreign = path.read_bytes()
    words = *words.format("a").split(), "-o", output
    tsvd(*words, "--force")
    right = path.read_bytes()
    assert tsvd(*words, *RESUME, "--json").report["skipped"]
    for wrong in (b"", right[: len(right) // 2], b"some notes"):
        path.write_bytes(wrong)
        assert f"{output} exists, but" in tsvd(*words, "--skip-existing", status=1).err
    path.write_bytes(foreign)
    before = sorted(os.listdir())
    assert "made from something else" in tsvd(*words, *RESUME, status=1).err
    assert (path.read_bytes(), sorted(os.listdir())) == (foreign, before)


@pytest.mark.parametrize(
    ("words", "output"),
    [
        ("factors {}.tsvd --rank 2", "f.npz"),
        ("factors {}.tsvd --tol 0.1", "f.h5"),
        ("factors {}.tsvd", "f.npz"),
        ("factors {}.tsvd --stored", "f.npz"),
        ("factors {}.tsvd --stored", "f.h5"),
        *(("decompress {}.tsvd", f"c.{end}") for end in ("npy", "h5", "mat", "tif", "raw", "npz")),
        ("decompress {}.tsvd --slice 2", "c.npy"),
    ],
)
def test_what_is_made_from_an_archive(tsvd, words, output):
    for seed, name in enumerate("ab"):
        save(name, seed)
        tsvd("compress", f"{name}.npy", "-o", f"{name}.tsvd", "--factored-only", "--tol", 0.05)
    assert_only_the_right_output_passes(tsvd, words, output)


@pytest.mark.parametrize("output", ["c.npy", "c.nc", "c.raw"])
def test_a_completed_file(tsvd, output):
    for seed, name in enumerate("ab"):
        save(name, seed, with_gaps=True)
    assert_only_the_right_output_passes(tsvd, "complete {}.npy", output)


def test_a_copy_of_the_input_is_not_completed(tsvd, fails):
    save("a", 0, with_gaps=True)
    shutil.copy("a.npy", "c.npy")
    assert "something else" in fails("complete", "a.npy", "-o", "c.npy", *RESUME)


@pytest.mark.parametrize("name", [name for name in INPUTS if name != "raw"])
def test_every_format_is_recognised_once_restored(tsvd, name):
    path, make = INPUTS[name]
    make(path)
    tsvd("compress", path, "-o", "a.tsvd", "--tol", 0.05, "--effort", "fast")
    tsvd("decompress", "a.tsvd", "--output-dir", "out")
    assert tsvd("decompress", "a.tsvd", "--output-dir", "out", *RESUME, "--json").report["skipped"]
    max(filter(Path.is_file, Path("out").rglob("*")), key=os.path.getsize).write_bytes(b"")
    tsvd("decompress", "a.tsvd", "--output-dir", "out", *RESUME, status=1)


def test_another_machine_may_round_otherwise(tsvd):
    save("a", 0)
    tsvd("compress", "a.npy", "--effort", "fast")
    tsvd("decompress", "a.npy.tsvd", "-o", "c.npy")
    np.save("c.npy", np.nextafter(np.load("c.npy"), np.float32(9)))
    tsvd("decompress", "a.npy.tsvd", "-o", "c.npy", *RESUME)
