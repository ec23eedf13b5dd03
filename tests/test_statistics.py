"""The default target, judged by NumPy on the restored values."""

import numpy as np
import pytest
import rasterio
from scipy import ndimage

import tsvdcli
from tests.helpers import relative_error, smooth
from tsvdcli.core.arrays import grid
from tsvdcli.core.statistics import StatisticsPlan

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
WAYS = pytest.mark.parametrize("way", ["a.tsvd", "a.tsvd --chunks 7,20,-1", "f.npz"])


def variation(values, axis):
    values = values.astype(float)
    return np.sqrt(np.nanmean((values - np.nanmean(values, axis, keepdims=True)) ** 2))


def rmse(first, second, axis=None):
    return np.sqrt(np.nanmean((first.astype(float) - second) ** 2, axis))


def there_and_back(tsvd, values, way="a.tsvd", *options):
    np.save("a.npy", values)
    report = tsvd("compress", "a.npy", "-fo", *way.split(), *options, "--json").report
    tsvd("verify", way.split()[0], "a.npy")
    tsvd("decompress", way.split()[0], "-fo", "b.npy")
    return np.load("b.npy"), report


def yearly_means():
    climate = 300 - 65 * np.linspace(-1, 1, 40)[:, None] ** 2 + 9 * smooth((40, 50))
    return (climate + smooth((30, 40, 50), 1, 0.05)).astype("f4")


@pytest.mark.parametrize("tile", [(9, 11, 13), (1, 11, 13), (4, 3, 5)])
def test_the_variation_does_not_depend_on_the_tiles(tile):
    values = 1e6 + smooth((9, 11, 13))
    values[np.random.default_rng(0).random(values.shape) < 0.2] = np.nan
    plan = StatisticsPlan(values.shape, [1], with_variation=True, is_exact=True)
    statistics = plan.merge(plan.of_tile(values[at], None, at) for at in grid(values.shape, tile))
    assert statistics.variation == pytest.approx({a: variation(values, a) for a in range(3)})
    deviations = [data.deviation for data in statistics.by_index[1]]
    assert deviations == pytest.approx(np.nanstd(values, (0, 2)))


@WAYS
def test_the_change_from_year_to_year_survives(tsvd, way):
    values = yearly_means()
    restored, report = there_and_back(tsvd, values, way)
    assert 0.5 < rmse(values, restored) / (0.1 * variation(values, 0)) <= 1
    assert (report["decided_by"], report["decided_axis"]) == ("variation", 0)
    assert "10% of the variation along axis 0" in tsvd("info", way.split()[0]).out
    assert "variation" not in str(report["warnings"])


def test_a_given_target_is_followed_and_warned_of_at_half_of_the_variation(tsvd):
    values = yearly_means()
    for share, warnings in ((0.4, 0), (0.7, 1)):
        amount = share * variation(values, 0)
        restored, report = there_and_back(tsvd, values, "a.tsvd", "--rmse", amount)
        assert 0.8 * amount < rmse(values, restored) <= amount
        assert str(report["warnings"]).count("variation along axis 0") == warnings


def test_an_axis_along_which_nothing_varies_is_skipped():
    values = np.broadcast_to(smooth((40, 50)), (30, 40, 50))
    assert relative_error(values, tsvdcli.decompress(tsvdcli.compress(values))) > 0.009


@WAYS
def test_components_of_other_scales_each_keep_their_variation(tsvd, way):
    values = (smooth((30, 40, 3)) * [500, 3, 1e-3] + [1e5, 0, 0]).astype("f4")
    restored, report = there_and_back(tsvd, values, way)
    assert (rmse(values, restored, (0, 1)) <= 0.05 * values.std((0, 1), float)).all()
    assert (report["decided_by"], report["decided_axis"]) == ("deviation", 2)


def test_a_lost_component_is_warned_of_by_its_index(tsvd):
    values = smooth((30, 40, 3)) * [500, 300, 1e-3]
    (warning,) = there_and_back(tsvd, values, "a.tsvd", "--tol", 0.01)[1]["warnings"]
    assert "index 2 of axis 2 of the array; --per 2" in warning


