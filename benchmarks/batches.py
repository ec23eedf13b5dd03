"""A batch of many small files, in one process and in two."""

from __future__ import annotations

import functools
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.corpus import ROOT, Corpus, turbulence
from benchmarks.measuring import in_turns, table, timed


def _processor_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def small_files(corpus: Corpus) -> str:
    """The whole command, from its start to its summary. The better of two runs counts."""
    count, processor = 1000 if corpus.full else 10, {}
    with tempfile.TemporaryDirectory() as folder:
        names, out = [Path(folder, f"{seed}.npy") for seed in range(count)], Path(folder, "out")
        for seed, name in enumerate(names):
            np.save(name, turbulence((16, 24, 24), seed))

        def compress(jobs: str) -> float:
            shutil.rmtree(out, ignore_errors=True)
            command = [sys.executable, "-m", "tsvdcli", "compress", *names, "--tol", "0.01"]
            command += ["--output-dir", out, "--jobs", jobs]
            before = _processor_seconds()
            taken = timed(
                lambda: subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
            )
            processor[jobs] = _processor_seconds() - before
            return taken

        timers = {jobs: functools.partial(compress, jobs) for jobs in "12"}
        seconds = in_turns(timers, 2 if corpus.full else 1, enough=60)
    rows = [
        [
            f"`--jobs {jobs}`",
            f"{taken:.1f}",
            f"{processor[jobs]:.1f}",
            f"{taken / seconds['1']:.2f}",
        ]
        for jobs, taken in seconds.items()
    ]
    return table([f"{count:,} files of 37 kB", "Seconds", "CPU seconds", "Over one job"], rows)
