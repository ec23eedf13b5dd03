"""`--noise`, measured against the noise that was added."""

import json
import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import zarr
from PIL import Image

import tsvdcli
from tests.helpers import smooth

SHAPE = (24, 48, 56)
FIELD = 10 * smooth(SHAPE, noise=0)
RATES = 0.2 * 3000 ** ((FIELD - FIELD.min()) / np.ptp(FIELD))
COUNTS = np.random.default_rng(0).poisson(RATES).astype(np.uint16)
WHITE = np.random.default_rng(1).standard_normal(SHAPE)
NOISY = (FIELD + WHITE).astype(np.float32)
CAMERA = np.rint(2.2 * COUNTS + 100 + 3.3 * WHITE).astype(np.uint16)


def rms(values):
    return np.sqrt(np.nanmean(np.abs(values) ** 2))


def restored(tsvd, values, *options):
    """What comes back of the values, as floats, and the report. `verify` must agree with it."""
    np.save("a.npy", values)
    report = tsvd("compress", "a.npy", "-f", "--json", "--strict", *options).report
    measured = tsvd("verify", report["output"], "a.npy", "--json").report
    assert measured["error_over_noise"] == pytest.approx(report["error_over_noise"], rel=1e-4)
    assert tsvd("info", report["output"], "--json").report["noise"] == report["noise"]
    with tsvdcli.open(report["output"]) as lazy:
        return np.asarray(lazy) * 1.0, report


def assert_each_decade_is_kept(before, after, gain=1.0, offset=0.0, read=0.0, rates=RATES):
    for low in (1, 10, 100):
        at = (low <= rates) & (rates < 10 * low) & np.isfinite(before)
        errors = after[at] - before[at]
        assert 0.35 < rms(errors) / np.sqrt(np.mean(gain**2 * rates[at] + read**2)) < 0.56
        assert abs(errors.sum()) < 0.01 * (before[at] - offset).sum()


@pytest.mark.parametrize(
    ("share", "options"), [(0.5, []), (0.5, ["--chunks", "8,-1,30"]), (0.9, ["-o", "factors.npz"])]
)
def test_uniform_noise_gives_a_plain_rmse(tsvd, share, options):
    back, report = restored(tsvd, NOISY, "--noise", share, *options)
    assert 0.88 * share < rms(back - NOISY) <= share * report["noise"]["sigma"] < 1.04 * share
    assert (report["noise"]["gain"], report["format_version"]) == (0, 4)


@pytest.mark.parametrize("options", [[], ["--chunks", "8,-1,30"], ["--effort", "fast"]])
def test_photon_counts_keep_their_error_and_their_total_in_each_decade(tsvd, options):
    back, report = restored(tsvd, COUNTS, "--noise", 0.5, *options)
    assert_each_decade_is_kept(COUNTS, back)
    assert report["noise"]["gain"] == pytest.approx(1, rel=0.05)
    assert report["output_bytes"] < 0.45 * len(tsvdcli.compress(COUNTS, 0))


def test_a_camera_with_a_limit_on_each_value(tsvd):
    back, free = restored(tsvd, CAMERA, "--noise", 0.5)
    assert_each_decade_is_kept(CAMERA, back, 2.2, 100, 3.3)
    assert free["max_error"] > 40
    back, report = restored(tsvd, CAMERA, "--noise", 0.5, "--max-error", 20)
    assert np.abs(back - CAMERA).max() <= 20
    assert report["output_bytes"] < 1.3 * free["output_bytes"]
    back, report = restored(tsvd, CAMERA, "--noise", 0.5, "--max-relative-error", 0.05)
    assert (np.abs(back - CAMERA) <= 0.05 * CAMERA).all()
    assert 0 < report["error_over_noise"] <= 0.5


def test_gaps_come_back_and_loosen_nothing(tsvd):
    values = np.where((np.arange(56) < 20) | (WHITE > 2), np.nan, COUNTS).astype(np.float32)
    back, _ = restored(tsvd, values, "--noise", 0.5)
    np.testing.assert_array_equal(np.isnan(back), np.isnan(values))
    assert_each_decade_is_kept(values, back)


