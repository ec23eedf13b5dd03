"""`tsvd complete` and `tsvdcli.complete`, against the values that were taken out."""

import csv
import re

import h5py
import imageio.v3 as iio
import numpy as np
import pytest
import scipy.ndimage
import xarray

import tsvdcli

SHAPE = (24, 32, 36)


def field(seed=0):
    noise = np.random.default_rng(seed).standard_normal(SHAPE)
    values = scipy.ndimage.gaussian_filter(noise, (2, 3, 3))
    return (280 + 5 * values / values.std()).astype("f4")


def specks(share=0.5):
    return np.random.default_rng(1).random(SHAPE) < share


def clouds():
    noise = np.random.default_rng(2).standard_normal(SHAPE)
    height = scipy.ndimage.gaussian_filter(noise, (0, 3, 3))
    return height > np.quantile(height, 0.6, axis=(1, 2), keepdims=True)


def rmse(a, b):
    return np.sqrt(np.mean(np.abs(np.asarray(a, complex) - b) ** 2))


@pytest.mark.parametrize("gaps", [specks(), clouds()], ids=["specks", "clouds"])
def test_gaps_are_filled_well_and_the_estimate_is_honest(gaps):
    truth = field()
    given = np.where(gaps, np.nan, truth)
    result, report = tsvdcli.complete(given, with_report=True)
    assert np.isnan(given[gaps]).all(), "the caller's array is left alone"
    assert result.dtype == truth.dtype and result[~gaps].tobytes() == truth[~gaps].tobytes()
    assert truth[~gaps].min() <= result.min() and result.max() <= truth[~gaps].max()
    error = rmse(result[gaps], truth[gaps])
    assert error < 0.15 * truth.std()
    assert error / 2.5 < report["estimated_rmse"] < error * 2.5  # few clouds fit so small an array
    assert report["filled"] == report["gaps"] == gaps.sum()


def test_land_stays_a_gap_and_is_counted():
    given = np.where(specks(0.3), np.nan, field())
    given[:, :4, :5] = np.nan
    result, report = tsvdcli.complete(given, with_report=True)
    assert np.isnan(result[:, :4, :5]).all() and np.isnan(result).sum() == 24 * 20
    assert (report["places_never_known"], report["gaps_left"]) == (20, 24 * 20)


def test_a_masked_array_gives_a_masked_array():
    gaps = specks(0.3)
    gaps[:, 0, 0] = True
    result = tsvdcli.complete(np.ma.masked_array(np.where(gaps, 0, field()), gaps))
    assert result.mask.sum() == 24 and rmse(result.compressed(), field()[~result.mask]) < 0.5


@pytest.mark.parametrize("scale", [1e-300, 1e300, 1 + 2j])
def test_any_magnitude_and_complex_values(scale):
    truth, gaps = (field().astype("f8") - 280) * scale, specks()
    result = tsvdcli.complete(np.where(gaps, np.nan, truth))
    assert rmse(result / scale, truth / scale) < 0.5


def test_a_filled_value_is_never_the_missing_one():
    truth = np.rint((field() - 280) * 4).astype("i2")
    gaps = specks(0.3) | (truth == 0)
    result = tsvdcli.complete(np.where(gaps, 0, truth), missing=0)
    assert (result != 0).all() and rmse(result, truth) < 2


@pytest.mark.parametrize("shape", [(200,), (96, 288), (4, 6, 32, 36)])
def test_any_number_of_axes(shape):
    truth = field().ravel()[: np.prod(shape)].reshape(shape)
    gaps = specks(0.1).ravel()[: truth.size].reshape(shape)
    result = tsvdcli.complete(np.where(gaps, np.nan, truth))
    assert rmse(result[~np.isnan(result)], truth[~np.isnan(result)]) < 1
    assert np.isnan(result).sum() <= 4 * 10


def test_a_file_keeps_its_format_and_all_else(tsvd, tmp_path):
    truth, gaps = field(), clouds()
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["sst"] = np.where(gaps, -999, truth).astype("f4")
        file["sst"].attrs.update(_FillValue=np.float32(-999), units="K")
        file["wind"], file["time"] = field(3), np.arange(24)
    page = tmp_path / "r.html"
    report = tsvd("complete", "in.h5", "-o", "out.h5", "--report", page, "--json").report
    with h5py.File(tmp_path / "out.h5") as file:
        assert rmse(file["sst"][...], truth) < 0.5 and file["sst"].attrs["units"] == "K"
        assert np.array_equal(file["wind"], field(3)) and np.array_equal(file["time"], range(24))
    assert report["filled"] == gaps.sum() and not report["warnings"]
    assert re.findall('alt="(\\w+)"', page.read_text()) == ["Before", "After"]


def test_a_folder_of_pictures_comes_back_as_one(tsvd, tmp_path):
    truth, gaps = np.rint((field() - 260) * 5).astype("u1"), specks(0.3)
    (tmp_path / "in").mkdir()
    for k, frame in enumerate(np.where(gaps, 0, truth)):
        iio.imwrite(tmp_path / "in" / f"day{k}.png", frame)
    tsvd("complete", tmp_path / "in", "--missing", 0, "-o", tmp_path / "out")
    frames = [iio.imread(tmp_path / "out" / f"day{k}.png") for k in range(24)]
    assert rmse(frames, truth) < 2


