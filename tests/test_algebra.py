"""The algebra against the block-circulant definition, and the t-SVD against a full SVD."""

import numpy as np
import pytest
import scipy.fft

import tsvdcli
from tests.helpers import low_tubal_rank, relative_error, smooth
from tsvdcli import teye, tprod, tqr, tsvd, ttranspose, tubal_rank

every_depth = pytest.mark.parametrize("depth", [1, 2, 5, 6])
real_and_complex = pytest.mark.parametrize("kind", [float, complex])


def random(shape, kind=float, seed=0):
    parts = np.random.default_rng(seed).standard_normal((2, *shape))
    return parts[0] + 1j * parts[1] if kind is complex else parts[0]


def circ(tensor):
    depth = tensor.shape[2]
    return np.block([[tensor[:, :, (i - j) % depth] for j in range(depth)] for i in range(depth)])


def least_errors(tensor):
    """The relative error at rank 0, 1, ..., from an SVD of every Fourier slice."""
    slices = np.moveaxis(np.fft.fft(tensor.astype(complex)), 2, 0)
    energies = (np.linalg.svd(slices, compute_uv=False) ** 2).sum(axis=0)
    return np.sqrt(np.append(np.cumsum(energies[::-1])[::-1], 0) / energies.sum())


def assert_is_a_tsvd(factors, accuracy):
    Q, S, V = factors
    rank, _, depth = S.shape
    for side in (Q, V):
        gram = circ(side).conj().T @ circ(side)
        np.testing.assert_allclose(gram, np.eye(rank * depth), atol=accuracy)
    assert not (S * (1 - np.eye(rank))[:, :, None]).any()
    singular = np.fft.fft(np.einsum("iik->ik", S))
    assert np.abs(singular.imag).max() <= accuracy * np.abs(singular).max()
    assert (np.diff(singular.real, axis=0) <= accuracy * np.abs(singular).max()).all()


@every_depth
@real_and_complex
def test_product_transpose_and_identity_match_the_block_circulant(depth, kind):
    A, B = random((4, 3, depth), kind), random((3, 5, depth), kind, 1)
    assert tprod(A, B).dtype == A.dtype
    np.testing.assert_allclose(circ(tprod(A, B)), circ(A) @ circ(B), atol=1e-12)
    np.testing.assert_array_equal(circ(ttranspose(A)), circ(A).conj().T)
    np.testing.assert_array_equal(circ(teye(3, depth)), np.eye(3 * depth))


@every_depth
@real_and_complex
@pytest.mark.parametrize("shape", [(6, 3), (3, 6)])
def test_qr(depth, kind, shape):
    A = random((*shape, depth), kind)
    Q, R = tqr(A)
    assert Q.dtype == A.dtype
    np.testing.assert_allclose(circ(Q) @ circ(R), circ(A), atol=1e-12)
    np.testing.assert_allclose(circ(Q).conj().T @ circ(Q), np.eye(3 * depth), atol=1e-12)
    assert not np.tril(np.moveaxis(R, 2, 0), -1).any()


def test_the_algebra_under_the_dct():
    A, B = random((4, 3, 5)), random((3, 2, 5), seed=1)
    slices = np.einsum("ijk,jlk->ilk", *(scipy.fft.dct(X, norm="ortho") for X in (A, B)))
    np.testing.assert_allclose(tprod(A, B, "dct"), scipy.fft.idct(slices, norm="ortho"))
    np.testing.assert_allclose(tprod(teye(4, 5, "dct"), A, "dct"), A)
    Q, _ = tqr(A, "dct")
    np.testing.assert_allclose(tprod(ttranspose(Q, "dct"), Q, "dct"), teye(3, 5, "dct"), atol=1e-12)


def test_tubal_rank():
    assert tubal_rank(low_tubal_rank((12, 15, 6), 4)) == 4
    assert tubal_rank(np.zeros((3, 3, 3))) == 0
    X = smooth((20, 25, 7))
    assert tubal_rank(X, 0.01) == np.count_nonzero(least_errors(X) > 0.01)


@every_depth
@real_and_complex
@pytest.mark.parametrize("shape", [(30, 34), (18, 70), (70, 18)])
@pytest.mark.parametrize("tol", [0.3, 0.02, 1e-3, 1e-6, 1e-12])
def test_fixed_precision_is_within_one_of_the_least_rank(depth, kind, shape, tol):
    X = tprod(
        random((shape[0], 18, depth), kind) * 0.4 ** np.arange(18)[:, None],
        random((18, shape[1], depth), kind, 1),
    )
    factors = tsvd(X, tol)
    Q, S, V = (circ(factor).astype(complex) for factor in factors)
    assert relative_error(circ(X), Q @ S @ V.conj().T) <= tol
    assert 0 <= factors.tubal_rank - np.count_nonzero(least_errors(X) > tol) <= 1
    assert factors.Q.dtype.kind == X.dtype.kind
    assert_is_a_tsvd(factors, 1e-4 if tol >= 1e-4 else 1e-11)