def test_a_constant_region_lends_no_error_to_the_rest(tsvd):
    values = np.where(np.arange(56) < 40, 0, NOISY + 5)
    back, _ = restored(tsvd, values, "--noise", 0.5)
    assert 0.3 < rms((back - values)[..., 40:]) < 0.52


@pytest.mark.parametrize("options", [[], ["--chunks", "2,12,-1,-1"]])
def test_each_index_has_its_own_noise(tsvd, options):
    values = np.stack([COUNTS, np.full(SHAPE, 7), 5 * NOISY, CAMERA]).astype(np.float32)
    back, report = restored(tsvd, values, "--noise", 0.5, "--per", 0, *options)
    gains = [channel["gain"] for channel in report["noise"]["channels"]]
    assert gains == pytest.approx([1, 0, 0, 2.2], rel=0.05)
    assert_each_decade_is_kept(COUNTS, back[0])
    assert (back[1] == 7).all()
    assert 2 < rms(back[2] - values[2]) < 2.6
    assert_each_decade_is_kept(CAMERA, back[3], 2.2, 100, 3.3)


def test_the_colours_of_a_picture_are_channels_and_its_alpha_is_exact(tsvd):
    colours = 128 + 3 * FIELD[:4].T + WHITE[:4].T * [2, 4, 8, 9]
    Image.fromarray(pixels := np.rint(colours).astype("u1")).save("a.png")
    report = tsvd("compress", "a.png", "--noise", 0.5, "--json").report
    sigmas = [channel["sigma"] for channel in report["noise"]["channels"]]
    assert sigmas == pytest.approx([2, 4, 8, 0], rel=0.12)
    tsvd("decompress", "a.png.tsvd", "-o", "b.png")
    errors = np.asarray(Image.open("b.png")) - pixels.astype(float)
    assert (np.sqrt(np.mean(errors**2, (0, 1))) <= 0.5 * np.array(sigmas)).all()


@pytest.mark.parametrize("scale", [0.25, -0.25])
def test_a_rule_gives_it_to_packed_values_in_the_readers_units(tsvd, scale):
    with netCDF4.Dataset("a.nc", "w") as file:
        axes = [file.createDimension(name, size) for name, size in zip("tyx", SHAPE, strict=True)]
        packed = file.createVariable("counts", "i2", axes)
        packed.scale_factor, packed.add_offset = scale, 300.0
        packed[:] = COUNTS
        file.createVariable("field", "f4", axes)[:] = NOISY
    report = tsvd("compress", "a.nc", "--rule", "counts:noise=0.5", "--json").report
    counts, field = report["arrays"]
    assert (field["noise"], report["format_version"]) == (None, 4)
    assert counts["noise"]["gain"] == pytest.approx(1, rel=0.05)
    assert abs(counts["noise"]["variance_at_zero"]) < 0.1
    tsvd("verify", "a.nc.tsvd", "a.nc")
    tsvd("decompress", "a.nc.tsvd", "-o", "b.nc")
    with netCDF4.Dataset("b.nc") as file:
        assert_each_decade_is_kept(COUNTS, np.asarray(file["counts"][:]))


def test_verify_sees_an_error_that_only_the_dim_values_have(tsvd):
    back, report = restored(tsvd, CAMERA, "--noise", 0.5)
    # The bright values are now exact, so the RMSE as a whole is less than it was.
    other = np.where(RATES < 3, back + np.rint(4 * WHITE), back).astype(np.uint16)
    assert rms(other - back) < report["rmse"]
    np.save("b.npy", other)
    assert "level of brightness" in tsvd("verify", "a.npy.tsvd", "b.npy", status=1).err


def test_a_simulation_gets_a_tight_bound_and_the_report_says_why(tsvd):
    np.save("a.npy", FIELD.astype(np.float32))
    assert "little was found" in tsvd("compress", "a.npy", "--noise", 0.5).err
    assert rms(tsvdcli.decompress(Path("a.npy.tsvd").read_bytes()) - FIELD) < 1e-3 * FIELD.std()


