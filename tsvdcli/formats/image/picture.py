"""What the reader of each kind of image gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from tsvdcli.core.arrays import Array

Style = dict[str, Any]
"""JSON from which an image is written again around new values."""


@dataclass(frozen=True)
class Picture:
    """Rows from the top, and colours in the order red, green, blue. Alpha is the last channel."""

    values: Array
    style: Style
    has_alpha: bool = False


class UnprovenError(Exception):
    """The image could not be written again as it was. The message says what it has."""