def test_a_batch_has_a_row_for_each_input(tsvd, tmp_path):
    for name in "ab":
        np.save(tmp_path / f"{name}.npy", np.where(specks(), np.nan, field()))
    inputs, table = (tmp_path / "a.npy", tmp_path / "b.npy"), tmp_path / "r.csv"
    tsvd("complete", *inputs, "--output-dir", tmp_path / "out", "--report", table)
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert [int(row["filled"]) for row in rows] == [specks().sum()] * 2
    assert not np.isnan(np.load(tmp_path / "out" / "b.npy")).any()


def test_an_array_without_gaps_is_copied_with_a_warning(tsvd, tmp_path):
    np.save(tmp_path / "x.npy", field())
    report = tsvd("complete", tmp_path / "x.npy", "-o", tmp_path / "y.npy", "--json").report
    assert "has no gaps" in report["warnings"][0]
    assert np.array_equal(np.load(tmp_path / "y.npy"), field())


def test_an_array_of_gaps_alone_is_refused(fails, tmp_path):
    np.save(tmp_path / "x.npy", np.full(SHAPE, np.nan))
    assert "nothing but gaps" in fails("complete", tmp_path / "x.npy", "-o", tmp_path / "y.npy")
    assert not (tmp_path / "y.npy").exists()


def test_the_memory_that_a_refusal_names_is_enough():
    given = np.tile(np.where(specks(), np.nan, field()), (1, 2, 2))
    with pytest.raises(tsvdcli.InputError, match=r"--memory \d+M") as refusal:
        tsvdcli.complete(given, memory="4M")
    amount = re.search(r"\d+M", str(refusal.value))[0]
    assert not np.isnan(tsvdcli.complete(given, memory=amount)).any()


def test_the_input_is_never_replaced(fails, tmp_path):
    np.save(tmp_path / "x.npy", np.where(specks(), np.nan, field()))
    fails("complete", tmp_path / "x.npy", "-o", tmp_path / "x.npy", "--force")
    assert np.isnan(np.load(tmp_path / "x.npy")).any()


@pytest.mark.parametrize("transform", ["fft", "dct"])
@pytest.mark.parametrize("share", [0.2, 0.5])
def test_an_exactly_low_tubal_rank_is_recovered(transform, share):
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((50, 3, 20)), rng.standard_normal((3, 40, 20))
    truth = tsvdcli.tprod(left, right, transform)
    result = tsvdcli.complete(np.where(rng.random(truth.shape) < share, np.nan, truth))
    inside = np.abs(truth) < 3 * truth.std()  # filled values keep to the range of the known ones
    assert rmse(result[inside], truth[inside]) < 0.005 * truth.std()


def test_stations_that_share_a_few_signals(tsvd):
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((300, 4)).cumsum(0) @ rng.standard_normal((4, 40))
    with h5py.File("in.h5", "w") as file:
        file["readings"] = np.where(rng.random(truth.shape) < 0.3, np.nan, truth)
    tsvd("complete", "in.h5", "-o", "out.h5")
    with h5py.File("out.h5") as file:
        assert rmse(file["readings"][...], truth) < 0.02 * truth.std()


@pytest.mark.parametrize(("marker", "is_gap"), [(225, False), (-888, True)])
def test_values_that_stand_apart_are_overwritten_only_if_far_away(marker, is_gap):
    given = np.where(specks(0.1), np.nan, np.where(clouds(), marker, field()))
    with pytest.warns(tsvdcli.TsvdWarning, match=f"the values {marker} "):
        result = tsvdcli.complete(given)
    assert ((result[given == marker] != marker) == is_gap).all()


def test_a_single_map_keeps_its_land():
    given = xarray.DataArray(np.where(clouds(), np.nan, field())[:1], dims=("time", "lat", "lon"))
    with pytest.warns(tsvdcli.TsvdWarning, match="single frame"):
        np.testing.assert_array_equal(tsvdcli.complete(given), given)


@pytest.mark.parametrize("options", [(), ("--frame-axis", "time")])
def test_daily_files_are_the_frames(tsvd, tmp_path, options):
    (tmp_path / "in").mkdir()
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280, "_FillValue": -32768}
    for day, frame in enumerate(np.where(clouds(), np.nan, field())):
        maps = xarray.Dataset({"sst": (("time", "lat", "lon"), frame[None])}, {"time": [day]})
        maps.to_netcdf(f"in/{day}.nc", encoding={"sst": packing})
    tsvd("complete", "in", "-o", "out/", *options)
    assert rmse(xarray.load_dataset("out/7.nc")["sst"][0], field()[7]) < 0.6
    tsvd("complete", "in", "-o", "all.nc", *options)
    assert rmse(xarray.load_dataset("all.nc")["sst"].squeeze(), field()) < 0.6


