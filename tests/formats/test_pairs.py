"""Inputs that are more than one file: headers, world files, and values stored elsewhere."""

import os
import shutil
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import rasterio
import scipy.io
from PIL import Image
from spectral.io import envi

from tests.helpers import picture, smooth

CUBES = (1000 * smooth((3, 20, 24, 10))).astype("i2")
PAIRS = {
    "envi": (
        lambda stem, cube: envi.save_image(stem + ".hdr", cube, interleave="bil"),
        lambda stem: envi.open(stem + ".hdr").open_memmap(),
    ),
    "nifti": (
        lambda stem, cube: nibabel.save(nibabel.Nifti1Pair(cube, np.eye(4)), stem + ".img"),
        lambda stem: nibabel.load(stem + ".img").get_fdata(),
    ),
}


def write_pairs(kind):
    os.mkdir("cubes")
    for number, cube in enumerate(CUBES):
        PAIRS[kind][0](f"cubes/{number}", cube)


@pytest.mark.parametrize("kind", PAIRS)
@pytest.mark.parametrize("pattern", ["cubes", "cubes/*.img", "cubes/*.hdr", "cubes/*"])
def test_pairs_are_frames(tsvd, kind, pattern):
    write_pairs(kind)
    inputs = sorted(map(str, Path().glob(pattern)))
    options = ["--stack"] * ("*" in pattern) + ["--max-error", 9, "--strict", "--json"]
    report = tsvd("compress", *inputs, *options, "-o", "a.tsvd").report
    assert report["shape"] == list(CUBES.shape)
    tsvd("verify", "a.tsvd", *inputs)
    tsvd("decompress", "a.tsvd", "-o", "back")
    assert sorted(os.listdir("back")) == sorted(os.listdir("cubes"))
    for number, cube in enumerate(CUBES):
        assert Path(f"back/{number}.hdr").read_bytes() == Path(f"cubes/{number}.hdr").read_bytes()
        assert 0 < np.abs(PAIRS[kind][1](f"back/{number}") - cube).max() <= 9
    tsvd("decompress", "a.tsvd", "--include", "1.img", "-o", "one")
    assert sorted(os.listdir("one")) == ["1.hdr", "1.img"]


def test_two_data_files_of_one_header_both_come_back(tsvd, fails):
    write_pairs("envi")
    Path("cubes/0.raw").write_bytes(CUBES[1].tobytes() + bytes(7))
    assert "name the data file" in fails("compress", "cubes/0.hdr")
    tsvd("compress", "cubes")
    tsvd("decompress", "cubes.tsvd", "-o", "back")
    assert sorted(os.listdir("back")) == sorted(os.listdir("cubes"))
    assert Path("back/0.raw").read_bytes() == Path("cubes/0.raw").read_bytes()


@pytest.mark.parametrize("suffix", [".img", ".rfl"])
def test_a_batch_takes_each_pair_once(tsvd, suffix):
    write_pairs("envi")
    for path in Path("cubes").glob("*.img"):
        path.rename(path.with_suffix(suffix))
    tsvd("compress", *Path("cubes").iterdir(), "-o", "out/")
    assert sorted(os.listdir("out")) == [f"{number}{suffix}.tsvd" for number in range(3)]
    assert tsvd("compress", "cubes", "--json").report["shape"] == list(CUBES.shape)
    raw = ["--shape", "20x10x24", "--dtype", "int16"]  # then no archive has the header
    assert "0.hdr" in tsvd("compress", *Path("cubes").glob("0.*"), *raw, status=1).err


@pytest.mark.parametrize(
    "choice",
    [
        ["--stack", "cubes/0.img", "cubes/1.img", "cubes/2.img"],
        ["cubes", "--include", "*.img"],
        ["cubes", "--include", "*.hdr"],
    ],
)
def test_a_pair_that_is_kept_exactly_has_its_header(tsvd, choice):
    write_pairs("envi")
    tsvd("compress", *choice, "--exact", "1.img", "--strict", "-o", "a.tsvd")
    tsvd("verify", "a.tsvd", "cubes")
    tsvd("decompress", "a.tsvd", "-o", "back")
    assert sorted(os.listdir("back")) == sorted(os.listdir("cubes"))
    np.testing.assert_array_equal(PAIRS["envi"][1]("back/1"), CUBES[1])


