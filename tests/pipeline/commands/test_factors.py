"""What a .tsvd file holds as factors, and how they come out of it."""

import json
import re

import h5py
import numpy as np
import pytest
import scipy.ndimage

import tsvdcli
from tests.helpers import ROOT, low_tubal_rank, picture, relative_error, smooth
from tests.make_golden import GOLDEN

PINES = np.load(ROOT / "sample_data/pines_crop.npy")
NUMPY_LINES = re.findall(r"```python\n(.*?)```", (ROOT / "docs/method.md").read_text(), re.DOTALL)[
    1
]


def packed(tsvd, values, *options):
    np.save("in.npy", values)
    report = tsvd("compress", "in.npy", "-o", "a.tsvd", "--json", "-f", *options).report
    with tsvdcli.open("a.tsvd") as lazy:
        return report, lazy[...]


def multiplied_out(members):
    """By the lines in the docs."""
    names = {"members": members}
    exec(NUMPY_LINES.replace('np.load("factors.npz")', "members"), names)
    return names["X"]


def stored(tsvd, archive="a.tsvd"):
    tsvd("factors", archive, "--stored", "-o", "f.npz", "-f")
    with np.load("f.npz") as file:
        return dict(file)


def turbulence(shape):
    noise = np.random.default_rng(0).standard_normal(shape)
    return sum(scipy.ndimage.gaussian_filter(noise, width) * width**1.7 for width in (0.7, 1.5, 3))


def repeated_matrix(n):
    """Case II of the paper's first example."""
    U, V = np.linalg.qr(np.random.default_rng(0).standard_normal((2, n, n)))[0]
    diagonal = np.append(np.ones(10), np.arange(2.0, n - 8) ** -2)
    return np.repeat(((U * diagonal) @ V.T)[:, :, None], n, axis=2)


@pytest.mark.parametrize("effort", ["fast", "default", "best"])
@pytest.mark.parametrize(
    ("values", "tol"),
    [(PINES, 0.02), (low_tubal_rank((50, 60, 40), 6), 0.01), (repeated_matrix(64), 0.01)],
    ids=["spectra", "tubal", "repeated"],
)
def test_data_of_low_rank_is_stored_as_factors(tsvd, values, tol, effort):
    report, restored = packed(tsvd, values, "--tol", tol, "--effort", effort)
    shorter = min(report["tensor_shape"][:2])
    assert (report["slices_multiplied_out"], shorter >= 16) == (0, True)
    assert np.mean(report["stored_ranks"]) <= 0.6 * shorter
    assert relative_error(values, restored) <= tol

    members = stored(tsvd)
    assert members["Q"].shape[1] == max(report["stored_ranks"])
    rebuilt = multiplied_out(members).clip(values.min(), values.max())
    rounding = 0.52 if values.dtype.kind == "u" else 1e-5 * np.ptp(values)
    assert abs(rebuilt - restored).max() <= rounding


def test_factors_earn_bytes(monkeypatch):
    values = low_tubal_rank((50, 60, 40), 3)
    with_factors = len(tsvdcli.compress(values, 0.01))
    monkeypatch.setattr("tsvdcli.encoder.planning.planner.can_factor", lambda _: False)
    assert with_factors < 0.3 * len(tsvdcli.compress(values, 0.01))


def test_the_papers_tensor_is_stored_at_its_tubal_rank(tsvd):
    report, _ = packed(tsvd, low_tubal_rank((50, 60, 40), 6), "--tol", 0.01)
    assert (report["transform"], report["tubal_rank"]) == ("fft", 6)
    assert set(report["stored_ranks"][1:]) == {6}  # taking off the mean adds one to slice 0


def test_turbulence_holds_factors(tsvd):
    report, _ = packed(tsvd, turbulence((40, 64, 64)), "--tol", 0.05)
    assert report["stored_as_factors"] is True
    assert max(report["stored_ranks"]) <= min(report["tensor_shape"][:2])
    tsvd("factors", "a.tsvd", "--stored", "-o", "f.npz")


def test_an_exact_copy_is_not_called_factors(tsvd, fails):
    report, _ = packed(tsvd, turbulence((8, 16, 16)), "--tol", 0)
    assert report["stored_as_factors"] is False
    assert "holds no factors" in fails("factors", "a.tsvd", "--stored", "-o", "f.npz")


@pytest.mark.parametrize("effort", ["fast", "default"])
@pytest.mark.parametrize(
    "demand", ["--reshape 64x40x64", "--reshape 160x32x32", "--method adaptive", "--factored-only"]
)
def test_factors_that_are_asked_for_are_stored(tsvd, demand, effort):
    values = turbulence((40, 64, 64))
    report, restored = packed(tsvd, values, "--tol", 0.05, "--effort", effort, *demand.split())
    assert (report["coding"], report["slices_multiplied_out"]) == ("tsvd", 0)
    assert (
        relative_error(restored, multiplied_out(stored(tsvd)).clip(values.min(), values.max()))
        < 1e-5
    )


def test_the_papers_options_act_on_the_file(tsvd):
    values = low_tubal_rank((90, 100, 12), 4) + smooth((90, 100, 12), noise=0.06)

    def left_factor(*options):
        packed(tsvd, values, "--tol", 0.02, "--reshape", "90x100x12", *options)
        return stored(tsvd)["Q"].tobytes()

    ways = [(), ("--power-iters", 0), ("--seed", 1), ("--method", "truncated")]
    assert len({left_factor(*way) for way in ways}) == len(ways)


