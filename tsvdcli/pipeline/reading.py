"""Input values as the steps want them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from tsvdcli.arrays import Array, Region, is_numeric, region_shape
from tsvdcli.errors import InputError
from tsvdcli.formats.protocol import Attachment, Variable, fill_values
from tsvdcli.formats.registry import reading_input
from tsvdcli.measures import Statistics

_USUAL_FILLS = (9.969209968386869e36, 9.96921e36, 1e20, -9999, -999)


def read_region(variable: Variable, region: Region) -> Array:
    """The values in this machine's byte order, with one axis or more."""
    with reading_input():
        values = variable.read(region)
    if values.shape != region_shape(region):
        raise InputError(f"{variable.name} changed while it was being read; try again")
    if is_numeric(values.dtype):
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    return np.atleast_1d(values)


def guarded(attachment: Attachment) -> Attachment:
    """The attachment, with a failure to read it blamed on the input rather than the output."""

    def pieces() -> Iterator[bytes]:
        with reading_input():
            yield from attachment()

    return pieces


def with_more_fills(variable: Variable, data: Statistics) -> Variable | None:
    """The variable with either end of its range marked as a gap, if one is; else None.

    That is so outside the valid range, and for the usual marks of missing data, which one
    finds also in arrays saved without their attributes. Taking a true value for a gap only
    keeps it exact.
    """
    if variable.exact or not data.count or variable.dtype.kind == "c":
        return None
    largest = float(np.finfo(variable.dtype).max) if variable.dtype.kind == "f" else None
    usual = fill_values(variable.dtype, _USUAL_FILLS)
    low, high = variable.valid
    ends = [
        end
        for end in {data.low, data.high}
        if end in usual or abs(end) == largest or not low <= end <= high
    ]
    if not ends:
        return None
    fills = fill_values(variable.dtype, [*variable.fills, *sorted(ends)])
    return replace(variable, fills=fills, exact=fills == variable.fills)  # no room for more


def statistics_with_fills(
    variable: Variable, measure: Callable[[Variable], Statistics]
) -> tuple[Variable, Statistics]:
    """`measure` is repeated until no end of the range is a gap."""
    while found := with_more_fills(variable, data := measure(variable)):
        variable = found
    return variable, data
