"""tsvd as a codec inside Zarr stores, read back through Zarr."""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import numcodecs
import numpy as np
import pytest
import xarray
import zarr

import tsvdcli
from tests.helpers import ROOT, assert_bound, relative_error, smooth
from tests.test_docs import run_python
from tsvdcli.codecs import chunks

pytestmark = pytest.mark.filterwarnings("ignore:Numcodecs codecs", "ignore:Consolidated metadata")
both_formats = pytest.mark.parametrize("version", [2, 3])
FIELD = smooth((9, 17, 18), noise=0.1)


@pytest.fixture(autouse=True)
def nothing_said_yet(monkeypatch):
    monkeypatch.setattr(chunks, "_warned", set())


def stored(values, version, options, store=None, **more):
    """The array, opened anew from what was written."""
    store = {} if store is None else store
    codec = {"compressors": {"id": "tsvd", **options}}
    if version == 3:
        codec = {"serializer": {"name": "tsvd", "configuration": options}, "compressors": None}
    more.setdefault("chunks", values.shape)
    zarr.create_array(store, data=values, zarr_format=version, **codec, **more)
    return zarr.open_array(store)


@both_formats
@pytest.mark.parametrize("target", [{"rmse": 0.05}, {"tol": 0.1}, {"psnr": 30}])
@pytest.mark.parametrize("fill", [0, -9999, np.nan])
def test_padding_does_not_loosen_the_bound(version, target, fill):
    values = FIELD + 3 * ("psnr" in target)
    back = stored(values, version, target, chunks=(8, 16, 16), fill_value=fill)[...]
    for part in (np.s_[:], np.s_[8:, :16, :16], np.s_[:8, 16:, :16], np.s_[:8, :16, 16:]):
        assert_bound(values[part], back[part], **target)
    assert (back != values).mean() > 0.9


@both_formats
@pytest.mark.parametrize("dtype", ["u1", ">i2", "f2", "c8"])
def test_padding_comes_back_exactly_when_the_array_grows(version, dtype):
    values = (100 + 50 * FIELD).astype(dtype)
    array = stored(values, version, {"rmse": 2}, chunks=(12, 20, 20), fill_value=7)
    assert_bound(values, array[...].astype(dtype), rmse=2)
    array.resize((12, 17, 18))
    assert (array[9:] == 7).all()


def test_shards_and_a_reshape_meet_the_bound_at_an_edge():
    options = {"rmse": 0.05, "reshape": (8, 8, 16)}
    back = stored(FIELD, 3, options, chunks=(8, 8, 16), shards=(16, 16, 32))[...]
    assert_bound(FIELD, back, rmse=0.05)


def test_damaged_padding_is_noticed():
    codec = numcodecs.get_codec({"id": "tsvd", "rmse": 0.05})
    data = codec.encode(np.pad(FIELD, (0, 2)))
    for damaged in [
        data[:7],
        *(data[:k] + bytes([data[k] ^ 1]) + data[k + 1 :] for k in range(42)),
    ]:
        with pytest.raises(tsvdcli.ArchiveError):
            codec.decode(damaged)


def test_format_2_refuses_a_filter_that_gives_bytes():
    with pytest.raises(tsvdcli.OptionError, match="filters=None"):
        stored(FIELD, 2, {"rmse": 0.05}, filters=[numcodecs.Zlib()])
    np.testing.assert_array_equal(stored(FIELD, 2, {"tol": 0}, filters=[numcodecs.Zlib()]), FIELD)


@pytest.mark.parametrize("before", [numcodecs.Delta("<i4"), numcodecs.Shuffle(4)])
def test_format_2_loses_nothing_after_a_filter_that_flattens_and_says_so_once(before):
    values = (1000 * FIELD).astype("<i4")
    with pytest.warns(tsvdcli.TsvdWarning, match="stored exactly") as heard:
        array = stored(values, 2, {"max_error": 5}, filters=[before], chunks=(3, 17, 18))
    assert len(heard) == 1
    np.testing.assert_array_equal(array, values)


@pytest.mark.parametrize("shards", [None, FIELD.shape])
def test_format_3_refuses_any_filter_that_changes_values(shards):
    delta = {"name": "numcodecs.delta", "configuration": {"dtype": "float64"}}
    with pytest.raises(tsvdcli.OptionError, match=r"numcodecs\.delta"):
        stored(FIELD, 3, {"rmse": 0.05}, filters=[delta], shards=shards)
    turned = [zarr.codecs.TransposeCodec(order=(2, 0, 1))]
    assert_bound(
        FIELD, stored(FIELD, 3, {"rmse": 0.05}, filters=turned, shards=shards)[...], rmse=0.05
    )