def test_stored_factors_are_a_t_svd(tsvd):
    packed(tsvd, low_tubal_rank((40, 50, 9), 3), "--rank", 3, "--transform", "fft")
    Q, S, V = map(stored(tsvd).get, "QSV")
    for side in (Q, V):
        np.testing.assert_allclose(
            tsvdcli.tprod(tsvdcli.ttranspose(side), side), tsvdcli.teye(3, 9), atol=1e-6
        )
    assert not S[~np.eye(3, dtype=bool)].any()
    assert (
        relative_error(np.load("in.npy"), tsvdcli.tprod(tsvdcli.tprod(Q, S), tsvdcli.ttranspose(V)))
        < 1e-5
    )


def test_tubes_over_two_axes_have_a_transform_each(tsvd):
    _, restored = packed(tsvd, smooth((16, 17, 9, 10)), "--reshape", "16x17x90", "--tol", 0.05)
    members = stored(tsvd)
    assert (members["Q"].shape[2:], members["M"].shape, members["M3"].shape) == (
        (9, 10),
        (9, 9),
        (10, 10),
    )
    assert (
        relative_error(restored, multiplied_out(members).clip(restored.min(), restored.max()))
        < 1e-5
    )


def test_each_tile_gives_a_set_and_exact_indices_are_left_out(tsvd):
    values = (3 + smooth((12, 60, 70))) * 10.0 ** -np.arange(12)[:, None, None]
    values[5] = 0
    options = "--per", 0, "--tol", 0.01, "--factored-only", "--memory", "1M"
    report, restored = packed(tsvd, values, *options)
    members, rebuilt = stored(tsvd), np.zeros_like(values)
    assert report["tiles"] > 1
    for tile in range(report["tiles"]):
        ending = f"_{tile}" * bool(tile)
        own = {name: members[name + ending] for name in [*members, "M"] if name + ending in members}
        rebuilt[np.ix_(*(own[f"along{axis}"] for axis in range(3)))] = multiplied_out(own)
    for before, after in zip(restored[6:], rebuilt[6:], strict=True):
        assert relative_error(before, after) < 2e-3  # the decoder also clips
    assert not rebuilt[5].any()


def test_stored_factors_as_hdf5_and_from_format_1(tsvd):
    archive = GOLDEN / "v1" / "fourier.npy.tsvd"
    tsvd("factors", archive, "--stored", "-o", "f.h5")
    with h5py.File("f.h5") as file, tsvdcli.open(archive) as lazy:
        members = {name: member[()] for name, member in file.items()}
        assert relative_error(lazy[...], multiplied_out(members)) < 1e-5


def test_the_restored_array_is_cut_at_a_rank_or_a_tolerance(tsvd):
    _, restored = packed(tsvd, PINES, "--tol", 0.02)

    def export(*cut):
        report = tsvd("factors", "a.tsvd", "-o", "f.npz", "-f", "--json", *cut).report
        with np.load("f.npz") as file:
            return report, relative_error(restored, multiplied_out(dict(file)))

    assert export("--rank", 3)[0]["tubal_rank"] == 3
    assert 0.005 < export("--tol", 0.02)[1] <= 0.02
    whole, error = export()
    assert error < 1e-5
    assert "--stored" in " ".join(whole["warnings"])


@pytest.mark.parametrize(("values", "tol"), [(PINES, 0.02), (picture((5, 6, 40, 30)), 0.05)])
def test_every_command_chooses_the_same_layout(tsvd, values, tol):
    options = "--tol", tol, "--transform", "dct"
    archive, _ = packed(tsvd, values, *options)
    plain = tsvd("compress", "in.npy", "-o", "f.npz", "--json", *options).report
    (row,) = json.loads(tsvd("spectrum", "in.npy", "--json", *options).out)["spectrum"]
    assert archive["whole_tensor_shape"] == plain["whole_tensor_shape"] == plain["tensor_shape"]
    assert archive["whole_tubal_rank"] == plain["whole_tubal_rank"] == row["whole_tubal_rank"]
    assert plain["layout"] == row["layout"]


def test_the_rank_of_wide_slices_is_that_of_a_full_svd(monkeypatch, tsvd):
    monkeypatch.setattr("tsvdcli.encoder.tubal_rank._WORTH_SAMPLING", 0)
    rng = np.random.default_rng(0)
    values = 1 + rng.standard_normal((12, 6000, 4)) * 0.6 ** np.arange(12)[:, None, None]
    slices = np.moveaxis(np.fft.fft(values), 2, 0)
    tails = np.cumsum((np.linalg.svd(slices, compute_uv=False) ** 2).sum(axis=0)[::-1])
    for tol in (0.1, 0.03, np.sqrt(tails[5] / tails[-1]) * 1.001):
        report, _ = packed(
            tsvd, values, "--tol", tol, "--reshape", "12x6000x4", "--transform", "fft"
        )
        assert report["tubal_rank"] == np.count_nonzero(tails > tol**2 * tails[-1])


FIELD = smooth((50, 60, 70)).astype(np.float32)


def test_plain_factors_past_the_memory_have_the_same_rank(tsvd):
    np.save("a.npy", FIELD)
    words = "compress", "a.npy", "--reshape", "x".join(map(str, FIELD.shape)), "--tol", 0.05
    at_once = tsvd(*words, "-o", "a.npz", "--json").report
    in_passes = tsvd(*words, "-o", "b.npz", "--json", "--memory", "2M").report
    assert in_passes["whole_tubal_rank"] == at_once["whole_tubal_rank"]
    tsvd("decompress", "b.npz", "-o", "b.npy")
    assert relative_error(FIELD, np.load("b.npy")) <= 0.05
