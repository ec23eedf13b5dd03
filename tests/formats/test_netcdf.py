"""Classic netCDF, against the netCDF library and SciPy."""

import json
import zipfile
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io

import tsvdcli
from tests.helpers import picture, relative_error, smooth

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
SHAPE = (9, 21, 23)  # odd, so that narrow types need padding
DIMS = ("time", "y", "x")


def field(dtype, seed=0, shape=SHAPE):
    return (
        picture(shape, seed, 120, float)
        .round(0 if np.dtype(dtype).kind in "iu" else 4)
        .astype(dtype)
    )


def create(name, kind=FORMATS[0], records=True, shape=SHAPE):
    file = netCDF4.Dataset(name, "w", format=kind)
    for dim, size in zip(DIMS, shape, strict=True):
        file.createDimension(dim, None if records and dim == "time" else size)
    return file


def add(file, name, values, dims=DIMS, **attributes):
    fill = attributes.pop("_FillValue", None)
    variable = file.createVariable(name, values.dtype, dims, fill_value=fill)
    variable.set_auto_maskandscale(False)
    variable[...] = values
    variable.setncatts(attributes)


def stored(name):
    with netCDF4.Dataset(name) as file:
        file.set_auto_maskandscale(False)
        return {key: variable[...] for key, variable in file.variables.items()}


def weather(name, kind=FORMATS[0]):
    with create(name, kind) as file:
        file.title = "Wetter über Land"
        file.createDimension("letters", 3)
        add(file, "time", np.arange(9.0), ("time",), units="days since 2000-01-01")
        add(file, "t", field("f4"), units="K", coordinates="lat")
        add(file, "lat", field("f8", 1, SHAPE[1:]), DIMS[1:], units="degrees_north")
        add(file, "code", np.frombuffer(b"abc" * 9, "S1").reshape(9, 3), ("time", "letters"))
        add(file, "q", field("i2", 2), scale_factor=0.5)
        add(file, "x", np.arange(23, dtype="i2"), ("x",))
        add(file, "crs", np.array(4326, "i4"), ())


@pytest.mark.parametrize("seed", range(12))
def test_nothing_but_the_compressed_values_changes(tsvd, seed):
    """The library writes the original values into what came back, which gives the original."""
    rng, kind = np.random.default_rng(seed), FORMATS[seed % 3]
    types = ["i1", "i2", "i4", "f4", "f8"] + ["u1", "u2", "u4", "i8", "u8"] * (seed % 3 == 2)
    with create("a.nc", kind, records=seed % 4 > 0) as file:
        file.setncatts({"history": "x" * seed, "numbers": np.arange(seed + 1, dtype="i2")})
        file.createDimension("z", 9)
        for number in range(rng.integers(1, 4)):
            add(
                file,
                f"cube{number}",
                field(rng.choice(types), number),
                (rng.choice(["time", "z"]), "y", "x"),
            )
            for dims, shape in [(("time",), 9), (("time", "x"), (9, 23)), (("y",), 21), ((), ())]:
                if rng.random() < 0.3:
                    values = np.asarray(rng.integers(0, 99, shape), rng.choice(types))
                    add(file, f"é{len(file.variables)}", values, dims)
    with open("a.nc", "ab") as file:
        file.write(b"after the end" * (seed % 2))
    tsvd("compress", "a.nc", "--tol", 0.02, "--memory", "1M")
    tsvd("verify", "a.nc.tsvd", "a.nc")
    tsvd("decompress", "a.nc.tsvd", "-o", "b.nc")
    before, after = stored("a.nc"), stored("b.nc")
    cubes = [name for name in before if name.startswith("cube")]
    assert all(0 < relative_error(before[name], after[name]) <= 0.02 for name in cubes)
    with netCDF4.Dataset("b.nc", "a") as file:
        for name in cubes:
            file[name][...] = before[name]
    assert Path("b.nc").read_bytes() == Path("a.nc").read_bytes()


@pytest.mark.parametrize("alone", [True, False])
@pytest.mark.parametrize("ending", ["counted", "streamed", "unpadded"])
def test_the_padding_and_the_count_of_records(tsvd, alone, ending):
    values = field("i1")
    with scipy.io.netcdf_file("a.nc", "w") as file:
        for dim, size in zip(DIMS, (None, *SHAPE[1:]), strict=True):
            file.createDimension(dim, size)
        if not alone:
            file.createVariable("a", "i2", ("time",))[:] = np.arange(9)
        file.createVariable("v", "i1", DIMS)[:] = values
    counted = Path("a.nc").read_bytes()
    data = counted[:4] + b"\xff" * 4 + counted[8:] if ending == "streamed" else counted
    data = data[:-1] if ending == "unpadded" and not alone else data
    Path("a.nc").write_bytes(data)
    tsvd("compress", "a.nc", "--max-error", 2)
    tsvd("decompress", "a.nc.tsvd", "-o", "b.nc")
    back = Path("b.nc").read_bytes()
    assert (len(back), back[:8]) == (len(data), data[:8])
    Path("b.nc").write_bytes(counted[:8] + back[8:])
    assert 0 < np.abs(stored("b.nc")["v"] - values).max() <= 2
    tsvd("compress", "a.nc", "--tol", 0, "--force")
    tsvd("decompress", "a.nc.tsvd", "-o", "c.nc")
    assert Path("c.nc").read_bytes() == data


