"""HDF5, netCDF, MATLAB, npz, TIFF and raw files as people save them."""

import gzip
import pickle
import subprocess
import sys
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray

import tsvdcli
from tests.helpers import picture, relative_error, smooth
from tsvdcli.formats.registry import open_source
from tsvdcli.selection import Selection

FIELD = smooth((12, 20, 30)).astype(np.float32)


def round_trip(tsvd, name, *options):
    """The report, and the name of the restored file."""
    report = tsvd("compress", name, "--json", *options).report
    back = "back" + Path(name).suffix
    tsvd("decompress", f"{name}.tsvd", "-o", back)
    tsvd("verify", f"{name}.tsvd", name)
    return report, back


@pytest.mark.parametrize("memory", ["2G", "1M"])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", ["<f4", ">f8", ">i2"])
@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_numpy_files_keep_byte_order_and_memory_order(tsvd, name, dtype, order, memory):
    values = np.array(1000 * smooth((30, 40, 50)), dtype, order=order)
    (np.save if name == "a.npy" else np.savez)(name, values)
    _, back = round_trip(tsvd, name, "--memory", memory)
    restored = np.load(back) if name == "a.npy" else np.load(back)["arr_0"]
    assert (restored.dtype, np.isfortran(restored)) == (values.dtype, order == "F")
    assert 0.009 < relative_error(values, restored) <= 0.01


def test_arrays_appended_to_an_npy_file_are_not_lost(tsvd):
    with open("a.npy", "wb") as file:
        np.save(file, FIELD)
        np.save(file, [1, 2, 3])
    with open(round_trip(tsvd, "a.npy")[1], "rb") as file:
        assert np.load(file).shape == FIELD.shape
        assert np.load(file).tolist() == [1, 2, 3]


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_npz_compresses_tensors_and_keeps_the_rest(tsvd):
    rest = {"x": np.linspace(0, 1, 30), "label": np.array("é"), "t": np.zeros(2, [("λ", "f4")])}
    np.savez_compressed("a.npz", field=FIELD, **rest)
    report, back = round_trip(tsvd, "a.npz")
    assert [array["name"] for array in report["arrays"]] == ["field", *rest]
    with np.load(back) as file:
        assert 0 < relative_error(FIELD, file["field"]) <= 0.01
        for name, values in rest.items():
            np.testing.assert_array_equal(file[name], values, strict=True)


@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize("archive", ["a.tsvd", "a.npz"])
def test_an_hdf5_file_comes_back_whole(tsvd, libver, archive):
    with h5py.File("other.h5", "w") as file:
        file["far"] = FIELD
    storages = {
        "plain": {},
        "g/gzip": {"chunks": (5, 7, 9), "compression": "gzip", "shuffle": True, "fletcher32": True},
        "g/one chunk": {"chunks": FIELD.shape, "compression": "lzf"},
        "growing": {"chunks": (1, 20, 30), "maxshape": (None, 20, 30)},
        "plugin": dict(hdf5plugin.Zstd()),
    }
    with h5py.File("a.h5", "w", libver=libver, userblock_size=512) as file:
        for name, storage in storages.items():
            file.create_dataset(name, data=FIELD, **storage).attrs["units"] = "K"
        file.create_dataset("rounded", data=FIELD, scaleoffset=1)
        file["x"], file["text"] = np.linspace(0, 1, 30), ["α", "β"]
        file["flags"], file["nothing"] = FIELD > 0, h5py.Empty("f4")
        file["x"].make_scale("x")
        file["plain"].dims[2].attach_scale(file["x"])
        file["soft"], file["hard"] = h5py.SoftLink("/g/gzip"), file["plain"]
        file["external"] = h5py.ExternalLink("other.h5", "far")
        file.attrs["pointer"] = file["g"].ref
    report = tsvd("compress", "a.h5", "-o", archive, "--json").report
    tsvd("decompress", archive, "-o", "back.h5")
    assert len(report["arrays"]) == len(storages)
    with h5py.File("a.h5") as before, h5py.File("back.h5") as after:
        for name in storages:
            assert 0 < relative_error(FIELD, after[name][...]) <= 0.01
            assert after[name].attrs["units"] == "K"
            for key in ("chunks", "compression", "maxshape"):
                assert getattr(after[name], key) == getattr(before[name], key)
        for name in ("x", "text", "flags", "rounded"):
            np.testing.assert_array_equal(after[name][...], before[name][...])
        assert after["plain"].dims[2][0] == after["x"]
        assert after["hard"] == after["plain"]
        assert after[after.attrs["pointer"]] == after["g"]
        assert after.get("soft", getlink=True).path == "/g/gzip"
        assert after.get("external", getlink=True).filename == "other.h5"


