"""Beyond 4,096 slices a transform goes by its name, and nothing builds its matrix."""

import tracemalloc

import numpy as np
import pytest
import scipy.fft

import tsvdcli
from tests.algebra.test_decompose import random
from tests.helpers import relative_error, smooth
from tests.pipeline.commands.test_factors import multiplied_out
from tsvdcli import teye, tprod, ttranspose

LENGTH = 4200


@pytest.fixture(autouse=True)
def no_dense_matrix():
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * LENGTH**2


def compressed(tsvd, output, transform, length=LENGTH):
    X = smooth((6, 7, length)).astype("f4")
    if transform == "auto":  # a few jumps, for which the trial picks the wavelet
        X = np.repeat(random((6, 7, length // 300)), 300, axis=2).astype("f4")
    np.save("x.npy", X)
    words = "--reshape", f"6x7x{length}", "--transform", transform, "--tol", 0.05, "--json"
    return X, tsvd("compress", "x.npy", "-fo", output, *words).report


def test_the_algebra_names_the_dct():
    X = smooth((4, 5, LENGTH))
    factors = tsvdcli.tsvd(X, 0.05, transform="dct")
    Q, S, V = (scipy.fft.dct(factor, norm="ortho") for factor in factors)
    rebuilt = scipy.fft.idct(np.einsum("irk,rsk,jsk->ijk", Q, S, V), norm="ortho")
    assert factors.M == "dct"
    assert max(relative_error(X, rebuilt), relative_error(X, factors.to_tensor())) <= 0.05
    np.testing.assert_allclose(tprod(teye(4, LENGTH, "dct"), X, "dct"), X, atol=1e-9)


@pytest.mark.parametrize("output", ["f.npz", "f.h5"])
def test_plain_factors_that_name_their_transform_are_format_4(tsvd, output):
    X, report = compressed(tsvd, output, "dct")
    assert (report["format_version"], report["transform"]) == (4, "dct")
    assert relative_error(X, tsvdcli.load_factors(output).to_tensor()) <= 0.05
    tsvd("verify", output, "x.npy")
    tsvd("factors", output, "--rank", 2, "-o", "cut.npz")
    assert tsvdcli.load_factors("cut.npz").transform == "dct"


def test_numpy_and_scipy_alone_multiply_them_out(tsvd):
    X, _ = compressed(tsvd, "f.npz", "dct")
    with np.load("f.npz") as members:
        assert "M" not in members
        assert relative_error(X, multiplied_out(members)) <= 0.05


@pytest.mark.parametrize(("transform", "length"), [("dct", 600), ("fft", LENGTH)])
def test_other_plain_factors_stay_format_3(tsvd, transform, length):
    assert compressed(tsvd, "f.npz", transform, length)[1]["format_version"] == 3
    with np.load("f.npz") as members:
        assert ("M" in members) == (transform == "dct")


@pytest.mark.parametrize(("transform", "name"), [("dct", "dct"), ("auto", "wavelet")])
def test_an_archives_factors_come_without_a_matrix(tsvd, transform, name):
    X, report = compressed(tsvd, "a.tsvd", transform)
    tsvd("factors", "a.tsvd", "--stored", "-o", "f.npz")
    for path in ("a.tsvd", "f.npz"):
        found = tsvdcli.load_factors(path)
        (Q, S, V), M = found, found.M
        product = tprod(tprod(Q, S, M), ttranspose(V, M), M)
        np.testing.assert_allclose(product, found.to_tensor(), atol=1e-3 * X.std())
        assert np.std(product - X) < 0.07 * np.sqrt(np.mean(X**2))  # before the offset and filter
    assert report["format_version"] == 3 and name in str(M)
