"""The default target, rules, and bounds for each index, judged by each format's own reader."""

import json
import os
import zipfile
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import tifffile
from PIL import Image

import tsvdcli
from tests.helpers import assert_bound, picture, relative_error, smooth
from tsvdcli.core.options import Rule, Target
from tsvdcli.core.selection import matches

SHAPE = (6, 5, 30, 40)
DECADES = 10.0 ** -np.arange(5).reshape(5, 1, 1)
WEATHER = {
    "temperature": (280 + 9 * smooth(SHAPE, 1)).astype("f4"),
    "humidity": ((2 + smooth(SHAPE, 2)) * DECADES).astype("f4"),
    "rain": (8 * smooth(SHAPE, 3)).clip(0).astype("f4"),
    "land": smooth(SHAPE, 4).astype("f4"),
}
RULES = [
    *("--rule", "temperature:rmse=0.05,max-error=0.2", "--rule", "humidity:tol=1%,per=layer"),
    *("--rule", "rain:tol=0.02,keep=0", "--exact", "land"),
]
WAYS = pytest.mark.parametrize(
    "way", ["-o a.tsvd", "-o a.tsvd --memory 1M", "-o a.npz"], ids=["packed", "tiles", "plain"]
)


def rmse(first, second):
    return np.sqrt(np.mean((np.asarray(first, float) - second) ** 2))


def write_netcdf(name, arrays, **attributes):
    with netCDF4.Dataset(name, "w") as file:
        axes = [file.createDimension(*d) for d in zip(("t", "layer", "y", "x"), SHAPE, strict=True)]
        for key, values in arrays.items():
            variable = file.createVariable(key, values.dtype, axes)
            variable[:] = values
            variable.setncatts(attributes)


def read_netcdf(name):
    with netCDF4.Dataset(name) as file:
        return {key: np.asarray(variable[:]) for key, variable in file.variables.items()}


def there_and_back(tsvd, source, way, *options):
    """The report, once the archive has been verified and restored as `back` with that suffix."""
    archive = way.split()[1]
    report = tsvd("compress", source, *way.split(), *options, "--json", "-f").report
    tsvd("verify", archive, source)
    tsvd("decompress", archive, "-o", "back" + Path(source).suffix, "-f")
    return report


@pytest.mark.parametrize(("mean", "decided_by"), [(280, "deviation"), (0, "tol")])
@WAYS
def test_the_default_keeps_the_values_and_their_variation(tsvd, way, mean, decided_by):
    values = (mean + smooth(SHAPE)).astype("f4")
    np.save("a.npy", values)
    report = there_and_back(tsvd, "a.npy", way)
    restored = np.load("back.npy")
    assert 0 < rmse(values, restored) <= 0.05 * values.std(dtype=float)
    assert relative_error(values, restored) <= 0.01
    assert report["decided_by"] == decided_by
    assert tsvd("info", way.split()[1], "--json").report["decided_by"] == decided_by


def test_python_has_the_same_default_and_warnings(recwarn):
    values = 280 + smooth(SHAPE)
    assert rmse(values, tsvdcli.decompress(tsvdcli.compress(values))) <= 0.05 * values.std()
    assert not recwarn
    with pytest.warns(tsvdcli.TsvdWarning, match="standard deviation"):
        tsvdcli.compress(values, tol=0.01)


@WAYS
def test_each_array_meets_its_own_rule(tsvd, way):
    write_netcdf("a.nc", WEATHER)
    report = there_and_back(tsvd, "a.nc", way, *RULES)
    back = read_netcdf("back.nc")
    assert 0 < rmse(WEATHER["temperature"], back["temperature"]) <= 0.05
    assert np.abs(WEATHER["temperature"] - back["temperature"]).max() <= 0.2
    for layer in range(5):
        assert relative_error(WEATHER["humidity"][:, layer], back["humidity"][:, layer]) <= 0.01
    assert 0 < relative_error(WEATHER["rain"], back["rain"]) <= 0.02
    np.testing.assert_array_equal(back["rain"] == 0, WEATHER["rain"] == 0)
    np.testing.assert_array_equal(back["land"], WEATHER["land"])
    arrays = {array["name"]: array for array in report["arrays"]}
    assert (arrays["humidity"]["per"], arrays["rain"]["target"]) == ("layer", {"tol": 0.02})


