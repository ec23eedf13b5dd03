"""`xarray.open_dataset` of an archive equals that of the restored file."""

import importlib.util
import pickle
from pathlib import Path

import h5py
import netCDF4
import nibabel
import numpy as np
import pytest
import xarray
from spectral.io import envi
from xarray.testing import assert_identical

import tsvdcli
from tests.helpers import picture, smooth

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
SHAPE, DIMS = (12, 40, 50), ("time", "y", "x")
FIELD = smooth(SHAPE).astype(np.float32)
WRITERS = {
    "netcdf4": lambda data, **more: data.to_netcdf("a.nc", unlimited_dims=["time"], **more),
    "h5netcdf": lambda data: data.to_netcdf("a.nc", engine="h5netcdf"),
    "classic": lambda data: data.to_netcdf(
        "a.nc", format="NETCDF3_CLASSIC", engine="netcdf4", unlimited_dims=["time"]
    ),
    "cdf5": lambda data: data.to_netcdf("a.nc", format="NETCDF3_64BIT_DATA", engine="netcdf4"),
    "zarr2": lambda data, **more: data.to_zarr("a.zarr", zarr_format=2, **more),
    "zarr3": lambda data, **more: data.to_zarr("a.zarr", zarr_format=3, **more),
}


def weather():
    data = xarray.Dataset(
        {
            "t": (DIMS, np.where(FIELD > 0.6, np.nan, FIELD), {"units": "K", "range": [1.5, 2]}),
            "packed": (DIMS, FIELD + 3.0),
            "bytes": (DIMS, picture(SHAPE).view("i1"), {"_Unsigned": "true"}),
            "land": (DIMS[1:], FIELD[0] > 0),
            "crs": ((), np.int32(0), {"grid_mapping_name": "latitude_longitude"}),
        },
        {
            "time": xarray.date_range("2001-01-01", periods=12, unit="ns"),
            "x": np.arange(50.0),
            "lat": (DIMS[1:], FIELD[1] * 90, {"units": "degrees_north"}),
            "site": ("time", np.array([f"Ål {k}" for k in range(12)], object)),
        },
        {"title": "Wetter über Land", "version": 2},
    )
    data["packed"].encoding = {
        "dtype": "i2",
        "scale_factor": 1e-3,
        "add_offset": 3,
        "_FillValue": -1,
    }
    data["t"].encoding = {"grid_mapping": "crs"}
    return data


def round_trip(tsvd, *options):
    (source,) = Path().glob("a.*")
    tsvd("compress", source, "--tol", 0.02, "--memory", "1M", "-o", "archive.tsvd", *options)
    tsvd("decompress", "archive.tsvd", "-o", "b" + source.suffix)
    return "b" + source.suffix


def assert_same(restored, **options):
    with (
        xarray.open_dataset("archive.tsvd", **options) as ours,
        xarray.open_dataset(restored, **options) as theirs,
    ):
        assert_identical(ours, theirs)
        assert ours.dtypes == theirs.dtypes
        assert ours.encoding.get("unlimited_dims") == theirs.encoding.get("unlimited_dims")


@pytest.mark.parametrize("kind", WRITERS)
def test_it_equals_the_restored_file_under_each_decoding(tsvd, kind):
    WRITERS[kind](weather())
    restored = round_trip(tsvd)
    assert_same(restored)
    assert_same(restored, decode_cf=False)
    assert_same(restored, mask_and_scale=False, decode_coords="all")
    assert_same(restored, decode_times=False, drop_variables=["t", "lat"], chunks={})
    with xarray.open_dataset("archive.tsvd") as ours, xarray.open_dataset(restored) as theirs:
        part = {"time": [7, 2, 2], "y": 3, "x": slice(None, 4, -5)}
        assert_identical(ours.isel(part), theirs.isel(part))
        assert not ours["t"].equals(weather()["t"])


@pytest.mark.parametrize("kind", ["netcdf4", "zarr3"])
def test_a_group(tsvd, kind):
    WRITERS[kind](weather(), group="run/one")
    restored = round_trip(tsvd)
    for group in (None, "run", "/run/one"):
        assert_same(restored, group=group)
    with pytest.raises(ValueError, match="no group 'two'"):
        xarray.open_dataset("archive.tsvd", group="two")


def hide_netcdf4(monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *_: name != "netCDF4" and find(name)
    )


@pytest.mark.parametrize(("kind", "engine"), [("netcdf4", "h5netcdf"), ("classic", "scipy")])
def test_without_the_netcdf_library(tsvd, monkeypatch, kind, engine):
    WRITERS[kind](weather())
    restored = round_trip(tsvd)
    hide_netcdf4(monkeypatch)
    with (
        xarray.open_dataset("archive.tsvd") as ours,
        xarray.open_dataset(restored, engine=engine) as theirs,
    ):
        assert_identical(ours, theirs)


