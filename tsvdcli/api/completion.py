"""`complete`: fills the missing values of an array in memory."""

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
from tsvdcli.pipeline.completing.completion import complete_source, completion_report


def complete(
    array: ArrayLike,
    *,
    missing: float | Sequence[float] = (),
    frame_axis: int | str | None = None,
    log: bool | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    with_report: bool = False,
) -> Array | tuple[Array, dict[str, Any]]:
    """Fill the missing values of an array from the known ones.

    Missing are NaN, masked values, any `missing` values and, with a warning, markers that lie far
    from the data. Known values keep their bits. Warnings are issued as `TsvdWarning`.

    Parameters
    ----------
    array : array_like
        Real or complex numbers. A masked array or an xarray `DataArray` may be passed.
    missing : float or sequence of float, optional
        More values that mean "no data", such as -999.
    frame_axis : int or str, optional
        The axis along which the frames lie, by number or by name. A place that has no value in
        any frame stays missing. The default is time, or else the axis that stacks the pictures,
        or another if that one would leave most gaps unfilled.
    log : bool, optional
        Whether to fill the logarithms of the values, which suits values that span decades. By
        default, a trial on known values decides.
    memory : int or str, optional
        The most memory to use, in bytes or like "4G". The default is 2G.
    threads : int, optional
        The default is OMP_NUM_THREADS, or else all cores.
    with_report : bool, optional
        Whether to return the report too.

    Returns
    -------
    completed : ndarray
        A filled copy, in the array's shape and type. It is a masked array if the input was.
    report : dict
        Only with `with_report`: the keys of `tsvd complete --json`. Its `estimated_rmse` is the
        error on known values that were hidden for a trial, and its `preparation` is what
        that trial chose.

    Raises
    ------
    InputError
        If no value is known, or if the work does not fit in `memory`.
    """
    options = Options.from_names(keep=np.ravel(missing).tolist(), memory=memory, threads=threads)
    with using_threads(options.threads):
        (completion,) = complete_source(source_of(array), options, frame_axis, log).values()
    report = completion_report([completion])
    for warning in report.warnings:
        warnings.warn(warning, TsvdWarning, stacklevel=2)
    values = completion.variable.read(whole(completion.gaps.shape))
    if np.ma.isMaskedArray(array):
        values = np.ma.masked_array(values, completion.left.copy())
    return (values, report.as_dict()) if with_report else values