@pytest.mark.parametrize(("marker", "top"), [(-999, 300), (-999, 1e5), (1e20, 300)])
def test_a_marker_that_is_not_declared_is_overwritten_with_a_warning(marker, top):
    truth = (field() - field().min()) / np.ptp(field()) * top
    given = np.where(specks(0.1), marker, truth).astype("f4")
    with pytest.warns(tsvdcli.TsvdWarning, match="taken for gaps"):
        assert rmse(tsvdcli.complete(given), truth) < 0.01 * top
    assert not tsvdcli.complete(given, missing=marker, with_report=True)[1]["warnings"]


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_a_real_minimum_that_looks_like_a_marker_is_kept(dtype):
    truth = np.rint((field() - 280) * 90).clip(-999).astype(dtype)
    assert truth.min() == -999
    gaps = specks(0.1)
    result, report = tsvdcli.complete(np.ma.masked_array(truth, gaps), with_report=True)
    assert np.array_equal(result[~gaps], truth[~gaps]) and not report["warnings"]


def test_axes_of_length_one_change_nothing():
    truth = field()[:8] * np.logspace(0, 3, 8)[:, None, None]
    given = np.where(specks(0.2)[:8], np.nan, truth)
    padded = given.reshape(1, 8, *[1] * 20, 32, 36)
    result, report = tsvdcli.complete(padded, with_report=True)
    np.testing.assert_array_equal(result.squeeze(), tsvdcli.complete(given))
    assert report["preparation"] == "standardised along axis 1"


def days_of_sensors():
    """Sensor × day × time of day, with whole days missing. The guess for the frames is axis 2."""
    rng, hours = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 12)
    truth = rng.uniform(1, 3, (20, 1, 1)) * rng.uniform(0.8, 1.2, (50, 1)) * (2 - np.cos(hours))
    return truth, (rng.random((20, 50, 1)) < 0.3) | (rng.random(truth.shape) < 0.01)


def test_missing_days_are_filled_along_another_axis_and_every_report_says_so(tsvd, tmp_path):
    truth, gaps = days_of_sensors()
    gaps[4] = True  # nothing is known of this sensor, and so nothing is made up
    np.save("x.npy", np.where(gaps, np.nan, truth))
    command = "complete", "x.npy", "-o", "y.npy", "--force", "--strict"
    report = tsvd(*command, "--json", "--report", "r.csv").report
    result = np.load("y.npy")
    assert np.isnan(result[4]).all()
    assert rmse(np.delete(result, 4, 0), np.delete(truth, 4, 0)) < 0.05 * truth.std()
    assert (report["frame_axis"], report["rejected_frame_axis"]) == (1, 2)
    (row,) = csv.DictReader((tmp_path / "r.csv").read_text().splitlines())
    assert (row["frame_axis"], row["preparation"]) == ("1", report["preparation"])
    printed = " ".join(tsvd(*command, "--report", "r.html").err.split())
    for text in printed, (tmp_path / "r.html").read_text():
        assert "along axis 1, since axis 2" in text and report["preparation"] in text


def test_a_frame_axis_that_is_named_or_given_stays():
    truth, gaps = days_of_sensors()
    given = np.where(gaps, np.nan, truth)
    named = xarray.DataArray(given, dims=("sensor", "day", "time"))
    for result in tsvdcli.complete(named), tsvdcli.complete(given, frame_axis=2):
        assert np.array_equal(np.isnan(result).all(2), gaps.all(2))


@pytest.mark.parametrize("land", [field(5)[0] > 280, np.arange(36) < 6], ids=["coasts", "strip"])
@pytest.mark.parametrize("shape", [SHAPE, (24, -1), (4, 6, 32, 36)])
def test_land_stays_although_it_is_most_of_the_gaps(land, shape):
    given = np.where(specks(0.02) | land, np.nan, field()).reshape(shape)
    result = tsvdcli.complete(given).reshape(SHAPE)
    assert np.array_equal(np.isnan(result), np.broadcast_to(land, SHAPE))


def test_a_table_gets_its_missing_times_but_not_its_dead_stations():
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((30, 3)) @ np.sin(np.arange(200) / [[7], [11], [17]])
    given = np.where(rng.random(truth.shape) < 0.01, np.nan, truth)
    blackouts, dead = given.copy(), given.T.copy()
    blackouts[:, 5::10] = dead[:, 5::10] = np.nan
    assert rmse(tsvdcli.complete(blackouts), truth) < 0.05 * truth.std()
    assert np.isnan(tsvdcli.complete(dead)[:, 5::10]).all()


@pytest.mark.parametrize(("is_wide", "flag"), [(True, "--no-log"), (False, "--log")])
def test_a_flag_overrules_the_choice_of_logarithms(tsvd, is_wide, flag):
    truth = np.exp((field()[:8] - 280) / 3) if is_wide else field()[:8]
    np.save("x.npy", given := np.where(specks(0.2)[:8], np.nan, truth))
    assert ("logarithms" in tsvdcli.complete(given, with_report=True)[1]["preparation"]) == is_wide
    report = tsvd("complete", "x.npy", "-o", "y.npy", "--json", flag).report
    assert ("logarithms" in report["preparation"]) != is_wide
    np.testing.assert_array_equal(np.load("y.npy"), tsvdcli.complete(given, log=not is_wide))
