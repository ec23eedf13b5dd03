"""What the packed format chooses, and what each choice is worth."""

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage

import tsvdcli
from tests.helpers import low_tubal_rank, picture, relative_error, smooth
from tsvdcli.core.layout import requested_layout


def packed(tsvd, values, *options):
    np.save("in.npy", values)
    report = tsvd("compress", "in.npy", "--json", "-f", *options).report
    return report, tsvdcli.open("in.npy.tsvd")[...]


def multiply_out(path):
    """The array in a plain factor file, by NumPy alone."""
    with np.load(path) as f:
        to, back = (np.fft.fft, np.fft.ifft)
        if "M" in f:
            to, back = (lambda x: x @ f["M"].T), (lambda x: x @ f["M"])
        X = back(np.einsum("irk,rsk,jsk->ijk", to(f["Q"]), to(f["S"]), to(f["V"]).conj())).real
        return X.reshape(f["axis_sizes"]).transpose(np.argsort(f["axis_order"])).reshape(f["shape"])


@pytest.mark.parametrize("tubes", [0, 1, 2])
def test_low_tubal_rank_is_found_along_any_axis(tsvd, tubes):
    values = np.moveaxis(low_tubal_rank((90, 100, 40), 3), 2, tubes)
    report, restored = packed(tsvd, values)
    assert (report["tubal_rank"], report["transform"], report["tensor_shape"][2]) == (3, "fft", 40)
    assert report["slices_multiplied_out"] == 0
    assert report["compression_ratio"] > 50
    assert relative_error(values, restored) <= 0.01


def test_each_slice_has_a_rank_of_its_own(tsvd):
    rng, ranks = np.random.default_rng(0), [3, 9, 2, 1, 20, 5]
    spectra = [rng.standard_normal((80, r)) @ rng.standard_normal((r, 90)) for r in ranks]
    spectra[0] -= spectra[0].mean(axis=0)  # taking off a mean would add one to its rank
    values = scipy.fft.idct(np.stack(spectra, 2), norm="ortho")
    report, restored = packed(tsvd, values, "--reshape", "80x90x6", "--transform", "dct")
    assert report["stored_ranks"] == ranks
    assert report["slices_multiplied_out"] == 0
    assert relative_error(values, restored) <= 0.01


def test_a_basis_is_learned_for_an_axis_of_mixtures(tsvd):
    rng = np.random.default_rng(0)
    maps = np.stack([smooth((64, 64), seed, 0.1) for seed in range(4)], axis=-1)
    report, _ = packed(tsvd, maps @ rng.standard_normal((4, 50)))
    assert report["bases"][2] == "learned"


def test_empty_margins_cost_little():
    noise = np.random.default_rng(0).standard_normal((8, 80, 80))
    texture = 1 + 3 * scipy.ndimage.gaussian_filter(noise, (0, 3, 3)) + 0.03 * noise
    narrow, wide = (np.pad(texture, ((0, 0), (n, n), (n, n))) for n in (8, 120))
    assert len(tsvdcli.compress(wide, tol=0.02)) < 1.5 * len(tsvdcli.compress(narrow, tol=0.02))


def test_flat_regions_are_stored_without_a_transform(tsvd):
    labels = np.floor(6 * smooth((40, 60, 70), noise=0))
    assert packed(tsvd, labels)[0]["coding"] == "exact"
    counts = np.random.default_rng(0).poisson(0.3, labels.shape) + smooth(labels.shape) / 100
    report, restored = packed(tsvd, counts, "--max-error", 0.4)
    assert report["coding"] == "lattice"
    assert np.abs(restored - counts).max() <= 0.4


@pytest.mark.parametrize("transform", ["fft", "dct", "wavelet", "learned"])
def test_the_tubal_rank_is_that_of_a_full_svd_under_the_stored_transform(tsvd, transform):
    values = smooth((30, 44, 12), noise=0.03) + 0.5
    options = "--reshape", "30x44x12", "--transform", transform, "--tol", 0.03
    report, restored = packed(tsvd, values, *options)
    assert transform in report["transform"]
    tsvd("factors", "in.npy.tsvd", "-o", "f.npz")
    with np.load("f.npz") as file:
        slices = values @ file["M"].T if "M" in file else np.fft.fft(values)
    energies = (np.linalg.svd(np.moveaxis(slices, 2, 0), compute_uv=False) ** 2).sum(axis=0)
    tails = np.cumsum(energies[::-1])
    assert report["tubal_rank"] == np.count_nonzero(tails > 0.03**2 * tails[-1])
    assert relative_error(restored, multiply_out("f.npz")) < 1e-5


