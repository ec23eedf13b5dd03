"""Numbers, sizes and axes as people type them."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Iterable, Sequence
from typing import Any

from tsvdcli.core.errors import OptionError


def _whole_numbers(value: str | Sequence[int]) -> tuple[int, ...]:
    """Positive sizes or -1, from text or a sequence. Anything else gives no sizes."""
    try:
        if isinstance(value, str):
            words = re.split(r"[x×*,\s]+", value.lower().replace("−", "-").strip("()[], "))
            sizes = tuple(int(word) for word in words)
        else:
            sizes = tuple(operator.index(size) for size in value)
    except (TypeError, ValueError):
        return ()
    return sizes if all(size > 0 or size == -1 for size in sizes) else ()


def parse_sizes(value: str | Sequence[int]) -> tuple[int, ...]:
    """Sizes from `192x1140x168`, `192×1140×168`, `(192, 1140, -1)` or a sequence."""
    if not (sizes := _whole_numbers(value)) or sizes.count(-1) > 1:
        raise OptionError(f"{value!r} is not a shape; write it like 192x1140x168, one -1 at most")
    return sizes


def parse_chunks(value: str | Sequence[int]) -> tuple[int, ...]:
    """The shape of a tile, in which any size may be -1 for the whole axis."""
    if not (sizes := _whole_numbers(value)):
        raise OptionError(f"{value!r} is not a tile's shape; write it like 15,-1,-1")
    return sizes


def parse_layout(value: str | Sequence[Any]) -> str:
    """The axes of the rows, columns and tubes, from `1+3,2+0,0` or `((1, 3), (2, 0), 0)`."""
    groups: Any = value.split(",") if isinstance(value, str) else value
    words = [
        re.sub(r"\s*\+\s*", "+", "+".join(map(str, g)) if isinstance(g, list | tuple) else str(g))
        for g in (groups if isinstance(groups, Iterable) else ())
    ]
    words = [word.strip() or "none" for word in words]
    if len(words) != 3 or words[0] == "none" or any("" in word.split("+") for word in words):
        raise OptionError(
            f"{value!r} is not a layout; name the axes of the rows, columns and tubes, like 2,0+1,3"
        )
    return ",".join(words)


def parse_switch(name: str, value: str) -> bool:
    answers = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
    if value.lower() not in answers:
        raise OptionError(f"{name} in a rule is either true or false, not {value!r}")
    return answers[value.lower()]


class Percentage(float):
    """A fraction that remembers that it was written with a percent sign."""


def parse_fraction(value: str | float) -> float:
    """A number from `0.05`, `5e-2` or `5%`."""
    text = str(value).strip()
    try:
        return Percentage(float(text[:-1]) / 100) if text.endswith("%") else float(text)
    except ValueError:
        raise OptionError(f"{value!r} is not a number; write it like 0.05, 5e-2 or 5%") from None


def parse_amount(name: str, value: str | float) -> float:
    """The number of the target `name`, with or without its usual unit: `40dB`, `10x`, `10:1`."""
    if isinstance(value, Percentage):
        return value
    unit = {"psnr": r"db", "ratio": r"[x×]|:1"}.get(name, "")
    return parse_fraction(re.sub(rf"(?i)(?<=[\d.])\s*({unit})$", "", str(value).strip()))


def parse_axis(value: str | int) -> str | int:
    """An axis by its number, or by the name of its dimension."""
    if hasattr(value, "__index__") or re.fullmatch(r"\s*[-+]?\d+\s*", str(value)):
        return int(value)
    if not isinstance(value, str) or not value.strip():
        raise OptionError(f"{value!r} is not an axis; give its number, or its dimension's name")
    return value.strip()


def parse_kept(values: Any) -> tuple[float, ...]:
    """One number or several. Whole ones stay integers, since a float cannot hold every int64."""

    def number(text: str) -> float:
        try:
            return int(text) if re.fullmatch(r"\s*[-+]?\d{1,20}\s*", text) else float(text)
        except ValueError:
            raise OptionError(f"--keep takes a number, like 0 or -9999, not {text!r}") from None

    is_one = isinstance(values, str) or getattr(values, "ndim", None) == 0
    listed = values if isinstance(values, Iterable) and not is_one else [values]
    plain = (value.item() if hasattr(value, "item") else value for value in listed)
    numbers = (number(str(value).replace("−", "-")) for value in plain)
    return tuple(dict.fromkeys(filter(math.isfinite, numbers)))  # the others are always kept


def parse_bytes(value: str | int) -> int:
    """A size from `2G`, `512MB`, `1.5 GiB` or a count of bytes. Units are powers of 1024."""
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*([kmgt]?)(i?b)?", str(value).strip().lower())
    size = int(float(found[1]) * 1024 ** " kmgt".index(found[2] or " ")) if found else 0
    if size < 1 << 20:
        raise OptionError(f"{value!r} is not a memory size of 1M or more; write it like 2G or 512M")
    return size
