"""Folders whose files hold named arrays, or several, read back by each format's own library."""

import os
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import scipy.io
import xarray

import tsvdcli
from tests.formats.folder.test_choosing import shapes
from tests.formats.folder.test_reading import save, there_and_back
from tests.helpers import picture, relative_error, smooth, tree_listing
from tests.pipeline.test_verifier import classic, folder
from tsvdcli import ArchiveError
from tsvdcli.archive.packed import PackedArchive
from tsvdcli.formats.folder import writing
from tsvdcli.formats.folder.files import Opening

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
DIMS = ("time", "y", "x")
T = (280 + 5 * smooth((12, 20, 24))).astype("f4")
U = (1e-3 * smooth((12, 20, 24), 1)).astype("f4")
GRID = np.random.default_rng(0).normal(size=(20, 24))


def write_days(root="in", **options):
    Path(root).mkdir(exist_ok=True)
    for day in range(4):
        part = slice(3 * day, 3 * day + 3)
        variables = {"t": (DIMS, T[part], {"units": "K"}), "u": (DIMS, U[part], {"units": "m/s"})}
        coordinates = {"time": np.arange(12.0)[part], "nav_lat": (DIMS[1:], GRID)}
        data = xarray.Dataset(variables, coordinates, {"day": day})
        data.to_netcdf(f"{root}/day{day}.nc", **options)


def restored(name, root="out"):
    return np.concatenate([xarray.load_dataset(f"{root}/day{k}.nc")[name] for k in range(4)])


def same_bytes(name):
    return Path("in", name).read_bytes() == Path("out", name).read_bytes()


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_each_variable_meets_the_bound_by_itself_and_all_else_comes_back(tsvd, kind):
    write_days(format=kind)
    Path("in/README").write_text("four days")
    report = there_and_back(tsvd, "--tol", 0.0004, "--strict")
    assert shapes(report).items() >= {"t": [4, 3, 20, 24], "u": [4, 3, 20, 24]}.items()
    assert tree_listing("out") == tree_listing("in")
    assert 0 < relative_error(T, restored("t")) <= 0.0004
    assert 0 < relative_error(U, restored("u")) <= 0.0004
    before, after = (xarray.load_dataset(f"{root}/day2.nc") for root in ("in", "out"))
    xarray.testing.assert_identical(before.drop_vars(["t", "u"]), after.drop_vars(["t", "u"]))


def test_rules_reach_variables_files_and_a_variable_of_one_file(tsvd):
    write_days()
    rules = ["*.nc:max-error=0.5", "u:max-error=1e-5", "day1.nc/t:max-error=0.01"]
    there_and_back(
        tsvd, *(word for rule in rules for word in ("--rule", rule)), "--exact", "day3.nc"
    )
    errors = np.abs(restored("t") - T).reshape(4, -1).max(1)
    assert 0 < errors[1] <= 0.01 < errors[0] <= 0.5
    assert 0 < np.abs(restored("u") - U).max() <= 1e-5
    assert same_bytes("day3.nc")
    np.testing.assert_array_equal(restored("nav_lat")[:20], GRID)


def test_a_rule_keeps_one_variable_exact_or_is_refused_if_it_matches_none(tsvd, fails):
    write_days()
    there_and_back(tsvd, "--exact", "u", "--exact", "nav_lat")
    np.testing.assert_array_equal(restored("u"), U)
    assert relative_error(T, restored("t")) > 0
    assert "choose from: t, u" in fails("compress", "in", "-f", "--exact", "v")


@pytest.mark.parametrize("other", [("pr", "K"), ("tas", "degC")], ids=["name", "units"])
def test_files_of_one_shape_are_stacked_only_if_they_are_one_variable(tsvd, other):
    Path("in").mkdir()
    xarray.Dataset({"tas": (DIMS, T, {"units": "K"})}).to_netcdf("in/a.nc")
    xarray.Dataset({other[0]: (DIMS, U, {"units": other[1]})}).to_netcdf("in/b.nc")
    names = list(shapes(there_and_back(tsvd, "--tol", 0.01)))
    assert names == (["tas", "pr"] if other[0] == "pr" else ["a.nc/tas", "b.nc/tas"])
    assert relative_error(U, xarray.load_dataarray("out/b.nc")) <= 0.01
    assert tsvd("compress", "in", "-f", "--stack", "--json").report["shape"] == [2, 12, 20, 24]


def test_a_stack_of_one_variable_also_answers_to_its_description(tsvd):
    Path("in").mkdir()
    for k in range(3):
        np.savez(f"in/{k}.npz", v=T[k])
    alias = "arrays_20x24_float32"
    there_and_back(tsvd, "--rule", f"{alias}:max-error=0.001")
    assert np.abs(tsvdcli.open("in.tsvd", alias)[...] - T[:3]).max() <= 0.001
    tsvd("decompress", "in.tsvd", "--dataset", alias, "-o", "part/")
    assert tree_listing("part") == tree_listing("in")
    tsvd("compress", "in", "-f", "--dataset", alias)


