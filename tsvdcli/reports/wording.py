"""A report's numbers, names and targets in words."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Any

from tsvdcli.core.errors import listing
from tsvdcli.core.options import DEFAULT_SHARES, DEFAULT_TOLERANCE
from tsvdcli.reports.report import (
    ArrayCompletion,
    ArrayReport,
    ArraySpectrum,
    NoiseReport,
)


def printable(text: object) -> str:
    """Text that cannot steer a terminal: control characters and stray bytes are spelled out."""

    def is_unsafe(character: str) -> bool:
        turns_text = "\u202a" <= character <= "\u202e" or "\u2066" <= character <= "\u2069"
        return turns_text or unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")

    return "".join(ascii(c)[1:-1] if is_unsafe(c) else c for c in str(text))


def wrapped(text: str, width: int, first: str = "", rest: str = "") -> list[str]:
    """Lines that break at spaces. A path too long for a line also breaks after a slash."""
    room = max(width - len(rest), 1)

    def in_parts(path: re.Match[str]) -> str:
        lines = [""]
        for part in re.split(r"(?<=/)", path[0]):
            lines += [""] * (bool(lines[-1]) and len(lines[-1] + part) > room)
            lines[-1] += part
        return " ".join(lines)

    return textwrap.wrap(
        re.sub(rf"\S{{{room + 1},}}", in_parts, text),
        max(width, 1),
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def number(value: float | None, digits: int = 4) -> str:
    return "n/a" if value is None else f"{value:.{digits}g}"


def times(ratio: float | None) -> str:
    return "n/a" if ratio is None else f"{ratio:,.{0 if ratio >= 100 else 2}f}×"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def sizes(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape)) or "one value"


def shape_and_type(array: ArrayReport | ArraySpectrum | ArrayCompletion) -> str:
    """`>f4` as `float32`: the byte order is of no interest to a reader."""
    kinds = {"i": "int", "u": "uint", "f": "float", "c": "complex"}
    found = re.fullmatch(r"[<>]([iufc])(\d+)", array.dtype)
    name = f"{kinds[found[1]]}{8 * int(found[2])}" if found else array.dtype
    return f"{sizes(array.shape)} {name}"


def flags(options: dict[str, Any]) -> str:
    def spell(name: str, value: Any) -> str:
        flag = "--" + name.replace("_", "-")
        if name == "reshape":
            return f"{flag} {sizes(value)}"
        if isinstance(value, list | tuple):
            return " ".join(spell(name, item) for item in value)
        return flag if value is True else f"{flag} {str(value).removesuffix('.0')}"

    return " ".join(spell(name, value) for name, value in options.items())


_PROMISES = {
    "tol": "relative error at most {:g}",
    "rmse": "RMSE at most {:g}",
    "psnr": "PSNR at least {:g} dB",
    "noise": "RMSE at most {:g} of the data's noise",
    "max_error": "every value within {:g}",
    "max_relative_error": "every value within {:g} of its own magnitude",
    "rank": "tubal rank {}, at any error",
    "ratio": "{:g}× smaller than the values, at any error",
}
_BY_TOL = _PROMISES["tol"].format(DEFAULT_TOLERANCE)
_BY_DEVIATION = f"RMSE at most {DEFAULT_SHARES['deviation']:.0%} of the standard deviation"
_DEFAULTS = {
    "tol": _BY_TOL,
    "deviation": _BY_DEVIATION,
    "both": f"{_BY_TOL} and {_BY_DEVIATION}",
    "variation": f"RMSE at most {DEFAULT_SHARES['variation']:.0%} of the variation",
    "mean": f"the mean moves by at most {DEFAULT_SHARES['mean']:.0%} of the mean magnitude",
}
"""The words for each part of the default target."""


def noise_found(noise: NoiseReport) -> str:
    text = number(noise.sigma, 3)
    if noise.channels:
        sigmas = [channel.sigma for channel in noise.channels if channel.sigma] or [0]
        text = f"{number(min(sigmas), 3)} to {number(max(sigmas), 3)}, by channel"
    if noise.little_found:
        return f"little was found ({text}), as in simulated, smoothed or JPEG data"
    if not noise.gain:
        return f"{text}, the same at every brightness"
    line = f"{number(noise.variance_at_zero, 3)} {noise.gain:+.3g} × value".replace(" +", " + ")
    line = line.replace(" -", " - ")
    return f"{text}, at the mean value; its variance is {'about ' * bool(noise.channels)}{line}"


def exactly(reason: str | None) -> str:
    return f"exact: {reason}" if reason else "exact"


def promise(array: ArrayReport, is_physical: bool, with_origin: bool = False) -> str:
    """What an array was held to, and if wanted the options or the default behind that."""
    if array.exact:
        return exactly(array.reason)
    target, per = array.target, array.per
    text = " and ".join(
        _PROMISES[name].format(value)
        + " of the range" * bool(array.of_range and name in ("rmse", "max_error"))
        for name, value in target.items()
    )
    origin = (
        "from its rule"
        if array.target_is_own
        else flags(target | ({"of_range": True} if array.of_range else {}))
    )
    if name := array.decided_by:
        text, origin = _DEFAULTS[name], "the tightest part of the default"
        if (axis := array.decided_axis) is not None:
            text += (
                f" along axis {axis}" if name == "variation" else f" at each index of axis {axis}"
            )
        per = per if axis is None and name != "mean" else None
    if 0 in (
        target.get(name) for name in ("tol", "rmse", "noise", "max_error", "max_relative_error")
    ):
        text = "exact"
    if per is not None:
        text += f", for each index of {'axis ' * isinstance(per, int)}{per}"
    if array.physical and {"rmse", "max_error"} & set(target):
        text += f", {'' if is_physical else 'before and '}after scale and offset"
    text += f" ({origin})" * with_origin
    if exact := array.exact_indices:
        kind = "index" if len(exact.indices) == 1 else "indices"
        text += f"; exact at {kind} {listing(map(str, exact.indices), 8)} of axis {exact.axis}"
    if ends := array.valid_range:
        sides = zip(("below", "above"), ends, strict=True)
        outside = " or ".join(f"{side} {end:.6g}" for side, end in sides if end is not None)
        text += f"; values {outside} kept exactly"
    if array.keep:
        text += f"; {', '.join(str(v).removesuffix('.0') for v in array.keep)} kept exactly"
    return text
