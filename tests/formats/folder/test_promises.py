"""What holds for every file of a folder, as its own reader sees it."""

import csv
import json
import os
import zipfile
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import scipy.io
import tifffile
from PIL import Image

import tsvdcli
from tests.helpers import kept_reasons, picture, relative_error, smooth, tree_listing

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def save(name, values, **options):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".npy":
        np.save(path, values)
    elif path.suffix == ".npz":
        np.savez(path, v=values)
    elif path.suffix == ".tif":
        tifffile.imwrite(path, values, **options)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("v", data=values, **options)
    else:
        Image.fromarray(values).save(path, **options)


def load(name):
    path = Path(name)
    if path.suffix == ".npy":
        return np.load(path)
    if path.suffix in (".npz", ".h5"):
        with (np.load if path.suffix == ".npz" else h5py.File)(path) as file:
            return file["v"][...]
    if path.suffix == ".tif":
        return tifffile.imread(path)
    with Image.open(path if path.exists() else path.with_suffix(".png")) as image:
        return np.asarray(image)


def there_and_back(tsvd, *options):
    """From the folder a to the folder b. Returns the report, and each file's relative error."""
    report = tsvd("compress", "a", "--json", *options).report
    tsvd("decompress", "a.tsvd", "-o", "b")
    checked = tsvd("verify", "a.tsvd", "a", "--json", "--strict").report
    worst = report["worst_file"]["relative_error"]
    assert checked["worst_file"]["relative_error"] == pytest.approx(worst, rel=1e-5)
    errors = {}
    for name in tree_listing("a"):
        if Path(name).suffix in (".npy", ".npz", ".h5", ".tif", ".png", ".jpg"):
            before, after = load(f"a/{name}"), load(f"b/{name}")
            is_same = before.dtype == after.dtype and np.array_equal(before, after, equal_nan=True)
            valid = np.isfinite(before)
            errors[name] = 0.0 if is_same else relative_error(before[valid], after[valid])
    return report, errors


def mixed_tree(rng):
    """Stacks and grids at many scales, some photographs, and labels. Returns the labels' names."""
    for stack in range(rng.integers(1, 3)):
        kinds = [("png", "u1"), ("tif", "u2"), ("tif", "f4"), ("npy", "f8"), ("npy", "c8")]
        suffix, dtype = [*kinds, ("npy", "i4"), ("h5", "f4")][rng.integers(7)]
        grid = [(5,), (20,), (2, 9), (4, 5), (2, 2, 3)][rng.integers(5)]
        frame = (36 + stack, 30, *[3] * (suffix == "png" and rng.random() < 0.5))
        values = 1.2 + smooth((*grid, *frame), rng.integers(99), rng.choice([0.001, 0.05]))
        # The brightness varies along one axis of the grid, or from file to file.
        spread = grid if rng.random() < 0.5 else (grid[0], *[1] * (len(grid) - 1))
        decades = {"u1": 2, "u2": 4, "i4": 6}.get(dtype, rng.choice([1, 9]))
        scales = 10.0 ** (-decades * rng.random(spread) ** 2) * (rng.random(grid) > 0.05)
        top = {"u1": 100, "u2": 25_000, "i4": 1e8}.get(dtype, 10.0 ** rng.integers(-20, 20))
        for cell in np.ndindex(grid):
            one = (values[cell] * scales[cell] * top).astype(dtype)
            if dtype in ("f4", "f8") and rng.random() < 0.2:
                one[:3] = np.nan
            if rng.random() > 0.04:
                save(f"a/s{stack}/" + "/".join(f"n{k}" for k in cell) + f".{suffix}", one)
    for k in range(rng.choice([0, 2])):
        save(f"a/photos/{k}.jpg", picture((40, 48, 3), k), quality=int(rng.choice([30, 95])))
    labels = {
        "y_train.npy": rng.integers(0, 1000, 600),
        "y_test.npy": rng.integers(0, 1000, 600),
        "fold1/y.npy": rng.integers(0, 500, 700).astype("f8"),
        "fold2/y.npy": rng.integers(0, 500, 700).astype("f8"),
        "pairs.npy": rng.integers(0, 9000, (300, 2)),
        "cell_labels.npy": rng.integers(0, 900, (4, 20, 20)),
        "ids.npz": rng.integers(0, 5000, 800),
    }
    chosen = [name for name in labels if rng.random() < 0.6]
    for name in chosen:
        save(f"a/{name}", labels[name])
    return chosen


