"""One contender in a process of its own, which runs a step whenever it is asked.

That keeps each one's memory apart, and lets another commit take turns with this one.
"""

from __future__ import annotations

import functools
import io
import json
import os
import pkgutil
import re
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any, Self

from benchmarks.corpus import ROOT, Corpus
from benchmarks.measuring import THREADS


def _git(*words: str) -> bytes:
    return subprocess.run(["git", *words], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout


@functools.cache
def _installed(commit: str, cache: Path) -> Path:
    """A commit's package, built by its own script and with its own flags."""
    folder = cache / _git("rev-parse", "--verify", f"{commit}^{{commit}}").decode().strip()
    if folder.exists():
        return folder
    print(f"Building {commit}, which may take a minute or two.", flush=True)
    kernels = ROOT / "build/kernels"
    for needed in (cache, kernels):
        needed.mkdir(parents=True, exist_ok=True)
    # Hatchling sets aside the .gitignore of a source that lies in a folder named "build".
    with tempfile.TemporaryDirectory() as outside, tempfile.TemporaryDirectory(dir=cache) as beside:
        source, built = Path(outside), Path(beside, "built")
        with tarfile.open(fileobj=io.BytesIO(_git("archive", commit))) as files:
            files.extractall(source, filter="data")
        # Compiled kernels are named by their source and flags, so two commits can share them.
        (source / "build").mkdir()
        (source / "build/kernels").symlink_to(kernels)
        install = sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target"
        subprocess.run([*install, built, source], check=True)
        built.replace(folder)
    return folder


def code_folder(corpus: Corpus, baseline: bool = False) -> Path:
    """Where `python -m` finds this checkout's package, or that of the baseline commit."""
    return _installed(corpus.baseline, corpus.cache) if baseline else ROOT


def environment() -> dict[str, str]:
    """This process's, with no limit on BLAS but the program's own, and bytecode as if installed."""
    inherited = {name: value for name, value in os.environ.items() if "_NUM_THREADS" not in name}
    inherited.pop("PYTHONDONTWRITEBYTECODE", None)
    return inherited | {"PYTHONPATH": str(ROOT)}


class Worker:
    """The object `maker(*arguments)` in another process, whose methods are called by name."""

    def __init__(self, corpus: Corpus, maker: str, *arguments: Any, baseline: bool = False) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-m", "benchmarks.worker", maker, json.dumps(arguments)],
            cwd=code_folder(corpus, baseline),
            env=environment() | {"OPENBLAS_NUM_THREADS": str(THREADS)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self._reply()  # it is ready, and takes no time from another's run

    def _reply(self) -> Any:
        if not (line := self._process.stdout.readline()):
            raise RuntimeError(f"{self._process.args[3:]} failed")
        return json.loads(line)

    def _ask(self, *call: Any) -> Any:
        print(json.dumps(call), file=self._process.stdin, flush=True)
        return self._reply()

    def seconds(self, method: str, *arguments: Any) -> float:
        return self._ask(method, *arguments)[0]

    def result(self, method: str) -> Any:
        return self._ask(method)[1]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.communicate()


def peak_megabytes() -> float:
    """This process's peak resident size. On Linux, `getrusage` would include its parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _serve(maker: str, arguments: str) -> None:
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # whatever a library prints stays out of the replies
    contender = pkgutil.resolve_name(maker)(*json.loads(arguments))
    package = sys.modules.get("tsvdcli")
    if package and Path(package.__file__).parent.parent != Path.cwd():
        raise RuntimeError(f"{package.__file__} was imported in place of {Path.cwd()}'s")
    print("null", file=replies)
    for method, *values in map(json.loads, sys.stdin):
        start = time.perf_counter()
        result = getattr(contender, method)(*values)
        print(json.dumps([time.perf_counter() - start, result]), file=replies)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