def test_netcdf_opens_in_xarray_as_before(tsvd):
    values = 280 + 5 * FIELD
    values[:, :6, :9] = np.nan
    dims = ("time", "y", "x")
    data = xarray.Dataset(
        {"t": (dims, values, {"units": "K"}), "packed": (dims, values)},
        {"time": np.arange(12).astype("M8[D]"), "x": np.arange(30.0), "height": (dims, FIELD)},
        {"title": "test"},
    )
    packing = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 280, "_FillValue": -32767}
    encoding = {"t": {"_FillValue": np.float32(9.97e36), "zlib": True}, "packed": packing}
    data.to_netcdf("a.nc", engine="h5netcdf", encoding=encoding, unlimited_dims=["time"])
    _, back = round_trip(tsvd, "a.nc", "--psnr", 50)
    with xarray.open_dataset("a.nc") as before, xarray.open_dataset(back) as after:
        xarray.testing.assert_identical(before.drop_vars(before), after.drop_vars(after))
        xarray.testing.assert_allclose(before, after, rtol=0, atol=0.2)
        assert after["t"].attrs == {"units": "K"}
        assert not after["t"].equals(before["t"])


@pytest.mark.parametrize("dtype", ["i2", "f2"])
@pytest.mark.parametrize("target", [("--tol", 0.2), ("--max-error", 1)])
def test_no_valid_value_comes_back_as_a_fill_value_inside_the_range(tsvd, dtype, target):
    values = np.rint(8 * smooth((20, 30, 30), noise=0.1)).astype(dtype)
    with h5py.File("a.h5", "w") as file:
        file["v"] = values
        file["v"].attrs["missing_value"] = [0.0, -3.0]
    with h5py.File(round_trip(tsvd, "a.h5", *target)[1]) as file:
        restored = file["v"][...]
    assert (restored != values).any()
    for fill in (0, -3):
        np.testing.assert_array_equal(restored == fill, values == fill)


def test_a_chosen_dataset_keeps_its_path_and_attributes(tsvd, fails):
    with h5py.File("a.h5", "w") as file:
        file["g/matrix"], file["cube"] = FIELD[0], FIELD
        file["g/matrix"].attrs["note"] = "kept"
    assert "cube, g/matrix" in fails("compress", "a.h5", "--dataset", "matrix")
    report, back = round_trip(tsvd, "a.h5", "--dataset", "/g/matrix")
    assert any("keep the original" in warning for warning in report["warnings"])
    with h5py.File(back) as file:
        assert (list(file), file["g/matrix"].attrs["note"]) == (["g"], "kept")
        assert 0 < relative_error(FIELD[0], file["g/matrix"][...]) <= 0.01


def test_a_file_of_matrices_is_kept_exactly_and_says_so(tsvd):
    with h5py.File("a.h5", "w") as file:
        file["matrix"] = FIELD[0]
    assert any("--dataset" in warning for warning in round_trip(tsvd, "a.h5")[0]["warnings"])
    np.testing.assert_array_equal(tsvdcli.open("a.h5.tsvd")[...], FIELD[0])


