"""Values that stand for missing data, whether or not anything says so."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import tsvdcli
from tests.helpers import relative_error, smooth
from tsvdcli.analysis.missing import Tally

SHAPE = (20, 40, 50)
RNG = np.random.default_rng(0)


@pytest.mark.parametrize("chunks", [None, (5, 20, -1)])
@pytest.mark.parametrize(
    ("dtype", "codes"),
    [
        ("i2", [-888, -99, -1]),
        ("i2", [-500, 30_000]),
        ("u2", list(range(60_000, 60_040))),
        ("f4", [-3e38, -77.7, 4e9, 1e30]),
        ("i8", [-(2**63), 2**62 + 1]),
        ("f8", [0, 1e300]),
    ],
)
def test_codes_at_either_end_come_back_and_loosen_nothing(dtype, codes, chunks):
    values = (8000 + 2000 * smooth(SHAPE)).astype(dtype)
    is_code = smooth(SHAPE, 1) > 0.3
    is_code[:5, :20] = True  # a whole tile
    values[is_code] = np.random.default_rng(0).choice(np.array(codes, dtype), is_code.sum())
    restored = tsvdcli.decompress(tsvdcli.compress(values, 0.01, chunks=chunks))
    np.testing.assert_array_equal(restored[is_code], values[is_code])
    assert 0.005 < relative_error(values[~is_code], restored[~is_code]) <= 0.01


def test_a_code_too_rare_for_the_sample_is_found():
    values = (100 + smooth((60, 70, 80))).astype("f4")
    values[3, 4, 5] = values[50, 60, 70] = 97
    restored = tsvdcli.decompress(tsvdcli.compress(values, 0.002))
    assert restored[3, 4, 5] == restored[50, 60, 70] == 97


ORDINARY = {
    "a heavy tail": np.exp(2 * RNG.normal(size=4000)),
    "counts": RNG.poisson(0.3, 4000),
    "few levels": RNG.choice([0, 100, 250], 4000),
    "rain": (RNG.normal(size=4000) - 1).clip(0).round(1),
    "saturated": (200 + 60 * RNG.normal(size=4000)).clip(0, 255).astype("u1"),
    "two populations": np.r_[RNG.normal(0, 40, 2000), RNG.normal(9000, 40, 2000)].round(),
    "harmonic": 1 / np.indices((16, 16, 16)).sum(0).clip(3),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_values_do_not_stand_apart(name):
    tally = Tally.of(ORDINARY[name])
    assert tally.inner() == slice(0, len(tally.values))


def test_a_found_code_is_not_declared_missing_in_another_format(tsvd):
    values = np.where(smooth(SHAPE, 1) > 0, 0, 35 + smooth(SHAPE)).astype("f4")
    np.save("a.npy", values)
    assert "kept exactly" in tsvd("compress", "a.npy").err
    tsvd("decompress", "a.npy.tsvd", "-o", "b.h5")
    assert not xr.load_dataset("b.h5", engine="netcdf4")["data"].isnull().any()


@pytest.mark.parametrize("output", ["a.tsvd", "a.npz"])
def test_many_kinds_of_gap_leave_the_rest_compressed(tsvd, output):
    values = (200 + 190 * smooth(SHAPE)).astype("f4")
    values.flat[::500], values.flat[7::500] = 401 + np.arange(80), 100 + np.arange(80) % 40
    with netCDF4.Dataset("a.nc", "w") as file:
        axes = [file.createDimension(*pair) for pair in zip("tyx", SHAPE, strict=True)]
        variable = file.createVariable("v", "f4", axes)
        variable[:] = values
        variable.valid_max = np.float32(400)
        variable.missing_value = np.arange(100, 140, dtype="f4")
    tsvd("compress", "a.nc", "--tol", 0.02, "-o", output)
    tsvd("verify", output, "a.nc")
    tsvd("decompress", output, "-o", "b.nc")
    with netCDF4.Dataset("a.nc") as first, netCDF4.Dataset("b.nc") as second:
        before, after = first["v"][:], second["v"][:]
    np.testing.assert_array_equal(after.mask, before.mask)
    np.testing.assert_array_equal(after.data[before.mask], values[before.mask])
    assert 0.01 < relative_error(before.compressed(), after.compressed()) <= 0.02