@pytest.mark.parametrize("frame", ["a.png", "a.npy"])
def test_files_of_several_arrays_stay_exact_beside_frames_until_they_are_named(tsvd, frame):
    write_days()
    save("in/a.png", picture((12, 12))) if frame == "a.png" else np.save("in/a.npy", T)
    warnings = " ".join(there_and_back(tsvd)["warnings"])
    assert all(same_bytes(f"day{day}.nc") for day in range(4))
    assert ("--rule '*.nc:" in warnings) == (frame == "a.npy")
    for pattern, lossy in (("t", [True, False]), ("*.nc", [True, True])):
        tsvd("compress", "in", "-f", "--rule", f"{pattern}:tol=0.01")
        tsvd("decompress", "in.tsvd", "-f", "-o", "out")
        assert [relative_error(x, restored(n)) > 0 for n, x in (("t", T), ("u", U))] == lossy


def test_matrices_reach_into_the_files(tsvd):
    Path("in").mkdir()
    for k in range(3):
        xarray.Dataset({"t": (DIMS[1:], T[k]), "u": (DIMS[1:], U[k])}).to_netcdf(f"in/{k}.nc")
    report = there_and_back(tsvd, "--tol", 0.01)
    assert report["max_error"] == 0
    assert "three or more axes" in " ".join(report["warnings"])
    for options in (["--rule", "u:tol=0.01"],):
        tsvd("compress", "in", "-f", "--tol", 0.01, *options)
        assert 0 < relative_error(U[:3], tsvdcli.open("in.tsvd", "u")[...]) <= 0.01


SAVERS = {
    "npz": (lambda name, arrays: np.savez(name, **arrays), np.load),
    "mat": (scipy.io.savemat, scipy.io.loadmat),
}


@pytest.mark.parametrize("suffix", SAVERS)
def test_an_array_that_repeats_is_stored_once(tsvd, suffix):
    write, read = SAVERS[suffix]
    Path("in").mkdir()
    for k in range(6):
        arrays = {"t": T[2 * k : 2 * k + 2], "depth": U[:2], "grid": GRID * (1 + k % 2)}
        write(
            f"in/{k}.{suffix}", arrays | {"step": np.array([[k]], ">i4"), "none": np.zeros((0, 0))}
        )
    found = shapes(there_and_back(tsvd, "--tol", 0.01))
    assert (found["t"], found["depth"], found["step"]) == ([6, 2, 20, 24], [2, 20, 24], [6, 1, 1])
    assert [shape for name, shape in found.items() if name.endswith("/grid")] == [[20, 24]] * 2
    for k in range(6):
        arrays = read(f"out/{k}.{suffix}")
        assert 0 < relative_error(U[:2], arrays["depth"]) <= 0.01
        np.testing.assert_array_equal(arrays["grid"], GRID * (1 + k % 2))
        assert (arrays["step"].tolist(), arrays["none"].shape) == ([[k]], (0, 0))


def test_text_records_and_scalars_are_stacked_exactly(tsvd):
    Path("in").mkdir()
    others = [
        {"site": np.array(f"s{k}"), "when": np.array([(k, 0.5)], ">i2,<f8"), "n": np.array(k)}
        for k in range(3)
    ]
    for k, arrays in enumerate(others):
        np.savez(f"in/{k}.npz", t=T + k, **arrays)
    there_and_back(tsvd)
    for k, arrays in enumerate(others):
        for name, values in arrays.items():
            np.testing.assert_array_equal(np.load(f"out/{k}.npz")[name], values, strict=True)


def test_files_may_differ_in_length_and_in_their_variables(tsvd):
    Path("in").mkdir()
    parts = {"a": (0, 5, "tu"), "b": (5, 7, "uv"), "c": (7, 12, "tuv")}
    for name, (start, stop, variables) in parts.items():
        with h5py.File(f"in/{name}.h5", "w") as file:
            for k, variable in enumerate(variables):
                file[f"g/{variable}"] = U[start:stop] * 100**k
    report = there_and_back(tsvd, "--max-error", 1e-4)
    assert shapes(report)["arrays_5x20x24_float32/g/u"] == [2, 5, 20, 24]
    for name, (_, _, variables) in parts.items():
        with h5py.File(f"in/{name}.h5") as before, h5py.File(f"out/{name}.h5") as after:
            for path in (f"g/{variable}" for variable in variables):
                assert np.abs(before[path][...] - after[path][...]).max() <= 1e-4
                np.testing.assert_array_equal(
                    tsvdcli.open("in.tsvd", f"{name}.h5/{path}")[...], after[path]
                )


