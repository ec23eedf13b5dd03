"""The command as a whole, beside the released commit's: start-up, tiny arrays and --memory."""

from __future__ import annotations

import functools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from benchmarks.corpus import Corpus, turbulence
from benchmarks.measuring import THREADS, in_turns, relative_error, table, timed
from benchmarks.worker import code_folder, environment

_WITH_PEAK = """
import atexit, runpy
from benchmarks.worker import peak_megabytes
atexit.register(lambda: print(peak_megabytes()))
runpy.run_module("tsvdcli", run_name="__main__")
"""


def _python(corpus: Corpus, *words: object, released: bool = False, cold: bool = False) -> str:
    """What Python prints. A `cold` one finds no compiled kernels."""
    with tempfile.TemporaryDirectory() as empty:
        return subprocess.run(
            [sys.executable, *map(str, words)],
            cwd=code_folder(corpus, released),
            env=environment(Path(empty) if cold else corpus.cache / "kernels"),
            check=True,
            stdout=subprocess.PIPE,
            text=True,
        ).stdout


def tsvd_report(corpus: Corpus, *words: object) -> dict:
    return json.loads(_python(corpus, "-m", "tsvdcli", *words, "--json", "-q"))


def _write_datasets(path: Path, count: int) -> None:
    with h5py.File(path, "w") as file:
        for seed in range(count):
            file[f"run{seed:04}"] = turbulence((12, 16, 16), seed)


def start_up(corpus: Corpus) -> str:
    count, archives = 2000 if corpus.full else 20, ("ours.tsvd", "released.tsvd")
    with tempfile.TemporaryDirectory() as folder:
        small, few, many = (Path(folder, name) for name in ("small.npy", "few.h5", "many.h5"))
        np.save(small, turbulence((16, 24, 24)))
        _write_datasets(few, 3)
        _write_datasets(many, count)

        def compress(source: Path, name: str, cold: bool = False) -> float:
            words = "-m", "tsvdcli", "compress", source, "--tol", 0.01, "-fqo", Path(folder, name)
            released = name == "released.tsvd"
            return timed(lambda: _python(corpus, *words, released=released, cold=cold))

        def row(label: str, source: Path, runs: int, cold: bool = False) -> list[str]:
            timers = {name: functools.partial(compress, source, name, cold) for name in archives}
            ours, theirs = in_turns(timers, runs, enough=15).values()
            sizes = [f"{Path(folder, name).stat().st_size:,}" for name in timers]
            return [label, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}", *sizes]

        for name in archives:  # so that the warm runs have nothing to compile
            compress(few, name)
        rows = [
            row("one file of 37 kB", small, runs=7),
            row("the same, with nothing compiled yet", small, 2 if corpus.full else 1, cold=True),
            row(f"{count:,} datasets of 12×16×16 in one HDF5 file", many, runs=2),
        ]
    return table(["Input", "Seconds", "Released", "Over released", "Bytes", "Released"], rows)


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
            peak = float(_python(corpus, "-c", _WITH_PEAK, *words))
            rows.append([f"`tsvd {command}`", f"{time.perf_counter() - start:.1f}", f"{peak:.0f}"])
        error = relative_error(np.load(case.path, "r"), np.load(back, "r"))
        tiles, size = tsvd_report(corpus, "info", archive)["tiles"], archive.stat().st_size
    return (
        table(["Command", "Seconds", "Peak MB"], rows)
        + f"\n\nTiles: {tiles}. Bytes: {size:,}. Relative error: {error:.5f}."
    )
