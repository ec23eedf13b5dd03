"""Where the time goes, and how near the decomposition comes to the machine's speed."""

from __future__ import annotations

import collections
import pkgutil
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import numpy as np

import tsvdcli
from benchmarks.corpus import Corpus
from benchmarks.measuring import THREADS, seconds, table
from benchmarks.paper import baseline, faces_tensor

STAGES = {
    "statistics": ["measures:Statistics.of"],
    "plan": ["packing.transform_encoder:_plan"],
    "transform": ["packing.field:Field.load", "packing.transform_encoder:_transform"],
    "tubal rank": ["packing.tubes:slice_spectra"],
    "factor slices": ["packing.factoring:Factoring.winning_slices"],
    "quantise, code": ["coding.blocks:Tuning.fit", "packing.slice_encoder:encode_reals"],
    "decode": ["packing.transform_body:read_levels"],
    "synthesise": ["packing.transform_body:Header.synthesise"],
    "measure": ["packing.restoring:Restoration.measure"],
    "other codings": ["packing.tile:_on_lattice", "packing.exact:estimate"],
}


@contextmanager
def _timed_stages() -> Iterator[dict[str, float]]:
    """Seconds in each stage. What a stage calls counts towards it, not towards another."""
    spent: dict[str, float] = collections.defaultdict(float)
    outermost = threading.Lock()

    def timed(stage: str, function: Any) -> Any:
        def call(*arguments: Any, **named: Any) -> Any:
            if not outermost.acquire(blocking=False):
                return function(*arguments, **named)
            start = time.perf_counter()
            try:
                return function(*arguments, **named)
            finally:
                spent[stage] += time.perf_counter() - start
                outermost.release()

        return staticmethod(call) if hasattr(function, "__self__") else call

    with ExitStack() as patches:
        for stage, names in STAGES.items():
            for name in names:
                wrapped = timed(stage, pkgutil.resolve_name(f"tsvdcli.{name}"))
                patches.enter_context(mock.patch(f"tsvdcli.{name.replace(':', '.')}", wrapped))
        yield spent


def stage_shares(corpus: Corpus) -> str:
    columns = {}
    for case in {case.path: case for case in reversed(corpus.cases())}.values():
        array = np.load(case.path)
        tsvdcli.compress(array, case.tol)
        with _timed_stages() as spent:
            total = sum(
                seconds(
                    *[lambda a=array, c=case: tsvdcli.compress(a, c.tol, threads=THREADS)] * 3,
                    runs=1,
                )
            )
        shares = [spent[stage] / total for stage in STAGES]
        columns[str(case)] = [f"{share:.0%}" for share in [*shares, 1 - sum(shares)]]
    names = list(columns)[::-1]
    return table(
        ["Stage", *names], zip([*STAGES, "the rest"], *(columns[n] for n in names), strict=True)
    )


def _operations(shape: tuple[int, ...], rank: int) -> float:
    """Real operations in the large matrix products, for a wide tensor within float32's reach.

    For each complex slice: its Gram matrix, B = Qᴴ·X, the Gram matrix of B, and V.
    """
    rows, columns, length = shape
    return (length // 2 + 1) * columns * (3 * rows**2 + 8 * rank * rows + 11 * rank**2)


def decomposition(corpus: Corpus) -> str:
    from mprod import generate_dct
    from mprod.decompositions import svdm

    faces = corpus.load("yale")
    tensor = (
        faces_tensor(faces) if faces is not None else np.load(corpus.paths[0]).transpose(0, 2, 1)
    )
    square, double = np.ones((2500, 2500), np.float32), tensor.astype(np.float64)
    ours, slow, mprod, product = seconds(
        lambda: tsvdcli.tsvd(tensor, 0.05, threads=THREADS),
        lambda: baseline(tensor),
        lambda: svdm(double, *generate_dct(tensor.shape[2])),
        lambda: square @ square.copy(),
        runs=4,
    )
    rate = _operations(tensor.shape, tsvdcli.tsvd(tensor, 0.05).tubal_rank) / ours / 1e9
    peak = 2 * len(square) ** 3 / product / 1e9
    rows = [
        ["`tsvdcli.tsvd` at 0.05", ours],
        ["float64 baseline", slow],
        ["`mprod-package`'s `svdm`", mprod],
    ]
    header = ["×".join(map(str, tensor.shape)), "Seconds", "Over ours"]
    return (
        table(header, ([name, f"{taken:.2f}", f"{taken / ours:.1f}×"] for name, taken in rows))
        + f"\n\nIts large matrix products over its whole time come to {rate:.0f} GFLOP/s, which is "
        + f"{rate / peak:.0%} of the {peak:.0f} GFLOP/s of a float32 matrix product here."
    )
