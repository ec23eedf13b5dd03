"""The recipes run as printed, print what the page shows, and give what it promises.

Those on Yale B are left out, since their data is not in the repository.
"""

import csv
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import spectral.io.envi
from PIL import Image

from tests.helpers import ROOT, relative_error, tree_listing

PAGE = ROOT / "docs/recipes.md"
SAMPLES = ROOT / "sample_data"
STEP = re.compile(
    r"^```(?P<language>sh|python)\n(?P<code>.*?)^```\n(\n```text\n(?P<output>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)

pytestmark = pytest.mark.skipif(not shutil.which("bash"), reason="the recipes are for bash")


@pytest.fixture(autouse=True)
def clone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sample_data").symlink_to(SAMPLES)


def steps(title):
    section = PAGE.read_text("utf-8").split(f"\n## {title}\n")[1].split("\n## ")[0]
    return list(STEP.finditer(section))


def run(step):
    """What a block of the page prints on a terminal of 80 columns."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    shell = ["bash", "-e"] if step["language"] == "sh" else [sys.executable]
    done = subprocess.run(
        [*shell, "-c", step["code"]],
        env=os.environ | {"PATH": path, "COLUMNS": "80", "NO_COLOR": "1", "PYTHONUTF8": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


def wording(output):
    """Without what may differ between machines: numbers, and the coding that won."""
    output = re.sub(r"(Stored as).*\n(│ +│.*\n)*", r"\1\n", output)
    return re.findall(r"[^\W\d]+|#", re.sub(r"\d[\d.,]*(e[-+]\d+)?", "#", output))


def follow(some_steps):
    assert some_steps
    for step in some_steps:
        assert wording(run(step)) == wording(step["output"] or "")


def rmse(original, restored):
    return np.sqrt(np.mean((np.asarray(original, float) - np.asarray(restored, float)) ** 2))


def test_a_climate_file():
    follow(steps("A climate file"))
    with netCDF4.Dataset(SAMPLES / "climate.nc") as old, netCDF4.Dataset("climate.nc") as new:
        assert 0.04 < rmse(old["temperature"][:], new["temperature"][:]) <= 0.05
        assert old["humidity"][:, 0].mean() > 9e4 * old["humidity"][:, -1].mean()
        for level in range(6):
            assert 0 < relative_error(old["humidity"][:, level], new["humidity"][:, level]) <= 0.01
        is_wet = old["rain"][:] > 0
        np.testing.assert_array_equal(new["rain"][:] != 0, is_wet)
        assert 0 < rmse(old["rain"][:][is_wet], new["rain"][:][is_wet]) <= 0.02
        for name in ("mask", "time", "level", "lat", "lon"):
            np.testing.assert_array_equal(new[name][:], old[name][:])


def test_a_hyperspectral_cube():
    follow(steps("A hyperspectral cube"))
    original = spectral.io.envi.open(SAMPLES / "scene.hdr").asarray()
    assert 7 < rmse(original, spectral.io.envi.open("restored.hdr").asarray()) <= 8
    assert Path("restored.hdr").read_bytes() == (SAMPLES / "scene.hdr").read_bytes()
    with np.load("scene.npz") as factors:
        assert factors["Q"].shape[1] < 10
        Q, S, V = (factors[name] @ factors["M"].T for name in "QSV")
        tensor = np.einsum("irk,rsk,jsk->ijk", Q, S, V) @ np.linalg.inv(factors["M"]).T
        cube = tensor.reshape(factors["axis_sizes"]).transpose(np.argsort(factors["axis_order"]))
        assert rmse(original, cube + factors["offset"]) < 9  # without the restoring filter


def test_a_microscopy_folder():
    def pixels(folder, pattern):
        return np.array([Image.open(path) for path in sorted(Path(folder).glob(pattern))])

    follow(steps("A microscopy folder"))
    original = SAMPLES / "cells"
    assert tree_listing("cells") == tree_listing(original)
    assert 12 < rmse(pixels(original, "*/t?.tif"), pixels("cells", "*/t?.tif")) <= 15
    masks = pixels(original, "*/*_mask.tif")
    assert masks.shape == (16, 96, 96)
    np.testing.assert_array_equal(pixels("cells", "*/*_mask.tif"), masks)
    assert tree_listing("one") == ["well2", "well2/t3.tif", "well2/t3_mask.tif"]
    np.testing.assert_array_equal(pixels("one", "*/*"), pixels("cells", "well2/t3*"))


def test_a_noisy_recording():
    follow(steps("A noisy recording"))
    is_cell = np.hypot(*np.ogrid[-32:32, -32:32]) < 5
    before, after = (np.load(name)[:, is_cell].mean(1) for name in ("calcium.npy", "restored.npy"))
    noise = np.sqrt((2.2 * (before.mean() - 100) + 3**2) / is_cell.sum())
    assert 0 < rmse(before, after) < 0.6 * noise
    assert abs(np.mean(after - before)) < 0.2 * noise
    assert Path("calcium.npy.tsvd").stat().st_size < Path("calcium.npy").stat().st_size / 10


def test_filling_gaps():
    follow(steps("Filling gaps"))
    truth, cloudy, clear = (np.load(f"{name}.npy") for name in ("truth", "cloudy", "clear"))
    np.testing.assert_array_equal(np.isnan(clear), np.isnan(truth))
    filled = np.isnan(cloudy) & ~np.isnan(truth)
    assert rmse(truth[filled], clear[filled]) < 0.2 * np.nanstd(truth)


def test_a_batch_is_killed_and_resumed_and_deletes_only_what_it_has_verified():
    *compressing, deleting = steps("A batch")
    follow(compressing)
    rows = list(csv.DictReader(Path("report.csv").read_text().splitlines()))
    assert len(rows) == 20 and 0 < sum(row["skipped"] == "True" for row in rows) < 20
    for row in rows:
        assert float(row["psnr"]) >= 50
        assert int(row["output_bytes"]) == Path(row["output"]).stat().st_size

    np.save("runs/17.npy", np.load(SAMPLES / "pines_crop.npy")[::-1])
    with pytest.raises(AssertionError, match=r"17\.npy"):
        run(deleting)
    assert len(tree_listing("runs")) == 20
    shutil.copy(SAMPLES / "pines_crop.npy", "runs/17.npy")
    follow([deleting])
    assert tree_listing("runs") == []


def test_the_page_fits_80_columns():
    blocks = [
        step["code"] + (step["output"] or "") for step in STEP.finditer(PAGE.read_text("utf-8"))
    ]
    assert len(blocks) > 10
    assert [line for line in "".join(blocks).splitlines() if len(line) > 80] == []
