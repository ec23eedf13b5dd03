"""Parts of an archive, and arrays on their way into another format."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
import zarr

import tsvdcli
from tests.helpers import smooth
from tsvdcli.core.errors import TsvdError
from tsvdcli.core.selection import matches

DIMS, SHAPE = ("time", "y", "x"), (6, 20, 30)
PACKING = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 100.0, "_FillValue": -32767}
WEATHER = xr.Dataset(
    {
        "t2m": (DIMS, np.where(smooth(SHAPE, 1) > 1, np.nan, 99 + smooth(SHAPE)), {"units": "K"}),
        "q": (DIMS, smooth(SHAPE, 2)),
        "orog": (DIMS[1:], smooth(SHAPE, 3)[0]),
    },
    {"time": np.arange(6).astype("M8[D]").astype("M8[ns]")},
)
WRITERS = {
    "classic": lambda name, **more: WEATHER.to_netcdf(name, format="NETCDF3_64BIT", **more),
    "netcdf4": WEATHER.to_netcdf,
    "zarr2": lambda name, **more: WEATHER.to_zarr(name, zarr_format=2, **more),
    "zarr3": lambda name, **more: WEATHER.to_zarr(name, zarr_format=3, **more),
}


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    ("choice", "names"),
    [
        (["--exclude", "q"], ["t2m", "orog"]),
        (["--include", "*"], ["t2m", "q", "orog"]),
        (["--include", "{t2m,orog,time}"], ["t2m", "orog"]),
    ],
)
def test_a_pattern_reaches_every_array_with_its_metadata(tsvd, kind, choice, names):
    suffix = ".zarr" if "zarr" in kind else ".nc"
    WRITERS[kind]("a" + suffix, encoding={"t2m": PACKING})
    tsvd("compress", "a" + suffix, "-o", "a.tsvd")
    tsvd("decompress", "a.tsvd", "-o", "whole" + suffix)
    tsvd("decompress", "a.tsvd", *choice, "--strict", "-o", "part" + suffix)
    part = xr.load_dataset("part" + suffix)
    xr.testing.assert_identical(part, xr.load_dataset("whole" + suffix)[names])
    xr.testing.assert_identical(part.orog, WEATHER.orog)


def test_one_array_of_a_store_keeps_its_metadata(tsvd):
    WRITERS["zarr2"]("a.zarr", encoding={"t2m": PACKING})
    tsvd("compress", "a.zarr", "--max-error", 1, "--physical")
    tsvd("decompress", "a.zarr.tsvd", "--dataset", "t2m", "-o", "t2m.zarr")
    ours, theirs = zarr.open_array("t2m.zarr"), zarr.open_array("a.zarr/t2m")
    assert ours.metadata == theirs.metadata
    assert 0 < np.abs(ours[:] - theirs[:].astype(int)).max() <= 100


def test_what_a_part_of_an_hdf5_file_cannot_hold_is_named(tsvd):
    with h5py.File("a.h5", "w") as file:
        file["v"], file["q"], file["meta/note"] = smooth(SHAPE), smooth(SHAPE, 1), "calm"
        file.create_dataset("ragged", (2,), h5py.vlen_dtype("i4"))[0] = [1, 2]
    tsvd("compress", "a.h5")
    run = tsvd("decompress", "a.h5.tsvd", "--exclude", "q", "-o", "b.h5")
    assert "ragged can only come back with the whole file" in run.err
    with h5py.File("b.h5") as file:
        assert (sorted(file), file["meta/note"][()]) == (["meta", "v"], b"calm")


def test_a_value_to_keep_does_not_become_a_gap_in_another_format(tsvd):
    rain = smooth(SHAPE).clip(0)
    rain[0, 0] = -9999
    np.save("a.npy", rain)
    tsvd("compress", "a.npy", "--keep", 0)
    tsvd("decompress", "a.npy.tsvd", "-o", "b.nc")
    seen = xr.load_dataset("b.nc")["data"].values
    np.testing.assert_array_equal(seen == 0, rain == 0)
    np.testing.assert_array_equal(np.isnan(seen), rain == -9999)


@pytest.mark.parametrize("tol", [0.01, 0])
def test_a_stack_is_decoded_as_its_files_are(tsvd, tol):
    names = [f"{number}.nc" for number in range(3)]
    for name in names:
        WEATHER[["t2m"]].drop_vars("time").to_netcdf(name, encoding={"t2m": PACKING})
    tsvd("compress", "--stack", *names, "--tol", tol, "-o", "a.tsvd")
    tsvd("decompress", "a.tsvd", "-o", "back")
    (stack,) = xr.load_dataset("a.tsvd").values()
    np.testing.assert_array_equal(stack, [xr.load_dataset(f"back/{name}").t2m for name in names])


def test_half_precision_opens_in_xarray(tsvd):
    with h5py.File("a.h5", "w") as file:
        file["x"], file["half"] = smooth(SHAPE), smooth(SHAPE).astype("f2")
    tsvd("compress", "a.h5", "--max-error", 0.01)
    assert np.abs(xr.load_dataset("a.h5.tsvd").half - smooth(SHAPE).astype("f2")).max() <= 0.01


def test_true_is_not_taken_for_the_index_1(tmp_path):
    (tmp_path / "a.tsvd").write_bytes(tsvdcli.compress(smooth(SHAPE)))
    with tsvdcli.open(tmp_path / "a.tsvd") as array, pytest.raises(TsvdError, match="True"):
        array[True]


def test_two_stars_stand_for_any_folders_or_none():
    names = ["a/0.png", "a/b/1.png", "a/b/c/2.png", "ab/3.png", "a/4.txt"]
    assert [name for name in names if matches("a/**/*.png", name)] == names[:3]


def test_verify_takes_a_dataset_after_a_colon(tsvd):
    WEATHER.to_netcdf("a.nc")
    tsvd("compress", "a.nc:/q", "-o", "q.tsvd")
    assert tsvd("verify", "q.tsvd", "a.nc:/q", "--json").report["verified"] == "bound"
    assert "keep the original" in tsvd("verify", "q.tsvd", "a.nc:/t2m", status=1).err


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("kind", ["zarr2", "zarr3"])
def test_force_replaces_a_consolidated_group_and_nothing_else(tsvd, kind):
    WRITERS[kind]("old.zarr")
    Path("old.zarr/2024").mkdir()
    Path("old.zarr/2024/notes.txt").write_text("mine")
    WEATHER[["q"]].to_zarr("new.zarr", zarr_format=int(kind[-1]))
    tsvd("compress", "new.zarr")
    tsvd("decompress", "new.zarr.tsvd", "-o", "old.zarr", "--force")
    assert Path("old.zarr/2024/notes.txt").read_text() == "mine"
    assert not Path("old.zarr/t2m").exists()
    assert list(xr.open_zarr("old.zarr")) == ["q"]


FIELD = smooth((12, 20, 30)).astype(np.float32)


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
