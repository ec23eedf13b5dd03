"""Inputs that are not what they seem, or lie at the edge of what a type holds."""

import io
import os
from pathlib import Path

import numpy as np
import pytest

import tsvdcli
from tests.helpers import assert_bound, smooth

FIELD = smooth((6, 20, 24)).astype("f4")


@pytest.mark.parametrize("call", [tsvdcli.compress, tsvdcli.complete])
@pytest.mark.parametrize(
    "given", ["a.npy", Path("a.npy"), b"\x93NUMPY", bytearray(9), io.BytesIO(), {"v": FIELD}, None]
)
def test_what_is_no_array_is_refused(call, given):
    with pytest.raises(tsvdcli.InputError, match=f"not a {type(given).__name__}"):
        call(given)


def test_a_type_that_numpy_does_not_know_by_itself_is_refused():
    from numpy._core._rational_tests import rational  # registered as ml_dtypes registers bfloat16

    for dtype in (rational, [("a", "f4"), ("b", rational, (2,))]):
        with pytest.raises(tsvdcli.InputError, match=r"rational .* raw bytes"):
            tsvdcli.compress(np.zeros((4, 5), dtype), tol=0)


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_a_target_that_cannot_apply_is_warned_of(tsvd, fails, name):
    halves = (FIELD.view("u4") >> 16).astype("u2").view("V2")
    np.save("a.npy", halves)
    np.savez("a.npz", w=halves, v=FIELD, note="text")
    assert "bfloat16" in fails("compress", name, "--tol", 0.05, "--strict")
    for target in ((), ("--tol", 0)):
        assert "bfloat16" not in tsvd("compress", name, "--force", *target).err
    with pytest.warns(tsvdcli.TsvdWarning, match="the target cannot apply"):
        tsvdcli.compress(["a.npy", "b.npy"], tol=0.05)


@pytest.mark.parametrize("words", ["compress", "compress -o f.npz", "compress -o f.h5", "spectrum"])
def test_too_many_axes_are_no_damage(fails, words):
    np.save("a.npy", np.ones((1,) * 33, "f4"))
    assert "over 32 axes" in fails(*words.split(), "a.npy")


@pytest.mark.parametrize("name", ["f.npz", "f.h5"])
@pytest.mark.parametrize("kind", ["--rank 2", "--stored"])
def test_factors_are_not_compressed_again(tsvd, fails, name, kind):
    os.mkdir("in")
    for path in ("a.npy", "in/a.npy"):
        np.save(path, FIELD)
    tsvd("compress", "a.npy", "--factored-only", "--tol", 0.05)
    tsvd("factors", "a.npy.tsvd", *kind.split(), "-o", f"in/{name}")
    assert "factors that tsvd wrote" in fails("compress", f"in/{name}")
    assert "damage" not in tsvd("compress", "in", "--tol", 0.05).err
    tsvd("decompress", "in.tsvd", "-o", "out")
    assert Path("out", name).read_bytes() == Path("in", name).read_bytes()


def test_complex_values_may_have_as_many_axes_as_any():
    values = (FIELD + 1j * FIELD[::-1]).reshape(FIELD.shape + (1,) * 29)
    assert_bound(values, tsvdcli.decompress(tsvdcli.compress(values, 0.05)), tol=0.05)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", ["random bits", "few values"])
def test_gaps_among_values_near_the_largest_float(kind):
    bits = np.random.default_rng(1).bytes(5 * 33 * 100 * 16)
    values = np.frombuffer(bits, "c16").reshape(5, 33, 100).copy()
    if kind == "few values":
        values = 1.79e308 * np.sin(np.indices((5, 17, 20)).sum(0) / 3)
    values[:2] = np.nan
    back = tsvdcli.decompress(tsvdcli.compress(values, psnr=10))
    assert np.isnan(back[:2]).all()
    known = np.isfinite(values)
    assert_bound(values[known], back[known], psnr=10)
