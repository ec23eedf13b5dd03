"""The paper's job through the command: its examples, its methods, and a tensor past the memory."""

from __future__ import annotations

import functools
import runpy
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

import tsvdcli
from benchmarks.commands import report_and_peak, tsvd_report
from benchmarks.corpus import ROOT, Corpus
from benchmarks.examples import (
    FIRST_TOLERANCE,
    PRINTED,
    example_tensor,
    example_tensors,
    first_example,
    real_tensors,
)
from benchmarks.measuring import THREADS, relative_error, seconds, table, timed
from benchmarks.probes import counted_passes
from tsvdcli.formats.storage.tree import natural_key

_METHODS = ("truncated", "adaptive", "randomized", "sampled", "single-pass")
"""The first gives the least error, which the others are compared with."""


def _named(tensor: np.ndarray) -> tuple[str, str]:
    return "--reshape", "x".join(map(str, tensor.shape))


def examples(corpus: Corpus) -> str:
    """Each example at its tightest tolerance, from a .npy file to the output."""
    first = "1, case I", example_tensor("1, case I", corpus.data)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "x.npy")
        for name, tensor in (first, *example_tensors(corpus.data)):
            tol = min(PRINTED.get(name, [FIRST_TOLERANCE]))
            np.save(source, tensor)
            library = timed(functools.partial(tsvdcli.tsvd, tensor, tol, threads=THREADS))
            words = "compress", source, *_named(tensor), "--tol", tol, "--threads", THREADS, "-fo"
            start = time.perf_counter()
            plain = tsvd_report(corpus, *words, Path(folder, "x.npz"))
            taken = time.perf_counter() - start
            packed = tsvd_report(corpus, *words, Path(folder, "x.tsvd"), "--transform", "fft")
            ranks = plain["whole_tubal_rank"], packed["whole_tubal_rank"]
            sizes = (f"{report['output_bytes']:,}" for report in (plain, packed))
            rows.append([f"{name}, {tol:g}", *ranks, *sizes, f"{taken:.1f}", f"{library:.1f}"])
    header = ["Example, ε", "Rank, `.npz`", "Rank, `.tsvd`", "Bytes, `.npz`", "Bytes, `.tsvd`"]
    return table([*header, "Seconds, `.npz`", "Seconds of `tsvdcli.tsvd`"], rows)


def fourth_example(corpus: Corpus) -> str:
    """From the folder of pictures, in three runs of views that lie side by side."""
    with tempfile.TemporaryDirectory() as folder:
        if corpus.data:
            pictures, count = corpus.data / "coil", 900
        else:
            pictures, count = ROOT / "sample_data/shapes", 90
        names = (str(path.relative_to(pictures)) for path in pictures.rglob("*.png"))
        chosen = sorted(names, key=natural_key)[:count]
        (listed := Path(folder, "views.txt")).write_text("\n".join(chosen))
        layout, sizes = "1+3,2+0,0", "384x384x300" if corpus.data else "288x288x30"
        words = "compress", pictures, "--files-from", listed, "--layout", layout, "--reshape", sizes
        rows = []
        for tol, (printed, _, _) in PRINTED["4, coil"].items():
            plain, packed = (
                tsvd_report(
                    corpus, *words, "--tol", tol, "--threads", THREADS, "-fo", Path(folder, name)
                )
                for name in ("x.npz", "x.tsvd")
            )
            figures = (f"{report['output_bytes']:,}" for report in (plain, packed))
            ranks = plain["whole_tubal_rank"], packed["whole_tubal_rank"]
            rows.append([f"{tol:g}", printed, *ranks, *figures, f"{plain['seconds']:.1f}"])
    header = ["ε", "The paper's rank", "Rank, `.npz`", "Rank, `.tsvd`", "Bytes, `.npz`"]
    return table([*header, "Bytes, `.tsvd`", "Seconds, `.npz`"], rows)


def _passes(*words: object) -> int:
    """How often the factorisation of a command goes over the tensor."""
    command = ["tsvd", *map(str, words), "-q"]
    with counted_passes() as sweep, mock.patch("sys.argv", command), mock.patch("signal.signal"):
        try:
            runpy.run_module("tsvdcli", run_name="__main__")
        except SystemExit as stop:
            if stop.code:
                raise RuntimeError(f"{' '.join(command)} failed") from None
    return sweep.call_count


def methods(corpus: Corpus) -> str:
    tensor, rank = real_tensors(corpus.data).get("yale"), 30
    if tensor is None:
        tensor, rank = first_example(120, "II"), 10
    rows, errors = [], {}
    with tempfile.TemporaryDirectory() as folder:
        np.save(source := Path(folder, "x.npy"), tensor)
        for method in _METHODS:
            run = functools.partial(tsvdcli.tsvd, tensor, rank=rank, method=method, threads=THREADS)
            errors[method] = error = relative_error(tensor, run().to_tensor())
            words = "compress", source, *_named(tensor), "--rank", rank, "--method", method
            memory = "700M" if corpus.full else "24M"
            passes = _passes(*words, "--memory", memory, "-fo", Path(folder, "x.npz"))
            over_least = f"{error / errors['truncated']:.2f}"
            rows.append(
                [f"`{method}`", f"{error:.4f}", over_least, f"{seconds(run, 3):.2f}", passes]
            )
    return table(["Method", "Error", "Over the least", "Seconds", "Passes"], rows)


def _write_low_rank(path: Path, shape: tuple[int, int, int], rank: int) -> None:
    """A t-product of two random tensors with a little noise, a few rows at a time."""
    rng, (rows, columns, length) = np.random.default_rng(0), shape
    right = np.fft.rfft(rng.standard_normal((rank, columns, length), "f4")).transpose(2, 0, 1)
    tensor = np.lib.format.open_memmap(path, "w+", "f4", shape)
    for start in range(0, rows, 50):
        part = tensor[start : start + 50]
        left = np.fft.rfft(rng.standard_normal((len(part), rank, length), "f4")).transpose(2, 0, 1)
        part[...] = np.fft.irfft((left @ right).transpose(1, 2, 0), length)
        part += 0.1 * rng.standard_normal(part.shape, "f4")
    tensor.flush()


def large_tensor(corpus: Corpus) -> str:
    shape, memory = ((2000, 2000, 250), "1G") if corpus.full else ((300, 300, 40), "32M")
    with tempfile.TemporaryDirectory() as folder:
        _write_low_rank(source := Path(folder, "x.npy"), shape, rank=8)
        words = "compress", source, "--reshape", "x".join(map(str, shape)), "--tol", 0.01
        words += "--memory", memory, "--threads", THREADS, "-fo", Path(folder, "x.npz")
        report, peak = report_and_peak(corpus, *words)
        passes = _passes(*words)
    row = [
        f"{'×'.join(map(str, shape))} float32, {report['input_bytes'] / 1e9:.2g} GB", memory,
        report["whole_tubal_rank"], f"{report['relative_error']:.4f}", passes,
        f"{report['seconds']:.0f}", f"{peak:.0f}",
    ]  # fmt: skip
    return table(["Tensor", "`--memory`", "Rank", "Error", "Passes", "Seconds", "Peak MB"], [row])
