"""Data that a bound on one norm would ruin is protected, or warned of."""

import os
import warnings

import numpy as np
import pytest
import scipy.io
import xarray as xr
from PIL import Image
from spectral.io import envi

import tsvdcli
from tests.helpers import relative_error, smooth

SHAPE = (6, 5, 30, 40)
HUMIDITY = ((2 + smooth(SHAPE)) * 10.0 ** -np.arange(5).reshape(5, 1, 1)).astype("f4")


@pytest.mark.parametrize("memory", ["1G", "1M"])
@pytest.mark.parametrize(("first", "options"), [("time", ["--per", "time"]), ("band", [])])
def test_each_level_has_its_bound_beside_those_of_another_axis(tsvd, first, options, memory):
    dims = (first, "level", "y", "x")
    xr.Dataset({"q": (dims, HUMIDITY), "t": (dims, 2 + smooth(SHAPE))}).to_netcdf("a.nc")
    q, others = xr.DataArray(HUMIDITY, dims=dims), (first, "y", "x")

    def shares(*target):
        run = tsvd("compress", "a.nc", *options, *target, "--memory", memory, "--json", "-f")
        tsvd("decompress", "a.nc.tsvd", "-fo", "b.nc")
        errors = np.sqrt(((xr.load_dataset("b.nc").q - q) ** 2).mean(others))
        return errors / q.std(others), run.report["warnings"]

    found, warned = shares()
    assert found.max() <= 0.05
    assert not warned
    found, (warning,) = shares("--tol", 0.01)
    lost = ", ".join(map(str, np.flatnonzero(found > 0.5)))
    assert f"levels {lost} of q; --per level" in warning


def test_faint_bands_of_a_spectrum_are_warned_of(tsvd):
    envi.save_image("a.hdr", (2 + smooth((30, 40, 20))) * np.r_[np.ones(19), 1e-4])
    assert "channel or level 19 of the array; --per band" in tsvd("compress", "a.hdr").err


@pytest.mark.parametrize("dim", ["level", "k"])
def test_the_levels_of_a_data_array_count_as_in_a_file(dim):
    coordinates = {"p": (dim, np.arange(5.0), {"units": "hPa"})} if dim == "k" else {}
    array = xr.DataArray(HUMIDITY, coordinates, ("t", dim, "y", "x"))
    restored = tsvdcli.decompress(tsvdcli.compress(array))
    assert max(relative_error(HUMIDITY[:, k], restored[:, k]) for k in range(5)) <= 0.01
    with pytest.warns(tsvdcli.TsvdWarning, match=f"--per {dim}"):
        tsvdcli.compress(array, 0.01)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_names_tell_coordinates_and_labels_in_any_format(tsvd, suffix):
    field, ids = smooth(SHAPE), np.random.default_rng(0).integers(0, 900, SHAPE)
    arrays = {"lon": 170 * field, "time": 1.7e9 + 1e5 * field, "cell_labels": ids, "t2m": field}
    save, load = (scipy.io.savemat, scipy.io.loadmat) if suffix == "mat" else (None, np.load)
    save("a.mat", arrays) if save else np.savez("a.npz", **arrays)
    for options, lossy in (([], ["t2m"]), (["--rule", "lon:rmse=1"], ["lon", "t2m"])):
        tsvd("compress", f"a.{suffix}", "-f", *options)
        tsvd("decompress", f"a.{suffix}.tsvd", "-f", "-o", f"b.{suffix}")
        restored = load(f"b.{suffix}")
        assert [k for k in arrays if not np.array_equal(arrays[k], restored[k])] == lossy


def test_one_huge_value_does_not_count():
    counts = 200 + smooth(SHAPE)
    counts[1, 2, 3, 4] = 1e30
    restored, others = tsvdcli.decompress(tsvdcli.compress(counts)), counts < 1e30
    assert restored[1, 2, 3, 4] == 1e30
    assert 0 < np.std((restored - counts)[others]) <= 0.05 * counts[others].std()


