"""The paper's four examples, beside its printed figures."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
import scipy.fft
import scipy.linalg

import tsvdcli
from benchmarks.corpus import Corpus
from benchmarks.measuring import THREADS, relative_error, seconds, table, timed
from benchmarks.plots import plot_times
from tsvdcli.algebra.factors import parameter_ratio

# Tolerance: the paper's rank, its error, and its truncated t-SVD's time over its algorithm's.
PRINTED = {
    "2, case I": {
        0.1: (3, 0.0572, 22.53 / 4.57),
        0.01: (8, 0.0041, 33.41 / 6.22),
        0.001: (14, 9.2512e-4, 43.41 / 9.12),
    },
    "2, case II": {
        0.1: (2, 0.072, 21.13 / 5.32),
        0.01: (4, 0.0076, 35.13 / 7.23),
        0.001: (6, 7.9713e-4, 44.32 / 11.2),
    },
    "2, case II with fifth powers": dict.fromkeys((0.1, 0.01, 0.001), (None, None, None)),
    "3, yale": {
        0.05: (32, 0.0499, 26.16 / 7.7945),
        0.04: (46, 0.0395, 39.33 / 9.0678),
        0.03: (57, 0.0285, 52.405 / 11.205),
    },
    "4, coil": {
        0.1: (39, 0.099, 28.08 / 4.265),
        0.09: (45, None, 7.5),
        0.07: (64, 0.0697, 66.16 / 8.31),
        0.05: (96, 0.0497, 120.81 / 9.18),
    },
}

_TIMES = ["Seconds", "Against single", "Against float64"]


def baseline(tensor: np.ndarray) -> np.ndarray:
    """A float64 rfft and a NumPy SVD of each slice. Returns the error at rank 0, 1, ..."""
    slices = np.fft.rfft(tensor.astype(np.float64))
    energies = np.array(
        [
            np.linalg.svd(slices[:, :, k], full_matrices=False)[1] ** 2
            for k in range(slices.shape[2])
        ]
    )
    energies[1 : (tensor.shape[2] + 1) // 2] *= 2
    tails = np.cumsum(energies.sum(axis=0)[::-1])[::-1]
    return np.sqrt(tails / tails[0])


def truncated_single(tensor: np.ndarray) -> None:
    """The same in single precision, which NumPy's SVD does not offer and SciPy's does."""
    slices = scipy.fft.rfft(tensor.astype(np.float32), workers=THREADS)
    for k in range(slices.shape[2]):
        scipy.linalg.svd(slices[:, :, k], full_matrices=False, check_finite=False)


def first_example(n: int, case: str) -> np.ndarray:
    """U * S * Vᵀ plus noise of norm 0.01, built in the Fourier domain, where S has few terms."""
    rng = np.random.default_rng(n)

    def orthogonal(columns: int) -> np.ndarray:
        return np.linalg.qr(np.moveaxis(np.fft.rfft(rng.standard_normal((n, columns, n))), 2, 0))[0]

    if case == "I":
        tubes = np.fft.rfft(rng.standard_normal((10, n))).T[:, None, :]
        slices = (orthogonal(10) * tubes) @ orthogonal(10).conj().swapaxes(1, 2)
        tensor = np.fft.irfft(np.moveaxis(slices, 0, 2), n)
    else:  # S has the same diagonal in every frontal slice, so only the zero slice is left
        steps = np.arange(1.0, n - 9)
        diagonal = np.append(np.ones(10), (steps + 1) ** -2 if case == "II" else 10**-steps)
        U, V = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
        tensor = np.repeat(((U * diagonal) @ V.T)[:, :, None], n, axis=2)
    noise = rng.standard_normal((n, n, n))
    return tensor + noise * (0.01 / np.linalg.norm(noise))


def example_one(corpus: Corpus) -> str:
    sizes = (100, 150, 200, 250, 300) if corpus.full else (40, 60)
    times: dict[str, list[float]] = {}
    rows = []
    for n in sizes:
        for case in ("I", "II", "III"):
            tensor = first_example(n, case)
            taken = seconds(lambda X=tensor: tsvdcli.tsvd(X, 0.01, threads=THREADS), runs=2)
            times.setdefault(f"adaptive, case {case}", []).append(taken)
            if case == "I":
                slow = [timed(functools.partial(f, tensor)) for f in (truncated_single, baseline)]
                for name, value in zip(
                    ("truncated, single", "truncated, float64"), slow, strict=True
                ):
                    times.setdefault(name, []).append(value)
            if n in (sizes[0], sizes[-1]):
                factors = tsvdcli.tsvd(tensor, 0.01)
                error = relative_error(tensor, factors.to_tensor())
                ratio = parameter_ratio(tensor.shape, factors.tubal_rank)
                rows.append(
                    [
                        f"{case}, n = {n}",
                        10,
                        factors.tubal_rank,
                        f"{error:.3g}",
                        f"{ratio:.1f}",
                        f"{taken:.2f}",
                        *(f"{t / taken:.1f}×" for t in slow),
                    ]
                )
    plot_times(sizes, times, corpus.out / "images" / "time_by_size.png")
    header = ["Case", "Paper's rank", "Rank", "Error", "Parameter ratio", *_TIMES]
    return table(header, rows)


def example_tensors(corpus: Corpus) -> Iterator[tuple[str, np.ndarray]]:
    n = 500 if corpus.full else 40
    i, j, k = (axis.astype(float) for axis in np.ogrid[1 : n + 1, 1 : n + 1, 1 : n + 1])
    yield "2, case I", 1 / (i + j + k)
    yield "2, case II", 1 / (i**0.5 + j**0.5 + k**0.5) ** 2
    yield "2, case II with fifth powers", 1 / (i**5 + j**5 + k**5) ** 0.2
    for name, tensor in real_tensors(corpus).items():
        yield f"{3 if name == 'yale' else 4}, {name}", tensor


def real_tensors(corpus: Corpus) -> dict[str, np.ndarray]:
    """The faces and the objects, in the paper's shapes."""
    tensors = {}
    if (faces := corpus.load("yale")) is not None:
        tensors["yale"] = np.ascontiguousarray(faces.transpose(2, 0, 1, 3)).reshape(192, 1140, 168)
    if (views := corpus.load("coil")) is not None:
        tensors["coil"] = views.reshape(384, 384, 300)
    return tensors


