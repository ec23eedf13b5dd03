"""Groups and folders in xarray, against xarray's own way with the restored files."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from xarray.testing import assert_equal, assert_identical

import tsvdcli
from tests.api.test_xarray_engine import DIMS, FIELD, round_trip, weather

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
MONTHS = {"jan": slice(0, 5), "feb": slice(5, 7), "mar": slice(7, 12)}


def folder_trip(tsvd):
    tsvd("compress", "in", "--tol", 0.02, "--memory", "1M")
    tsvd("decompress", "in.tsvd", "-o", "out")


def write_months(**options):
    """Each file has its own epoch and its own packing, as downloads do."""
    Path("in").mkdir(exist_ok=True)
    for number, (name, part) in enumerate(MONTHS.items()):
        data = weather().isel(time=part).drop_vars("site").assign_attrs(month=name)
        data["packed"].encoding["scale_factor"] *= 1 + number
        data.to_netcdf(f"in/{name}.nc", **options)


def concatenated(**options):
    parts = [xarray.load_dataset(f"out/{name}.nc", **options) for name in MONTHS]
    return xarray.concat(
        parts, "time", data_vars="minimal", coords="minimal", compat="equals",
        combine_attrs="drop_conflicts",
    )  # fmt: skip


@pytest.mark.parametrize("kind", ["netcdf4", "zarr2", "zarr3"])
def test_a_tree_of_groups_equals_that_of_the_restored_file(tsvd, kind):
    groups = {"/": weather()[["land"]], "/run/one": weather(), "/run/empty": None}
    tree = xarray.DataTree.from_dict(groups)
    tree["run"].attrs["note"] = "only attributes"
    tree.to_netcdf("a.nc") if kind == "netcdf4" else tree.to_zarr(
        "a.zarr", zarr_format=int(kind[-1])
    )
    restored = round_trip(tsvd)
    for options in ({}, {"group": "run", "decode_times": False}, {"chunks": {}}):
        with (
            xarray.open_datatree("archive.tsvd", **options) as ours,
            xarray.open_datatree(restored, **options) as theirs,
        ):
            assert_identical(ours, theirs)
    assert set(xarray.open_groups("archive.tsvd")) == {*groups, "/run"}


def test_made_up_dimensions_do_not_clash_between_groups(tsvd):
    np.savez("a.npz", **{"v": FIELD, "g/v": FIELD[:3]})
    restored = np.load(round_trip(tsvd))
    np.testing.assert_array_equal(xarray.open_datatree("archive.tsvd")["g/v"], restored["g/v"])


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_files_follow_each_other_in_time(tsvd, kind):
    write_months(format=kind)
    folder_trip(tsvd)
    theirs = concatenated()
    with xarray.open_dataset("in.tsvd") as ours:
        assert_identical(ours, theirs)
    part = {"time": [11, 4, 5], "y": 3, "x": slice(None, 4, -5)}
    with xarray.open_dataset("in.tsvd") as ours:
        assert_identical(ours.isel(part), theirs.isel(part))
        assert_identical(ours.sel(time="2001-01-06"), theirs.sel(time="2001-01-06"))
    with xarray.open_dataset("in.tsvd", chunks={}) as ours:
        sent = pickle.dumps(ours)
    assert len(sent) < FIELD.nbytes / 2
    assert_identical(pickle.loads(sent), theirs)
    assert_identical(
        xarray.load_dataset("in.tsvd", group="feb.nc"), xarray.load_dataset("out/feb.nc")
    )


def test_opening_decodes_no_data_and_a_chunk_is_a_tile(tsvd, decoded):
    Path("in").mkdir()
    for k in range(6):
        xarray.Dataset(dict.fromkeys("uv", (DIMS, FIELD[2 * k : 2 * k + 2]))).to_netcdf(
            f"in/{k}.nc"
        )
    folder_trip(tsvd)
    decoded.clear()
    with xarray.open_dataset("in.tsvd", chunks={}) as ours:
        assert (ours["u"].dims, ours["u"].shape, decoded) == (DIMS, FIELD.shape, [])
        ours["u"].compute()
        assert len(decoded) == ours["u"].data.npartitions > 1


def test_files_of_the_same_times_are_frames_and_keep_their_groups(tsvd):
    Path("in").mkdir()
    for member in range(3):
        data = weather()[["t", "packed"]].assign(seed=member)
        data["t"] = data["t"] + member
        xarray.DataTree.from_dict({"/surface": data}).to_netcdf(f"in/m{member}.nc")
    folder_trip(tsvd)
    with xarray.open_datatree("in.tsvd") as tree:
        assert tree["file"].values.tolist() == ["m0.nc", "m1.nc", "m2.nc"]
        assert tree["surface/t"].dims == ("frame", *DIMS)
        assert tree["surface/seed"].values.tolist() == [0, 1, 2]
        ours = tree["surface"].to_dataset().isel(frame=1).drop_vars("file", errors="ignore")
        assert_equal(ours, xarray.load_dataset("out/m1.nc", group="surface"))
    with pytest.raises(ValueError, match="no group 'deep'"):
        xarray.open_dataset("in.tsvd", group="deep")


def test_names_that_mean_different_things_are_numbered(tsvd):
    Path("in").mkdir()
    for name, shift in (("pr", 0), ("tas", 0), ("uas", 0.5)):
        data = xarray.Dataset({name: (DIMS, FIELD + 1)}, {"x": np.arange(50.0) + shift})
        data.to_netcdf(f"in/{name}.nc")
    with h5py.File("in/z.h5", "w") as file:
        file["tas"] = FIELD[:5]
    np.save("in/frame.npy", FIELD)
    folder_trip(tsvd)
    ours = xarray.load_dataset("in.tsvd")
    assert set(ours) == {"pr", "tas", "uas", "tas_2", "arrays_12x40x50_float32"}
    assert_identical(ours["tas"], xarray.load_dataarray("out/tas.nc"))
    assert_identical(ours["uas"].rename(x_2="x"), xarray.load_dataarray("out/uas.nc"))
    assert ours["tas_2"].shape == (5, 40, 50)


def test_files_of_one_array_stay_the_stack_that_open_gives(tsvd):
    Path("in").mkdir()
    cells = [cell for cell in np.ndindex(3, 4) if cell != (1, 2)]
    for run, step in cells:
        variables = {"v": (DIMS, FIELD[4 * run + step, None]), "crs": ((), 0)}
        xarray.Dataset(variables, {"time": [step]}).to_netcdf(f"in/r{run}_s{step}.nc")
    folder_trip(tsvd)
    with xarray.open_dataarray("in.tsvd", chunks={}) as ours:
        assert (ours.name, ours.dims) == ("v", ("frame0", "frame1", *DIMS))
        assert (ours["file"][2, 1], ours["time"][2, 1, 0]) == ("r2_s1.nc", 1)
        np.testing.assert_array_equal(ours, tsvdcli.open("in.tsvd")[...])


@pytest.mark.parametrize("names", ["u", "uv"])
@pytest.mark.parametrize("varied", ["scale_factor", "add_offset", "_FillValue", ""])
def test_packed_days_are_joined_in_time_and_can_be_saved_again(tsvd, names, varied):
    Path("in").mkdir()
    for day, name in enumerate("cab"):
        values = np.where(FIELD[:4] > FIELD.max() * 0.95, np.nan, FIELD[4 * day : 4 * day + 4])
        values = values / np.nanmax(abs(values))
        packing = {
            "dtype": "i2",
            "scale_factor": 2.0**-13,
            "add_offset": 0.25,
            "_FillValue": -30000,
        }
        packing |= {varied: packing[varied] * (16 - day) / 16} if varied else {}
        data = xarray.Dataset(
            dict.fromkeys(names, (DIMS, values)), {"time": 4 * day + np.arange(4)}
        )
        data.to_netcdf(f"in/{name}.nc", encoding=dict.fromkeys(names, packing))
    folder_trip(tsvd)
    theirs = xarray.concat([xarray.load_dataset(f"out/{name}.nc") for name in "cab"], "time")
    with xarray.open_dataset("in.tsvd") as ours:
        assert_equal(ours, theirs)
        assert ("dtype" in ours["u"].encoding) == (not varied)
        ours.to_netcdf("again.nc")
    assert_equal(xarray.load_dataset("again.nc"), theirs)