@pytest.mark.parametrize("seed", range(int(os.environ.get("TSVD_PROPERTY_CASES", 160)) // 10))
def test_with_no_target_every_file_of_a_mixed_tree_is_within_three_percent(tsvd, seed):
    rng = np.random.default_rng(seed)
    labels = mixed_tree(rng)
    options = [(), ("--memory", "1M"), ("--effort", "fast"), ("--each",)][seed % 4]
    report, errors = there_and_back(tsvd, *options)
    assert max(errors.values()) <= 0.03
    assert not any(errors[name] for name in labels if "--each" not in options or "cell" not in name)
    assert report["worst_file"]["relative_error"] == pytest.approx(max(errors.values()), rel=1e-4)
    assert errors[report["worst_file"]["name"]] == pytest.approx(max(errors.values()), rel=1e-4)


def dim_beside_bright():
    scene = 1.2 + smooth((20, 24, 32))
    for k, frame in enumerate(scene):
        save(
            f"a/{'bright' if k < 7 else 'dim'}/{k}.tif",
            (frame * (6000 if k < 7 else 60)).astype("u2"),
        )


def test_with_a_target_the_worst_file_is_in_every_form_of_report(tsvd):
    dim_beside_bright()
    report, errors = there_and_back(tsvd, "--tol", 0.02)
    name, error = max(errors.items(), key=lambda item: item[1])
    assert error > 0.1 and report["worst_file"] == {
        "name": name,
        "relative_error": pytest.approx(error),
    }
    assert tsvd("info", "a.tsvd", "--json").report["worst_file"] == report["worst_file"]
    assert name in tsvd("info", "a.tsvd", "--report", "r.html").out + tsvd("info", "a.tsvd").err
    assert name in Path("r.html").read_text()
    tsvd("info", "a.tsvd", "--report", "r.csv")
    (row,) = csv.DictReader(Path("r.csv").read_text().splitlines())
    assert (row["worst_file"], float(row["worst_file_relative_error"])) == (
        name,
        pytest.approx(error),
    )


def test_verify_holds_each_file_to_its_promise_only_if_the_archive_made_it(tsvd):
    dim_beside_bright()
    tsvd("compress", "a")
    save("a/dim/9.tif", load("a/dim/9.tif") + 5)  # far too little to matter to the whole stack
    assert "dim/9.tif" in tsvd("verify", "a.tsvd", "a", status=1).err
    with zipfile.ZipFile("a.tsvd") as new, zipfile.ZipFile("old.tsvd", "w") as old:
        manifest = json.loads(new.read("manifest"))
        del manifest["arrays"][0]["file_tol"]
        for name in new.namelist():
            old.writestr(name, json.dumps(manifest) if name == "manifest" else new.read(name))
    assert tsvd("verify", "old.tsvd", "a", "--json").report["worst_file"]["name"] == "dim/9.tif"


def test_plain_factors_keep_the_promise_too(tsvd):
    dim_beside_bright()
    tsvd("compress", "a", "-o", "f.npz")
    tsvd("decompress", "f.npz", "-o", "b")
    names = [name for name in tree_listing("a") if name.endswith(".tif")]
    assert max(relative_error(load(f"a/{n}"), load(f"b/{n}")) for n in names) <= 0.03


def test_the_change_of_the_mean_is_reported_and_warned_of(tsvd):
    rng = np.random.default_rng(0)
    rate = np.full((10, 128, 128), 0.1)
    for frame in rate:
        frame[tuple(rng.integers(0, 128, (2, 4)))] = rng.uniform(300, 1000, 4)
    np.save("a.npy", counts := rng.poisson(rate).astype("u4"))
    report = tsvd("compress", "a.npy", "--tol", 0.03, "--json").report
    change = abs(tsvdcli.open("a.npy.tsvd")[...].sum() / counts.sum() - 1)
    assert change > 0.1 and report["mean_change"] == pytest.approx(change, rel=0.01)
    assert any("has moved by" in warning for warning in report["warnings"])
    assert tsvd("info", "a.npy.tsvd", "--json").report["mean_change"] == report["mean_change"]


@pytest.mark.parametrize("dtype", ["i8", "f4"])
@pytest.mark.parametrize("shape", [(3000,), (60, 50)])
def test_whole_numbers_of_few_axes_stay_exact_alone_unless_a_target_is_given(tsvd, dtype, shape):
    values = (5000 + 3000 * smooth(shape)).round().astype(dtype)
    assert np.array_equal(tsvdcli.decompress(tsvdcli.compress(values)), values)
    assert not np.array_equal(tsvdcli.decompress(tsvdcli.compress(values, 0.01)), values)
    np.save("a.npy", values)
    assert tsvd("compress", "a.npy", "-o", "f.npz", "--json").report["stored_as_factors"]


def test_different_arrays_in_a_folder_are_judged_as_in_an_npz(tsvd):
    arrays = {
        "cube": smooth((8, 20, 20)), "matrix": smooth((30, 40)), "lat": smooth((8, 20, 21)),
        "weights": smooth((500,)),
    }  # fmt: skip
    np.savez("all.npz", **arrays)
    for name, values in arrays.items():
        save(f"a/{name}.npy", values)
    in_npz = tsvd("compress", "all.npz", "--tol", 0.05, "--json").report["arrays"]
    report, errors = there_and_back(tsvd, "--tol", 0.05)
    assert [name for name, error in errors.items() if error] == ["cube.npy"]
    assert {(*a["shape"], a["reason"]) for a in report["arrays"]} == {
        (*a["shape"], a["reason"]) for a in in_npz
    }


def noisy_photograph(seed):
    grain = np.random.default_rng(seed).normal(0, 12, (96, 96, 3))
    return (picture((96, 96, 3), seed) + grain).clip(0, 255).astype("u1")


def test_photographs_that_are_smaller_as_they_are_stay_so_beside_a_stack_that_shrinks(tsvd):
    for k in range(4):
        save(f"a/{k}.jpg", noisy_photograph(k), quality=50)
        save(f"a/{k}.tif", picture((40, 40), k, 4000, "u2"))
    report, errors = there_and_back(tsvd, "--strict")
    assert kept_reasons(report) == {"images_96x96x3_uint8": "smaller as it is"}
    assert report["output_bytes"] < report["source_bytes"] and errors["0.tif"]
    assert Path("b/2.jpg").read_bytes() == Path("a/2.jpg").read_bytes()
    pixels = [load(f"a/{k}.jpg") for k in range(4)]
    assert np.array_equal(tsvdcli.open("a.tsvd", "images_96x96x3_uint8")[...], pixels)
    tsvd("decompress", "a.tsvd", "-o", "all.npz")
    assert np.array_equal(np.load("all.npz")["images_96x96x3_uint8"], pixels)
    assert not tsvd("compress", "a", "-f", "--factored-only", "--json").report["kept_arrays"]


def write_repetitive(name):
    """One random row many times over, which deflate finds and a transform does not."""
    row = np.random.default_rng(0).random(997, "f4")
    values = np.resize(row, (3, 128, 160))
    if name.endswith(".jpg"):
        save(name, noisy_photograph(0), quality=50)
        return load(name)
    if name.endswith(".nc"):
        with netCDF4.Dataset(name, "w") as file:
            dims = [
                file.createDimension(*pair).name for pair in zip("zyx", values.shape, strict=True)
            ]
            file.createVariable("v", "f4", dims, zlib=True, shuffle=False)[...] = values
    elif name.endswith(".npz"):
        np.savez_compressed(name, v=values)
    elif name.endswith(".mat"):
        scipy.io.savemat(name, {"v": np.resize(row, (160, 128, 3)).T}, do_compression=True)
        return scipy.io.loadmat(name)["v"]
    else:
        save(name, values, compression="zlib", rowsperstrip=128, photometric="minisblack")
    return values


@pytest.mark.parametrize("name", ["a.jpg", "a.nc", "a.npz", "a.mat", "a.tif"])
def test_a_file_that_would_grow_is_kept_and_its_values_can_still_be_read(tsvd, name):
    values = write_repetitive(name)
    report = tsvd("compress", name, "-o", "a.tsvd", "--json", "--strict").report
    assert report["output_bytes"] < os.path.getsize(name) + 1000
    assert "smaller as it is" in kept_reasons(report).values()
    tsvd("verify", "a.tsvd", name, "--strict")
    tsvd("decompress", "a.tsvd", "-o", "b" + name[1:])
    assert Path("b" + name[1:]).read_bytes() == Path(name).read_bytes()
    assert np.array_equal(tsvdcli.open("a.tsvd")[...], values)
    tsvd("decompress", "a.tsvd", "-o", "b.npy")
    assert np.array_equal(np.load("b.npy"), values)


def test_a_container_that_would_grow_is_kept_in_a_folder_too(tsvd):
    os.mkdir("a")
    values = write_repetitive("a/one.nc")
    save("a/three.h5", values[::-1], compression="gzip", chunks=values.shape)
    save("a/two.npy", smooth((8, 20, 20)))
    report, errors = there_and_back(tsvd, "--strict")
    assert errors["two.npy"] and "smaller as it is" in kept_reasons(report).values()
    assert Path("b/one.nc").read_bytes() == Path("a/one.nc").read_bytes()
    assert np.array_equal(tsvdcli.open("a.tsvd", "one.nc/v")[...], values)
    tsvd("decompress", "a.tsvd", "--dataset", "v", "-o", "v.npy")
    assert np.array_equal(np.load("v.npy"), [values, load("b/three.h5")])


@pytest.mark.parametrize("source", ["a", "a/tile.jpg"])
def test_a_jpeg_that_a_world_file_places_keeps_its_name(tsvd, source):
    save("a/tile.jpg", picture((64, 64, 3)), quality=98)
    save("a/plain.jpg", picture((64, 64, 3), 1), quality=98)
    Path("a/tile.jgw").write_text("1\n0\n0\n-1\n500000\n4000000\n")
    report = tsvd("compress", source, "-o", "a.tsvd", "--tol", 0.1, "--json").report
    assert list(kept_reasons(report).values()) == ["JPEG that other files refer to"]
    os.mkdir("b")
    tsvd("decompress", "a.tsvd", "-o", "b" + source[1:])
    assert Path("b/tile.jpg").read_bytes() == Path("a/tile.jpg").read_bytes()
    assert Path("b/plain.png").exists() == (source == "a")


@pytest.mark.parametrize("suffix", ["tif", "png"])
def test_what_an_aux_file_declares_holds_for_gdal(tsvd, suffix):
    declared = "<NoDataValue>9.00000E+02</NoDataValue><Offset>-450</Offset><Scale>0.5</Scale>"
    for k in range(3):
        values = 800 + picture((48, 48), k, 200, "u2")
        values[:6] = 900
        save(f"a/{k}.{suffix}", values)
        text = f'<PAMDataset><PAMRasterBand band="1">{declared}</PAMRasterBand></PAMDataset>'
        Path(f"a/{k}.{suffix}.aux.xml").write_text(text)
    there_and_back(tsvd, "--tol", 0.1)

    def seen(folder):
        for k in range(3):
            with rasterio.open(f"{folder}/{k}.{suffix}") as file:
                yield file.read(1, masked=True) * file.scales[0] + file.offsets[0]

    before, after = (np.ma.stack(list(seen(folder))) for folder in "ab")
    assert before.mask.any() and np.array_equal(before.mask, after.mask)
    assert 0 < relative_error(before.compressed(), after.compressed()) <= 0.1


def test_each_compresses_what_images_would_have_kept_exact(tsvd):
    dim_beside_bright()
    save("a/bands/cube.npy", smooth((10, 30, 30)))
    save("a/bands/faint.npy", smooth((10, 30, 30), 1) / 1000)
    np.savez("a/pair.npz", v=smooth((9, 20, 20)), w=smooth((9, 20, 20), 1))
    names = ["bands/cube.npy", "bands/faint.npy", "pair.npz"]
    run = tsvd("compress", "a", "--tol", 0.05, "-o", "plain.tsvd")
    size = sum(os.path.getsize(f"a/{name}") for name in names)
    assert f"{size:,} bytes" in run.out + run.err and "--each" in run.out + run.err

    report, errors = there_and_back(tsvd, "--tol", 0.05, "--each")
    assert report["passed_over_bytes"] == 0 and all(0.02 < errors[name] <= 0.05 for name in names)
    dim = [[load(f"{top}/dim/{k}.tif") for k in range(7, 20)] for top in "ab"]
    assert relative_error(*dim) <= 0.05
    assert not tsvd("compress", "a", "--tol", 0.05, "--each", "--skip-existing", "--json").report[
        "warnings"
    ]
    assert tsvd("compress", "a", "--tol", 0.05, "--skip-existing", "--json").report["warnings"]
