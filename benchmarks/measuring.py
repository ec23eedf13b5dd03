"""Timing, errors and tables."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

THREADS = 2

_ENOUGH_SECONDS = 4
_TOO_LONG_TO_REPEAT = 12


def timed(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def in_turns(
    timers: Mapping[str, Callable[[], float]],
    runs: int,
    first: Mapping[str, float] | None = None,
    enough: float = _ENOUGH_SECONDS,
) -> dict[str, float]:
    """The least seconds that each timer reports. They take turns, so a busy moment hits all alike.

    A slow one drops out once it has had two runs and `enough` seconds, or one very long run.
    `first` holds the times of a run already made.
    """
    times = {name: [first[name] if first else timer()] for name, timer in timers.items()}
    for run in range(1, runs):
        for name, timer in timers.items():
            if sum(times[name]) < (max(enough, _TOO_LONG_TO_REPEAT) if run == 1 else enough):
                times[name].append(timer())
    return {name: min(taken) for name, taken in times.items()}


def seconds(function: Callable[[], object], runs: int) -> float:
    return in_turns({"alone": functools.partial(timed, function)}, runs)["alone"]


def _differences(original: np.ndarray, restored: np.ndarray) -> Iterator[np.ndarray]:
    step = max(len(original) * (1 << 20) // original.size, 1)
    for start in range(0, len(original), step):
        part = slice(start, start + step)
        yield np.subtract(original[part], restored[part], dtype=np.float64).ravel()


def norm(array: np.ndarray) -> float:
    return float(np.sqrt(sum(d @ d for d in _differences(array, np.broadcast_to(0, array.shape)))))


def relative_error(original: np.ndarray, restored: np.ndarray) -> float:
    return float(np.sqrt(sum(d @ d for d in _differences(original, restored)))) / norm(original)


def max_error(original: np.ndarray, restored: np.ndarray) -> float:
    return float(np.max([np.abs(d).max() for d in _differences(original, restored)]))


ERRORS = {"tol": relative_error, "max_error": max_error}


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
