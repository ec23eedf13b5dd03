"""`complete`: fills the gaps of an array in memory."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tsvdcli.api.compression import source_of
from tsvdcli.core.arrays import Array, whole
from tsvdcli.core.errors import TsvdWarning
from tsvdcli.core.options import Options
from tsvdcli.core.threads import using_threads
from tsvdcli.pipeline.completion import complete_source, completion_report


def complete(
    array: ArrayLike,
    *,
    missing: float | Sequence[float] = (),
    frame_axis: int | str | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    with_report: bool = False,
) -> Array | tuple[Array, dict[str, Any]]:
    """A copy of the array with its gaps filled. Known values keep their bits.

    Gaps are NaN, masked values, markers that lie far from the data, and any `missing` values.
    A place that has no value in any frame along `frame_axis` stays a gap. A masked array gives a
    masked array. `with_report` also returns the report, which has `estimated_rmse`.
    """
    options = Options.from_names(keep=np.ravel(missing).tolist(), memory=memory, threads=threads)
    with using_threads(options.threads):
        (completion,) = complete_source(source_of(array), options, frame_axis).values()
    report = completion_report([completion])
    for warning in report.warnings:
        warnings.warn(warning, TsvdWarning, stacklevel=2)
    values = completion.variable.read(whole(completion.gaps.shape))
    if np.ma.isMaskedArray(array):
        values = np.ma.masked_array(values, completion.left.copy())
    return (values, report.as_dict()) if with_report else values
