"""Where the time to compress goes."""

from __future__ import annotations

import collections
import functools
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
from benchmarks.measuring import THREADS, table, timed

# A stage's functions, as module:name under tsvdcli. Name the module in which callers look it up.
STAGES = {
    "plan, transform": ["packing.transform.step_search:Planner"],
    "factor": ["packing.transform.step_search:Coefficients"],
    "quantise, code": ["packing.transform.coefficients:Coefficients.encode"],
    "fit the filter": ["packing.transform.step_search:fit_filter"],
    "decode, measure": [
        "bitstream.body:Body.coefficients",
        "bitstream.body:Body.synthesise",
        "packing.checker:Checker.glance",
        "packing.checker:Checker.check",
    ],
    "tubal ranks": [
        "packing.transform.step_search:StepSearch.tubal_rank",
        "pipeline.storing.packed_array:with_whole_rank",
    ],
}


@contextmanager
def _timed_stages() -> Iterator[dict[str, float]]:
    """Seconds in each stage. What a stage calls counts towards it, not towards another."""
    spent: dict[str, float] = collections.defaultdict(float)
    outermost = threading.Lock()

    def counted(stage: str, function: Any) -> Any:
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
                wrapped = counted(stage, pkgutil.resolve_name(f"tsvdcli.{name}"))
                patches.enter_context(mock.patch(f"tsvdcli.{name.replace(':', '.')}", wrapped))
        yield spent


def stage_shares(corpus: Corpus) -> str:
    rows = []
    for case in corpus.first_cases():
        array = np.load(case.path)
        compress = functools.partial(tsvdcli.compress, array, case.bound, threads=THREADS)
        compress()
        with _timed_stages() as spent:
            total = timed(compress) + timed(compress)
        shares = [spent[stage] / total for stage in STAGES]
        rows.append([case, *(f"{share:.0%}" for share in [*shares, 1 - sum(shares)])])
    return table(["Array, tolerance", *STAGES, "the rest"], rows)
