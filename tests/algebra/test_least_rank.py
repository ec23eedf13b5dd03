"""The least tubal rank against a full SVD, by every way that leads to it."""

import numpy as np
import pytest

import tsvdcli
from tests.algebra.test_decompose import least_errors, random, real_and_complex
from tests.helpers import relative_error, smooth
from tsvdcli.algebra import decompose
from tsvdcli.algebra.blocks import Blocks
from tsvdcli.algebra.least_rank import least_tubal_rank
from tsvdcli.algebra.transforms import tube_transform
from tsvdcli.core.arrays import spans
from tsvdcli.core.options import Method
from tsvdcli.pipeline.compressing import factor_search, filling

STEPS = np.arange(1.0, 65)
SPECTRA = {
    "slow": STEPS**-0.3,
    "fast": 0.6**STEPS,
    "flat": 1 - STEPS / 1000,
    "a step": np.where(STEPS < 6, 1, 0.95),
    "a large mean": np.where(STEPS < 2, 1000, STEPS**-0.5),
    "deficient": np.where(STEPS < 30, 1 / STEPS, 0),
}
every_spectrum = pytest.mark.parametrize("name", SPECTRA)


@pytest.fixture
def always_sketched(monkeypatch):
    """Small tensors would go straight to the eigenvectors."""
    monkeypatch.setattr(decompose, "_break_even_rank", lambda *_: 64)


def with_spectrum(name, kind=float):
    left = np.linalg.qr(random((64, 64), kind))[0] * SPECTRA[name]
    return np.einsum("ir,rjk->ijk", left, random((64, 90, 4), kind, 1))


def just_enough_for(X, rank):
    """A tolerance that only a nearly exact SVD meets at this rank."""
    squares = least_errors(X) ** 2
    return (squares[rank] + 0.02 * (squares[rank - 1] - squares[rank])) ** 0.5


@every_spectrum
@real_and_complex
@pytest.mark.parametrize("rank", [3, 27])
def test_refinement_reaches_a_rank_that_is_only_just_enough(always_sketched, name, kind, rank):
    X = with_spectrum(name, kind)
    tol = just_enough_for(X, rank)
    factors = tsvdcli.tsvd(X, tol)
    assert factors.tubal_rank == tsvdcli.tubal_rank(X, tol) == rank
    assert relative_error(X, factors.to_tensor()) <= tol


@every_spectrum
@pytest.mark.parametrize("rank", [3, 27])
def test_eigenvectors_keep_enough_digits(name, rank):
    X = with_spectrum(name)
    tol = just_enough_for(X, rank)
    factors = tsvdcli.tsvd(X, tol)
    assert factors.tubal_rank == rank
    assert relative_error(X, factors.to_tensor()) <= tol


@every_spectrum
@pytest.mark.parametrize(("width", "room"), [(7, 1e9), (40, 3e5)])
def test_blocks_of_columns_give_the_same_rank(always_sketched, name, width, room):
    X, parts = with_spectrum(name), spans(90, width)
    total, tubes = np.sum(X**2), tube_transform("fft", 4, False)
    blocks = Blocks.reading(lambda n: X[:, parts[n]], 64, parts, tubes, X.dtype, 1.0, room)
    budget = just_enough_for(X, 8) ** 2 * total
    assert decompose.leading_basis(blocks, Method(), budget, None).U[0].shape[2] == 8
    assert least_tubal_rank(blocks, budget, total) == 8


def test_the_papers_parameters_are_not_refined():
    X = with_spectrum("slow")
    tol = just_enough_for(X, 20)
    named = [{"block_size": 1, "power_iters": q, "oversample": 0} for q in (0, 3)]
    rough, better, at_default = (tsvdcli.tsvd(X, tol, **n) for n in (*named, {"oversample": 10}))
    assert rough.tubal_rank > better.tubal_rank > 20 == tsvdcli.tsvd(X, tol).tubal_rank
    assert at_default.tubal_rank > 20
    assert max(relative_error(X, f.to_tensor()) for f in (rough, better, at_default)) <= tol


@pytest.mark.parametrize(("output", "memory"), [("f.npz", "2G"), ("f.npz", "1M"), ("a.tsvd", "2G")])
def test_the_report_gives_the_rank_found_and_the_least(tsvd, output, memory):
    np.save("x.npy", X := with_spectrum("slow").astype("f4"))
    words = "--tol", just_enough_for(X, 20), "--reshape", "64x90x4", "--memory", memory
    named = "--block-size", 4, "--power-iters", 0, "--oversample", 0
    report = tsvd("compress", "x.npy", "-o", output, "--json", *words, *named).report
    assert report["tubal_rank"] > report["whole_tubal_rank"] == 20
    table = " ".join(tsvd("info", output).out.split())
    assert "20, the least" in table and f"{report['tubal_rank']}, by the paper's sketch" in table


@pytest.mark.parametrize("cell", [1 << 22, 1 << 13])
def test_the_rank_with_missing_values_does_not_depend_on_the_memory(tsvd, monkeypatch, cell):
    monkeypatch.setattr(filling, "_CELL_VALUES", cell)
    X = smooth((50, 60, 12)).astype("f4")
    X[10:30, 5:45] = X[random(X.shape) > 1] = np.nan
    np.save("x.npy", X)
    words = "compress", "x.npy", "--tol", 0.02, "--reshape", "50x60x12", "--json", "-fo"
    reports = [
        tsvd(*words, output, "--memory", memory).report
        for output in ("f.npz", "a.tsvd")
        for memory in ("2G", "1M")
    ]
    assert reports[1]["tiles"] > 1
    (rank,) = {report["whole_tubal_rank"] for report in reports}
    assert 1 < rank <= reports[0]["tubal_rank"]


@pytest.mark.parametrize("output", ["f.npz", "a.tsvd"])
def test_a_bound_on_each_value_alone_has_no_whole_rank(tsvd, output):
    np.save("x.npy", X := smooth((30, 40, 8)))
    words = "compress", "x.npy", "--reshape", "30x40x8", "--max-error", 0.1, "--json", "-fo", output
    assert tsvd(*words).report["whole_tubal_rank"] is None
    least = np.count_nonzero(least_errors(X) > 0.05)
    assert tsvd(*words, "--tol", 0.05).report["whole_tubal_rank"] == least


@pytest.mark.parametrize("shape", [(20, 200, 6), (200, 20, 6)])
def test_factors_that_are_checked_in_parts_report_the_true_errors(tsvd, monkeypatch, shape):
    monkeypatch.setattr(factor_search, "_VALUES_CHECKED_AT_ONCE", 2000)
    monkeypatch.setattr(factor_search, "_TIMES_THE_SHARED_FACTOR", 0)
    X = smooth(shape)
    X[random(shape) > 2] = np.nan
    np.save("x.npy", X)
    words = "--reshape", "x".join(map(str, shape)), "--tol", 0.05, "--per", int(np.argmax(shape))
    report = tsvd("compress", "x.npy", "-o", "f.npz", "--json", *words).report
    errors = tsvdcli.load_factors("f.npz").to_array() - X
    assert report["rmse"] == pytest.approx(np.nanmean(errors**2) ** 0.5)
    assert report["max_error"] == pytest.approx(np.nanmax(np.abs(errors)))
    tsvd("verify", "f.npz", "x.npy")