def test_variables_that_overlap_are_kept(tsvd):
    with create("a.nc") as file:
        add(file, "v", field("f4"))
        add(file, "scalar", np.array(7, "i4"), ())
    data = Path("a.nc").read_bytes()
    offset = len(data) - field("f4").nbytes - 4  # the scalar's, which ends the header
    data = data[: offset - 4] + (offset + 400).to_bytes(4) + data[offset:]
    Path("a.nc").write_bytes(data)
    assert "overlap" in tsvd("compress", "a.nc").err
    tsvd("decompress", "a.nc.tsvd", "-o", "b.nc")
    assert Path("b.nc").read_bytes() == data


def test_many_records_take_no_room_in_the_manifest(tsvd):
    shape = (5000, 3, 3)
    with create("a.nc", shape=shape) as file:
        add(file, "time", np.arange(5000.0), ("time",))
        add(file, "v", field("i2", shape=shape))
    tsvd("compress", "a.nc", "--tol", 0.02)
    with zipfile.ZipFile("a.nc.tsvd") as archive:
        assert len(json.dumps(json.loads(archive.read("manifest"))["structure"])) < 200
    tsvd("decompress", "a.nc.tsvd", "-o", "b.nc")
    np.testing.assert_array_equal(stored("b.nc")["time"], np.arange(5000.0))
    assert 0 < relative_error(stored("a.nc")["v"], stored("b.nc")["v"]) <= 0.02


@pytest.mark.parametrize("records", [0, 1])
def test_a_file_with_one_record_or_none(tsvd, records):
    with create("a.nc") as file:
        add(file, "v", field("f4")[:records])
    tsvd("compress", "a.nc", "--tol", 0)
    tsvd("decompress", "a.nc.tsvd", "-o", "b.nc")
    assert Path("b.nc").read_bytes() == Path("a.nc").read_bytes()


def test_the_bound_holds_on_what_the_library_unpacks(tsvd):
    packed = np.rint(20000 * smooth(SHAPE)).astype("i2")
    packed[:, :3] = -32767
    with create("a.nc") as file:
        add(file, "packed", packed, _FillValue=-32767, scale_factor=1e-3, add_offset=2.0)
        add(file, "bytes", picture(SHAPE, 1, 250).view("i1"), _Unsigned="true")
        add(file, "flags", picture(SHAPE, 2, 100).view("i1"), flag_masks=[1, 2, 4])
    tsvd("compress", "a.nc", "--tol", 0.02)
    tsvd("decompress", "a.nc.tsvd", "-o", "b.nc")
    with netCDF4.Dataset("a.nc") as before, netCDF4.Dataset("b.nc") as after:
        np.testing.assert_array_equal(after["flags"][...], before["flags"][...])
        for name in ("packed", "bytes"):
            old, new = before[name][...], after[name][...]
            np.testing.assert_array_equal(np.ma.getmaskarray(new), np.ma.getmaskarray(old))
            assert 0 < relative_error(old.compressed(), new.compressed()) <= 0.02


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("when", ["compress", "decompress"])
@pytest.mark.parametrize(
    ("name", "others"), [("t", ["time", "lat", "x"]), ("q", ["time", "x"]), ("code", ["time"])]
)
def test_one_variable_comes_with_its_coordinates(tsvd, kind, when, name, others):
    weather("a.nc", kind)
    tsvd("compress", "a.nc", "--tol", 0.02, *["--dataset", name] * (when == "compress"))
    tsvd("decompress", "a.nc.tsvd", "-o", "b.nc", *["--dataset", name] * (when == "decompress"))
    before, after = stored("a.nc"), stored("b.nc")
    assert set(after) == {name, *others}
    for key in after:
        if key in ("t", "q"):
            assert 0 < relative_error(before[key], after[key]) <= 0.02
        else:
            np.testing.assert_array_equal(after[key], before[key], strict=True)
    with netCDF4.Dataset("b.nc", "a") as file:
        assert (file.data_model, file.title) == (kind, "Wetter über Land")
        assert file["time"].units == "days since 2000-01-01"
        file["time"][9] = 9
    np.testing.assert_array_equal(stored("b.nc")[name][:9], after[name])


def test_kept_variables_are_read_by_name_and_other_formats_are_written(tsvd, fails):
    weather("a.nc")
    tsvd("compress", "a.nc", "--tol", 0.02)
    before = stored("a.nc")
    for name in ("time", "lat", "code", "crs"):
        tsvd("decompress", "a.nc.tsvd", "--dataset", name, "-o", "v.npy", "--force")
        np.testing.assert_array_equal(np.load("v.npy"), before[name])
        np.testing.assert_array_equal(tsvdcli.open("a.nc.tsvd", name)[...], before[name])
    assert tsvdcli.open("a.nc.tsvd", "t").attrs == {"units": "K", "coordinates": "lat"}
    assert "only array values" in tsvd("decompress", "a.nc.tsvd", "-o", "b.h5").err
    with h5py.File("b.h5") as file:
        assert 0 < relative_error(before["t"], file["t"][...]) <= 0.02
    assert "lat" in fails("decompress", "a.nc.tsvd", "--dataset", "lon", "-o", "w.npy")


def test_a_rule_compresses_a_matrix(tsvd):
    weather("a.nc")
    tsvd("compress", "a.nc", "--rule", "lat:tol=0.01", "--exact", "t")
    tsvd("decompress", "a.nc.tsvd", "-o", "b.nc", "--dataset", "t")
    before, after = stored("a.nc"), stored("b.nc")
    assert 0 < relative_error(before["lat"], after["lat"]) <= 0.01
    np.testing.assert_array_equal(after["t"], before["t"])


@pytest.mark.parametrize("length", [6, 100, 2000, -5])
def test_a_file_that_is_cut_short_is_refused(fails, length):
    weather("a.nc")
    Path("a.nc").write_bytes(Path("a.nc").read_bytes()[:length])
    assert "cut short" in fails("compress", "a.nc")
