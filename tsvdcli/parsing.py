"""Numbers, sizes and axes as people type them."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Iterable, Sequence
from typing import Any

from tsvdcli.errors import OptionError


def parse_sizes(value: str | Sequence[int]) -> tuple[int, ...]:
    """Sizes from `192x1140x168`, `192×1140×168`, `(192, 1140, -1)` or a sequence."""
    try:
        if isinstance(value, str):
            words = re.split(r"[x×*,\s]+", value.lower().replace("−", "-").strip("()[], "))
            sizes = tuple(int(word) for word in words)
        else:
            sizes = tuple(operator.index(size) for size in value)
    except (TypeError, ValueError):
        sizes = ()
    if not sizes or min(sizes) < -1 or 0 in sizes or sizes.count(-1) > 1:
        raise OptionError(f"{value!r} is not a shape; write it like 192x1140x168, one -1 at most")
    return sizes


def parse_fraction(value: str | float) -> float:
    """A number from `0.05`, `5e-2` or `5%`."""
    text = str(value).strip()
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise OptionError(f"{value!r} is not a number; write it like 0.05, 5e-2 or 5%") from None


def parse_amount(name: str, value: str | float) -> float:
    """The number of the target `name`, with or without its usual unit: `40dB`, `10x`, `10:1`."""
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
