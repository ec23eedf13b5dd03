"""Zarr stores in their variants, judged by zarr and xarray."""

import json
import shutil
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import xarray
import zarr

import tsvdcli
from tests.helpers import kept_reasons, relative_error, round_trip, smooth, tree_listing
from tsvdcli.core.selection import Selection
from tsvdcli.formats import zarr_store

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIELD = 3000 + 2000 * smooth((12, 20, 30))


def there_and_back(tsvd, *options):
    shutil.rmtree("b.zarr", ignore_errors=True)
    return round_trip(tsvd, "a.zarr", "--tol", 0.01, *options, back="b.zarr")[0]


def contents(root):
    return {p.relative_to(root): p.read_bytes() for p in Path(root).rglob("*") if p.is_file()}


def add_random_array(group, name, rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    settings = {"chunks": pick((4, 10, 30), (5, 20, 16)), "dtype": pick("f4", ">f8", "i2", "c8")}
    separator = {"separator": pick(".", "/")}
    if group.metadata.zarr_format == 2:
        settings |= {"fill_value": pick(None, 0, -7), "order": pick("C", "F")}
        settings |= {"compressors": pick(None, numcodecs.Blosc(), numcodecs.Zlib())}
        settings |= {"chunk_key_encoding": {"name": "v2", **separator}}
    else:
        settings |= {
            "fill_value": pick(0, -7),
            "chunk_key_encoding": {"name": "default", **separator},
        }
        settings |= {"shards": pick(None, (2 * settings["chunks"][0], *settings["chunks"][1:]))}
    blanks = {"write_empty_chunks": not settings.get("shards")}
    array = group.create_array(name, shape=FIELD.shape, config=blanks, **settings)
    written = pick(np.s_[:], np.s_[:5], np.s_[5:, :10])
    array[written] = FIELD[written].astype(array.dtype)
    array[pick(np.s_[:0], np.s_[10:])] = array.fill_value or 0


@pytest.mark.parametrize("seed", range(6))
def test_any_store_is_unchanged_but_for_the_bound(tsvd, seed):
    rng, names = np.random.default_rng(seed), ["v", "c", "g/0", "g/é 1"]
    group = zarr.open_group("a.zarr", mode="w", zarr_format=2 + seed % 2)
    for name in names:
        add_random_array(group, name, rng)
    group.create_array("text", shape=(2,), dtype=str)[:] = ["α", "β"]
    Path("a.zarr/v/99.0.0").write_text("left from a larger array")
    there_and_back(tsvd)
    assert tree_listing("b.zarr") == tree_listing("a.zarr")
    old, new = contents("a.zarr"), contents("b.zarr")
    for file in old:
        if file.parts[0] == "text" or file.name.startswith(("zarr.json", ".z", "99")):
            assert new[file] == old[file]
    for name in names:
        before, after = (zarr.open_array(f"{store}.zarr/{name}")[...] for store in "ab")
        assert 0 < relative_error(before, after) <= 0.01


@pytest.mark.parametrize("moved", ["v/c/0/0/0", "v/zarr.json", "v/c", "v", "x/c/0", "zarr.json"])
def test_what_a_link_leads_to_is_in_the_archive(tsvd, moved):
    group = zarr.open_group("a.zarr", mode="w")
    group.create_array("v", data=FIELD, chunks=(6, 20, 30))
    group.create_array("x", data=FIELD[0, 0])
    Path("a.zarr", moved).rename("annexed")
    Path("a.zarr", moved).symlink_to(Path("annexed").absolute())
    Path("a.zarr/latest").symlink_to("x")
    Path("a.zarr/v/loop").symlink_to(".")
    assert any(moved in line for line in there_and_back(tsvd)["warnings"])
    Path("annexed").rename("gone")
    after = zarr.open_group("b.zarr", mode="r")
    assert 0 < relative_error(FIELD, after["v"][...]) <= 0.01
    np.testing.assert_array_equal(after["latest"][...], FIELD[0, 0])
    assert Path("b.zarr/latest").is_symlink()


def test_a_chunk_that_was_never_fetched_stays_a_link(tsvd):
    zarr.create_array("a.zarr", data=FIELD, chunks=(6, 20, 30))
    Path("a.zarr/c/1/0/0").unlink()
    Path("a.zarr/c/1/0/0").symlink_to("nowhere")
    assert any("fetch" in line for line in there_and_back(tsvd)["warnings"])
    assert Path("b.zarr/c/1/0/0").readlink() == Path("nowhere")


@pytest.mark.parametrize(
    ("version", "dtype", "codec", "is_lossless"),
    [
        (2, "i4", numcodecs.Delta("i4"), True),
        (2, "u2", numcodecs.Delta("u2"), True),
        (2, "i4", numcodecs.JenkinsLookup3(), True),
        (3, "i4", {"name": "numcodecs.delta", "configuration": {"dtype": "i4"}}, True),
        (2, "f4", numcodecs.Delta("f4"), False),
        (2, "i4", numcodecs.Delta("i4", "i2"), False),
        (2, "f4", numcodecs.BitRound(5), False),
    ],
    ids=str,
)
def test_a_filtered_array_stays_exact_unless_a_rule_safely_reaches_it(
    tsvd, version, dtype, codec, is_lossless
):
    zarr.create_array("a.zarr", data=FIELD.astype(dtype), filters=[codec], zarr_format=version)
    assert "filter" in kept_reasons(there_and_back(tsvd))["data"]
    assert contents("b.zarr") == contents("a.zarr")
    report = there_and_back(tsvd, "--rule", "*:tol=0.01")
    if is_lossless:
        assert 0 < relative_error(FIELD.astype(dtype), zarr.open_array("b.zarr")[...]) <= 0.01
    else:
        assert contents("b.zarr") == contents("a.zarr")
        assert any("filter" in line for line in report["warnings"])


@pytest.mark.parametrize("change", [{"compressor": {"id": "pickle"}}, {"dtype": "unheard of"}])
def test_an_array_that_is_unsafe_or_unknown_keeps_its_bytes(tsvd, change):
    zarr.create_array("a.zarr", data=FIELD, zarr_format=2)
    metadata = Path("a.zarr/.zarray")
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | change))
    assert any("byte for byte" in line for line in there_and_back(tsvd)["warnings"])
    assert contents("b.zarr") == contents("a.zarr")


