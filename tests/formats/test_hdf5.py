"""HDF5, netCDF-4 and MATLAB 7.3 files in their variants, judged by h5py and netCDF4."""

import ctypes
import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pytest
import xarray

import tsvdcli
from tests.helpers import kept_reasons, picture, relative_error, round_trip, smooth
from tsvdcli.core.selection import Selection
from tsvdcli.formats import hdf5
from tsvdcli.formats.hdf5.extract import Extract

FIELD = smooth((12, 20, 30)).astype(np.float32)
FILTERS = [
    {},
    {"compression": "gzip", "shuffle": True},
    {"compression": "lzf", "fletcher32": True},
    dict(hdf5plugin.Blosc2()),
    dict(hdf5plugin.Bitshuffle()),
]


def there_and_back(tsvd, name, *options):
    return round_trip(tsvd, name, "--tol", 0.01, *options)[0]


def written_chunks(dataset):
    found = []
    if dataset.chunks:
        dataset.id.chunk_iter(lambda chunk: found.append(chunk.chunk_offset))
    return sorted(found)


def assert_same_attributes(before, after):
    assert list(before.attrs) == list(after.attrs)
    for key in before.attrs:
        assert before.attrs.get_id(key).get_type() == after.attrs.get_id(key).get_type()
        np.testing.assert_equal(after.attrs[key], before.attrs[key])