@both_formats
def test_numpy_scalars_are_options_and_the_metadata_is_strict_json(version, tmp_path):
    options = {"rmse": np.float32(0.0625), "seed": np.int64(1), "factored_only": np.False_}
    options |= {"keep": np.array([0, np.nan]), "per": np.uint8(0), "effort": np.str_("fast")}
    assert_bound(FIELD, stored(FIELD, version, options, tmp_path)[...], rmse=0.0625)
    text = (tmp_path / ("zarr.json" if version == 3 else ".zarray")).read_text()
    metadata = json.loads(text, parse_constant=pytest.fail)
    written = metadata["codecs"][0]["configuration"] if version == 3 else metadata["compressor"]
    assert (written["rmse"], written["keep"], written["effort"]) == (0.0625, [0], "fast")


@pytest.mark.parametrize(("version", "more"), [(3, {}), (2, {}), (2, {"order": "F"})])
def test_per_and_keep(version, more):
    values = FIELD * np.logspace(0, -4, 9)[:, None, None]
    values[:, 3:6, 4] = -1
    back = stored(values, version, {"tol": 0.05, "per": 0, "keep": -1}, **more)[...]
    np.testing.assert_array_equal(back == -1, values == -1)
    for level, restored in zip(values, back, strict=True):
        assert_bound(level[level != -1], restored[level != -1], tol=0.05)


@pytest.mark.parametrize("options", [{"per": "time"}, {"physical": True}, {"effort": "most"}])
def test_a_wrong_option_fails_before_any_chunk(options):
    with pytest.raises(tsvdcli.OptionError):
        numcodecs.get_codec({"id": "tsvd", **options})


@both_formats
def test_no_target_keeps_the_variation_and_a_loose_one_warns_once(version):
    kelvin = 280 + FIELD
    with warnings.catch_warnings(action="error", category=tsvdcli.TsvdWarning):
        back = stored(kelvin, version, {}, chunks=(4, 17, 18))[...]
    assert_bound(kelvin, back, rmse=0.05 * kelvin.std())
    with pytest.warns(tsvdcli.TsvdWarning) as heard:
        stored(kelvin, version, {"tol": 0.01}, chunks=(3, 17, 18))
    assert len(heard) == 1


@pytest.mark.parametrize("name", ["2.zarr", "3.zarr", "filtered.zarr"])
def test_stores_of_the_first_release_still_read(name):
    back = zarr.open_array(ROOT / "tests/released_stores" / name, mode="r")[...]
    assert_bound(smooth((6, 10, 12)).astype("f4"), back, max_error=0.05)


def test_appending_as_the_manual_shows_keeps_the_bound(tmp_path, monkeypatch):
    (tmp_path / "sample_data").symlink_to(ROOT / "sample_data")
    monkeypatch.chdir(tmp_path)
    names = run_python("docs/pipelines.md")
    back = xarray.open_zarr("grown.zarr", chunks=None, consolidated=False)["v"].values
    assert 0 < np.abs(back.astype(int) - names["X"]).max() <= 20


TILED_FIELD = smooth((50, 60, 70)).astype(np.float32)


CODEC_SCRIPT = """
import numcodecs, numpy, sys, xarray
data = xarray.Dataset({"v": (("t", "y", "x"), numpy.load("a.npy"))})
if sys.argv[1] == "3":
    serializer = {"name": "tsvd", "configuration": {"max_error": 0.05}}
    codec = {"serializer": serializer, "compressors": None}
else:
    codec = {"compressors": [numcodecs.get_codec({"id": "tsvd", "max_error": 0.05})]}
encoding = {"v": {"chunks": (30, 60, 40), **codec}}
data.to_zarr("a.zarr", zarr_format=int(sys.argv[1]), encoding=encoding, consolidated=False)
"""


@pytest.mark.parametrize("version", ["2", "3"])
def test_xarray_reads_the_codec_with_no_import_of_ours(tsvd, version):
    np.save("a.npy", TILED_FIELD)
    subprocess.run([sys.executable, "-c", CODEC_SCRIPT, version], check=True)
    reading = (
        "import numpy, xarray; numpy.save('b', xarray.open_zarr('a.zarr', consolidated=False).v)"
    )
    subprocess.run([sys.executable, "-c", reading], check=True)
    assert 0 < np.abs(np.load("b.npy") - TILED_FIELD).max() <= 0.05
    assert (
        sum(file.stat().st_size for file in Path("a.zarr").rglob("*") if file.is_file())
        < TILED_FIELD.nbytes / 20
    )


def test_numcodecs_keeps_the_memory_order_of_a_fortran_chunk():
    array = zarr.create_array(
        {}, shape=TILED_FIELD.shape, chunks=TILED_FIELD.shape, dtype="f4", order="F", zarr_format=2,
        compressors={"id": "tsvd", "tol": 0.02},
    )  # fmt: skip
    array[...] = TILED_FIELD
    assert relative_error(TILED_FIELD, array[...]) <= 0.02