def other_examples(corpus: Corpus) -> str:
    rows, single = [], {}
    for name, tensor in example_tensors(corpus):
        curves: list[np.ndarray] = []
        if tensor.shape not in single:
            single[tensor.shape] = timed(functools.partial(truncated_single, tensor))
        slow = single[tensor.shape], timed(lambda X=tensor, c=curves: c.append(baseline(X)))
        for tol, (rank, error, speed) in PRINTED[name].items():
            factorise = functools.partial(tsvdcli.tsvd, tensor, tol, threads=THREADS)
            factors, taken = factorise(), timed(factorise)

            def beside(ours: str, theirs: float | None, form: str) -> str:
                return ours if theirs is None else f"{ours} ({theirs:{form}})"

            rows.append(
                [
                    f"{name}, {tol:g}",
                    beside(str(factors.tubal_rank), rank, "d"),
                    np.count_nonzero(curves[0] > tol),
                    beside(f"{relative_error(tensor, factors.to_tensor()):.3g}", error, ".3g"),
                    beside(
                        f"{parameter_ratio(tensor.shape, factors.tubal_rank):.2f}",
                        rank and parameter_ratio(tensor.shape, rank),
                        ".2f",
                    ),
                    f"{taken:.2f}",
                    f"{slow[0] / taken:.1f}×",
                    beside(f"{slow[1] / taken:.1f}×", speed, ".1f"),
                ]
            )
    header = ["Example, ε", "Rank", "Least rank", "Error", "Parameter ratio", *_TIMES]
    return table(header, rows)