@pytest.mark.parametrize("tol", [1e-2, 1e-12, 0])
@pytest.mark.parametrize("block_size", [1, 7, 100])
def test_noise_ends_at_full_rank(tol, block_size):
    X = random((20, 23, 4))
    factors = tsvd(X, tol, block_size=block_size)
    assert factors.tubal_rank == 20
    assert relative_error(X, factors.to_tensor()) < max(tol, 1e-13)


@pytest.mark.parametrize("tol", [1e-2, 1e-12])
@pytest.mark.parametrize("power_iters", [0, 1, 3])
def test_rank_deficient_blocks_keep_the_factors_orthogonal(tol, power_iters):
    X = np.zeros((40, 90, 4))
    X[:20, :20] = np.eye(20)[:, :, None]  # every slice but the first is zero
    factors = tsvd(X, tol, power_iters=power_iters)
    assert factors.tubal_rank == 20
    assert_is_a_tsvd(factors, 1e-5)
    assert relative_error(X, factors.to_tensor()) <= tol


def test_more_power_iterations_find_the_same_rank():
    X = smooth((60, 70, 5), noise=0.05)
    least = np.count_nonzero(least_errors(X) > 0.06)
    assert least > 16
    assert tsvd(X, 0.06, block_size=4, power_iters=3).tubal_rank <= least + 1


@pytest.mark.parametrize(
    ("method", "excess"), [("truncated", 1e-9), ("randomized", 0.03), ("adaptive", 0.03)]
)
def test_fixed_rank_is_near_the_optimum(method, excess):
    X = smooth((40, 50, 6), noise=0.02)
    factors = tsvd(X, rank=5, method=method)
    error = relative_error(X, factors.to_tensor())
    assert [factor.shape for factor in factors] == [(40, 5, 6), (5, 5, 6), (50, 5, 6)]
    assert error == pytest.approx(least_errors(X)[5], rel=excess)
    assert factors.relative_error == pytest.approx(error, rel=1e-6)


@pytest.mark.parametrize("transform", ["dct", "wavelet", "learned"])
def test_other_transforms_carry_an_orthogonal_matrix(transform):
    X = smooth((20, 30, 21))
    factors = tsvd(X, 0.03, transform=transform)
    M = factors.M
    np.testing.assert_allclose(M @ M.T, np.eye(21), atol=1e-12)
    Q, S, V = (factor @ M.T for factor in factors)
    assert relative_error(X, np.einsum("irk,rsk,jsk->ijk", Q, S, V) @ M) <= 0.03


@pytest.mark.parametrize("scale", [1e-300, 1e-30, 1e30, 1e200])
def test_extreme_scales(scale):
    X = low_tubal_rank((20, 22, 5), 3)
    factors = tsvd(X * scale, 1e-3)
    assert factors.tubal_rank == 3
    assert relative_error(X, factors.to_tensor().astype(float) / scale) < 1e-3


@pytest.mark.parametrize("tol", [0.1, 0.01, 0.001])
def test_the_papers_second_example_in_small(tol):
    i, j, k = np.ogrid[1:61, 1:61, 1:61]
    X = 1 / (i + j + k)
    assert tsvd(X, tol).tubal_rank == np.count_nonzero(least_errors(X) > tol)


def test_a_matrix_is_the_case_of_one_slice():
    A = random((30, 4)) @ random((4, 25), seed=1)
    Q, S, V = tsvd(A, 1e-9)
    np.testing.assert_allclose(np.diag(S[:, :, 0]), np.linalg.svd(A)[1][:4])
    assert (Q.shape, V.shape) == ((30, 4, 1), (25, 4, 1))


def test_the_result_does_not_depend_on_threads():
    X = smooth((40, 100, 12))
    for one, two in zip(tsvd(X, 0.02, threads=1), tsvd(X, 0.02, threads=2), strict=True):
        np.testing.assert_array_equal(one, two)


@pytest.mark.parametrize(
    "call",
    [
        lambda: tsvd(np.full((3, 3, 3), np.nan)),
        lambda: tsvd(np.ones(4)),
        lambda: tsvd(np.ones((3, 3, 3)), 0.1, 2),
        lambda: tsvd(np.ones((3, 3, 3)), transform=np.ones((3, 3))),
        lambda: tprod(np.ones((2, 3, 4)), np.ones((2, 3, 4))),
    ],
)
def test_bad_arguments_raise_the_packages_error(call):
    with pytest.raises(tsvdcli.TsvdError):
        call()
