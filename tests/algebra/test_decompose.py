"""The algebra against the block-circulant definition, and the t-SVD against a full SVD."""

import numpy as np
import pytest
import scipy.fft

import tsvdcli
from tests.helpers import low_tubal_rank, relative_error, smooth
from tsvdcli import teye, tprod, tqr, tsvd, ttranspose, tubal_rank

every_depth = pytest.mark.parametrize(
    "depth", [(1,), (2,), (5,), (6,), (3, 4), (2, 2), (1, 3), (4, 1, 3), (2, 3, 2)], ids=str
)
real_and_complex = pytest.mark.parametrize("kind", [float, complex])


def random(shape, kind=float, seed=0):
    parts = np.random.default_rng(seed).standard_normal((2, *shape))
    return parts[0] + 1j * parts[1] if kind is complex else parts[0]


def circ(tensor):
    """The block circulant along the last axis, whose blocks are those of one order less."""
    if tensor.ndim == 2:
        return tensor
    depth = tensor.shape[-1]
    blocks = [circ(tensor[..., k]) for k in range(depth)]
    return np.block([[blocks[(i - j) % depth] for j in range(depth)] for i in range(depth)])


def least_errors(tensor):
    """The relative error at rank 0, 1, ..., from an SVD of every Fourier slice."""
    return least_errors_of(np.fft.fftn(tensor.astype(complex), axes=range(2, tensor.ndim)))


def least_errors_of(transformed):
    slices = np.moveaxis(transformed.reshape(*transformed.shape[:2], -1), 2, 0)
    energies = (np.linalg.svd(slices, compute_uv=False) ** 2).sum(axis=0)
    return np.sqrt(np.append(np.cumsum(energies[::-1])[::-1], 0) / energies.sum())


def assert_is_a_tsvd(factors, accuracy):
    Q, S, V = factors
    rank = len(S)
    for side in map(circ, (Q, V)):
        np.testing.assert_allclose(side.conj().T @ side, np.eye(side.shape[1]), atol=accuracy)
    assert not S[~np.eye(rank, dtype=bool)].any()
    singular = np.fft.fftn(np.einsum("ii...->i...", S), axes=range(1, S.ndim - 1))
    assert np.abs(singular.imag).max() <= accuracy * np.abs(singular).max()
    assert (np.diff(singular.real, axis=0) <= accuracy * np.abs(singular).max()).all()


@every_depth
@real_and_complex
def test_product_transpose_and_identity_match_the_block_circulant(depth, kind):
    A, B = random((4, 3, *depth), kind), random((3, 5, *depth), kind, 1)
    assert tprod(A, B).dtype == A.dtype
    np.testing.assert_allclose(circ(tprod(A, B)), circ(A) @ circ(B), atol=1e-12)
    np.testing.assert_array_equal(circ(ttranspose(A)), circ(A).conj().T)
    np.testing.assert_array_equal(circ(teye(3, depth)), np.eye(3 * np.prod(depth)))


@every_depth
@real_and_complex
@pytest.mark.parametrize("shape", [(6, 3), (3, 6)])
def test_qr(depth, kind, shape):
    A = random((*shape, *depth), kind)
    Q, R = tqr(A)
    assert Q.dtype == A.dtype
    np.testing.assert_allclose(circ(Q) @ circ(R), circ(A), atol=1e-12)
    np.testing.assert_allclose(circ(Q).conj().T @ circ(Q), np.eye(3 * np.prod(depth)), atol=1e-12)
    assert not np.tril(np.moveaxis(R, (0, 1), (-2, -1)), -1).any()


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


