"""The targets that people bring from other tools, judged by each format's own reader."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import tsvdcli
from tests.helpers import assert_bound, smooth
from tsvdcli.core.options import Rule, Target

SHAPE = (12, 30, 40)
DECADES = (smooth(SHAPE).round(2) * 10 ** (6 * smooth(SHAPE, 1))).astype("f4")


def read(name):
    with netCDF4.Dataset(name) as file:
        return {key: np.asarray(variable[:]) for key, variable in file.variables.items()}


def there_and_back(tsvd, *options):
    report = tsvd("compress", "a.nc", *options, "--json", "-f").report
    tsvd("verify", "a.nc.tsvd", "a.nc")
    tsvd("decompress", "a.nc.tsvd", "-fo", "b.nc")
    return read("a.nc"), read("b.nc"), report


@pytest.mark.parametrize("chunks", [None, "5,-1,-1"])
def test_each_value_keeps_its_digits_its_sign_and_its_zero(chunks):
    values = DECADES.copy()
    values[0, 0, :4] = -0.0, np.nan, 1e-44, np.inf
    data = tsvdcli.compress(values, max_relative_error=0.01, chunks=chunks)
    restored = tsvdcli.decompress(data)
    assert_bound(values, restored, max_relative_error=0.01)
    np.testing.assert_array_equal(np.signbit(restored), np.signbit(values))
    assert len(data) < len(tsvdcli.compress(values, 0)) / 2


@pytest.mark.parametrize("offset", [0, 40.0])
def test_a_relative_bound_holds_on_what_the_reader_sees(tsvd, offset):
    with netCDF4.Dataset("a.nc", "w") as file:
        axes = [file.createDimension(*pair) for pair in zip("tyx", SHAPE, strict=True)]
        variable = file.createVariable("v", "i2", axes)
        variable[:] = (20_000 * smooth(SHAPE)).astype("i2")
        variable.setncatts({"scale_factor": np.float32(0.01), "add_offset": np.float32(offset)})
    before, after, report = there_and_back(tsvd, "--rule", "v:max-relative-error=2%")
    assert_bound(before["v"], after["v"], max_relative_error=0.02)
    shares = abs(after["v"] - before["v"]) / abs(before["v"]).clip(1e-30)
    assert shares.max() > 0.01
    assert report["max_relative_error"] == pytest.approx(shares.max(), rel=0.02)


def test_verify_finds_a_small_value_that_is_far_off(tsvd, fails):
    np.save("a.npy", DECADES)
    tsvd("compress", "a.npy", "--max-relative-error", 0.01)
    sizes = np.where(DECADES == 0, np.inf, abs(DECADES))
    np.save("a.npy", np.where(sizes == sizes.min(), 1.1 * DECADES, DECADES))
    assert "off by a share of" in fails("verify", "a.npy.tsvd", "a.npy")
    assert ".tsvd" in fails(
        "compress", "a.npy", "--max-relative-error", 0.1, "-o", "f.npz", status=2
    )


@pytest.mark.parametrize(
    "options",
    [
        "--max-error 0.01 --of-range",
        "--rule *:max-error=1%,of-range",
        "--rule *:max-error=0.01 --of-range",
    ],
)
def test_shares_of_each_arrays_range(tsvd, options):
    arrays = {"small": 1e-4 * smooth(SHAPE), "large": 900 + 300 * smooth(SHAPE, 1)}
    xr.Dataset({name: (tuple("tyx"), v) for name, v in arrays.items()}).to_netcdf("a.nc")
    before, after, report = there_and_back(tsvd, *options.split())
    for name in arrays:
        assert 0.009 < abs(after[name] - before[name]).max() / np.ptp(before[name]) <= 0.01
    assert not report["warnings"]
    assert "0.01 of the range" in tsvd("info", "a.nc.tsvd").out


@pytest.mark.parametrize("scale", [1e-4, 1e4])
@pytest.mark.parametrize("name", ["max_error", "rmse"])
def test_a_percentage_holds_in_both_its_senses(name, scale):
    values = scale * smooth(SHAPE)
    with pytest.warns(tsvdcli.TsvdWarning, match="--of-range"):
        restored = tsvdcli.decompress(tsvdcli.compress(values, **{name: "1%"}))
    error = abs(restored - values).max() if name == "max_error" else (restored - values).std()
    assert 0.8 < error / min(0.01, 0.01 * np.ptp(values)) <= 1


@pytest.mark.parametrize(
    "options", [{"max_relative_error": 0.01}, {"rmse": 0.01, "of_range": True}]
)
def test_the_zarr_codec_takes_them_too(options):
    codec = {"name": "tsvd", "configuration": options}
    array = zarr.create_array(
        {}, data=DECADES, chunks=(8, 30, 40), serializer=codec, compressors=None
    )
    bound = {"rmse": 0.01 * float(np.ptp(DECADES))} if "rmse" in options else options
    assert_bound(DECADES, array[...], **bound)
    assert (array[...] != DECADES).any()


def test_matrices_of_data_are_compressed_and_no_others(tsvd):
    series = smooth((400, 12))
    mixed = np.stack([np.arange(400.0), 280 + series[:, 0], 1e-5 * series[:, 1]], 1)
    xr.Dataset(
        {
            "tas": (("time", "station"), 280 + 9 * series),
            "log": (("time", "column"), mixed),
            "zone": (("y", "x"), np.digitize(smooth((60, 70), noise=0), [-0.2, 0.2])),
        },
        {"place": (("y", "x"), smooth((60, 70)))},
    ).to_netcdf("a.nc")
    before, after, report = there_and_back(tsvd, "--tol", 0.001)
    assert all((before[name] == after[name]).all() for name in before)
    assert "--matrices" in report["warnings"][0]
    before, after, report = there_and_back(tsvd, "--tol", 0.001, "--matrices")
    assert [name for name in before if (before[name] != after[name]).any()] == ["tas"]
    assert_bound(before["tas"], after["tas"], tol=0.001)


def test_chunks_let_a_frame_be_read_by_itself(tsvd, fails, decoded):
    with h5py.File("a.h5", "w") as file:
        file["u"], file["v"] = smooth(SHAPE), smooth((2, *SHAPE))
    options = "--chunks", "1,-1,-1", "--rule", "v:chunks=1,6,-1,99,tol=0.1"
    report = tsvd("compress", "a.h5", *options, "--json", "--strict").report
    assert [array["tile_shape"] for array in report["arrays"]] == [[1, 30, 40], [1, 6, 30, 40]]
    decoded.clear()
    assert tsvdcli.open("a.h5.tsvd", dataset="u")[7].shape == (30, 40)
    assert decoded == [7]
    assert "does not fit v" in tsvd("compress", "a.h5", "-f", "--chunks", "4x-1x-1").err
    assert "one size for each axis" in fails("compress", "a.h5", "-f", "--chunks", "4,4")


def test_the_new_keys_of_a_rule_as_people_type_them():
    rule = Rule.parse("v: chunks = 15, -1, -1, max-relative-error=1e-3, of_range=no")
    assert rule == Rule("v", Target(max_relative_error=1e-3), of_range=False, chunks=(15, -1, -1))


@pytest.mark.parametrize(
    "options",
    [
        "--of-range",
        "--of-range --tol 0.1",
        "--max-relative-error 1",
        "--max-relative-error 0.1 --rank 2",
        "--chunks 0,1",
        "--rule a:of-range=maybe",
    ],
)
def test_wrong_usage(fails, options):
    np.save("a.npy", np.ones(3))
    assert fails("compress", "a.npy", *options.split(), status=2).startswith("tsvd: ")
