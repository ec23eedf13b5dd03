"""Small SVG charts and PNG pictures for the HTML report."""

from __future__ import annotations

import base64
import math
from collections.abc import Iterable, Mapping
from html import escape

import numpy as np

from tsvdcli.core.arrays import Array

_WIDTH, _HEIGHT = 360, 220
_LEFT, _RIGHT, _TOP, _BOTTOM = 58, 14, 12, 38
_MOST_POINTS = 600
_MISSING_COLOUR = (205, 190, 150)


def _round_ticks(top: float) -> list[float]:
    unit = 10.0 ** math.floor(math.log10(top / 4))
    step = next(k * unit for k in (1, 2, 5, 10) if top / (k * unit) <= 5)
    return [k * step for k in range(int(top / step * 1.0001) + 1)]


def _x(share: float) -> float:
    return round(_LEFT + share * (_WIDTH - _LEFT - _RIGHT), 1)


def _y(height: float) -> float:
    return round(_HEIGHT - _BOTTOM - height * (_HEIGHT - _TOP - _BOTTOM), 1)


def _framed(
    title: str,
    x_label: str,
    x_ticks: Iterable[tuple[float, str]],
    y_ticks: Iterable[tuple[float, float]],
    drawn: Iterable[str],
) -> str:
    """What is `drawn`, within its axes. A tick is a share of its axis, and what it stands for."""
    parts = [
        f'<path class="grid" d="M{_x(0)} {_y(h)}H{_x(1)}"/>'
        f'<text x="{_LEFT - 6}" y="{_y(h) + 4}" text-anchor="end">{tick:.3g}</text>'
        for h, tick in y_ticks
    ]
    labels = [(share, _y(0) + 15, text) for share, text in x_ticks] + [(0.5, _HEIGHT - 5, x_label)]
    parts += [
        f'<text x="{_x(share)}" y="{y}" text-anchor="middle">{escape(text)}</text>'
        for share, y, text in labels
    ]
    return (
        f'<svg role="img" aria-label="{escape(title)}" viewBox="0 0 {_WIDTH} {_HEIGHT}">'
        f"{''.join([*parts, *drawn])}</svg>"
    )


def lines_chart(title: str, x_label: str, places: Array, named: Mapping[str, Array]) -> str:
    """Two named lines over the same `places`."""
    low, width = float(places.min()), float(places.max() / 2 - places.min() / 2) * 2
    top = 1.12 * max(float(values.max()) for values in named.values())
    if not (1e-306 < width < math.inf and 1e-306 < top < math.inf):
        return ""
    shares, drawn = (places - low) / width, []
    for (name, values), kind in zip(named.items(), ("", " other"), strict=True):
        points = " ".join(f"{_x(s)},{_y(v / top)}" for s, v in zip(shares, values, strict=True))
        above = _y(values[shares > 0.85].max() / top) - 6
        drawn.append(
            f'<polyline class="line{kind}" points="{points}"/><text class="name{kind}" x="{_x(1)}" '
            f'y="{above}" text-anchor="end">{escape(name)}</text>'
        )
    step = _round_ticks(width)[1]
    ticks = range(math.ceil(low / step), math.floor((low + width) / step) + 1)
    x_ticks = [((k * step - low) / width, f"{k * step:g}") for k in ticks]
    return _framed(
        title, x_label, x_ticks, [(tick / top, tick) for tick in _round_ticks(top)], drawn
    )


def chart(
    title: str,
    x_label: str,
    values: Array,
    mark: tuple[int, str] | None = None,
    logarithmic: bool = False,
    bars: bool = False,
) -> str:
    """`values` against their index. `mark` is an index to single out, and its label."""
    values = np.nan_to_num(np.asarray(values, np.float64), posinf=0)
    last = max(len(values) - (not bars), 1)
    if logarithmic:
        lowest = min(values[values > 0].min(initial=1), 0.1)
        floor = min(1e-5, values[mark[0]] / 10) if mark and values[mark[0]] else 1e-5
        decades = math.ceil(-math.log10(max(lowest, floor)))
        heights = 1 + np.log10(np.maximum(values, 10.0**-decades)) / decades
        ticks = [(1 - k / decades, 10.0**-k) for k in range(0, decades + 1, 1 + decades // 7)]
    else:
        top = float(values.max()) if values.max() > 1e-306 else 1.0
        heights, ticks = values / top, [(tick / top, tick) for tick in _round_ticks(top)]

    def x(index: float) -> float:
        return _x(index / last)

    parts = []
    starts = np.arange(0, len(values), -(-len(values) // _MOST_POINTS))
    points = list(zip(starts.tolist(), np.maximum.reduceat(heights, starts).tolist(), strict=True))
    if bars:
        steps = "".join(f"H{x(index)}V{_y(height)}" for index, height in points)
        parts.append(f'<path class="bars" d="M{x(0)} {_y(0)}{steps}H{x(last)}V{_y(0)}Z"/>')
    else:
        line = " ".join(f"{x(index)},{_y(height)}" for index, height in points)
        parts.append(f'<polyline class="line" points="{line}"/>')
    if mark:
        at_x, at_y = x(mark[0]), _y(float(heights[mark[0]]))
        anchor, shift = ("end", -9) if mark[0] > last / 2 else ("start", 9)
        parts.append(
            f'<circle class="mark" cx="{at_x}" cy="{at_y}" r="4.5"/><text class="note" '
            f'x="{at_x + shift}" y="{max(at_y - 6, 11)}" text-anchor="{anchor}">'
            f"{escape(mark[1])}</text>"
        )
    x_ticks = [(tick / last, f"{tick:.0f}") for tick in _round_ticks(last) if tick == round(tick)]
    return _framed(title, x_label, x_ticks, ticks, parts)


def _png_address(colours: Array) -> str:
    """From (rows, columns, 3) floats in 0..1, which are NaN where a value is missing."""
    import imageio.v3 as iio

    pixels = np.rint(255 * np.clip(np.nan_to_num(colours), 0, 1)).astype(np.uint8)
    pixels[np.isnan(colours).any(axis=2)] = _MISSING_COLOUR
    data = iio.imwrite("<bytes>", pixels, plugin="pillow", extension=".png")
    return "data:image/png;base64," + base64.b64encode(data).decode()


def pictures(original: Array, restored: Array) -> tuple[list[str], float]:
    """Original and restored on one scale, their difference, and its largest value."""
    original, restored = np.atleast_3d(original)[:, :, :3], np.atleast_3d(restored)[:, :, :3]
    valid = original[np.isfinite(original)]
    low, high = (valid.min() / 2, valid.max() / 2) if valid.size else (0, 0)
    with np.errstate(all="ignore"):
        shown = [
            (values / 2 - low) / (high - low or 1) * np.ones(3) for values in (original, restored)
        ]
        excess = restored - original
        largest = np.take_along_axis(excess, np.abs(excess).argmax(axis=2, keepdims=True), 2)
        reach = float(np.abs(np.nan_to_num(largest)).max())
        share = largest / (reach or 1)
    shown.append(1 - np.abs(share) * np.where(share > 0, (0.25, 0.9, 0.9), (0.9, 0.65, 0.25)))
    return [_png_address(colours) for colours in shown], reach
