"""Test data, and measures of error that share no code with the package."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import scipy.ndimage

ROOT = Path(__file__).resolve().parent.parent


def smooth(shape, seed=0, noise=0.01):
    """A few waves and a little noise, within about ±1."""
    rng = np.random.default_rng(seed)
    axes = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij", sparse=True)
    waves = (
        np.sin(sum(rng.uniform(-7, 7) * x for x in axes) + rng.uniform(0, 6)) for _ in range(4)
    )
    return np.asarray(sum(waves) / 4 + noise * rng.standard_normal(shape))


def picture(shape, seed=0, top=255, dtype=np.uint8):
    return np.clip((smooth(shape, seed) + 1) * top / 2, 0, top).astype(dtype)


def periodic():
    """Slowly changing maps times a cycle of 24 steps, which is cut short at the start."""
    rng = np.random.default_rng(0)
    maps = scipy.ndimage.gaussian_filter(rng.standard_normal((715, 8, 8)), (60, 2, 2))
    return (np.tile(rng.standard_normal(24), 30)[5:, None, None] * maps).astype("f4")


def low_tubal_rank(shape, rank, seed=0):
    rng = np.random.default_rng(seed)
    left = np.fft.fft(rng.standard_normal((shape[0], rank, shape[2])))
    right = np.fft.fft(rng.standard_normal((rank, shape[1], shape[2])))
    return np.fft.ifft(np.einsum("irk,rjk->ijk", left, right)).real


def relative_error(original, restored):
    wide = np.result_type(np.asarray(original), np.asarray(restored), np.float64)
    original, restored = np.asarray(original, wide), np.asarray(restored, wide)
    assert original.shape == restored.shape
    return float(np.linalg.norm((original - restored).ravel()) / np.linalg.norm(original.ravel()))


def exact_parts(values):
    """Each value as a pair of fractions, so that nothing overflows or rounds."""

    def exact(number):
        return Fraction(*number.as_integer_ratio())

    if values.dtype.kind == "c":
        return [(exact(value.real), exact(value.imag)) for value in values.ravel()]
    items = values.ravel() if values.dtype.kind == "f" else values.ravel().tolist()
    return [(exact(value), 0) for value in items]


def assert_bound(
    original,
    restored,
    tol=None,
    rmse=None,
    psnr=None,
    max_error=None,
    max_relative_error=None,
    of_range=False,
):
    """The bounds on the finite values, in exact arithmetic; the others must be unchanged."""
    assert (restored.shape, restored.dtype) == (original.shape, original.dtype)
    valid = np.isfinite(original)
    np.testing.assert_array_equal(restored[~valid], original[~valid])
    if not valid.any():
        return
    before, after = exact_parts(original[valid]), exact_parts(restored[valid])
    squares = [(a - c) ** 2 + (b - d) ** 2 for (a, b), (c, d) in zip(before, after, strict=True)]
    if tol is not None:
        assert sum(squares) <= Fraction(tol) ** 2 * sum(a * a + b * b for a, b in before)
    parts = [x for pair in before for x in pair[: 2 if original.dtype.kind == "c" else 1]]
    width = max(parts) - min(parts) if of_range or psnr is not None else None
    unit = width if of_range else 1
    if rmse is not None:
        assert sum(squares) <= (Fraction(rmse) * unit) ** 2 * len(squares)
    if psnr is not None:
        assert sum(squares) <= width**2 * Fraction(10 ** (-psnr / 10)) * len(squares)
    if max_error is not None:
        assert max(squares) <= (Fraction(max_error) * unit) ** 2
    if max_relative_error is not None:
        share = Fraction(max_relative_error) ** 2
        assert all(s <= share * (a * a + b * b) for s, (a, b) in zip(squares, before, strict=True))


def tree_listing(root):
    return sorted(path.relative_to(root).as_posix() for path in Path(root).rglob("*"))


def kept_reasons(report):
    """By name, why each array stayed among the side data."""
    return {array["name"]: array["reason"] for array in report["kept_arrays"]}


def round_trip(tsvd, name, *options, back=None):
    """Compress, restore and verify. Returns the report, and the name of the restored file."""
    report = tsvd("compress", name, "--json", "--force", *options).report
    back = back or "back" + Path(name).suffix
    tsvd("decompress", f"{name}.tsvd", "--force", "-o", back)
    tsvd("verify", f"{name}.tsvd", name)
    return report, back
