"""The adaptive t-SVD alone, against a full SVD of every slice."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

import tsvdcli
from benchmarks.corpus import Corpus
from benchmarks.examples import real_tensors
from benchmarks.measuring import THREADS, in_turns, table, timed
from benchmarks.paper import baseline

_TOLERANCE = 0.05


def _rows(name: str, tensor: np.ndarray) -> Iterator[list[object]]:
    from mprod import generate_dct
    from mprod.decompositions import svdm

    double, curves = tensor.astype(np.float64), []
    ours = functools.partial(tsvdcli.tsvd, tensor, _TOLERANCE, threads=THREADS)
    timers = {
        "`tsvdcli.tsvd`": lambda: timed(ours),
        "float64 baseline": lambda: timed(lambda: curves.append(baseline(tensor))),
        "`mprod-package`'s `svdm`": lambda: timed(
            lambda: svdm(double, *generate_dct(tensor.shape[2]))
        ),
    }
    times = in_turns(timers, runs=4, enough=8)
    ranks = [ours().tubal_rank, np.count_nonzero(curves[0] > _TOLERANCE), ""]
    title = f"{name}, {'×'.join(map(str, tensor.shape))}"
    for (method, taken), rank in zip(times.items(), ranks, strict=True):
        yield [title, method, rank, f"{taken:.2f}", f"{times['float64 baseline'] / taken:.1f}×"]
        title = ""


def decomposition(corpus: Corpus) -> str:
    tensors = real_tensors(corpus.data)
    if not tensors:
        array = np.load(corpus.paths[0])
        tensors = {corpus.paths[0].stem: array.reshape(len(array), -1, array.shape[-1])}
    rows = [row for name, X in tensors.items() for row in _rows(name, X)]
    return table(["Tensor", "Method", "Rank", "Seconds", "Speed over the baseline's"], rows)