@pytest.mark.parametrize("seed", range(30))
def test_every_part_of_the_default_holds(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.choice([2, 3, 9, 16, 17, 30], rng.integers(1, 5)).tolist())
    values = smooth(shape, seed, rng.choice([0, 0.3]))
    values = np.exp(6 * values) if rng.random() < 0.3 else values
    for axis in rng.integers(len(shape), size=2):
        along = [size if k == axis else 1 for k, size in enumerate(shape)]
        values = values * rng.choice([0, 1e-3, 1, 1, 40], along) + rng.choice([0, 0, 90], along)
    dtype = np.dtype(rng.choice(["f4", "f8", "i4"]))
    values = values.clip(-1e9, 1e9).astype(dtype)
    chunks = [-(-size // 2) for size in shape] if seed % 3 == 0 else None
    restored = tsvdcli.decompress(tsvdcli.compress(values, chunks=chunks))
    before, error = values.astype(float), rmse(values, restored)
    assert error <= 0.01 * rmse(before, 0)
    assert abs((restored - before).mean()) <= 0.01 * abs(before).mean()
    for axis, size in enumerate(shape):
        if variation(before, axis) > 1e-6 * rmse(before, 0):
            assert error <= 0.1 * variation(before, axis)
        others = tuple(k for k in range(len(shape)) if k != axis)
        if size <= 16:
            assert (rmse(values, restored, others) <= 0.05 * before.std(others)).all()


def test_the_total_of_a_skewed_field_survives(tsvd):
    rng = np.random.default_rng(1)
    waves = ndimage.gaussian_filter(rng.normal(size=(2, 256, 256)), (0, 2, 2))
    waves /= waves.std()
    values = (np.exp(3 * waves[0] + rng.normal(size=(256, 256))) * (waves[1] > 1)).astype("f4")
    restored, report = there_and_back(tsvd, values)
    assert abs(restored.sum(dtype=float) / values.sum(dtype=float) - 1) <= 0.01
    loose = there_and_back(tsvd, values, "a.tsvd", "--tol", 0.01)[0]
    assert abs(loose.sum(dtype=float) / values.sum(dtype=float) - 1) > 0.01
    assert report["decided_by"] == "mean"


def flags(shape):
    bits = np.random.default_rng(0).random((*shape, 6)) < [0.5, 0.4, 0.3, 0.3, 0.2, 0.4]
    return bits @ (1 << np.array([0, 1, 2, 6, 10, 11]))


def classes(shape):
    return 70 * np.digitize(smooth(shape, 3, 0), [-0.3, 0, 0.3])


@pytest.mark.parametrize("codes", [flags, classes])
def test_codes_stay_exact_as_a_band_or_as_the_whole_input(tsvd, codes):
    bands = (2000 + 1900 * smooth((4, 70, 80))).astype("u2")
    bands[2] = codes((70, 80))
    with rasterio.open("a.tif", "w", "GTiff", 80, 70, 4, dtype="uint16") as file:
        file.write(bands)
    report = tsvd("compress", "a.tif", "--json").report
    tsvd("verify", "a.tif.tsvd", "a.tif")
    tsvd("decompress", "a.tif.tsvd", "-o", "b.tif")
    with rasterio.open("b.tif") as file:
        assert (file.read() == bands).all((1, 2)).tolist() == [False, False, True, False]
    assert report["exact_indices"]["indices"] == [2]
    assert (
        "flags or a mask" in there_and_back(tsvd, bands, "a.tsvd", "--tol", 0.02)[1]["warnings"][0]
    )
    whole = codes((20, 70, 80))
    np.testing.assert_array_equal(there_and_back(tsvd, whole)[0], whole)


def test_a_photograph_of_faint_colours_gets_no_warning(tsvd):
    grey = 120 + 100 * smooth((90, 90, 1), noise=0.05)
    values = (grey + 4 * smooth((90, 90, 3), 1)).astype("u1")
    restored, report = there_and_back(tsvd, values, "a.tsvd", "--tol", 0.04)
    assert rmse(values, restored) > 0.5 * variation(values, 2)
    assert not report["warnings"]
