"""The paper's four examples, beside its printed figures."""

from __future__ import annotations

import functools

import numpy as np
import scipy.fft
import scipy.linalg

import tsvdcli
from benchmarks.corpus import Corpus
from benchmarks.examples import PRINTED, example_tensors, first_example
from benchmarks.measuring import THREADS, relative_error, seconds, table, timed
from benchmarks.plots import plot_times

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


def parameter_ratio(shape: tuple[int, ...], rank: int) -> float:
    """The paper's compression ratio: the count of values over that of the numbers in Q, S and V."""
    rows, columns = shape[:2]
    return rows * columns / (rank * (rows + columns + rank))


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


def other_examples(corpus: Corpus) -> str:
    rows, single = [], {}
    for name, tensor in example_tensors(corpus.data):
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