def test_a_constant_index_loosens_no_other_under_per():
    values = 0.01 * smooth(SHAPE)
    values[2] = 7
    with warnings.catch_warnings(action="error"):
        restored = tsvdcli.decompress(tsvdcli.compress(values, 0.01, per=0))
    assert relative_error(values[0], restored[0]) <= 0.01


@pytest.mark.parametrize("blank", [0, np.nan])
def test_an_empty_field_does_not_lead_the_report(tsvd, blank):
    np.savez("a.npz", snow=np.full((9, *SHAPE[1:]), blank), t2m=smooth(SHAPE))
    assert tsvd("compress", "a.npz", "--json").report["main_array"] == "t2m"


def test_rules_of_a_batch_may_each_match_in_another_input(tsvd):
    rain = smooth(SHAPE).clip(0)
    for number, name in enumerate(["tas", "pr", "PR"]):
        np.savez(f"{number}.npz", **{name: rain})
    rules = ["--rule", "tas:max-error=0.001", "--rule", "pr:keep=0"]
    tsvd("compress", "0.npz", "1.npz", *rules, "--strict")
    assert np.abs(tsvdcli.open("0.npz.tsvd")[...] - rain).max() <= 0.001
    np.testing.assert_array_equal(tsvdcli.open("1.npz.tsvd")[...] == 0, rain == 0)
    run = tsvd("compress", "0.npz", "1.npz", "2.npz", *rules, "-f")
    assert run.err.count("nothing matches 'tas', 'pr' here") == 1
    run = tsvd("compress", "1.npz", "2.npz", "--exact", "pr", "--rule", "PR:tol=0.1", "-f")
    assert run.err.count("nothing matches") == run.err.count("nothing matches 'pr' here") == 1
    run = tsvd("compress", "0.npz", "2.npz", *rules, "-f", status=1)
    assert run.err.count("the rule for 'pr' matches nothing") == 2


@pytest.mark.parametrize("memory", ["1G", "1M"])
def test_zero_on_land_does_not_count(memory):
    land = np.broadcast_to(smooth(SHAPE, 1)[0, 0] > 0, (30, *SHAPE[1:]))
    salinity = np.where(land, 0, 35 + 0.2 * smooth(land.shape)).astype("f4")
    with warnings.catch_warnings(action="error"):
        restored = tsvdcli.decompress(tsvdcli.compress(salinity, memory=memory))
        tsvdcli.compress(smooth(land.shape).clip(0), 0.1, memory=memory)  # rain
    assert not restored[land].any()
    assert np.std((restored - salinity)[~land]) <= 0.05 * salinity[~land].std()


def test_a_photograph_with_little_blue_is_no_cause_for_a_warning(tsvd):
    grain = np.random.default_rng(0).normal(0, 4, (90, 90, 3))
    shade = smooth((90, 90, 1), noise=0)
    colours = 110 + shade / shade.std() * [45, 45, 12] + grain
    Image.fromarray(colours.clip(0, 255).astype("u1")).save("a.png")
    blue = tsvd("compress", "a.png", "--tol", 0.03, "--strict", "--json").report["by_index"][2]
    assert blue["rmse"] > 0.2 * colours[..., 2].std()


def test_the_mesh_of_an_ocean_model_stays(tsvd):
    mesh = {name: 99 * smooth((1, 60, 70)) for name in ("glamt", "gphiu", "e1t", "gdept_0", "ssh")}
    xr.Dataset({name: (("t", "y", "x"), values) for name, values in mesh.items()}).to_netcdf("a.nc")
    tsvd("compress", "a.nc")
    restored = xr.load_dataset("a.nc.tsvd")
    assert [name for name in mesh if (restored[name] != mesh[name]).any()] == ["ssh"]


def test_a_rule_names_a_folder_of_several_arrays(tsvd):
    os.mkdir("run")
    np.save("run/a.npy", smooth(SHAPE))
    np.save("run/b.npy", smooth(SHAPE[1:]))
    report = tsvd("compress", "run", "--rule", "run:tol=0.1", "--json").report
    assert [array["target"] for array in report["arrays"]] == [{"tol": 0.1}] * 2
