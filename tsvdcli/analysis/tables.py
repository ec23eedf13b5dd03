"""Whether a matrix is a table, whose columns are different quantities."""

from __future__ import annotations

import numpy as np

from tsvdcli.core.arrays import spread
from tsvdcli.core.measures import Statistics
from tsvdcli.core.variable import Variable

_MOST_COLUMNS = 64
_ROWS = 2048
_UNLIKE = 30
"""Columns are different quantities if their sizes, or their deviations, differ by this factor."""


def is_mixed_table(variable: Variable) -> bool:
    """The columns may run along either axis. Declared channels or levels are one quantity."""
    axis = int(variable.shape[1] <= variable.shape[0])
    if variable.shape[axis] > _MOST_COLUMNS or axis == variable.channel_axis:
        return False
    length, step = variable.shape[1 - axis], _ROWS // 8
    columns, gaps = [], []
    for start in np.unique(spread(length, 8) // step * step).tolist():
        region = (slice(start, min(start + step, length)), slice(0, variable.shape[axis]))
        region = region if axis else region[::-1]
        values = variable.read(region)
        found = variable.gaps_in(values, region)
        columns.append(np.moveaxis(values, axis, 0))
        gaps.append(np.moveaxis(np.zeros(values.shape, bool) if found is None else found, axis, 0))
    table, is_gap = np.concatenate(columns, 1), np.concatenate(gaps, 1)
    varied = [
        (data, bool((column[~absent] == np.round(column[~absent])).all()))
        for column, absent in zip(table, is_gap, strict=True)
        if (data := Statistics.of(column, absent)).deviation
    ]
    if len(varied) < 2:
        return False
    sizes, deviations = ([getattr(d, key) for d, _ in varied] for key in ("rms", "deviation"))
    is_unlike = any(max(found) / _UNLIKE > min(found) for found in (sizes, deviations))
    return is_unlike or len({is_whole for _, is_whole in varied}) > 1