def test_a_cluster_follows_the_rules_too(tsvd):
    distributed = pytest.importorskip("distributed")
    write_netcdf("a.nc", WEATHER)
    options = *RULES, "--memory", "1M"
    tsvd("compress", "a.nc", "-o", "here.tsvd", *options)
    with distributed.LocalCluster(
        n_workers=1, protocol="tcp", processes=False, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        tsvd("compress", "a.nc", *options, "--scheduler", cluster.scheduler_address)
    assert Path("a.nc.tsvd").read_bytes() == Path("here.tsvd").read_bytes()


@pytest.mark.parametrize(
    ("name", "where", "change", "complaint"),
    [
        ("temperature", (0, 0, 0, 0), 0.41, "temperature is off"),  # too little for the RMSE
        ("humidity", np.s_[:, 4], 1e-5, "humidity at index 4"),
        ("rain", np.unravel_index(WEATHER["rain"].argmin(), SHAPE), 1e-6, "must be exact"),
    ],
)
def test_verify_holds_each_array_to_its_own_rule(tsvd, fails, name, where, change, complaint):
    write_netcdf("a.nc", WEATHER)
    tsvd("compress", "a.nc", *RULES)
    with h5py.File("a.nc", "r+") as file:
        file[name][where] += change
    assert complaint in fails("verify", "a.nc.tsvd", "a.nc")


@pytest.mark.parametrize("first", [0, 2])
def test_the_last_match_wins_between_rule_and_exact(tsvd, first):
    np.savez("a.npz", a=smooth(SHAPE), b=smooth(SHAPE, 1))
    words = ["--exact", "{a,b}", "--rule", "a:psnr=40dB"]
    arrays = tsvd("compress", "a.npz", "--json", *words[first:], *words[:first]).report["arrays"]
    assert [array["rmse"] > 0 for array in arrays] == [not first, False]


def test_rules_for_a_ratio_and_a_rank(tsvd):
    np.savez("a.npz", a=smooth(SHAPE), b=smooth(SHAPE[1:]), c=smooth(SHAPE, 1))
    rules = "--rule", "a:ratio=40x", "--rule", "b:rank=2"
    report = there_and_back(tsvd, "a.npz", "-o a.tsvd", "--ratio", "20:1", *rules)
    assert 40 <= report["arrays"][0]["compression_ratio"] < 44
    assert report["arrays"][1]["tubal_rank"] == 2
    assert 20 <= report["compression_ratio"] < 21


def test_a_rule_may_name_an_input_of_a_batch(tsvd):
    for name in ("scan.npy", "mask.npy"):
        np.save(name, smooth(SHAPE))
    reports = tsvd("compress", "scan.npy", "mask.npy", "--exact", "mask*", "--json").reports
    assert [report["rmse"] > 0 for report in reports] == [True, False]


def test_what_matches_nothing_is_an_error_with_the_choices(fails):
    write_netcdf("temp.nc", WEATHER)
    assert "humidity, " in fails("compress", "temp.nc", "--exact", "temp.*2")
    assert "humidity, " in fails("compress", "temp.nc", "--rule", "t*c:rmse=9")
    assert "t, layer, y, x" in fails("compress", "temp.nc", "--per", "level")
    assert "0 to 3" in fails("compress", "temp.nc", "--rule", "rain:per=4")


@pytest.mark.parametrize(
    "options",
    [
        *(f"--rule {rule}" for rule in ("a", "a:", "a:tol", "a:tol=2", "a:speed=1", ":tol=0.1")),
        *("--rule a:tol=0.1,rmse=1", "--rule a:tol=0.1,tol=0.2", "--rule a:rank=2,per=0"),
        *("--keep none", "--per 0 --ratio 5", "--psnr 40x", "--ratio 10dB"),
    ],
)
def test_wrong_rules_are_wrong_usage(fails, options):
    np.save("a.npy", np.ones(3))
    assert fails("compress", "a.npy", *options.split(), status=2).startswith("tsvd: ")


def test_rules_as_people_type_them():
    expected = Rule("g:1/{a,b}", Target(rmse=0.05, max_error=0.2), -1, (0, 2**64 - 1))
    text = f" g:1/{{a,b}}: RMSE = 5e-2, max_error=.2, per=-1, keep=0, keep={2**64 - 1},"
    assert Rule.parse(text) == expected


def test_braces_in_patterns():
    names = ["b07/x.png", "b7/x.png", "b12/x.tif", "b13/x.png", "b08/x.txt"]
    chosen = [name for name in names if matches("b{07..12}/*.{png,t{if,iff}}", name)]
    assert chosen == ["b07/x.png", "b12/x.tif"]
    assert matches("{a,b}[1].png", "{a,b}[1].png")


@pytest.mark.parametrize("dtype", ["f4", "i2", "c8"])
def test_per_and_keep_in_python(dtype):
    values = (3000 * smooth(SHAPE).clip(0) * DECADES**0.25).astype(dtype)
    restored = tsvdcli.decompress(tsvdcli.compress(values, 0.05, per=-3, keep=np.float32(0)))
    np.testing.assert_array_equal(restored == 0, values == 0)
    assert 0 < max(relative_error(values[:, k], restored[:, k]) for k in range(5)) <= 0.05


@WAYS
def test_declared_channels_each_meet_the_default_or_are_warned_of(tsvd, way):
    values = ((2 + smooth((8, 3, 50, 60))) * np.reshape([9000, 30, 0], (3, 1, 1))).astype("f4")
    tifffile.imwrite("a.tif", values, imagej=True, metadata={"axes": "ZCYX"})
    there_and_back(tsvd, "a.tif", way)
    restored = tifffile.imread("back.tif")
    for channel in range(3):
        assert rmse(values[:, channel], restored[:, channel]) <= 0.05 * values[:, channel].std()
    if "npz" not in way:
        (warning,) = there_and_back(tsvd, "a.tif", way, "--tol", 0.02)["warnings"]
        assert "channel or level 1 " in warning
        assert "--per" in warning


@pytest.mark.parametrize("samples", [3, 4])
@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_dim_colour_meets_the_default_or_is_warned_of(tsvd, suffix, samples):
    frames = (smooth((4, 60, 70, 4)) + 2) * [60, 0, 4, 50]
    frames = frames.clip(0, 255).astype("u1")[..., :samples]
    os.mkdir("cells")
    for number, frame in enumerate(frames):
        Image.fromarray(frame).save(f"cells/{number}.{suffix}")
    tsvd("compress", "cells", "-o", "a.tsvd")
    tsvd("verify", "a.tsvd", "cells")
    tsvd("decompress", "a.tsvd", "-o", "back")
    restored = np.stack([Image.open(f"back/{number}.{suffix}") for number in range(4)])
    for colour in range(3):
        before, after = frames[..., colour], restored[..., colour]
        assert rmse(before, after) <= 0.05 * before.std()
        assert rmse(before, after) <= 0.01 * rmse(before, 0 * before)
    np.testing.assert_array_equal(restored[..., 3:], frames[..., 3:])
    assert "channel or level 2 " in tsvd("compress", "cells", "--tol", 0.06).err


@pytest.mark.parametrize("command", [["info"], ["factors", "-o", "f.npz"]])
def test_strict_also_holds_for_what_reads_an_archive(tsvd, fails, command):
    np.save("a.npy", 100 + smooth(SHAPE))
    tsvd("compress", "a.npy", "--tol", 0.002)
    assert "--strict stops" in fails(*command, "a.npy.tsvd", "--strict")
    assert not Path("f.npz").exists()
    tsvd(*command, "a.npy.tsvd")


@WAYS
def test_alpha_is_exact_and_loosens_nothing(tsvd, way):
    values = picture((100, 120, 4), top=3000, dtype="u2")
    values[..., 3] += 60_000
    tifffile.imwrite("a.tif", values, photometric="rgb", extrasamples=["unassalpha"])
    there_and_back(tsvd, "a.tif", way, "--tol", 0.02)
    restored = tifffile.imread("back.tif")
    np.testing.assert_array_equal(restored[..., 3], values[..., 3])
    assert relative_error(values[..., :3], restored[..., :3]) <= 0.02


@pytest.mark.parametrize(("sizes", "warnings"), [("100x120x4", 0), ("200x60x4", 1)])
def test_a_reshape_that_alpha_rules_out_is_not_dropped_in_silence(tsvd, sizes, warnings):
    values = picture((100, 120, 4))
    tifffile.imwrite("a.tif", values, photometric="rgb", extrasamples=["unassalpha"])
    run = tsvd("compress", "a.tif", "--tol", 0.02, "--reshape", sizes)
    assert run.err.count("splits axes") == warnings


@pytest.mark.parametrize("scale", [np.float32(1e-3), -2.5])
@pytest.mark.parametrize("target", ["--tol", "--rmse", "--max-error"])
def test_bounds_hold_on_both_sides_of_scale_and_offset(tsvd, scale, target):
    stored = (4000 * smooth(SHAPE) - 20_000).astype("i2")
    write_netcdf("a.nc", {"v": stored}, scale_factor=scale, add_offset=scale * 20_000)
    amount = 0.02 if target == "--tol" else 50
    report = there_and_back(tsvd, "a.nc", "-o a.tsvd", target, amount)
    seen = [read_netcdf(name)["v"].astype(float) for name in ("a.nc", "back.nc")]
    measure = {"--tol": relative_error, "--rmse": rmse}.get(target, lambda a, b: abs(a - b).max())
    with h5py.File("back.nc") as file:
        errors = measure(*seen), measure(stored.astype(float), file["v"][...])
    assert 0.9 * amount < max(errors) <= amount
    assert ("--physical" in str(report["warnings"])) == (target != "--tol" and scale > 0)
    assert report["physical"]["relative_error"] == pytest.approx(relative_error(*seen), rel=1e-3)


def test_physical_units_and_kept_values(tsvd):
    stored = (4000 * smooth(SHAPE).clip(0) - 2000).astype("i2")
    write_netcdf("a.nc", {"v": stored}, scale_factor=0.01, add_offset=20.0)
    options = "--max-error", 0.5, "--physical", "--keep", 0
    assert not there_and_back(tsvd, "a.nc", "-o a.tsvd", *options)["warnings"]
    before, after = (read_netcdf(name)["v"] for name in ("a.nc", "back.nc"))
    assert 0.4 < np.abs(before - after).max() <= 0.5
    np.testing.assert_array_equal(after == 0, before == 0)


@WAYS
def test_labels_and_tiny_arrays_beside_others_stay_exact_unless_named(tsvd, way):
    arrays = {
        "scan": smooth(SHAPE),
        "ids": 100 * np.digitize(smooth(SHAPE, noise=0), [-0.2, 0, 0.2]).astype("f4"),
        "pose": smooth((2, 4, 4)),
    }
    np.savez("in.npz", **arrays)

    def changed(*options):
        there_and_back(tsvd, "in.npz", way, "--tol", 0.2, *options)
        return [name for name in arrays if (np.load("back.npz")[name] != arrays[name]).any()]

    assert changed() == ["scan"]
    assert changed("--rule", "pose:tol=0.2") == ["scan", "pose"]


def test_labels_that_are_the_whole_input_get_the_bound_and_a_warning():
    ids = np.kron(np.random.default_rng(0).permutation(600).reshape(6, 10, 10), np.ones((1, 5, 5)))
    with pytest.warns(tsvdcli.TsvdWarning, match="labels"):
        assert 0 < relative_error(ids, tsvdcli.decompress(tsvdcli.compress(ids, 0.05))) <= 0.05


@pytest.mark.parametrize("memory", ["1M", "1G"])
@pytest.mark.parametrize("dtype", ["u1", "u2", "u4", "u8", "i2"])
def test_a_types_last_numbers_are_gaps_when_far_from_the_rest(dtype, memory):
    counts = np.random.default_rng(0).poisson(50, SHAPE).astype(dtype)
    end = np.iinfo(dtype).min or np.iinfo(dtype).max
    counts[2, 1, 5], counts[3, 3, 7, 7] = end, end + (1 if end < 0 else -1)
    restored = tsvdcli.decompress(tsvdcli.compress(counts, 0.05, memory=memory))
    real = (counts > 0) & (counts < 120)
    np.testing.assert_array_equal(restored[~real], counts[~real])
    assert 0 < relative_error(counts[real], restored[real]) <= 0.05


@pytest.mark.parametrize("brightness", [230, -2400])
def test_saturated_pixels_are_no_gaps_and_no_cause_for_a_warning(tsvd, brightness):
    np.save("a.npy", (brightness + 4000 * smooth(SHAPE)).clip(0, 255).astype("u1"))
    assert not tsvd("compress", "a.npy", "--tol", 0.02, "--json").report["warnings"]
    (array,) = json.loads(zipfile.ZipFile("a.npy.tsvd").read("manifest"))["arrays"]
    assert "fills" not in array


@pytest.mark.parametrize("count", [2, 5000])
def test_a_value_that_would_rule_the_norm_does_not_count(tsvd, count):
    values = smooth(SHAPE).astype("f4")
    values.flat[:count] = -8888
    np.save("a.npy", values)
    there_and_back(tsvd, "a.npy", "-o a.tsvd --memory 1M", "--strict")
    assert (np.load("back.npy").flat[:count] == -8888).all()
    assert relative_error(values.flat[count:], np.load("back.npy").flat[count:]) <= 0.01


def test_reshape_applies_where_it_fits(tsvd, fails):
    np.savez("a.npz", faces=smooth((3, 4, 20, 16)), strays=smooth((2, 40, 32)))
    report = tsvd("compress", "a.npz", "--reshape", "20x-1x16", "--json").report
    assert report["arrays"][0]["tensor_shape"] == [20, 12, 16]
    assert ["strays (2x40x32" in warning for warning in report["warnings"]] == [True]
    os.remove("a.npz.tsvd")
    refusal = fails("compress", "a.npz", "--reshape", "7x7x-1")
    assert "faces (3x4x20x16" in refusal
    assert "strays" in refusal


@pytest.mark.parametrize("seed", range(40))
def test_any_target_holds_at_each_index_beside_kept_values(seed):
    rng = np.random.default_rng(seed)
    shape, dtype = (
        tuple(rng.integers(1, 9, rng.integers(1, 5))),
        rng.choice(["f2", "f8", "u1", "i8"]),
    )
    axis = int(rng.integers(len(shape)))
    values = np.moveaxis(
        np.moveaxis(abs(smooth(shape, seed)), axis, -1) * rng.choice([0, 2, 200], shape[axis]),
        -1,
        axis,
    )
    values = np.where(rng.random(shape) < rng.choice([0, 0.3, 1]), 7, values).astype(dtype)
    target = [{"tol": 0.1}, {"psnr": 30}, {"rmse": 0.5, "max_error": 1}, {}][seed % 4]
    restored = tsvdcli.decompress(tsvdcli.compress(values, per=axis, keep=7, **target))
    np.testing.assert_array_equal(restored == 7, values == 7)
    for before, after in zip(
        *(np.moveaxis(v, axis, 0)[..., None] for v in (values, restored)), strict=True
    ):
        assert_bound(before[before != 7], after[before != 7], **(target or {"tol": 0.01}))