def test_geotiffs_with_overviews_are_each_compressed_as_if_alone(tsvd):
    Path("in").mkdir()
    bands = [picture((1, 64, 64), k, top=top, dtype="u2") for k, top in enumerate((60000, 300))]
    for k, band in enumerate(bands):
        options = {"dtype": "uint16", "compress": "deflate"}
        with rasterio.open(f"in/B{k}.tif", "w", "GTiff", 64, 64, 1, **options) as file:
            file.write(band)
            file.build_overviews([2])
    there_and_back(tsvd, "--tol", 0.02)
    for k in range(2):
        for level in ({}, {"overview_level": 0}):
            with (
                rasterio.open(f"in/B{k}.tif", **level) as before,
                rasterio.open(f"out/B{k}.tif", **level) as after,
            ):
                assert 0 < relative_error(before.read(), after.read()) <= 0.02


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_dataset_takes_one_variable_with_its_coordinates_both_ways(tsvd, fails, kind):
    write_days(format=kind)
    tsvd("compress", "in", "-o", "all.tsvd")
    tsvd("decompress", "all.tsvd", "--dataset", "u", "-o", "part/")
    assert "only the chosen" in " ".join(there_and_back(tsvd, "--dataset", "u")["warnings"])
    for root in ("part", "out"):
        with netCDF4.Dataset(f"{root}/day3.nc") as file:
            assert set(file.variables) == {"u", "time", "nav_lat"}
        assert relative_error(U, restored("u", root)) <= 0.01
    tsvd("decompress", "all.tsvd", "--include", "day2.nc", "-o", "one/")
    assert os.listdir("one") == ["day2.nc"]
    tsvd("decompress", "all.tsvd", "--dataset", "day2.nc/time", "-o", "time.npy")
    assert np.load("time.npy").tolist() == [6, 7, 8]
    assert "choose from: t, u" in fails("decompress", "all.tsvd", "--dataset", "v", "-o", "no")


@pytest.mark.parametrize("most_held", [100, 1 << 28])
def test_each_tile_is_decoded_once_and_each_file_surveyed_once(
    tsvd, decoded, monkeypatch, most_held
):
    Path("in").mkdir()
    for k in range(8):
        np.savez(f"in/{k}.npz", a=smooth((6, 30, 30), k), b=smooth((3, 30, 30), k).astype("f4"))
    opened, source = [], Opening.source
    monkeypatch.setattr(writing, "_MOST_HELD", most_held)
    monkeypatch.setattr(
        Opening, "source", lambda self, root: opened.append(root.name) or source(self, root)
    )
    report = tsvd("compress", "in", "--memory", "1M", "--tol", 0.05, "--json").report
    assert opened.count("in") == 8
    decoded.clear()
    tsvd("decompress", "in.tsvd", "-o", "out")
    assert len(decoded) == sum(array["tiles"] for array in report["arrays"]) > 2
    stack = [np.load(f"out/{k}.npz")["a"] for k in range(8)]
    np.testing.assert_array_equal(stack, tsvdcli.open("in.tsvd", "a")[...])


def test_names_that_clash_on_a_disk_that_ignores_case_are_no_damage(tsvd, fails, monkeypatch):
    def lexists(path):
        folder, name = os.path.split(path)
        return os.path.isdir(folder or ".") and name.lower() in map(
            str.lower, os.listdir(folder or ".")
        )

    os.mkdir("in")
    np.save("in/a.npy", np.zeros((4, 5, 6)))
    for name in ("notes.txt", "NOTES.txt"):
        Path("in", name).write_text(name)
    tsvd("compress", "in")
    monkeypatch.setattr(os.path, "lexists", lexists)
    line = fails("decompress", "in.tsvd", "-o", "out")
    assert "ignores case" in line
    assert "damaged" not in line
    tsvd("decompress", "in.tsvd", "-o", "out", "--exclude", "NOTES.txt")


@pytest.mark.parametrize("suffix", [".cdf", ".nc3", ".netcdf"])
def test_netcdf_files_under_their_other_suffixes(tsvd, suffix):
    os.mkdir("in")
    for day in range(3):
        classic(f"in/{day}{suffix}")
    assert tsvd("compress", "in", "--tol", 0.05, "--json").report["relative_error"] > 0
    tsvd("verify", "in.tsvd", "in", "--strict")


@pytest.mark.parametrize("where", ["-o out/", "--output-dir out/deep/", "-o out"])
def test_a_failed_restore_leaves_no_folder_but_one_that_was_there(tsvd, fails, monkeypatch, where):
    def damaged(*_):
        raise ArchiveError("the archive is damaged")

    folder("in")
    tsvd("compress", "in", "--tol", 0.05)
    monkeypatch.setattr(PackedArchive, "decode", damaged)
    for _ in range(2):
        assert "damaged" in fails("decompress", "in.tsvd", *where.split())
        os.makedirs("out", exist_ok=True)
