"""What the tags of a TIFF page declare of its values: alpha, bands, gaps and scale."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tsvdcli.analysis.exactness import PALETTE
from tsvdcli.core.arrays import Shape
from tsvdcli.core.variable import fill_values

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK = 0, 1, 2, 3, 5
_PREMULTIPLIED, _ALPHA = 1, 2
_GDAL_METADATA, _NODATA = 42112, 42113

PLAIN_COLOURS = (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK)
"""The photometric interpretations under which each sample stands by itself."""


@dataclass(frozen=True)
class Meaning:
    """What pages must share to be frames of one array. `reason` is why they are kept exactly.

    `alpha` has the samples that are transparency. `blank` is what sparse segments read as.
    """

    shape: Shape
    dtype: str
    axes: str
    photometric: int
    reason: str = ""
    alpha: tuple[int, ...] = ()
    has_bands: bool = False
    fills: tuple[float, ...] = ()
    blank: str = "0"
    scaling: tuple[float, float] = (1.0, 0.0)


def _number(text: str, otherwise: float) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return otherwise


def _scalings(metadata: str, bands: Iterable[int]) -> set[tuple[float, float]]:
    """The scale and offset of the bands, as GDAL records them."""
    found = {}
    for attributes, text in re.findall(r"<Item\b([^>]*)>([^<]*)<", metadata):
        named = dict(re.findall(r'(\w+)="([^"]*)"', attributes))
        found[named.get("role", "").lower(), named.get("sample")] = text
    return {
        (
            _number(found.get(("scale", str(band)), ""), 1.0),
            _number(found.get(("offset", str(band)), ""), 0.0),
        )
        for band in bands
    }


def meaning_of(page: Any, first: Any) -> Meaning:
    """Overviews have no metadata of their own, so the file's `first` page speaks for them."""

    def text(code: int) -> str:
        tag = page.tags.get(code) or (first.tags.get(code) if page.is_reduced else None)
        return str(tag.value).strip() if tag else ""

    extras = dict(enumerate(page.extrasamples, page.samplesperpixel - len(page.extrasamples)))
    alpha = tuple(k for k, kind in extras.items() if kind in (_PREMULTIPLIED, _ALPHA) and k > 0)
    bands = [k for k in range(page.samplesperpixel) if k not in alpha]
    nodata, metadata = text(_NODATA).replace(",", "."), text(_GDAL_METADATA)
    of_bands = " ".join(re.findall(r'name="NODATA_VALUES"[^>]*>([^<]*)', metadata)).split()
    marks = [
        int(mark) if re.fullmatch(r"-?\d+", mark) else _number(mark, np.nan)
        for mark in [nodata, *of_bands]
    ]
    fills = fill_values(page.dtype, marks)
    blank = next(iter(fill_values(page.dtype, marks[:1])), 0)
    if page.dtype.kind == "f" and not np.isfinite(_number(nodata, 0)):
        blank = float(nodata)

    scalings = _scalings(metadata, bands)
    calibration = page.parent.imagej_metadata or {}
    if calibration.get("cf") == 0:  # a straight line, as for signed 16-bit images
        scalings = {(float(calibration.get("c1", 1)), float(calibration.get("c0", 0)))}
    if page.photometric == _WHITE_IS_ZERO and page.dtype == np.uint8 and scalings == {(1, 0)}:
        scalings = {(-1.0, 255.0)}  # Pillow inverts these
    is_plain = len(scalings) == 1 and np.isfinite(min(scalings)).all() and min(scalings)[0]
    reasons = {
        PALETTE: page.photometric == _PALETTE,
        "premultiplied alpha": _PREMULTIPLIED in extras.values(),
        "bands of different scales": not is_plain,
    }
    return Meaning(
        page.shape, page.dtype.name, page.axes, int(page.photometric),
        next((reason for reason, holds in reasons.items() if holds), ""), alpha,
        len(bands) > 1, fills, repr(blank), min(scalings) if is_plain else (1.0, 0.0),
    )  # fmt: skip
