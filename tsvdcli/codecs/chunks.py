"""What the codecs share. The bound holds for each chunk by itself."""

from __future__ import annotations

import inspect
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from tsvdcli.api.compression import compress, packed
from tsvdcli.api.reading import decompress
from tsvdcli.codecs import padding
from tsvdcli.core.arrays import Array
from tsvdcli.core.errors import OptionError, TooFewValues, TsvdWarning
from tsvdcli.core.options import Options, Target
from tsvdcli.core.threads import ProcessLock

_warned: set[str] = set()
_lock = ProcessLock()


def _plain(value: Any) -> Any:
    """The value as JSON holds it, with tuples for lists."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple | set | range) else value


def checked(configuration: dict[str, Any]) -> dict[str, Any]:
    """Check the options, and return those that are set, in a form for a store's metadata."""
    given = {name: _plain(value) for name, value in configuration.items() if value is not None}
    if unknown := set(given) - set(list(inspect.signature(compress).parameters)[1:]):
        raise OptionError(f"there is no option {min(unknown)!r}; see docs/python.md")
    options = Options.from_names(**given)
    if isinstance(options.per, str):
        raise OptionError("a codec sees no names of dimensions; give `per` as an axis's number")
    return given | {name: getattr(options, name) for name in ("per", "keep") if name in given}


def is_exact(configuration: dict[str, Any]) -> bool:
    return Options.from_names(**configuration).target.is_exact


def after_filter(name: str) -> OptionError:
    return OptionError(
        f"the bound of tsvd would hold on the output of {name}, not on the array's values; "
        "create the array with filters=None"
    )


def warn_once(configuration: dict[str, Any], message: str) -> None:
    """A store's chunks are alike, so only the first one with these options gives a warning."""
    key = repr(sorted(configuration.items()))
    with _lock:
        if key in _warned:
            return
        _warned.add(key)
    warnings.warn(f"a Zarr chunk: {message} (other chunks may too)", TsvdWarning, stacklevel=2)


def encode_chunk(chunk: Array, configuration: dict[str, Any]) -> bytes:
    # The caller runs chunks side by side, so more threads would only oversubscribe the cores.
    options = Options.from_names(**{"threads": 1, **configuration})
    header = b""
    if not (options.target.rank or options.target.ratio):
        header, chunk = padding.split(chunk)
    if header and options.reshape:  # which was meant for the whole chunk
        options = replace(options, reshape=None, layout=None, factored_only=True)
    try:
        archive, cautions = packed(chunk, options)
    except TooFewValues:  # as at the edge of an array, which must not fail the other chunks
        archive, _ = packed(chunk, Options(Target(tol=0), threads=options.threads))
        cautions = ["it has too few values to estimate the noise, so it is stored exactly"]
    if cautions:
        warn_once(configuration, "; ".join(cautions))
    return header + archive


def decode_chunk(data: bytes) -> Array:
    body, archive = padding.take_header(data)
    values = decompress(archive, threads=1)
    return padding.padded(values, body) if body else values
