"""The promise: the bound holds on the values that come back, whatever they are."""

import os

import numpy as np
import pytest

import tsvdcli
from tests.helpers import assert_bound, low_tubal_rank, relative_error, smooth

TYPES = [
    *("u1", "i1", "<u2", ">i2", "<i4", ">u4", "<i8", ">u8"),
    *("f2", "<f4", ">f4", "<f8", ">f8", "g", "<c8", ">c16"),
]
EFFORTS = "default", "fast", "best"
CASES = int(os.environ.get("TSVD_PROPERTY_CASES", 300))
HARD_SEEDS = 771, 35_685
"""They give a lattice a step of 0, and gains that carry levels past 64 bits."""


def random_array(rng):
    axes = int(rng.choice([0, 1, 2, 3, 3, 3, 4, 5, 8]))
    longest = {1: 600, 2: 45, 3: 17, 4: 8, 5: 5, 8: 3}.get(axes, 1)
    shape = tuple(rng.integers(1, longest + 1, axes).tolist())
    dtype = np.dtype(rng.choice(TYPES))

    def signal():
        wave = smooth(shape, rng.integers(1000), rng.choice([0, 0.01, 0.3]))
        kinds = [wave, wave, rng.uniform(-1, 1, shape), np.round(2 * wave) / 2, wave * (wave > 0.6)]
        return np.clip(kinds[rng.integers(len(kinds))], -1, 1)

    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        width = min(int(rng.choice([3, 200, 2**30, 2**62])) * 4, limits.max - limits.min)
        low = [limits.min, limits.max - width, max(limits.min, -width // 2)][rng.integers(3)]
        values = [low + min(int((x + 1) / 2 * width), width) for x in np.ravel(signal()).tolist()]
        return np.array(values, dtype).reshape(shape)
    decades = {2: 4, 4: 37}.get(np.zeros(0, dtype).real.itemsize, 307)
    scale = 10.0 ** rng.choice([0, 0, 2, -decades, decades])
    values = signal() + 1j * signal() if dtype.kind == "c" else signal()
    values = np.array((values * rng.choice([1, 1, 1e-4]) + rng.choice([0, 0, 3])) * scale, dtype)
    if rng.random() < 0.3:
        gaps = rng.random(shape) < rng.choice([0.02, 0.5, 1])
        values[gaps] = rng.choice([np.nan, np.inf, -np.inf], np.count_nonzero(gaps))
    return values


def random_target(rng, values):
    finite = np.abs(values[np.isfinite(values)].astype(np.clongdouble))
    size = float(finite.max(initial=0)) * 10 ** rng.uniform(-7, -0.5)
    bounds = [
        {"tol": 10 ** rng.uniform(-5, -0.3)},
        {"tol": float(rng.choice([0, 1e-9, 1e-13]))},
        {"rmse": size},
        {"psnr": rng.uniform(10, 120)},
        {"max_error": size},
        {"max_error": size, "tol": 10 ** rng.uniform(-4, -1)},
        {"max_relative_error": 10 ** rng.uniform(-9, -0.1)},
        {"max_relative_error": 10 ** rng.uniform(-3, -1), "max_error": size},
        {rng.choice(["rmse", "max_error"]): 10 ** rng.uniform(-7, -0.5), "of_range": True},
        {},
    ]
    return bounds[rng.integers(len(bounds))]


@pytest.mark.parametrize("seed", sorted({*range(CASES), *HARD_SEEDS}))
def test_the_bound_holds_for_any_type_shape_scale_gaps_and_target(seed):
    rng = np.random.default_rng(seed)
    values = random_array(rng)
    target = random_target(rng, values)
    ways = [
        {},
        {},
        {"factored_only": True},
        {"transform": rng.choice(["fft", "wavelet", "learned"])},
    ]
    given = np.array(values, order=rng.choice(["C", "F"]))
    way = ways[rng.integers(len(ways))] | {"effort": EFFORTS[seed % 3]}
    if values.ndim and rng.random() < 0.15:
        way["chunks"] = [int(rng.choice([-1, -1, size // 2 + 1])) for size in values.shape]
    data = tsvdcli.compress(given, **target, **way)
    np.testing.assert_array_equal(given, values)
    assert_bound(values, tsvdcli.decompress(data), **(target or {"tol": 0.01}))
    assert "chunks" in way or len(data) <= 1.01 * values.nbytes + 1000


def large_array(rng):
    """Large enough for factors, the filter and several streams."""
    shape = [(30, 34, 26), (6, 20, 18, 17), (150, 170), (40, 3, 50, 3), (2, 9000)][rng.integers(5)]
    values = smooth(shape, rng.integers(1000), rng.choice([0, 0.02, 0.3]))
    if len(shape) == 3 and rng.random() < 0.5:
        values = low_tubal_rank(shape, 2, rng.integers(1000)) / 25 + values / 100
    dtype = np.dtype(rng.choice(["u1", "i2", "u4", "f2", "f4", "f4", "f8", "c8"]))
    if dtype.kind in "iu":
        return ((values + 1).clip(0, 2) * rng.choice([3, 120])).astype(dtype)
    levels = 10 ** -np.linspace(0, rng.choice([0, 3]), shape[0])
    values = ((values.T + rng.choice([0, 5])) * levels).T * (1 + 0.5j if dtype.kind == "c" else 1)
    return np.where(smooth(shape, 1, 0) > rng.choice([0.5, 9]), np.nan, values).astype(dtype)


@pytest.mark.parametrize("seed", range(max(CASES // 50, 45)))
def test_the_bound_holds_on_arrays_that_take_factors_and_gains(seed):
    rng = np.random.default_rng(seed)
    values, tol = large_array(rng), 10 ** rng.uniform(-3.5, -0.7)
    ways = [{}, {}, {"per": 0}, {"per": 1}, {"method": "truncated", "transform": "fft"}]
    way = ways[rng.integers(len(ways))] | {"effort": EFFORTS[seed % 3]}
    reach = rng.choice([np.inf, 2 * tol * float(np.nanmax(abs(values)))])
    limit = {"max_error": reach} if reach < np.inf else {}
    restored = tsvdcli.decompress(tsvdcli.compress(values, tol, **limit, **way))

    np.testing.assert_array_equal(np.isnan(restored), np.isnan(values))
    before, after = (np.nan_to_num(array.astype(complex)) for array in (values, restored))
    others = tuple(axis for axis in range(values.ndim) if axis != way.get("per"))
    errors, sizes = (np.sum(abs(array) ** 2, others) for array in (before - after, before))
    assert np.all(errors <= tol**2 * sizes)
    assert abs(before - after).max() <= reach


@pytest.mark.parametrize("value", [1e30, -1e34, 3e38, 1e308, 5e-324])
def test_a_constant_of_any_size_comes_back(value):
    values = np.full((8, 9, 10), value, "f4" if 1 < abs(value) < 1e39 else "f8")
    np.testing.assert_array_equal(tsvdcli.decompress(tsvdcli.compress(values, 0.01)), values)


@pytest.mark.parametrize("seed", range(CASES // 5))
def test_the_bound_holds_for_plain_factors(seed, tsvd):
    rng = np.random.default_rng(10_000 + seed)
    values = random_array(rng)
    if float(np.abs(values[np.isfinite(values)]).max(initial=0)) > 1e300:
        values[np.isfinite(values)] /= 1e7  # or S itself would overflow
    if values.dtype.kind in "iu" and values.itemsize == 8:
        values = (values >> 20).astype(values.dtype)  # float64 factors hold 53 bits
    target = [{"tol": 10 ** rng.uniform(-2.5, -0.5)}, {"psnr": rng.uniform(10, 50)}][seed % 2]
    np.save("in.npy", values)
    ((name, bound),) = target.items()
    tsvd("compress", "in.npy", f"--{name}", bound, "-o", "f.npz")
    tsvd("decompress", "f.npz", "-o", "back.npy")
    assert_bound(values, np.load("back.npy"), **target)


def test_plain_factors_keep_a_long_double_constant_that_allows_no_error(tsvd):
    values = np.full((3, 4, 5), np.longdouble(1) / 3)
    np.save("in.npy", values)
    tsvd("compress", "in.npy", "--psnr", 40, "-o", "f.npz")
    tsvd("decompress", "f.npz", "-o", "back.npy")
    np.testing.assert_array_equal(np.load("back.npy"), values, strict=True)


@pytest.mark.parametrize("tol", [0.1, 0.01, 1e-4, 1e-8])
def test_the_error_lands_just_under_the_tolerance(tol):
    values = smooth((40, 50, 60), noise=0.05)
    assert (
        0.97 * tol
        <= relative_error(values, tsvdcli.decompress(tsvdcli.compress(values, tol)))
        <= tol
    )


@pytest.mark.parametrize("dtype", ["u1", "i4", "f4", "f8", "c8"])
def test_noise_is_never_much_larger_than_its_values(dtype):
    values = (
        np.random.default_rng(0).integers(0, 256, 240_000, np.uint8).view(dtype).reshape(30, 20, -1)
    )
    data = tsvdcli.compress(values, tol=0)
    assert len(data) <= 1.01 * values.nbytes + 1000
    assert tsvdcli.decompress(data).tobytes() == values.tobytes()


@pytest.mark.parametrize(
    "values",
    [
        np.zeros((5, 6, 7)),
        np.full((50, 60, 70), 2.5, np.float32),
        np.zeros((4, 0, 3), np.int16),
        np.array(7.25),
        np.full((3, 3, 3), np.nan),
        np.arange(60).reshape(3, 4, 5) % 3 == 0,
        np.array([["a", "bç"], ["", "=1+1"]]),
        np.array([b"x", b"yz"]),
        np.array([(1, 2.5, "é")], [("a", ">i2"), ("b", "f8"), ("ç", "U3")]),
        np.zeros(3, np.dtype([("a", "u1"), ("b", "f8", (2,))], align=True)),
        np.array(["2020-01-01", "NaT"], "M8[s]"),
        np.array([5, -6], "m8[ms]"),
    ],
    ids=str,
)
def test_constants_and_what_is_no_number_come_back_exactly(values):
    data = tsvdcli.compress(values)
    restored = tsvdcli.decompress(data)
    assert (restored.shape, restored.dtype) == (values.shape, values.dtype)
    assert restored.tobytes() == values.tobytes()
    assert len(data) < 600


def test_a_small_signal_on_a_huge_integer_offset_is_really_compressed():
    values = 2**62 + np.rint(1000 * smooth((20, 30, 30))).astype(np.int64)
    data = tsvdcli.compress(values, rmse=20)
    assert 15 < np.sqrt(np.mean((tsvdcli.decompress(data) - values) ** 2)) <= 20
    assert len(data) < values.nbytes / 30


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_scale_does_not_change_the_size(scale):
    values = smooth((20, 30, 30))
    assert len(tsvdcli.compress(values * scale)) == pytest.approx(
        len(tsvdcli.compress(values)), rel=0.05
    )


def test_nan_payloads_survive():
    values = smooth((10, 20, 20)).astype(np.float32)
    values.view(np.uint32)[0, 0, :3] = 0x7FC00001, 0xFFC12345, 0x7F800001
    restored = tsvdcli.decompress(tsvdcli.compress(values))
    assert restored[0, 0, :3].tobytes() == values[0, 0, :3].tobytes()


def test_a_masked_third_costs_little():
    values = smooth((60, 40, 50), noise=0.003)
    masked = np.where(smooth((40, 50), seed=5, noise=0) > 0.15, np.nan, values)
    assert 0.2 < np.isnan(masked).mean() < 0.5
    assert len(tsvdcli.compress(masked, rmse=0.002)) < 1.3 * len(
        tsvdcli.compress(values, rmse=0.002)
    )


@pytest.mark.parametrize("mark", [9.969209968386869e36, 1e20, -9999, np.finfo("f4").min])
def test_a_usual_mark_of_missing_data_is_a_gap_without_any_attribute(mark):
    values = smooth((10, 20, 20)).astype(np.float32)
    values[:, :5] = mark
    restored = tsvdcli.decompress(tsvdcli.compress(values, 0.01))
    np.testing.assert_array_equal(restored[:, :5], values[:, :5])
    assert relative_error(values[:, 5:], restored[:, 5:]) <= 0.01


@pytest.mark.parametrize("ratio", [4, 20, 100])
@pytest.mark.parametrize("memory", ["2G", "4M"])
def test_a_ratio_is_met_within_three_percent(ratio, memory):
    values = smooth((60, 70, 80), noise=0.1).astype(np.float32)
    size = len(tsvdcli.compress(values, ratio=ratio, memory=memory))
    assert ratio <= values.nbytes / size <= 1.03 * ratio


def test_an_impossible_ratio_is_an_error():
    with pytest.raises(tsvdcli.TargetError, match="lower it"):
        tsvdcli.compress(smooth((10, 10, 10)), ratio=1000)


@pytest.mark.parametrize("name", ["max-error", "rmse"])
@pytest.mark.parametrize("more", ["", "--chunks 2,-1,-1", "-o f.npz"])
@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_a_share_of_the_range_holds_for_each_index_on_its_own(tsvd, name, more, dtype):
    values = smooth((5, 30, 32)) * np.reshape([9000, 2000, 700, 20, 0], (5, 1, 1)) + 50
    np.save("a.npy", values := values.astype(dtype))
    archive = "f.npz" if "-o" in more.split() else "a.npy.tsvd"
    tsvd("compress", "a.npy", f"--{name}", "1%", "--of-range", "--per", 0, *more.split())
    tsvd("verify", archive, "a.npy")
    tsvd("decompress", archive, "-o", "b.npy")
    back = np.load("b.npy")
    for before, after in zip(values, back, strict=True):
        assert_bound(before, after, of_range=True, **{name.replace("-", "_"): 0.01})
    assert archive == "f.npz" or (back[0] != values[0]).any()
    values[3] = back[3] - 2  # much for this index, and little for the array
    np.save("a.npy", values)
    assert "index 3 of axis 0" in tsvd("verify", archive, "a.npy", status=1).err