@pytest.mark.parametrize("version", [2, 3])
def test_xarray_finds_the_bound_on_unsigned_values_and_exact_coordinates(tsvd, version):
    counts, dims = (10 * FIELD).astype("u2"), ("t", "level", "x")
    counts[:, :3] = 65535
    unsigned = (dims, counts.view("i2"), {"_Unsigned": "true", "_FillValue": -1})
    data = xarray.Dataset({"v": unsigned, "north": (dims, FIELD, {"units": "degrees_north"})})
    data.to_zarr("a.zarr", zarr_format=version)
    (variable,) = zarr_store.read(Path("a.zarr"), Selection()).variables
    assert (variable.dims, variable.channel_axis) == (dims, 1)
    there_and_back(tsvd)
    before, after = (xarray.load_dataset(name, engine="zarr") for name in ("a.zarr", "b.zarr"))
    assert after.north.equals(before.north)
    assert after.v[:, :3].isnull().all()
    assert 0 < relative_error(before.v[:, 3:].values, after.v[:, 3:].values) <= 0.01


def test_a_vast_array_with_few_chunks_keeps_them(tsvd):
    array = zarr.create_array("a.zarr", shape=(10**5,) * 3, chunks=FIELD.shape, dtype="f8")
    array[:12, :20, :30] = FIELD
    there_and_back(tsvd)
    assert contents("b.zarr") == contents("a.zarr")


@pytest.mark.parametrize("version", [2, 3])
def test_kept_arrays_are_read_in_place_and_a_part_opens_in_xarray(tsvd, version):
    names, dims = np.array(["α", "β"], object), ("t", "y", "x")
    data = xarray.Dataset(
        {"v": (dims, FIELD), "m": (dims[1:], FIELD[0], {"units": "K"})}, {"n": names}
    )
    data.to_zarr("a.zarr", zarr_format=version)
    tsvd("compress", "a.zarr")
    with tsvdcli.open("a.zarr.tsvd", "m") as matrix, tsvdcli.open("a.zarr.tsvd", "n") as text:
        np.testing.assert_array_equal(matrix[2:], FIELD[0, 2:])
        assert (matrix.attrs["units"], text[...].tolist()) == ("K", ["α", "β"])
    there_and_back(tsvd, "--exclude", "v")
    xarray.testing.assert_identical(
        xarray.open_zarr("b.zarr", consolidated=True), data.drop_vars("v")
    )


@pytest.mark.parametrize("place", ["start", "end"])
def test_chunks_that_a_shard_lacks_stay_absent(tsvd, place):
    shards = {"shape": (16, 20, 30), "index_location": place}
    for name, written in {"full": np.s_[:], "a": np.s_[:8]}.items():
        array = zarr.create_array(
            f"{name}.zarr", shape=FIELD.shape, dtype="f8", chunks=(4, 10, 30), shards=shards
        )
        array[written] = FIELD[written]
    assert zarr_store.read(Path("full.zarr"), Selection()).variables[0].fills == ()
    there_and_back(tsvd)
    assert not zarr.open_array("b.zarr")[8:].any()


TILED_FIELD = smooth((50, 60, 70)).astype(np.float32)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_store_comes_back_whole(tsvd, version):
    values = TILED_FIELD.copy()
    values[:, :9] = np.nan
    dims = ("t", "y", "x")
    data = xarray.Dataset(
        {"v": (dims, values), "w": (dims, TILED_FIELD)}, {"x": np.arange(70.0)}, {"title": "x"}
    )
    data.to_zarr(
        "a.zarr", zarr_format=version, encoding={"v": {"_FillValue": -999.0, "chunks": (9, 30, 30)}}
    )
    assert tsvd("compress", "a.zarr", "--json").report["output_bytes"] < TILED_FIELD.nbytes / 4
    tsvd("decompress", "a.zarr.tsvd", "-o", "b.zarr")
    after = xarray.open_zarr("b.zarr", chunks=None)
    xarray.testing.assert_identical(after.drop_vars(after), data.drop_vars(data))
    assert np.isnan(after["v"][:, :9]).all()
    assert 0 < relative_error(values[:, 9:], after["v"][:, 9:]) <= 0.01

    tsvd("compress", "a.zarr", "--dataset", "w", "-o", "w.tsvd")
    tsvd("decompress", "w.tsvd")
    assert list(xarray.open_zarr("w.zarr", chunks=None).variables) == ["w"]


def test_an_array_goes_to_zarr_and_back(tsvd):
    Path("a.tsvd").write_bytes(tsvdcli.compress(TILED_FIELD))
    tsvd("decompress", "a.tsvd", "-o", "b.zarr")
    assert relative_error(TILED_FIELD, zarr.open_array("b.zarr")[...]) <= 0.01
    tsvd("compress", "b.zarr", "--tol", 0)
    tsvd("decompress", "b.zarr.tsvd", "-o", "c.zarr")
    np.testing.assert_array_equal(zarr.open_array("c.zarr")[...], zarr.open_array("b.zarr")[...])