def add_random_dataset(file, name, rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    dtype = pick("<f4", ">f8", "<i2", ">i4", "<c8", "<f2")
    settings = {"fillvalue": pick(None, -7) if dtype[1] != "c" else None}
    if chunks := pick(None, (5, 7, 9), (4, 20, 30), FIELD.shape):
        settings |= {"chunks": chunks, "maxshape": pick(None, (None, 20, 30), (None, None, 40))}
        settings |= pick(*FILTERS)
    dataset = file.create_dataset(name, FIELD.shape, dtype, **settings)
    written = pick(np.s_[:], np.s_[:], np.s_[:4], np.s_[5:, :14, 9:])
    dataset[written] = (3000 + 2000 * FIELD[written]).astype(dtype)
    dataset.attrs.update({"µ": "é", "fixed": np.bytes_("K"), "none": h5py.Empty("f4")})


@pytest.mark.parametrize("seed", range(8))
def test_any_file_is_unchanged_but_for_the_bound(tsvd, seed):
    rng = np.random.default_rng(seed)
    names = ["v", "g/with space", "g/h/é", b"\xe9"]
    libver, user_block = ["earliest", "latest"][seed % 2], [None, 1024][seed // 2 % 2]
    with h5py.File("a.h5", "w", libver=libver, userblock_size=user_block) as file:
        file.create_group(b"\xb5m").attrs[b"\xff"] = 1
        for name in names:
            add_random_dataset(file, name, rng)
        add_random_dataset(file[b"\xb5m"], "v", rng)
        names.append(b"\xb5m/v")
        file["text"], file["loop"] = ["α", "β"], file["/"]
        file.create_dataset("unwritten", (50, 50, 50), "f8")
    is_part = seed >= 4
    there_and_back(tsvd, "a.h5", *["--exclude", "unwritten"] * is_part)
    assert os.path.getsize("back.h5") < 1.5 * os.path.getsize("a.h5")
    with h5py.File("a.h5") as original, h5py.File("back.h5") as restored:
        assert restored["text"].asstr()[:].tolist() == ["α", "β"]
        assert restored[b"\xb5m"].attrs[b"\xff"] == 1
        assert is_part or not restored["unwritten"].id.get_storage_size()
        for before, after in ((original[name], restored[name]) for name in names):
            for key in ("dtype", "chunks", "maxshape", "fillvalue", *["_filters"] * (not is_part)):
                assert getattr(after, key) == getattr(before, key)
            assert written_chunks(after) == written_chunks(before)
            assert_same_attributes(before, after)
            assert 0 < relative_error(before[...], after[...]) <= 0.01


def test_unwritten_chunks_read_alike_in_the_archive_and_the_file(tsvd):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("v", (24, 40, 30), "f4", chunks=(6, 10, 10))[:12, :20] = FIELD
        file.create_dataset("vast", (10**5,) * 3, "f4", chunks=(6, 10, 10))[:12, :20, :30] = FIELD
    there_and_back(tsvd, "a.h5")
    with h5py.File("back.h5") as file, tsvdcli.open("a.h5.tsvd", "v") as lazy:
        np.testing.assert_array_equal(lazy[...], file["v"])
        np.testing.assert_array_equal(file["vast"][:12, :20, :30], FIELD)


def test_a_dataset_that_grows_later_shows_its_fill_value(tsvd):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("v", data=FIELD, chunks=(5, 20, 30), maxshape=(99, 20, 30), fillvalue=9)
    there_and_back(tsvd, "a.h5")
    with h5py.File("back.h5", "r+") as file:
        file["v"].resize(14, axis=0)
        assert (file["v"][12:] == 9).all()


@pytest.mark.skipif(sys.platform == "win32", reason="finds HDF5 through h5py's own library")
@pytest.mark.parametrize("options", [(), ("--dataset", "v")])
def test_an_undefined_fill_value(tsvd, options):
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_chunk((5, 7, 9))
    settings.set_deflate(1)
    handles = map(ctypes.c_int64, (settings.id, h5py.h5t.NATIVE_FLOAT.id))
    assert ctypes.CDLL(h5py.h5p.__file__).H5Pset_fill_value(*handles, None) == 0
    with h5py.File("a.h5", "w") as file:
        space = h5py.h5s.create_simple(FIELD.shape)
        h5py.h5d.create(file.id, b"v", h5py.h5t.NATIVE_FLOAT, space, dcpl=settings)
        file["v"][...] = FIELD
    there_and_back(tsvd, "a.h5", *options)
    with h5py.File("back.h5") as file:
        assert file["v"].id.get_create_plist().fill_value_defined() == h5py.h5d.FILL_VALUE_UNDEFINED
        assert 0 < relative_error(FIELD, file["v"][...]) <= 0.01


def write_awkward_storage(file):
    """Returns what each dataset's warning must say."""
    file.create_dataset("rounded", data=FIELD, scaleoffset=2)
    file.create_dataset("outside", data=FIELD, external="values.bin")
    layout = h5py.VirtualLayout(FIELD.shape, "f4")
    layout[:] = h5py.VirtualSource(file["rounded"])
    file.create_virtual_dataset("view", layout, fillvalue=-1)
    space, compact = h5py.h5s.create_simple(FIELD.shape), h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    compact.set_layout(h5py.h5d.COMPACT)
    h5py.h5d.create(file.id, b"compact", h5py.h5t.NATIVE_FLOAT, space, dcpl=compact)
    twelve_bits = h5py.h5t.STD_I16LE.copy()
    twelve_bits.set_precision(12)
    h5py.h5d.create(file.id, b"narrow", twelve_bits, space)
    file["compact"][...], file["narrow"][...] = FIELD, 2000 * FIELD
    return {"rounded": "filter", "outside": "elsewhere", "compact": "header", "narrow": "bits"}


def test_storage_that_cannot_be_cut_out_is_kept_and_explained(tsvd):
    with h5py.File("a.h5", "w") as file:
        expected = write_awkward_storage(file)
        h5py.h5d.create(file.id, b"time", h5py.h5t.UNIX_D32LE, h5py.h5s.create_simple((2,)))
    warnings = there_and_back(tsvd, "a.h5")["warnings"]
    assert Path("back.h5").read_bytes() == Path("a.h5").read_bytes()
    for name, word in (expected | {"time": "h5py"}).items():
        assert any(name in line and word in line for line in warnings)


def test_any_storage_is_compressed_when_it_is_named(tsvd):
    with h5py.File("a.h5", "w") as file:
        names = [*write_awkward_storage(file), "view"]
        file["link"] = h5py.SoftLink("/rounded")
    there_and_back(tsvd, "a.h5", *itertools.chain(*(("--dataset", n) for n in [*names, "link"])))
    with h5py.File("a.h5") as before, h5py.File("back.h5") as after:
        assert after["view"].fillvalue == -1
        for name in [*names, "link"]:
            assert 0 < relative_error(before[name][...], after[name][...]) <= 0.01


def test_a_chosen_dataset_keeps_attributes_of_any_size_and_type(tsvd):
    with h5py.File("a.h5", "w", libver="latest") as file:
        for item in (file, file.create_group("g"), file.create_dataset("g/v", data=FIELD)):
            item.attrs.update({"big": np.arange(20_000.0), "flag": True, "names": ["a", "é"]})
            item.attrs["record"] = np.array([(1, b"ab")], [("n", ">i2"), ("s", "S2")])
            ragged = np.array([np.arange(2), np.arange(3)], object)
            item.attrs.create("ragged", ragged, dtype=h5py.vlen_dtype("i8"))
    there_and_back(tsvd, "a.h5", "--dataset", "g/v")
    with h5py.File("a.h5") as before, h5py.File("back.h5") as after:
        for name in ("/", "g", "g/v"):
            assert [row.tolist() for row in after[name].attrs["ragged"]] == [[0, 1], [0, 1, 2]]
            for key in ("big", "flag", "names", "record"):
                np.testing.assert_array_equal(
                    after[name].attrs[key], before[name].attrs[key], strict=True
                )


def write_netcdf(form="NETCDF4"):
    with netCDF4.Dataset("a.nc", "w", format=form) as file:
        file.title = "run"
        for name, size in {"spare": 3, "time": None, "lev": 20, "x": 30}.items():
            file.createDimension(name, size)
        file.createVariable("time", "f8", ["time"])[:] = np.arange(12) ** 1.5
        file.createVariable("x", "f4", ["x"])[:] = np.cumsum(FIELD[0, 0] ** 2)
        dims = ["time", "lev", "x"]
        packed = file.createVariable(
            "v", "i2", dims, zlib=True, fill_value=-99, chunksizes=(5, 9, 9)
        )
        packed.setncatts({"scale_factor": 0.001, "add_offset": 0.1, "coordinates": "height"})
        packed[:] = np.ma.masked_greater(FIELD, 0.5)
        file.createVariable("height", "f4", dims)[:] = FIELD
        file.createVariable("unfilled", "f4", dims, fill_value=False)[:] = FIELD
        file.createVariable("map", "f4", ["lev", "x"])[:] = FIELD[0]


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF4_CLASSIC"])
@pytest.mark.parametrize("when", ["never", "compress", "decompress"])
def test_netcdf4_appends_to_what_comes_back(tsvd, when, form):
    write_netcdf(form)
    tsvd("compress", "a.nc", "--tol", 0.01, *["--dataset", "v"] * (when == "compress"))
    tsvd("decompress", "a.nc.tsvd", "-o", "b.nc", *["--dataset", "v"] * (when == "decompress"))
    with netCDF4.Dataset("b.nc", "a") as file:
        file["v"][13], file["time"][13], file.history = 0.25, 99, "appended"
        file.createVariable("new", "f4", [file.createDimension("n", 2), "x"])[:] = 1
    with netCDF4.Dataset("a.nc") as before, netCDF4.Dataset("b.nc") as after:
        old, new = before["v"], after["v"]
        assert (after.data_model, after.title, after["new"].shape) == (form, "run", (2, 30))
        assert (new.dimensions, new.filters()) == (old.dimensions, old.filters())
        assert list(new.__dict__.items()) == list(old.__dict__.items())
        np.testing.assert_array_equal(after["time"][:12], before["time"][:])
        np.testing.assert_array_equal(new[:12].mask, old[:].mask)
        assert 0 < relative_error(old[:].compressed(), new[:12].compressed()) <= 0.01
        assert new[12].mask.all()
        np.testing.assert_allclose(new[13], 0.25)


def test_what_a_netcdf_file_declares_reaches_the_pipeline(tsvd):
    write_netcdf()
    source = hdf5.read(Path("a.nc").absolute(), Selection())
    packed = {variable.name: variable for variable in source.variables}["v"]
    assert (packed.dims, packed.channel_axis) == (("time", "lev", "x"), 1)
    assert (packed.fills, packed.scaling) == ((-99,), (0.001, 0.1))
    reasons = kept_reasons(tsvd("compress", "a.nc", "--json").report)
    assert sorted(reasons) == ["height", "map", "time", "x"]
    assert ("coordinates" in reasons["height"], "axes" in reasons["map"]) == (True, True)


def test_a_rule_reaches_matrices_and_coordinates(tsvd):
    write_netcdf()
    rules = ["--rule", "map:tol=0.05", "--rule", "height:tol=0.05", "--rule", "x:tol=0.05"]
    there_and_back(tsvd, "a.nc", *rules, "--exact", "v")
    tsvd("decompress", "a.nc.tsvd", "--dataset", "v", "-o", "part.nc")
    before, after, part = map(xarray.load_dataset, ("a.nc", "back.nc", "part.nc"))
    for name in ("map", "height"):
        assert 0 < relative_error(before[name].values, after[name].values) <= 0.05
    assert relative_error(before.x.values, after.x.values) <= 0.05
    np.testing.assert_array_equal(after.v, before.v)
    np.testing.assert_array_equal(part.x, after.x)
    assert list(part.data_vars) == ["v"]


def test_no_rule_reaches_the_inner_workings_of_a_matlab_file(tsvd):
    inner = ["#subsystem#/MCOS", "#refs#/a", "sparse/ir", "text", "object"]
    values = (1000 + 900 * FIELD.reshape(-1, 30)).astype("u2")
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        for name in [*inner, "s/matrix"]:
            file[name] = values
        file["sparse"].attrs["MATLAB_sparse"] = 5
        file["text"].attrs["MATLAB_class"] = np.bytes_("char")
        file["object"].attrs["MATLAB_object_decode"] = 3
    with open("a.mat", "r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    there_and_back(tsvd, "a.mat", "--rule", "*:tol=0.01")
    with h5py.File("back.mat") as file:
        assert all(np.array_equal(file[name], values) for name in inner)
        assert 0 < relative_error(values, file["s/matrix"][...]) <= 0.01


def test_a_file_that_another_program_is_writing_is_not_called_damaged(fails, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    script = "import h5py; f = h5py.File('a.h5', 'w'); f.flush(); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as writer:
        writer.stdout.readline()
        line = fails("compress", "a.h5")
        writer.communicate(b"\n")
    assert "open for writing" in line


def test_the_readers_of_many_datasets_open_the_file_once(tsvd, monkeypatch):
    with h5py.File("a.h5", "w") as file:
        for number in range(20):
            file[f"v{number}"] = FIELD
    variables, opened, open_file = hdf5.read(Path("a.h5"), Selection()).variables, [], h5py.h5f.open
    monkeypatch.setattr(h5py.h5f, "open", lambda *a, **k: opened.append(a) or open_file(*a, **k))
    for variable in variables:
        np.testing.assert_array_equal(variable.read(np.s_[0:2, 1:5, 0:30]), FIELD[:2, 1:5])
    assert len(opened) == 1


def test_kept_datasets_are_read_in_place_and_restored_alone(tsvd):
    kept = {
        "g/row": np.arange(5, dtype=">i2"),
        "one": np.array(2.5, ">f8"),
        "words": np.array(["α", "β"], object),
        "record": np.array([(1, b"ab")], [("n", "i4"), ("s", "S2")]),
        "flags": FIELD > 0,
    }
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("v", data=FIELD).attrs.update({"units": np.bytes_("K"), "n": [1, 2]})
        for name, values in kept.items():
            file.create_dataset(
                name, data=values, dtype=h5py.string_dtype() if name == "words" else None
            )
    tsvd("compress", "a.h5")
    with tsvdcli.open("a.h5.tsvd", "v") as lazy:
        np.testing.assert_equal(dict(lazy.attrs), {"units": "K", "n": [1, 2]})
    for name, values in kept.items():
        with tsvdcli.open("a.h5.tsvd", name) as lazy:
            np.testing.assert_array_equal(lazy[...], values)
        tsvd("decompress", "a.h5.tsvd", "--dataset", name, "-fo", "b.h5")
        with h5py.File("a.h5") as before, h5py.File("b.h5") as after:
            assert len(after) == 1
            np.testing.assert_array_equal(after[name][...], before[name][...], strict=True)


@pytest.mark.filterwarnings("ignore")
def test_leaving_one_variable_out_of_a_netcdf_file_keeps_those_of_any_type(tsvd):
    write_netcdf()
    with netCDF4.Dataset("a.nc", "a") as file:
        sky = file.createEnumType("u1", "sky", {"clear": 0, "cloud": 1, "unknown": 255})
        file.createVariable("cover", sky, ["spare"], fill_value=255)[:] = [0, 1, 0]
        file.createVariable("site", str, ["spare"])[:] = np.array(["a", "é", "c"], object)
        file.createVariable("crs", "i4").grid_mapping_name = "mercator"
        file.createVariable("g/spare", "f4", ["spare", "x"])[:] = FIELD[0, :3]
    there_and_back(tsvd, "a.nc", "--exclude", "v", "--exact", "unfilled")
    for group in (None, "g"):
        before, after = (xarray.load_dataset(name, group=group) for name in ("a.nc", "back.nc"))
        xarray.testing.assert_identical(
            after.reset_coords(), before.reset_coords().drop_vars("v", errors="ignore")
        )


def test_a_rule_to_keep_a_dataset_exact_may_use_any_of_its_names(tsvd):
    with h5py.File("a.h5", "w") as file:
        file["a"], file["raw/b"], file["far"] = FIELD, FIELD, h5py.ExternalLink("other.h5", "x")
        file["raw/a"] = file["a"]
    assert any("far" in line for line in there_and_back(tsvd, "a.h5", "--exact", "raw")["warnings"])
    with h5py.File("back.h5") as after, h5py.File("a.h5", "r+"):  # nothing holds it open
        np.testing.assert_array_equal(after["raw/a"], FIELD)


def test_a_coordinate_that_netcdf_stores_under_another_name_is_found(tsvd):
    with netCDF4.Dataset("a.nc", "w") as file:
        dims = [file.createDimension(*dim) for dim in zip("tyx", FIELD.shape, strict=True)]
        for name in "vx":
            file.createVariable(name, "f4", dims)[:] = FIELD
        file["v"].coordinates = "x"
    there_and_back(tsvd, "a.nc")
    with netCDF4.Dataset("back.nc") as file:
        np.testing.assert_array_equal(file["x"][:], FIELD)


def test_an_array_is_read_in_place_under_each_of_its_names(tsvd, fails):
    with h5py.File("a.h5", "w") as file:
        file["g/cube"], file["g/row"] = smooth((9, 20, 30)), np.arange(5)
        file["hard"], file["twin"] = file["g/cube"], file["g"]
        file["soft"], file["loop"] = h5py.SoftLink("/twin/cube"), h5py.SoftLink("/loop")
    tsvd("compress", "a.h5")
    tsvd("decompress", "a.h5.tsvd", "-o", "b.h5")
    with h5py.File("b.h5") as file:
        for name in ("hard", "soft", "twin/cube", "twin/row"):
            with tsvdcli.open("a.h5.tsvd", name) as array:
                np.testing.assert_array_equal(array[...], file[name])
    assert "g/cube" in fails("decompress", "a.h5.tsvd", "--dataset", "loop", "-o", "c.npy")


@pytest.mark.parametrize("step", ["compress", "decompress"])
@pytest.mark.parametrize("group", ["", "g"])
def test_a_chosen_variable_comes_with_the_coordinates_that_it_names(tsvd, step, group):
    cube = smooth((6, 20, 30))
    whole = xarray.Dataset(
        {"t": (("z", "y", "x"), cube, {"grid_mapping": "crs"}), "u": (("z", "y", "x"), cube)},
        {"lat": (("y", "x"), cube[0]), "z": ("z", np.arange(6.0), {"bounds": "edges"})},
    ).assign(crs=0, edges=(("z", "side"), np.arange(12.0).reshape(6, 2)))
    whole.to_netcdf("a.nc", group=group)
    choice = {step: ["--dataset", f"{group}/t"]}
    tsvd("compress", "a.nc", *choice.get("compress", ()))
    tsvd("verify", "a.nc.tsvd", "a.nc")
    tsvd("decompress", "a.nc.tsvd", "-o", "b.nc", *choice.get("decompress", ()))
    with xarray.open_dataset("b.nc", group=group) as part:
        xarray.testing.assert_identical(part.drop_vars("t"), whole.drop_vars(["t", "u"]))
        assert 0 < relative_error(cube, part["t"]) <= 0.01


def test_a_part_verifies_where_hdf5_lays_out_the_same_content_otherwise(tsvd, monkeypatch):
    with h5py.File("a.h5", "w") as file:
        file["v"], file["x"], file["other"] = smooth((8, 20, 30)), np.arange(30.0), 1
        file["x"].make_scale("x")
        file["v"].dims[2].attach_scale(file["x"])
        file["v"].attrs["gap"] = np.nan
    tsvd("compress", "a.h5", "--dataset", "v", "--tol", 0.02)
    to_bytes = Extract.to_bytes
    monkeypatch.setattr(Extract, "to_bytes", lambda *given: to_bytes(*given) + bytes(8))
    tsvd("verify", "a.h5.tsvd", "a.h5")

    for change in (lambda f: f["x"].write_direct(np.ones(30)), lambda f: f["v"].attrs.pop("gap")):
        shutil.copy("a.h5", "b.h5")
        with h5py.File("b.h5", "r+") as file:
            change(file)
        assert "differ" in tsvd("verify", "a.h5.tsvd", "b.h5", status=1).err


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
    np.testing.assert_array_equal(after["flags"], arrays["flags"][0])
    before, is_valid = arrays["many_invalid"][0], arrays["many_invalid"][0] >= 0
    np.testing.assert_array_equal(after["many_invalid"][~is_valid], before[~is_valid])
    assert after["many_invalid"][is_valid].min() >= 0
    assert 0 < relative_error(before[is_valid], after["many_invalid"][is_valid]) <= 0.05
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
