"""Other tolerances and targets, on the small arrays, and the README's picture."""

from __future__ import annotations

from pathlib import Path

import numpy as np

import tsvdcli
from benchmarks.commands import tsvd_report
from benchmarks.corpus import ROOT, Corpus, is_large, turbulence
from benchmarks.measuring import relative_error, table
from benchmarks.peers import PEERS, as_delivered, as_volume, first_setting
from benchmarks.plots import Points, plot_curves, plot_frames

_CURVE_TOLERANCES = (0.1, 0.03, 0.01, 0.003, 0.001, 0.0001)
_RATIOS = (25, 400)


def _small(corpus: Corpus) -> list[Path]:
    return [path for path in corpus.paths if not is_large(path)]


def _cost_of_gaps(array: np.ndarray) -> str:
    if array.dtype.kind != "f":
        return ""
    land = turbulence(array.shape[-2:])
    holed = np.where(land > np.quantile(land, 2 / 3), np.nan, array).astype(array.dtype)
    with_gaps, whole = (len(tsvdcli.compress(a, rmse=0.05 * array.std())) for a in (holed, array))
    return f"{with_gaps / whole:.2f}"


def other_targets(corpus: Corpus) -> str:
    """How well `spectrum` foretells sizes, how near `--ratio` lands, and what gaps cost."""
    rows = []
    for path in _small(corpus):
        array = np.load(path)
        misses = [
            row["estimated_bytes"] / len(tsvdcli.compress(array, row["tolerance"])) - 1
            for row in tsvd_report(corpus, "spectrum", path)["spectrum"][::3]
        ]
        excess = [array.nbytes / len(tsvdcli.compress(array, ratio=c)) / c - 1 for c in _RATIOS]
        rows.append(
            [
                path.stem,
                f"{min(misses):+.0%} to {max(misses):+.0%}",
                f"{min(excess):+.1%} to {max(excess):+.1%}",
                _cost_of_gaps(array),
            ]
        )
    header = ["Array", "`spectrum` over real size", "Ratio over `--ratio`", "Bytes with gaps"]
    return table(header, rows)


def _curve(name: str, array: np.ndarray) -> Points:
    """Peers are not searched here: each point stands at the error that its setting gave."""
    points, volume = [], as_volume(array)
    for tol in _CURVE_TOLERANCES:
        if peer := PEERS.get(name):
            data = peer.encode(volume, "tol", first_setting(peer, array, "tol", tol))
            restored = as_delivered(peer.decode(data, volume), volume, array.dtype)
            error = relative_error(volume, restored)
        else:
            data = tsvdcli.compress(array, tol)
            error = relative_error(array, tsvdcli.decompress(data))
        points.append((max(error, _CURVE_TOLERANCES[-1] / 2), 8 * len(data) / array.size))
    return points


def curves(corpus: Corpus) -> None:
    panels = {
        path.stem: {name: _curve(name, np.load(path)) for name in ("tsvd", *PEERS)}
        for path in _small(corpus)
    }
    if panels:
        plot_curves(panels, corpus.out / "images" / "size_by_error.png")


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
