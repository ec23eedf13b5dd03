"""Timing, errors, peak memory and tables."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence

import numpy as np

THREADS = 2
TSVD = [sys.executable, "-m", "tsvdcli"]


def seconds(*functions: Callable[[], object], runs: int = 3) -> list[float]:
    """The least time of each function. They take turns, so a busy moment hits all alike."""
    least = [float("inf")] * len(functions)
    for _ in range(runs):
        for index, function in enumerate(functions):
            start = time.perf_counter()
            function()
            least[index] = min(least[index], time.perf_counter() - start)
    return least


def relative_error(original: np.ndarray, restored: np.ndarray) -> float:
    error = total = 0.0
    for start in range(0, len(original), 16):
        part = original[start : start + 16].astype(np.float64)
        error += float(np.sum(np.square(part - restored[start : start + 16])))
        total += float(np.sum(np.square(part)))
    return (error / total) ** 0.5


_WATCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run_process(command: Sequence[str | os.PathLike[str]]) -> tuple[float, float]:
    """Seconds and peak resident MB. Its parent is kept small, since a child inherits that peak."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", _WATCHER, *command], check=True, stdout=subprocess.PIPE
    )
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start, int(done.stdout) * unit / 1e6


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
