import numpy as np
import pytest

from tsvdcli.algebra.slice_svd import squared_singular_values


@pytest.mark.parametrize("rows", [1, 2, 7, 8, 9, 40, 130])
@pytest.mark.parametrize("dtype", ["f4", "c8"])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_single_precision_gives_the_tails_of_a_full_svd(rows, dtype, scale):
    real, imaginary = np.random.default_rng(rows).normal(size=(2, 5, rows, rows + 9))
    slices = scale * (real + 1j * imaginary if dtype == "c8" else real)
    slices[0] *= 0.7 ** np.arange(rows + 9)
    slices[1] = 0
    slices[2, rows // 2 :] = 0
    slices[3] = scale * np.eye(rows, rows + 9)
    slices = slices.astype(dtype)
    wanted = np.linalg.svd(slices.astype("c16"), compute_uv=False) ** 2
    tails = np.cumsum((squared_singular_values(slices, 1e-6) - wanted)[:, ::-1], axis=1)
    assert (np.abs(tails) <= 2e-6 * wanted.sum(axis=1, keepdims=True)).all()
