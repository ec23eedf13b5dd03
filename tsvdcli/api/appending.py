"""Appending from Python."""

from __future__ import annotations

import os
import warnings

import numpy as np
from numpy.typing import ArrayLike

from tsvdcli.api.compression import source_of
from tsvdcli.archive.location import is_url
from tsvdcli.core.errors import InputError, OptionError, TsvdWarning
from tsvdcli.core.options import Options
from tsvdcli.core.threads import using_threads
from tsvdcli.pipeline.appending.parts import appending_to


def append(
    path: str | os.PathLike[str],
    array: ArrayLike,
    *,
    threads: int | None = None,
    memory: int | str | None = None,
) -> None:
    """Add frames along the first axis of the array in a .tsvd file.

    The new frames meet the archive's target by themselves, and those that it holds are not coded
    again. The file is replaced in one step, and other appends to it wait for their turn.

    Parameters
    ----------
    path : str or path-like
        An archive of one array, from `compress` or from a .npy or raw file.
    array : array_like
        One frame or several, of the archive's type.
    threads : int, optional
        How many threads to use. By default, one for each core.
    memory : int or str, optional
        The memory to work in, as bytes or like "512M". The default is "2G".

    Raises
    ------
    InputError
        If the array does not fit the archive, or the archive cannot grow.
    ArchiveError
        If it is no archive.
    OutputError
        If it is missing or cannot be written.

    Warns
    -----
    TsvdWarning
        Wherever `compress` would warn of the new frames.

    Examples
    --------
    >>> Path("run.tsvd").write_bytes(tsvdcli.compress(first_frames, rmse=0.1))
    >>> tsvdcli.append("run.tsvd", more_frames)
    """
    if not isinstance(path, str | os.PathLike) or is_url(path):
        raise OptionError("only an archive on disk can be appended to; give its path")
    if np.ma.is_masked(array):
        raise InputError("a masked array would lose its mask; pass array.filled(np.nan) instead")
    resources = Options.from_names(threads=threads, memory=memory)
    with using_threads(threads), appending_to(os.fspath(path), resources) as appender:
        if appender.reader.format.holds_files:
            raise InputError("it holds a folder, which takes files; add them with `tsvd append`")
        appender.add_frames(source_of(array))
    for note in appender.warnings:
        warnings.warn(note, TsvdWarning, stacklevel=2)
