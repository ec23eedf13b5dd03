"""The ways that only large slices take, run on small ones against a full SVD."""

import numpy as np
import pytest

from tests.algebra.test_decompose import assert_is_a_tsvd, least_errors, random, real_and_complex
from tests.helpers import relative_error
from tsvdcli import tprod, tsvd
from tsvdcli.algebra import lapack
from tsvdcli.algebra.slice_svd import square_root, squared_singular_values

every_type = pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])


@pytest.fixture(autouse=True)
def all_slices_are_large(monkeypatch):
    monkeypatch.setattr(lapack, "worth_loading", lambda side, values: True)


def decaying(shape, kind, rate):
    rows, columns, depth = shape
    side = min(rows, columns)
    left = random((rows, side, depth), kind) * rate ** np.arange(side)[:, None]
    return tprod(left, random((side, columns, depth), kind, 1))


@every_type
@pytest.mark.parametrize("shape", [(1, 4), (7, 7), (40, 90)])
def test_the_routines_match_numpys(dtype, shape):
    X = random((2, *shape), complex if dtype[0] == "c" else float).astype(dtype)
    U, s, _ = np.linalg.svd(X, full_matrices=False)
    close = {"rtol": 0, "atol": 200 * np.finfo(dtype).eps * s.max() ** 2}
    problem = lapack.GramEigenproblem(np.asfortranarray(X[0]))
    rank = (shape[0] + 1) // 2
    found = problem.leading_vectors(rank)
    assert found.dtype == dtype
    np.testing.assert_allclose(problem.squares, s[0] ** 2, **close)
    np.testing.assert_allclose(X[0] @ X[0].conj().T @ found, found * s[0, :rank] ** 2, **close)
    np.testing.assert_allclose(squared_singular_values(X, 1e-5), s**2, **close)
    L = square_root(X, large=True)
    np.testing.assert_allclose(L @ L.conj().mT, U * s[:, None] ** 2 @ U.conj().mT, **close)


@pytest.mark.parametrize("lift", [0.5, 1e4])
def test_a_constant_kept_apart_takes_no_digits(lift):
    X, lifts = random((3, 50, 20)).astype("f4"), np.array([lift, 0, 1e-9]).reshape(3, 1, 1)
    expected = np.linalg.svd(X + lifts, compute_uv=False) ** 2
    found = squared_singular_values(X, 1e-5, lifts)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-5 * np.sum(X[0] ** 2))


@real_and_complex
@pytest.mark.parametrize("shape", [(50, 55, 6), (45, 100, 5), (100, 45, 5)])
@pytest.mark.parametrize(("tol", "rate"), [(0.05, 0.95), (0.02, 0.8), (1e-5, 0.6)])
def test_a_high_rank_is_the_least_one_at_the_least_error(kind, shape, tol, rate):
    X = decaying(shape, kind, rate)
    factors, least = tsvd(X, tol), least_errors(X)
    assert factors.tubal_rank == np.count_nonzero(least > tol)
    error = relative_error(X, factors.to_tensor())
    assert error == pytest.approx(least[factors.tubal_rank], rel=1e-5)
    assert factors.relative_error == pytest.approx(error, rel=2e-3)
    assert_is_a_tsvd(factors, 1e-4 if tol >= 1e-4 else 1e-11)


@pytest.mark.parametrize("columns", [44, 100])
def test_empty_slices_and_a_large_mean_leave_the_factors_orthogonal(columns):
    X = np.repeat(random((40, columns, 1)) + 30, 6, axis=2)
    factors = tsvd(X, 0.015)
    assert factors.tubal_rank == np.count_nonzero(least_errors(X) > 0.015) > 8
    assert relative_error(X, factors.to_tensor()) <= 0.015
    assert_is_a_tsvd(factors, 1e-4)


def test_a_low_rank_stays_with_the_sketch(monkeypatch):
    monkeypatch.delattr(lapack, "GramEigenproblem")
    X = decaying((150, 160, 5), float, 0.5)
    assert tsvd(X, 0.05).tubal_rank == np.count_nonzero(least_errors(X) > 0.05)


@pytest.mark.parametrize(
    "option", [{"block_size": 5}, {"power_iters": 0}, {"oversample": 2}, {"power_iters": 1}]
)
def test_the_papers_options_act_at_a_high_rank(option):
    X = decaying((90, 90, 5), float, 0.95)
    usual, asked = (relative_error(X, tsvd(X, 0.2, **o).to_tensor()) for o in ({}, option))
    assert asked <= 0.2
    assert abs(asked - usual) > 1e-12  # all end near the least error, but not by the same way
