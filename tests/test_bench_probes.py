"""The benchmarks' probes still reach the code that they name."""

import numpy as np

from benchmarks.probes import counted_passes, without_factors
from tests.helpers import low_tubal_rank


def test_factors_can_be_forbidden(tsvd):
    np.save("x.npy", low_tubal_rank((40, 50, 16), 4))
    words = "compress", "x.npy", "--tol", 0.01, "-f", "--json"
    assert tsvd(*words).report["stored_as_factors"]
    with without_factors():
        assert not tsvd(*words).report["stored_as_factors"]


def test_passes_are_counted(tsvd):
    np.save("x.npy", low_tubal_rank((120, 120, 120), 4))
    words = "--reshape", "120x120x120", "--rank", 4, "--memory", "24M", "-fo", "x.npz"
    with counted_passes() as passes:
        tsvd("compress", "x.npy", *words, "--method", "single-pass")
    assert passes.call_count == 1
