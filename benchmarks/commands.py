"""The command as a whole: installing, start-up, tiny arrays and --memory."""

from __future__ import annotations

import functools
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from benchmarks.corpus import ROOT, Corpus, turbulence
from benchmarks.measuring import THREADS, in_turns, relative_error, table, timed
from benchmarks.worker import code_folder, environment

_WITH_PEAK = """
import atexit, runpy
from benchmarks.worker import peak_megabytes
atexit.register(lambda: print(peak_megabytes()))
runpy.run_module("tsvdcli", run_name="__main__")
"""


def _python(corpus: Corpus, *words: object, baseline: bool = False) -> str:
    """What Python prints."""
    return subprocess.run(
        [sys.executable, *map(str, words)],
        cwd=code_folder(corpus, baseline),
        env=environment(),
        check=True,
        stdout=subprocess.PIPE,
        text=True,
    ).stdout


def tsvd_report(corpus: Corpus, *words: object) -> dict:
    return json.loads(_python(corpus, "-m", "tsvdcli", *words, "--json", "-q"))


def report_and_peak(corpus: Corpus, *words: object) -> tuple[dict, float]:
    """A command's report, and the most megabytes that it held."""
    report, peak = _python(corpus, "-c", _WITH_PEAK, *words, "--json", "-q").splitlines()
    return json.loads(report), float(peak)


def write_datasets(path: Path, count: int) -> None:
    with h5py.File(path, "w") as file:
        for seed in range(count):
            file[f"run{seed:04}"] = turbulence((12, 16, 16), seed)


def install(corpus: Corpus) -> str:
    """Installs this checkout without extras into a new environment, and runs it there."""
    with tempfile.TemporaryDirectory() as folder:
        venv, small = Path(folder, "venv"), Path(folder, "small.npy")
        np.save(small, turbulence((16, 24, 24)))
        inherited = {name: value for name, value in environment().items() if name != "PYTHONPATH"}

        def run(*words: object) -> None:
            subprocess.run(list(map(str, words)), cwd=folder, env=inherited, check=True)

        def megabytes() -> float:
            return sum(path.lstat().st_blocks * 512 for path in venv.rglob("*")) / 1e6

        run(sys.executable, "-m", "venv", venv)
        empty = megabytes()
        run(venv / "bin/pip", "install", "-q", ROOT)
        sizes = f"{megabytes() - empty:.0f}", f"{megabytes():.0f}"
        words = venv / "bin/tsvd", "compress", small, "--tol", 0.01, "-fq"
        first, *later = (timed(lambda: run(*words)) for _ in range(8))
    usual = statistics.median(later)
    return table(
        ["Installed MB", "With pip itself", "First run, s", "Later runs, s", "First over later"],
        [[*sizes, f"{first:.2f}", f"{usual:.2f}", f"{first / usual:.2f}"]],
    )


def start_up(corpus: Corpus) -> str:
    count = 2000 if corpus.full else 20
    names = ["ours", "baseline"] if corpus.baseline else ["ours"]
    with tempfile.TemporaryDirectory() as folder:
        small, few, many = (Path(folder, name) for name in ("small.npy", "few.h5", "many.h5"))
        np.save(small, turbulence((16, 24, 24)))
        write_datasets(few, 3)
        write_datasets(many, count)

        def compress(source: Path, name: str) -> float:
            output = Path(folder, f"{name}.tsvd")
            words = "-m", "tsvdcli", "compress", source, "--tol", 0.01, "-fqo", output
            return timed(lambda: _python(corpus, *words, baseline=name == "baseline"))

        def row(label: str, source: Path, runs: int) -> list[str]:
            timers = {name: functools.partial(compress, source, name) for name in names}
            times = in_turns(timers, runs, enough=15)
            sizes = {name: Path(folder, f"{name}.tsvd").stat().st_size for name in names}
            if corpus.baseline:
                print(f"{label}: seconds {times}, bytes {sizes}")
            return [label, f"{times['ours']:.2f}", f"{sizes['ours']:,}"]

        for name in names:  # so that every timed run finds the program in the file cache
            compress(few, name)
        rows = [
            row("one file of 37 kB", small, runs=7),
            row(f"{count:,} datasets of 12×16×16 in one HDF5 file", many, runs=2),
        ]
    return table(["Input", "Seconds", "Bytes"], rows)


def memory_limit(corpus: Corpus) -> str:
    """The field from file to file, under a limit that is less than its size."""
    case, rows = corpus.field_case(), []
    with tempfile.TemporaryDirectory() as folder:
        archive, back = Path(folder, "field.tsvd"), Path(folder, "back.npy")
        for command, arguments in (
            ("compress", (case.path, "--tol", case.bound, "-qo", archive)),
            ("decompress", (archive, "-qo", back)),
        ):
            words = command, *arguments, "--memory", "256M", "--threads", THREADS
            start = time.perf_counter()
            _, peak = report_and_peak(corpus, *words)
            rows.append([f"`tsvd {command}`", f"{time.perf_counter() - start:.1f}", f"{peak:.0f}"])
        error = relative_error(np.load(case.path, "r"), np.load(back, "r"))
        tiles, size = tsvd_report(corpus, "info", archive)["tiles"], archive.stat().st_size
    return (
        table(["Command", "Seconds", "Peak MB"], rows)
        + f"\n\nTiles: {tiles}. Bytes: {size:,}. Relative error: {error:.5f}."
    )