@pytest.mark.parametrize("transform", ["auto", "fft"])
def test_a_fixed_rank_keeps_a_tensor_of_that_rank(tsvd, transform):
    values = low_tubal_rank((40, 50, 16), 3)
    report, restored = packed(tsvd, values, "--rank", 3, "--transform", transform)
    assert report["tubal_rank"] == 3
    assert relative_error(values, restored) < 1e-6


def test_a_fixed_rank_is_near_the_error_of_truncation(tsvd):
    values = smooth((40, 50, 16), noise=0.1)
    report, restored = packed(tsvd, values, "--rank", 4, "--transform", "dct")
    best = tsvdcli.tsvd(values, rank=4, transform="dct", method="truncated").relative_error
    assert set(report["stored_ranks"]) == {4}
    assert best <= relative_error(values, restored) <= 1.04 * best


def test_exported_factors_of_images_multiply_out_to_the_restored_ones(tsvd):
    _, restored = packed(tsvd, picture((3, 5, 24, 20)), "--tol", 0.05)
    tsvd("factors", "in.npy.tsvd", "-o", "f.npz")
    assert "come from an archive" in tsvd("info", "f.npz").err
    np.testing.assert_array_equal(np.rint(multiply_out("f.npz")), restored)


def test_the_same_input_gives_the_same_bytes_on_any_number_of_threads():
    values = smooth((64, 100, 120), noise=0.05)
    assert tsvdcli.compress(values, threads=1) == tsvdcli.compress(values, threads=2)


def test_a_reshape_merges_whole_axes_where_it_can():
    values = np.arange(2 * 3 * 5 * 7).reshape(2, 3, 5, 7)
    merged = requested_layout(values.shape, (5, -1, 7))
    np.testing.assert_array_equal(merged.to_tensor(values)[:, 4], values[1, 1])
    np.testing.assert_array_equal(merged.from_tensor(merged.to_tensor(values)), values)
    plain = requested_layout((4, 9), (6, 3, 2))
    assert plain.describe((4, 9)) == "plain reshape to 6×3×2"


@pytest.mark.parametrize("output", ["a.tsvd", "a.npz", "a.h5"])
@pytest.mark.parametrize("reshape", ["20x12x30", "15x16x30"])
@pytest.mark.parametrize("kind", [float, complex])
def test_both_kinds_of_reshape_come_back(tsvd, output, reshape, kind):
    values = smooth((3, 4, 20, 30)) * (1 if kind is float else 1 + 2j)
    np.save("in.npy", values)
    report = tsvd("compress", "in.npy", "--reshape", reshape, "-o", output, "--json").report
    assert ("plain reshape" in report["layout"]) == reshape.startswith("15")
    tsvd("decompress", output, "-o", "back.npy")
    assert relative_error(values, np.load("back.npy")) == pytest.approx(report["relative_error"])


@pytest.mark.parametrize("tubes", [0, 1, 2])
def test_plain_factors_find_the_tube_axis_by_trial(tsvd, tubes):
    values = np.moveaxis(low_tubal_rank((30, 34, 26), 3), 2, tubes)
    np.save("in.npy", values)
    assert tsvd("compress", "in.npy", "-o", "f.npz", "--json").report["tubal_rank"] == 3
    assert relative_error(values, multiply_out("f.npz")) <= 0.01


def test_plain_factors_take_every_target(tsvd):
    values = smooth((60, 80, 30), noise=0.002).astype(np.float32)
    np.save("in.npy", values)

    def report(*target):
        return tsvd("compress", "in.npy", "-f", "-o", "f.npz", "--json", *target).report

    assert report("--rank", 3, "--method", "randomized")["tubal_rank"] == 3
    assert 4 <= report("--ratio", 4)["compression_ratio"] < 5
    report("--max-error", 0.006)
    assert np.abs(multiply_out("f.npz") - values).max() <= 0.006
    assert "plain factors are larger" in report("--tol", 1e-5)["warnings"][0]


@pytest.mark.parametrize("length", [60, 61])
def test_fourier_slices_that_share_their_directions_give_small_factors(tsvd, length):
    i, j, k = np.ogrid[1:71, 1:81, 1 : length + 1]
    values = (1 / (i + j + k)).astype("f4")
    options = "--tol", 0.001, "--reshape", f"70x80x{length}", "--transform", "fft"
    report, restored = packed(tsvd, values, *options)
    assert (report["coding"], report["slices_multiplied_out"]) == ("tsvd", 0)
    assert max(report["stored_ranks"]) < 10
    assert report["output_bytes"] < 5000
    assert relative_error(values, restored) <= 0.001
