"""Slice sampling, the single pass, and the t-SVD in passes, against a full SVD of each slice."""

import numpy as np
import pytest

import tsvdcli
from tests.helpers import low_tubal_rank, relative_error

METHODS = ["sampled", "single-pass"]


def least_errors(X):
    squares = (np.linalg.svd(np.moveaxis(np.fft.fft(X), 2, 0), compute_uv=False) ** 2).sum(axis=0)
    return np.sqrt(np.cumsum(squares[::-1])[::-1] / squares.sum())


def noisy(shape, rank):
    X = low_tubal_rank(shape, rank)
    return X + 0.02 * X.std() * np.random.default_rng(1).standard_normal(shape)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(40, 90, 7), (90, 40, 6), (12, 14, 1)])
def test_a_low_rank_is_found_exactly(method, shape):
    X = low_tubal_rank(shape, 4)
    assert relative_error(X, tsvdcli.tsvd(X, rank=4, method=method).to_tensor()) < 1e-9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_error_is_within_twice_the_least_and_is_reported(method, is_complex):
    X = noisy((60, 80, 8), 5) * (1 + 2j if is_complex else 1)
    factors = tsvdcli.tsvd(X, rank=5, method=method)
    error = relative_error(X, factors.to_tensor())
    assert least_errors(X)[5] <= error < 2 * least_errors(X)[5]
    assert factors.relative_error == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_they_need_a_rank(method):
    with pytest.raises(tsvdcli.OptionError, match="rank"):
        tsvdcli.tsvd(np.ones((4, 4, 4)), 0.1, method=method)


@pytest.mark.parametrize("shape", [(60, 900, 16), (900, 60, 16), (300, 280, 9)])
@pytest.mark.parametrize("method", ["adaptive", "truncated", "randomized", *METHODS])
def test_a_tensor_past_the_memory(tsvd, shape, method):
    X = noisy(shape, 5).astype("f4")
    np.save("x.npy", X)
    target = ("--tol", 0.025) if method in ("adaptive", "truncated") else ("--rank", 5)
    words = "--reshape", "x".join(map(str, shape)), "--method", method, "--memory", "8M", *target
    report = tsvd("compress", "x.npy", "-o", "f.npz", "--json", *words).report
    assert report["tiles"] > 1 and report["whole_tubal_rank"] == 5
    assert relative_error(X, tsvdcli.load_factors("f.npz").to_tensor()) < 2 * least_errors(X)[5]


@pytest.mark.parametrize("tol", [0.3, 0.1, 0.018])
def test_every_command_gives_the_least_rank(tsvd, tol):
    X = noisy((50, 400, 12), 12).astype("f4")
    np.save("x.npy", X)
    words = "x.npy", "--reshape", "50x400x12", "--tol", tol, "--json"
    reports = [
        tsvd("compress", *words, "-fo", output, "--memory", memory).report
        for output in ("f.npz", "f.tsvd")
        for memory in ("2G", "4M")
    ]
    reports += [
        tsvd("info", "f.tsvd", "--json").report,
        *tsvd("spectrum", *words).report["spectrum"],
    ]
    ranks = {report["whole_tubal_rank"] for report in reports} | {tsvdcli.tsvd(X, tol).tubal_rank}
    assert ranks == {np.count_nonzero(least_errors(X.astype(float)) > tol)}


def test_factors_agree_between_seeds_and_methods():
    X = low_tubal_rank((30, 40, 6), 3)
    first, *others = (
        tsvdcli.tsvd(X, rank=3, method=method, seed=seed)
        for method, seed in [("truncated", 0), ("adaptive", 1), ("randomized", 2), ("sampled", 3)]
    )
    for other in others:
        for ours, theirs in zip(first, other, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-8)


def test_the_t_product_takes_any_invertible_matrix():
    rng = np.random.default_rng(0)
    A, B, M = rng.random((4, 5, 6)), rng.random((5, 3, 6)), rng.random((6, 6)) + np.eye(6)
    expected = np.einsum("irk,rjk->ijk", A @ M.T, B @ M.T) @ np.linalg.inv(M).T
    np.testing.assert_allclose(tsvdcli.tprod(A, B, M), expected)


def test_a_masked_array_is_refused():
    with pytest.raises(tsvdcli.InputError, match="masked"):
        tsvdcli.tsvd(np.ma.masked_less(low_tubal_rank((8, 9, 4), 2), 0))