def test_cdf_5_without_the_netcdf_library_lacks_only_the_files_attributes(tsvd, monkeypatch):
    WRITERS["cdf5"](weather())
    theirs = xarray.load_dataset(round_trip(tsvd))
    hide_netcdf4(monkeypatch)
    with pytest.warns(tsvdcli.TsvdWarning, match="pip install netCDF4"):
        assert_identical(xarray.load_dataset("archive.tsvd"), theirs.drop_attrs(deep=False))


@pytest.mark.parametrize("kind", ["netcdf4", "classic", "zarr2"])
def test_it_is_lazy_has_tiles_as_chunks_and_can_be_pickled(tsvd, decoded, kind):
    WRITERS[kind](weather())
    restored = round_trip(tsvd)
    decoded.clear()
    with xarray.open_dataset("archive.tsvd", chunks={}) as ours:
        assert not decoded
        assert ours["t"].data.chunksize == tsvdcli.open("archive.tsvd", "t").chunks != SHAPE
        ours["t"][0, 0, 0].compute()
        assert len(decoded) == 1
        sent = pickle.dumps(ours)
    assert len(sent) < FIELD.nbytes / 4
    with xarray.open_dataset(restored) as theirs:
        assert_identical(pickle.loads(sent), theirs)


def test_variables_that_netcdf_stores_in_odd_ways(tsvd):
    with netCDF4.Dataset("a.nc", "w") as file:
        for dim, size in zip(DIMS, (None, *SHAPE[1:]), strict=True):
            file.createDimension(dim, size)
        file.createVariable("long", ">f4", DIMS, endian="big", zlib=True)[:] = FIELD
        file.createVariable("short", "f4", DIMS, fill_value=-5)[:7] = FIELD[:7]
        file.createVariable("x", "f4", DIMS)[:] = FIELD
    restored = round_trip(tsvd, "--rule", "*:tol=0.02")
    assert_same(restored)
    with xarray.open_dataset("archive.tsvd") as ours:
        assert np.isnan(ours["short"][[8, 6], 0, 0]).values.tolist() == [True, False]


def test_a_streamed_count_of_records(tsvd):
    WRITERS["classic"](weather())
    data = Path("a.nc").read_bytes()
    Path("a.nc").write_bytes(data[:4] + b"\xff" * 4 + data[8:])
    restored = Path(round_trip(tsvd))
    restored.write_bytes(data[:8] + restored.read_bytes()[8:])
    assert_same(restored)


@pytest.mark.parametrize("is_soft", [True, False])
def test_another_name_for_a_compressed_dataset_shows_its_values(tsvd, is_soft):
    with h5py.File("a.h5", "w") as file:
        file["cube"] = FIELD
        file["link"] = h5py.SoftLink("/cube") if is_soft else file["cube"]
    restored = round_trip(tsvd)
    with xarray.open_dataset("archive.tsvd") as ours, xarray.open_dataset(restored) as theirs:
        assert set(ours) == {"cube", "link"}
        assert_identical(ours, theirs)


def test_arrays_without_dimensions_get_their_own(tsvd):
    np.savez("a.npz", cube=FIELD, row=np.arange(3))
    restored = np.load(round_trip(tsvd))
    ours = xarray.open_dataset("archive.tsvd")
    assert ours["row"].dims == ("row_dim_0",)
    np.testing.assert_equal({name: ours[name].values for name in ours}, dict(restored))
    Path("one.tsvd").write_bytes(tsvdcli.compress(FIELD))
    assert xarray.open_dataarray("one.tsvd").dims == ("dim_0", "dim_1", "dim_2")


def test_nifti_is_scaled_as_nibabel_scales_it(tsvd):
    image = nibabel.Nifti1Image(picture(SHAPE), np.eye(4))
    image.header.set_slope_inter(0.5, 3)
    nibabel.save(image, "a.nii")
    restored = nibabel.load(round_trip(tsvd))
    ours = xarray.open_dataarray("archive.tsvd")
    assert ours.dims == ("x", "y", "z")
    np.testing.assert_array_equal(ours, restored.get_fdata())


def test_envi_has_wavelengths_and_gaps(tsvd):
    values = picture(SHAPE, top=9000, dtype="i2")
    values[0] = -1
    metadata = {"wavelength": range(400, 450), "data ignore value": -1}
    envi.save_image("a.hdr", values, byteorder=1, metadata=metadata)
    tsvd("compress", "a.hdr", "--tol", 0)
    ours = xarray.open_dataarray("a.hdr.tsvd")
    assert ours["wavelength"].dims == ("band",)
    np.testing.assert_array_equal(ours, np.where(values < 0, np.nan, values))


def test_scattered_booleans_are_a_declared_mask(tsvd):
    flags = np.random.default_rng(0).random((9, 30, 40)) < 0.1
    dims = ("t", "y", "x")
    xarray.Dataset({"bad": (dims, flags), "v": (dims, 1.0 + flags)}).to_netcdf("a.nc")
    tsvd("compress", "a.nc", "--tol", 0.5)
    tsvd("decompress", "a.nc.tsvd", "-o", "b.nc")
    with xarray.open_dataset("b.nc") as restored:
        np.testing.assert_array_equal(restored["bad"], flags)