def test_a_missing_filter_plugin_is_named(tsvd, monkeypatch):
    monkeypatch.delenv("HDF5_PLUGIN_PATH", raising=False)  # importing netCDF4 sets it
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("v", data=FIELD, **hdf5plugin.Zstd())
    script = "import sys; sys.modules['hdf5plugin'] = None; import tsvdcli.__main__ as m; m.main()"
    done = subprocess.run(
        [sys.executable, "-c", script, "compress", "a.h5"], capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "pip install hdf5plugin" in done.stderr


@pytest.mark.parametrize("deflated", [False, True])
def test_a_version_5_mat_file(tsvd, deflated):
    variables = {
        "X": FIELD,
        "Z": FIELD * (1 + 2j),
        "name": "run 3",
        "s": {"k": 2},
        "mask": FIELD > 0,
    }
    scipy.io.savemat(
        "a.mat", variables | {"row": np.arange(5, dtype=np.int16)}, do_compression=deflated
    )
    _, back = round_trip(tsvd, "a.mat")
    assert scipy.io.whosmat(back) == scipy.io.whosmat("a.mat")
    after = scipy.io.loadmat(back, simplify_cells=True)
    assert (after["name"], after["s"], after["row"].tolist()) == (
        "run 3",
        {"k": 2},
        [0, 1, 2, 3, 4],
    )
    np.testing.assert_array_equal(after["mask"], FIELD > 0)
    for name in "XZ":
        assert 0 < relative_error(variables[name], after[name]) <= 0.01


def test_a_version_7_3_mat_file_has_matlabs_axes(tsvd):
    pairs = np.ascontiguousarray((FIELD * (1 + 2j)).T).view([("real", "f4"), ("imag", "f4")])
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file.create_dataset("X", data=FIELD.T, compression="gzip")
        file["Z"], file["mask"] = pairs, (FIELD.T > 0).astype("u1")
        for name, label in (("X", "single"), ("Z", "single"), ("mask", "logical")):
            file[name].attrs["MATLAB_class"] = np.bytes_(label)
    header = b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM"
    with open("a.mat", "r+b") as raw:
        raw.write(header)
    _, back = round_trip(tsvd, "a.mat")
    assert Path(back).read_bytes().startswith(header)
    assert relative_error(FIELD * (1 + 2j), tsvdcli.open("a.mat.tsvd", "Z")[...]) <= 0.01
    with h5py.File(back) as file:
        assert relative_error(FIELD.T, file["X"][...]) <= 0.01
        np.testing.assert_array_equal(file["mask"], FIELD.T > 0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">", "bigtiff": True},
        {"compression": "lzw", "predictor": True},
        {"tile": (16, 16)},
        {"imagej": True, "metadata": {"axes": "TZYX", "spacing": 2.5}},
        {"imagej": True, "metadata": {"axes": "TZYX", "spacing": 2.5}, "compression": "zlib"},
        {"ome": True, "metadata": {"axes": "TZYX"}, "compression": "zlib"},
    ],
    ids=str,
)
def test_a_tiff_stack_keeps_its_axes_and_metadata(tsvd, options):
    values = picture((2, 5, 32, 48), top=4000, dtype=np.uint16)
    tifffile.imwrite("a.tif", values, resolution=(7, 7), **options)
    report, back = round_trip(tsvd, "a.tif", "--memory", "1M")
    assert report["shape"] == [2, 5, 32, 48]
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile(back) as after:
        assert 0 < relative_error(values, after.asarray()) <= 0.01
        assert after.pages[0].description == before.pages[0].description
        assert after.pages[0].resolution == (7, 7)


def test_tiff_pages_of_different_sizes_keep_their_order(tsvd):
    pages = [picture(shape, k) for k, shape in enumerate([(20, 30), (8, 9, 3), (20, 30)])]
    with tifffile.TiffWriter("a.tif") as file:
        for page in pages:
            file.write(page)
    with tifffile.TiffFile(round_trip(tsvd, "a.tif", "--tol", 0)[1]) as file:
        for page, values in zip(file.pages, pages, strict=True):
            np.testing.assert_array_equal(page.asarray(), values)


def test_raw_binary(tsvd, fails):
    FIELD.astype(">f4").tofile("a.f32")
    assert "--shape and --dtype" in fails("compress", "a.f32")
    assert "28,800 bytes" in fails("compress", "a.f32", "--shape", "7x20x30", "--dtype", "f4")
    _, back = round_trip(tsvd, "a.f32", "--shape", "-1,20,30", "--dtype", ">f4")
    assert relative_error(FIELD.ravel(), np.fromfile(back, ">f4")) <= 0.01


@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("b.npz", lambda name: np.load(name)["data"]),
        ("b.h5", lambda name: h5py.File(name)["data"][...]),
        ("b.mat", lambda name: scipy.io.loadmat(name)["data"]),
        ("b.tif", tifffile.imread),
        ("b.raw", lambda name: np.fromfile(name, "f4").reshape(FIELD.shape)),
    ],
)
def test_the_outputs_suffix_picks_its_format(tsvd, name, load):
    Path("a.tsvd").write_bytes(tsvdcli.compress(FIELD))
    tsvd("decompress", "a.tsvd", "-o", name)
    np.testing.assert_array_equal(load(name), tsvdcli.open("a.tsvd")[...], strict=True)