def test_a_rule_for_a_stacked_header_is_not_dropped_in_silence(tsvd, fails):
    write_pairs("envi")
    headers = Path("cubes").glob("*.hdr")
    assert "matches nothing" in fails("compress", "--stack", *headers, "--exact", "1.hdr")


def test_orientations_beside_images_stay_exact_or_are_named(tsvd):
    os.mkdir("runs")
    for number, cube in enumerate(CUBES):
        nibabel.save(nibabel.Nifti1Image(cube, np.eye(4)), f"runs/{number}.nii")
        scipy.io.savemat(f"runs/{number}.mat", {"mat": 100 * smooth((4, 4, 100), number)})
    tsvd("compress", "runs")
    tsvd("decompress", "runs.tsvd", "-o", "back")
    assert Path("back/1.mat").read_bytes() == Path("runs/1.mat").read_bytes()
    run = tsvd("compress", "--stack", *Path("runs").glob("*.nii"), "-o", "a.tsvd")
    assert "0.mat, 1.mat, 2.mat, which the archive lacks" in run.err


@pytest.mark.parametrize(
    ("line", "gaps"),
    [
        ("data ignore value = None", False),
        ("data ignore value = {7, 7, 7}", True),
        ("reflectance scale factor = unknown", False),
    ],
)
def test_optional_envi_fields_as_writers_fill_them(tsvd, line, gaps):
    cube = CUBES[0].copy()
    cube[::3, ::2] = 7
    envi.save_image("a.hdr", cube)
    Path("a.hdr").write_text(Path("a.hdr").read_text() + line + "\n")
    tsvd("compress", "a.img", "--tol", 0.2)
    tsvd("decompress", "a.img.tsvd", "-o", "b.img")
    restored = np.fromfile("b.img", "i2").reshape(cube.shape)
    assert np.array_equal(restored == 7, cube == 7) == gaps


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_files_that_place_an_image_are_named(tsvd):
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(2, 0, 5, 0, -2, 7)}
    with rasterio.open(
        "a.tif", "w", "GTiff", 70, 50, 1, dtype="uint8", profile="BASELINE", tfw="YES", **place
    ) as file:
        file.write(picture((1, 50, 70)))
    assert "a.tfw, a.tif.aux.xml, which the archive lacks" in tsvd("compress", "a.tif").err
    shutil.copy("a.tif", "b.tif")
    with rasterio.open("b.tif") as file:
        file.stats()
    assert Path("b.tif.aux.xml").exists()
    tsvd("compress", "b.tif", "--strict")
    nibabel.save(nibabel.Spm2AnalyzeImage(CUBES[0], np.diag([2, 2, 3, 1])), "c.img")
    assert "c.mat, which the archive lacks" in tsvd("compress", "c.img").err


@pytest.mark.parametrize("shape", [(8, 20, 30), (20, 30)])
def test_values_in_other_files_are_not_said_to_be_kept(tsvd, shape):
    with h5py.File("a.h5", "w") as file:
        file["y"] = CUBES
        file.create_dataset("x", data=np.ones(shape), external=[("x.bin", 0, h5py.h5f.UNLIMITED)])
    (warning,) = tsvd("compress", "a.h5", "--json").report["warnings"]
    assert "of x are stored elsewhere, and other files are not in the archive" in warning


def test_folders_that_hold_no_frames_say_what_they_hold(tsvd, fails):
    for folder in ("real", "links", "scans"):
        os.mkdir(folder)
    for number, frame in enumerate(picture((3, 30, 40))):
        Image.fromarray(frame).save(f"real/{number}.png")
        os.symlink(f"../real/{number}.png", f"links/{number}.png")
        Path(f"scans/IM{number}").write_bytes(bytes(128) + b"DICM" + bytes(500))
    assert "DICOM" in fails("compress", "scans")
    assert "--stack FOLDER/*" in fails("compress", "links")
    tsvd("compress", "--stack", *Path("links").iterdir(), "-o", "a.tsvd")
    tsvd("compress", "real")
    shutil.copy("real/0.png", "real/3.png")
    assert "3.png" in fails("verify", "real.tsvd", "real")
