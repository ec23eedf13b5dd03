"""The pictures of the docs."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

Points = list[tuple[float, float]]


def _figure(rows: int, columns: int, size: tuple[float, float]) -> tuple[Any, list[Any]]:
    from matplotlib.figure import Figure

    figure = Figure(size, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def _save(figure: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def plot_times(sizes: Sequence[int], times: dict[str, list[float]], path: Path) -> None:
    figure, (axes,) = _figure(1, 1, (6.4, 4))
    for name, values in sorted(times.items()):
        axes.semilogy(sizes, values, "s--" if "truncated" in name else "o-", label=name)
    axes.set(xlabel="n, for an n×n×n tensor", ylabel="seconds")
    axes.grid(alpha=0.3)
    axes.legend()
    _save(figure, path)


def plot_curves(panels: dict[str, dict[str, Points]], path: Path) -> None:
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    figure, all_axes = _figure(rows, columns, (4.5 * columns, 3.4 * rows + 0.4))
    for axes, (title, lines) in zip(all_axes, panels.items(), strict=False):
        for name, points in lines.items():
            style = "o-" if name == "tsvd" else "s--"
            axes.loglog(
                *zip(*points, strict=True),
                style,
                label=name,
                markersize=3,
                zorder=3 if name == "tsvd" else 2,
            )
        axes.set(
            title=title, xlabel="relative error", ylabel="bits for each value", xlim=(0.3, 4e-5)
        )
        axes.grid(alpha=0.3)
    figure.legend(
        *all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=columns * 2
    )
    _save(figure, path)


def plot_frames(columns: dict[str, Any], path: Path) -> None:
    figure, all_axes = _figure(1, len(columns), (3 * len(columns), 3.3))
    low, high = np.nanmin(list(columns.values())), np.nanmax(list(columns.values()))
    for axes, (title, pixels) in zip(all_axes, columns.items(), strict=True):
        axes.imshow(pixels, interpolation="nearest", vmin=low, vmax=high)
        axes.set_title(title, fontsize=11)
        axes.set_axis_off()
    _save(figure, path)
