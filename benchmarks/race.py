"""Contenders side by side at one bound: bytes, error, times and peak memory."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from typing import Any

from benchmarks.corpus import Case, Corpus, is_large
from benchmarks.measuring import in_turns
from benchmarks.peers import PEERS, find_setting
from benchmarks.worker import Worker

EFFORTS = ("fast", "default", "best")
BASELINE, WITHOUT_FACTORS = "baseline", "Q = I"
STEPS = ("compress", "decompress")

Results = dict[str, dict[str, Any]]
"""For each contender its size, error, memory, and seconds to compress and to decompress."""


def _start(corpus: Corpus, case: Case, name: str) -> Worker | None:
    if name in PEERS:
        maker, setting, extra = "Peer", find_setting(corpus, name, case), name
    else:
        maker = "WithoutFactors" if name == WITHOUT_FACTORS else "Ours"
        setting, extra = case.bound, {"effort": name} if name in EFFORTS else {}
    if setting is None:
        return None
    arguments = str(case.path), case.target, setting, extra
    return Worker(corpus, f"benchmarks.contenders:{maker}", *arguments, baseline=name == BASELINE)


def run_case(corpus: Corpus, case: Case, names: Sequence[str], runs: int) -> Results:
    workers, results = {}, {}
    with ExitStack() as stack:
        for name in [*names, BASELINE] if corpus.baseline else names:
            if worker := _start(corpus, case, name):
                workers[name] = stack.enter_context(worker)
                results[name] = {step: worker.seconds(step) for step in STEPS}
                results[name] |= worker.result("figures")
                if not results[name]["error"] <= case.bound:
                    raise RuntimeError(f"{name} misses the bound on {case}: {results[name]}")
        results["default"] |= workers["default"].result("stored")
        results["default"]["large"] = is_large(case.path)
        workers.pop(WITHOUT_FACTORS, None)  # it runs for its bytes alone
        for step in STEPS:
            timers = {n: functools.partial(worker.seconds, step) for n, worker in workers.items()}
            first = {name: results[name][step] for name in workers}
            for name, least in in_turns(timers, runs, first).items():
                results[name][step] = least
    if case.tthresh_bytes:
        results["TTHRESH"] = {"size": case.tthresh_bytes}
    for result in results.values():
        if "error" in result:
            result["error"] /= case.bound
    print(case, {name: result["size"] for name, result in results.items()}, flush=True)
    return results


def run_cases(
    corpus: Corpus, part: str, cases: Iterable[Case], names: Sequence[str], runs: int
) -> dict[str, Results]:
    results = {str(case): run_case(corpus, case, names, runs) for case in cases}
    corpus.record(part, results)
    return results


def best_peer(results: Results) -> str:
    return min(results.keys() & {*PEERS, "TTHRESH"}, key=lambda name: results[name]["size"])


def ratio(results: Results, figure: str, name: str, other: str) -> float:
    return results[name][figure] / results[other][figure]
