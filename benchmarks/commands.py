"""The command line as a whole: large arrays, start-up, batches, gaps and estimates."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import tsvdcli
from benchmarks.corpus import ROOT, Corpus, rough_field
from benchmarks.measuring import TSVD, relative_error, run_process, seconds, table
from benchmarks.plots import plot_frames


def _report(*words: object) -> dict:
    done = subprocess.run(
        [*TSVD, *map(str, words), "--json", "-q"], check=True, capture_output=True
    )
    return json.loads(done.stdout)


def _write_weather(path: Path, steps: int, side: int) -> None:
    """Two rough fields that drift past each other, one scaling the other."""
    first, second = (rough_field((side + steps, side + steps), seed) for seed in (1, 2))
    array = np.lib.format.open_memmap(path, "w+", np.float32, (steps, side, side))
    for t in range(steps):
        back = steps - t
        array[t] = first[t // 2 : t // 2 + side, t : t + side] * (
            2 + second[back : back + side, :side]
        )
    array.flush()


def large_arrays(corpus: Corpus) -> str:
    rows = []
    for steps in (100, 1000) if corpus.full else (10, 40):
        with tempfile.TemporaryDirectory() as folder:
            source, archive, back = (Path(folder, name) for name in ("a.npy", "a.tsvd", "b.npy"))
            _write_weather(source, steps, 1000)
            packing = run_process([*TSVD, "compress", source, "-qo", archive, "--memory", "1G"])
            unpacking = run_process([*TSVD, "decompress", archive, "-qo", back, "--memory", "1G"])
            error = relative_error(np.load(source, "r"), np.load(back, "r"))
            report = _report("info", archive)
        figures = [f"{taken:.1f} s, {memory:.0f} MB" for taken, memory in (packing, unpacking)]
        rows.append(
            [
                f"{4 * steps:,} MB",
                report["tiles"],
                *figures,
                f"{report['compression_ratio']:.1f}",
                f"{error:.5f}",
            ]
        )
    return table(["Array", "Tiles", "Compress", "Decompress", "Ratio", "Error"], rows)


def start_up(corpus: Corpus) -> str:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{seed}.npy") for seed in range(200)]
        for seed, path in enumerate(files):
            np.save(path, rough_field((16, 24, 24), seed))
        uncached = ["sh", "-c", 'NUMBA_CACHE_DIR=$(mktemp -d -p "$0") "$@"', folder]
        commands = {
            '`python -c "import numpy"`': [sys.executable, "-c", "import numpy"],
            "`tsvd --help`": [*TSVD, "--help"],
            "`tsvd compress`, one file of 37 kB": [*TSVD, "compress", "-fq", files[0]],
            "`tsvd compress`, 200 such files": [*TSVD, "compress", "-fq", *files],
            "the same with `--jobs 2`": [*TSVD, "compress", "-fq", "--jobs", "2", *files],
            "one file with nothing compiled yet": [*uncached, *TSVD, "compress", "-fq", files[0]],
        }
        times = seconds(
            *(
                lambda c=c: subprocess.run(c, check=True, capture_output=True)
                for c in commands.values()
            )
        )
    return table(
        ["Command", "Seconds"], zip(commands, (f"{taken:.2f}" for taken in times), strict=True)
    )


def other_targets(corpus: Corpus) -> str:
    """How well `spectrum` foretells sizes, how near `--ratio` lands, and what gaps cost."""
    rows = []
    for path in corpus.paths:
        array = np.load(path)
        estimates = _report("spectrum", path)["spectrum"]
        misses = [
            row["estimated_bytes"] / len(tsvdcli.compress(array, row["tolerance"])) - 1
            for row in estimates
        ]
        excess = [
            array.nbytes / len(tsvdcli.compress(array, ratio=c)) / c - 1 for c in (25, 100, 400)
        ]
        masked = ""
        if array.dtype.kind == "f":
            land = rough_field(array.shape[-2:])
            holed = np.where(land > np.quantile(land, 2 / 3), np.nan, array).astype(array.dtype)
            sizes = [
                [len(tsvdcli.compress(a, rmse=k * array.std())) for a in (holed, array)]
                for k in (0.1, 0.02)
            ]
            masked = ", ".join(f"{with_gaps / whole:.2f}" for with_gaps, whole in sizes)
        rows.append(
            [
                path.stem,
                f"{min(misses):+.0%} to {max(misses):+.0%}",
                f"{min(excess):+.1%} to {max(excess):+.1%}",
                masked,
            ]
        )
        print(*rows[-1], flush=True)
    return table(
        ["Array", "`spectrum` over real size", "Ratio over `--ratio`", "Bytes with gaps"], rows
    )


def picture(corpus: Corpus) -> None:
    """The README's picture: three bands of the sample as colours."""
    cube = np.load(ROOT / "sample_data" / "pines_crop.npy")
    bands = [50, 27, 17]
    low, high = np.percentile(cube[:, :, bands], [1, 99], axis=(0, 1))
    shown = {f"Original, {cube.nbytes:,} bytes": cube}
    for tol in (0.01, 0.02):
        data = tsvdcli.compress(cube, tol)
        shown[f"--tol {tol}, {len(data):,} bytes"] = tsvdcli.decompress(data)
    colours = {
        title: np.clip((v[:, :, bands] - low) / (high - low), 0, 1) for title, v in shown.items()
    }
    plot_frames(colours, corpus.out / "images" / "pines.png")