def test_content_outranks_a_misleading_suffix(tsvd):
    with h5py.File("a.npy", "w") as file:
        file["v"] = FIELD
    report, back = round_trip(tsvd, "a.npy")
    assert report["source_format"] == "hdf5"
    assert h5py.is_hdf5(back)


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "Git LFS pointer"),
        (gzip.compress(b"x", mtime=0), "gzip"),
        (pickle.dumps([1]), "pickle"),
        (b"a,b\n1,2\n", "CSV"),
        (b"", "empty"),
        (tsvdcli.compress([1.0]), "tsvd decompress"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refused_format_is_named(fails, content, named):
    Path("a.npy").write_bytes(content)
    line = fails("compress", "a.npy")
    assert "a.npy" in line
    assert named in line


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_pickled_objects_are_refused(fails, save):
    with open("a.npy", "wb") as file:
        save(file, np.array([{}, []], object))
    assert "pickled" in fails("compress", "a.npy")


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.h5", "a.mat", "a.tif", "z.tif"])
@pytest.mark.parametrize("share", [0.001, 0.5, 0.9])
def test_a_truncated_input_is_refused(tsvd, fails, name, share):
    Path("a.tsvd").write_bytes(tsvdcli.compress(FIELD))
    tsvd("decompress", "a.tsvd", "-o", name)
    if name == "z.tif":
        tifffile.imwrite(name, FIELD, compression="zlib", metadata=None)
    data = Path(name).read_bytes()
    Path(name).write_bytes(data[: int(len(data) * share)])
    assert name in fails("compress", name)


@pytest.mark.parametrize("name", ["a.tif", "in/a.tif"])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_the_nodata_value_of_a_geotiff_is_a_gap(tsvd, name, compression):
    values = np.where(FIELD[1] > 0.2, -32767, 100 * FIELD[0]).astype(np.float32)
    Path("in").mkdir()
    tifffile.imwrite(name, values, compression=compression, extratags=[(42113, "s", 0, "-32767")])
    _, back = round_trip(tsvd, name.partition("/")[0])
    restored, valid = tifffile.imread(name.replace(name.partition("/")[0], back)), values != -32767
    np.testing.assert_array_equal(restored != -32767, valid)
    assert 0 < relative_error(values[valid], restored[valid]) <= 0.01


@pytest.mark.parametrize("archive", ["a.tsvd", "a.npz"])
def test_the_cf_conventions_for_ranges_flags_and_signs(tsvd, archive):
    counts = np.maximum(np.rint(200 * FIELD), 0).astype("i2")
    counts[:, :3], counts[:, 3] = -1, 30_000
    arrays = {
        "counts": (counts, {"valid_range": [0, 10_000]}),
        "many_invalid": (np.rint(200 * FIELD), {"valid_min": 0}),
        "flags": (picture(FIELD.shape), {"flag_masks": [1, 2, 4]}),
        "bytes": (
            picture(FIELD.shape).view("i1"),
            {"_Unsigned": "true", "_FillValue": np.int8(-100)},
        ),
    }
    with h5py.File("a.h5", "w") as file:
        for name, (values, attributes) in arrays.items():
            file.create_dataset(name, data=values).attrs.update(attributes)
    tsvd("compress", "a.h5", "--tol", 0.05, "-o", archive)
    tsvd("decompress", archive, "-o", "back.h5")
    with h5py.File("back.h5") as file:
        after = {name: file[name][...] for name in arrays}
    np.testing.assert_array_equal(after["counts"][:, :4], counts[:, :4])
    assert after["counts"][:, 4:].min() == 0
    assert 0 < relative_error(counts[:, 4:], after["counts"][:, 4:]) <= 0.05
    for name in ("many_invalid", "flags"):
        np.testing.assert_array_equal(after[name], arrays[name][0])
    assert 0 < relative_error(picture(FIELD.shape), after["bytes"].view("u1")) <= 0.05
    np.testing.assert_array_equal(after["bytes"] == -100, arrays["bytes"][0] == -100)


@pytest.mark.parametrize("when", ["compress", "decompress"])
def test_one_variable_of_a_netcdf_file_keeps_its_coordinates_and_scale(tsvd, when):
    dims = ("time", "y", "x")
    data = xarray.Dataset({"v": (dims, FIELD), "w": (dims, FIELD)}, {"x": np.arange(30.0)})
    packing = {"v": {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -32767}}
    data.to_netcdf("a.nc", engine="h5netcdf", encoding=packing, unlimited_dims=["time"])
    tsvd("compress", "a.nc", *["--dataset", "v"] * (when == "compress"))
    tsvd("decompress", "a.nc.tsvd", "-o", "b.nc", *["--dataset", "v"] * (when == "decompress"))
    with xarray.open_dataset("b.nc") as after:
        xarray.testing.assert_allclose(after, data[["v"]], rtol=0, atol=0.05)
    assert (
        "only array values" in tsvd("decompress", "a.nc.tsvd", "--dataset", "v", "-o", "v.npy").err
    )


@pytest.mark.parametrize("name", ["a.h5", "a.mat", "a.npz", "a.zarr"])
def test_a_reader_that_has_been_used_can_be_sent_to_a_worker(tsvd, name):
    Path("a.tsvd").write_bytes(tsvdcli.compress(FIELD, tol=0))
    tsvd("decompress", "a.tsvd", "-o", name)
    (variable,), region = open_source(Path(name), Selection()).variables, np.s_[2:5, 0:20, 1:9]
    np.testing.assert_array_equal(variable.read(region), FIELD[region])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(variable)).read(region), FIELD[region])
