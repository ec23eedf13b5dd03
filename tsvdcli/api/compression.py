"""Compression from Python."""

from __future__ import annotations

import io
import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tsvdcli.analysis.conventions import with_named_axes
from tsvdcli.core.arrays import Array, DType, part_of
from tsvdcli.core.errors import InputError, TsvdWarning, summary_of
from tsvdcli.core.options import Options
from tsvdcli.core.selection import Selection
from tsvdcli.core.threads import using_threads
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import Source
from tsvdcli.pipeline.compressing.archive_writer import write_archive
from tsvdcli.reports.of_archive import recorded_warnings


def compress(
    array: ArrayLike,
    tol: float | None = None,
    *,
    rmse: float | None = None,
    psnr: float | None = None,
    noise: float | None = None,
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
    layout: str | Sequence[int | Sequence[int]] | None = None,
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
    """Compress an array of any shape and type into the bytes of a .tsvd file.

    Give one target. With none, `tol` is 0.01, and the error is also held to a small share of how
    much the values vary. The bound is measured on what the bytes decode to before they are
    returned. NaN and infinities come back exactly.

    Parameters
    ----------
    array : array_like
        The values. The named axes of an xarray DataArray count as they would in a file.
    tol : float, optional
        The largest norm of the error, as a share of the array's norm. 0 makes an exact copy.
    rmse : float, optional
        The largest root mean square error, in the units of the data.
    psnr : float, optional
        The least peak signal-to-noise ratio, in decibels.
    noise : float, optional
        The largest root mean square error, as a multiple of the noise that is found in the array.
        Where the noise grows with the values, this holds at each level of brightness.
    max_error : float, optional
        The largest error of any one value. It may join any other bound.
    max_relative_error : float, optional
        The largest error of any one value, as a share of that value. It may join any other bound.
    of_range : bool
        Whether `rmse` and `max_error` are shares of the data's range.
    rank : int, optional
        A fixed tubal rank, in place of a bound.
    ratio : float, optional
        How many times smaller than the array the result must be, in place of a bound.
    per : int or str, optional
        An axis, by number or name, of which each index meets the bound by itself.
    keep : float or sequence of float, optional
        Values that come back exactly wherever they occur, such as 0 or -9999.
    chunks : str or sequence of int, optional
        The shape of a tile, which is the least that a reader decodes. -1 stands for a whole axis.
    effort : {"fast", "default", "best"}
        How much time goes into making the result smaller.
    reshape : str or tuple of int, optional
        The three sizes of the tensor that is decomposed. By default, trials choose them.
    layout : str or sequence, optional
        The axes that make its rows, columns and tubes, like "2,0+1,3" or ``(2, (0, 1), 3)``. An
        axis that is named twice is split, and `reshape` then gives the sizes.
    transform : {"auto", "fft", "dct", "wavelet", "learned"}
        The transform along the tensor's tubes.
    factored_only : bool
        Whether to store the reported tensor as factors, even where another coding is smaller.
    method : {"adaptive", "truncated", "randomized", "sampled", "single-pass"}, optional
        The decomposition. The last three need a `rank`.
    block_size, power_iters, oversample : int, optional
        The paper's b, q and P. Naming one of them gives the paper's sketch, with no refinement.
    seed : int
        The seed of the sketch's random numbers.
    threads : int, optional
        How many threads to use. By default, one for each core. The result is the same.
    memory : int or str, optional
        The memory to work in, as bytes or like "512M". The default is "2G".

    Returns
    -------
    bytes
        The archive, which `decompress` restores.

    Raises
    ------
    OptionError
        If an option is out of range, or contradicts another.
    InputError
        If the array cannot be compressed as it is, such as one of Python objects or of bfloat16,
        or if it is no array, such as a path, or too small to estimate its `noise` from.
    TargetError
        If `ratio` cannot be reached.

    Warns
    -----
    TsvdWarning
        Wherever `tsvd compress` would warn, such as when much of the variation is lost.

    References
    ----------
    S. Ahmadi-Asl, arXiv:2207.08307.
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


def _values_of(array: Any) -> Array:
    """NumPy makes an array of almost anything, such as of the letters of a path."""
    kind = type(array).__name__
    if isinstance(array, str | bytes | bytearray | os.PathLike) or hasattr(array, "readline"):
        raise InputError(
            f"it takes an array, not a {kind}; load the values first, as with np.load or "
            "np.frombuffer, or give a file to the `tsvd` command"
        )
    try:
        values = np.asarray(array)
    except ValueError as error:
        raise InputError("the rows of the array differ in length; pass a regular one") from error
    except (TypeError, RuntimeError, NotImplementedError) as error:
        raise InputError(
            f"NumPy cannot read the {kind} ({summary_of(error)}); pass a NumPy array"
        ) from error
    if values.dtype.hasobject and values.ndim == 0 and values is not array:
        raise InputError(f"it takes one array, not a {kind}; pass a NumPy array")
    if foreign := next(_foreign_types(values.dtype), None):
        raise InputError(
            f"{foreign} is not one of NumPy's own types, and would come back as raw bytes; "
            "pass array.astype(np.float32)"
        )
    return values


def _foreign_types(dtype: DType) -> Iterator[str]:
    """The names of types that another package has added to NumPy, as ml_dtypes does."""
    for name in dtype.base.names or ():
        yield from _foreign_types(dtype.base[name])
    if dtype.base.type.__module__ != "numpy" and dtype.base.kind != "T":
        yield dtype.base.name


def source_of(array: ArrayLike) -> Source:
    """An array in memory as an input. What is masked counts as missing."""
    values = _values_of(array)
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
        written = write_archive(source_of(array), buffer, Selection(), options)
    return buffer.getvalue(), recorded_warnings(written.entries) + written.warnings
