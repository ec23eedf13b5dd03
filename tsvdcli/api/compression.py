"""Compression from Python."""

from __future__ import annotations

import io
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tsvdcli.analysis.conventions import with_named_axes
from tsvdcli.core.arrays import part_of
from tsvdcli.core.errors import InputError, TsvdWarning
from tsvdcli.core.options import Options
from tsvdcli.core.selection import Selection
from tsvdcli.core.threads import using_threads
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import Source
from tsvdcli.pipeline.packed_archive import write_archive as pack_source
from tsvdcli.reports.of_archive import recorded_warnings


def compress(
    array: ArrayLike,
    tol: float | None = None,
    *,
    rmse: float | None = None,
    psnr: float | None = None,
    max_error: float | None = None,
    max_relative_error: float | None = None,
    of_range: bool = False,
    rank: int | None = None,
    ratio: float | None = None,
    per: int | str | None = None,
    keep: float | Sequence[float] | None = None,
    chunks: str | Sequence[int] | None = None,
    effort: str = "default",
    reshape: str | tuple[int, int, int] | None = None,
    transform: str = "auto",
    factored_only: bool = False,
    method: str | None = None,
    block_size: int | None = None,
    power_iters: int | None = None,
    oversample: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    memory: int | str | None = None,
) -> bytes:
    """An array of any shape and type as the bytes of a .tsvd file.

    The options are those of `tsvd compress`. With no target, `tol` is 0.01, and the error is also
    held to a small share of how much the values vary. The bound is measured on what the bytes
    decode to before they are returned. The command's warnings are issued as `TsvdWarning`.
    """
    named = dict(locals())
    del named["array"]
    data, notes = packed(array, Options.from_names(**named))
    for note in notes:
        warnings.warn(note, TsvdWarning, stacklevel=2)
    return data


def _with_named_axes(variable: Variable, array: Any) -> Variable:
    """What an xarray DataArray says of its axes counts as it would in a file."""
    if not (dims := tuple(map(str, getattr(array, "dims", ())))):
        return variable
    coordinates = {
        str(name): Variable(
            str(name), one.shape, one.dtype, dims=tuple(map(str, one.dims)), attributes=one.attrs
        )
        for name, one in getattr(array, "coords", {}).items()
    }
    described = replace(variable, dims=dims, attributes={"coordinates": " ".join(coordinates)})
    return replace(with_named_axes(described, coordinates, {}), dims=dims)


def source_of(array: ArrayLike) -> Source:
    """An array in memory as an input. What is masked counts as a gap."""
    try:
        values = np.asarray(array)
    except ValueError as error:
        raise InputError("the rows of the array differ in length; pass a regular one") from error
    variable = _with_named_axes(Variable.in_memory("data", values), array)
    if np.ma.is_masked(array):
        variable = replace(
            variable, mask=partial(part_of, np.ma.getmaskarray(np.ma.asarray(array)))
        )
    return Source("npy", [variable], suffix=".npy")


def packed(array: ArrayLike, options: Options) -> tuple[bytes, list[str]]:
    """The archive, and its warnings."""
    if np.ma.is_masked(array):
        raise InputError("a masked array would lose its mask; pass array.filled(np.nan) instead")
    buffer = io.BytesIO()
    with using_threads(options.threads):
        written = pack_source(source_of(array), buffer, Selection(), options)
    return buffer.getvalue(), recorded_warnings(written.entries) + written.warnings