@pytest.mark.parametrize("depth", [(1,), (2,), (5,), (6,), (3, 2), (2, 1, 4)], ids=str)
@real_and_complex
@pytest.mark.parametrize("shape", [(30, 34), (18, 70), (70, 18)])
@pytest.mark.parametrize("tol", [0.3, 0.02, 1e-3, 1e-6, 1e-12])
def test_fixed_precision_is_within_one_of_the_least_rank(depth, kind, shape, tol):
    X = tprod(
        random((shape[0], 18, *depth), kind),
        (random((18, shape[1], *depth), kind, 1).T * 0.4 ** np.arange(18)).T,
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


def along_tubes(tensor, matrices):
    """Each tube axis times its matrix, or under the DFT where that is None."""
    for axis, M in enumerate(matrices, 2):
        M = np.fft.fft(np.eye(tensor.shape[axis])) if M is None else M
        tensor = np.moveaxis(np.tensordot(M, tensor, (1, axis)), 0, axis)
    return tensor


def rotation(n):
    return np.linalg.qr(random((n, n), seed=n))[0]


@real_and_complex
@pytest.mark.parametrize(
    "transform",
    [
        "dct",
        "wavelet",
        "learned",
        [rotation(4), rotation(9)],
        ("fft", rotation(9)),
        ("learned", "fft"),
    ],
)
def test_each_tube_axis_has_its_own_transform(transform, kind):
    X = np.einsum("irab,r,rjab->ijab", random((14, 9, 4, 9), kind), 0.5 ** np.arange(9),
                  random((9, 31, 1, 1), kind, 1))  # fmt: skip
    factors = tsvd(X, 0.02, transform=transform)
    M, rank = factors.M, factors.tubal_rank
    assert factors.tensor_shape == X.shape
    assert factors.Q.dtype.kind == X.dtype.kind
    assert rank == np.count_nonzero(least_errors_of(along_tubes(X, M)) > 0.02) < 9
    assert tubal_rank(X, 0.02, M) == rank
    Q, S, V = (along_tubes(factor, M) for factor in factors)
    rebuilt = np.einsum("irab,rsab,jsab->ijab", Q, S, V.conj())
    assert relative_error(along_tubes(X, M), rebuilt) <= 0.02
    assert relative_error(rebuilt, along_tubes(factors.to_tensor(), M)) < 1e-5

    Q, S, V = factors
    assert relative_error(X, tprod(tprod(Q, S, M), ttranspose(V, M), M)) <= 0.02
    np.testing.assert_allclose(tprod(ttranspose(Q, M), Q, M), teye(rank, (4, 9), M), atol=1e-4)
    np.testing.assert_allclose(tprod(*tqr(X, M), M), X, atol=1e-10)


def test_a_name_means_the_same_matrix_on_every_order():
    X = smooth((12, 13, 8))
    for name in ("dct", "wavelet", "learned"):
        third, fourth = (tsvd(Y, 0.05, transform=name) for Y in (X, X[..., None]))
        np.testing.assert_allclose(fourth.M[0], third.M)
        assert fourth.tubal_rank == third.tubal_rank
    M = rotation(8)
    for spelling in (M.tolist(), [M], M[None]):
        np.testing.assert_array_equal(tsvd(X, transform=spelling).M, M)


def test_order_four_singular_values_are_those_of_the_block_circulant():
    X = random((5, 6, 3, 4))
    found = np.linalg.svd(circ(tsvd(X, rank=5, method="truncated").S), compute_uv=False)
    np.testing.assert_allclose(found, np.linalg.svd(circ(X), compute_uv=False))
    assert tubal_rank(tprod(random((7, 2, 3, 4)), random((2, 6, 3, 4), seed=1))) == 2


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
        lambda: tprod(np.ones((2, 2, 3, 4)), np.ones((2, 2, 4, 3))),
        lambda: tprod(np.ones((2, 2, 3, 4)), np.ones((2, 2, 12))),
        lambda: tsvd(np.ones((2, 2, 3, 3)), transform=np.eye(3)),
        lambda: tsvd(np.ones((2, 2, 3, 4)), transform=[np.eye(4), np.eye(3)]),
        lambda: teye(2, (3, 4), ["dct"]),
    ],
)
def test_bad_arguments_raise_the_packages_error(call):
    with pytest.raises(tsvdcli.TsvdError):
        call()