def test_what_cannot_be_done_names_the_way_out(tsvd):
    np.save("few.npy", NOISY[:5, :6, :7])
    np.save("counts.npy", COUNTS)
    assert "--rmse" in tsvd("compress", "few.npy", "--noise", 0.5, status=1).err
    assert ".tsvd" in tsvd("compress", "counts.npy", "--noise", 0.5, "-o", "f.npz", status=1).err
    assert "rival" in tsvd("compress", "few.npy", "--noise", 1, "--rmse", 1, status=2).err
    assert sorted(path.name for path in Path().iterdir()) == ["counts.npy", "few.npy"]


def test_python_gives_the_same_bytes_with_any_threads():
    data = tsvdcli.compress(CAMERA, noise=0.5, threads=1)
    assert data == tsvdcli.compress(CAMERA, noise=0.5, threads=2)
    assert_each_decade_is_kept(CAMERA, tsvdcli.decompress(data) * 1.0, 2.2, 100, 3.3)


def test_a_codec_stores_a_small_chunk_exactly():
    codec = {"name": "tsvd", "configuration": {"noise": 0.5}}
    with warnings.catch_warnings(record=True):
        store = zarr.create_array({}, data=NOISY, chunks=(23, 47, 56), serializer=codec)
    errors = store[:] - NOISY
    assert 0.45 < rms(errors[:23, :47]) < 0.52
    assert not errors[23:, 47:].any()


def test_spectrum_and_the_page_show_the_noise(tsvd):
    np.save("a.npy", NOISY)
    report = json.loads(tsvd("spectrum", "a.npy", "--tol", 0.1, "--json").out)
    assert report["spectrum"][0]["error_over_noise"] == pytest.approx(0.1 * rms(NOISY), rel=0.04)
    tsvd("compress", "a.npy", "--noise", 0.5, "--report", "a.html")
    assert "Error and noise by brightness" in Path("a.html").read_text("utf-8")


@pytest.mark.parametrize("values", [CAMERA, NOISY], ids=["growing", "uniform"])
def test_each_appended_part_has_its_own_noise(tsvd, values):
    parts = [values[:10], values[10:11], 3 * values[11:]]
    for name, part in zip("abc", parts, strict=True):
        np.save(name, part)
    np.save("all.npy", whole := np.concatenate(parts))
    np.save("few.npy", np.where(np.arange(56) < 4, NOISY[:1], np.nan))
    first = tsvd("compress", "a.npy", "--noise", 0.5, "--json").report
    report = tsvd("append", "a.npy.tsvd", "b.npy", "c.npy", "--json").reports[-1]
    assert first["error_over_noise"] <= report["error_over_noise"] <= 0.5
    tsvd("verify", "a.npy.tsvd", "all.npy", "--report", "a.html")
    errors = tsvdcli.decompress(Path("a.npy.tsvd").read_bytes()) - whole.astype(float)
    variances = 2.2**2 * RATES + 3.3**2 if values is CAMERA else np.ones(SHAPE)
    for at, factor in ((slice(10), 1), (slice(10, 11), 1), (slice(11, None), 3)):
        assert 0.3 < rms(errors[at]) / np.sqrt(variances[at].mean()) / factor < 0.56
    if values is NOISY:
        assert "too few values" in tsvd("append", "a.npy.tsvd", "few.npy", status=1).err


def test_a_folder_with_a_hole_and_a_small_picture(tsvd):
    for number, frame in enumerate(CAMERA[:-1]):
        Path(f"in/well{number // 6}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(frame).save(f"in/well{number // 6}/t{number % 6}.png")
    Image.fromarray(CAMERA[0, :9, :9]).save("in/icon.png")
    tsvd("compress", "in", "--noise", 0.5, "-o", "a.tsvd")
    tsvd("verify", "a.tsvd", "in", "--report", "a.html")
    tsvd("decompress", "a.tsvd", "-o", "out")
    back = np.array([Image.open(path) for path in sorted(Path("out").glob("well*/*"))], float)
    assert_each_decade_is_kept(CAMERA[:-1], back, 2.2, 100, 3.3, RATES[:-1])
    np.testing.assert_array_equal(Image.open("out/icon.png"), CAMERA[0, :9, :9])
