"""Where the time to compress goes, by the package's folders."""

from __future__ import annotations

import collections
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

import numpy as np

import tsvdcli
from benchmarks.corpus import Corpus
from benchmarks.measuring import table

_PACKAGE = Path(tsvdcli.__file__).parent
_INTERVAL = 0.001
_LEAST_SHARE = 0.03


def _folder(frame: FrameType | None) -> str:
    """The folder of the innermost call. Kernels, libraries and `core/` count for their caller."""
    while frame:
        file = Path(frame.f_code.co_filename)
        if file.is_relative_to(_PACKAGE) and not file.is_relative_to(_PACKAGE / "core"):
            return "/".join(file.relative_to(_PACKAGE).parent.parts[:2]) + "/"
        frame = frame.f_back
    return ""


@contextmanager
def _sampled() -> Iterator[collections.Counter[str]]:
    """Seconds in each folder, on this thread.

    A signal waits for compiled code to return, so a sample gets all the time since the last one.
    """
    spent: collections.Counter[str] = collections.Counter()
    last = time.perf_counter()

    def sample(_: int, frame: FrameType | None) -> None:
        nonlocal last
        seconds = time.perf_counter() - last
        spent[_folder(frame)] += seconds
        last = time.perf_counter()
        signal.setitimer(signal.ITIMER_REAL, _INTERVAL)

    before = signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, _INTERVAL)
    try:
        yield spent
    finally:
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def stage_shares(corpus: Corpus) -> str:
    shares = {}
    for case in corpus.first_cases():
        array = np.load(case.path)
        tsvdcli.compress(array, case.bound, threads=1)  # so that no import is timed
        with _sampled() as spent:
            tsvdcli.compress(array, case.bound, threads=1)
        shares[str(case)] = {folder: seconds / spent.total() for folder, seconds in spent.items()}
    cases = shares.values()
    large = {name for case in cases for name in case if name and case[name] >= _LEAST_SHARE}
    rows = {f"`{name}`": [case.get(name, 0) for case in cases] for name in sorted(large)}
    rows["the rest"] = [1 - sum(column) for column in zip(*rows.values(), strict=True)]
    lines = ([name, *(f"{share:.0%}" for share in row)] for name, row in rows.items())
    return table(["Folder", *shares], lines)
